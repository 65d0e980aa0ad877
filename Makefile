# Each target sets up what it needs: system packages, then a virtual environment in .venv.

BIN := .venv/bin
READY := .venv/ready

ifneq ($(wildcard ../shared/data),)
export JITNEY_DATA ?= $(abspath ../shared/data)
endif

.PHONY: demo test lint bench

demo: $(READY)
	$(BIN)/jitney demo -o out/demo

test: lint
	@tools/need git:git
	$(BIN)/pytest -n auto

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	@tools/need icp-slam:mrpt-apps /usr/share/mrpt/config_files:mrpt-common
	$(BIN)/jitney bench

$(READY): pyproject.toml requirements.lock
	@tools/need python3:python3
	@python3 -c 'import ensurepip' 2>/dev/null || tools/need :python3-venv
	python3 -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	@touch $@
