"""Runs scenarios by the last release's own car and simulator, to compare today's with."""

import json
import os
import sys
from pathlib import Path

from jitney_tools.bench.common import run_command
from jitney_tools.bench.runs import SimRun

CHECKOUT = Path(sys.prefix) / "released"  # where `make released` unpacks it
SOURCE_FOLDERS = "pi", "calibration", "tools", "mcu/micropython", "mcu/arduino"
# It uses the release's names, so it cannot be a module of today's package.
SCRIPT = """
import json, multiprocessing, pathlib, sys
from jitney.kernels import compile_kernels
from jitney_tools.sim.scenario import read_scenario
from jitney_tools.sim.simulation import Simulation

def seconds(path, seed):
    with Simulation(read_scenario(pathlib.Path(path)), seed) as simulation:
        simulation.run()
    return simulation.time

list(compile_kernels())
with multiprocessing.get_context("fork").Pool() as pool:
    print(json.dumps(pool.starmap(seconds, json.load(sys.stdin), 1)))
"""


def released_seconds(runs: list[SimRun]) -> list[float] | None:
    """The simulated seconds that each run takes the release; None if it has not been unpacked."""
    if not (CHECKOUT / "pi").is_dir():
        return None
    path = os.pathsep.join(str(CHECKOUT / folder) for folder in SOURCE_FOLDERS)
    given = json.dumps([(str(run.scenario), run.seed) for run in runs])
    output = run_command("env", f"PYTHONPATH={path}", sys.executable, "-Bc", SCRIPT, given=given)
    seconds: list[float] = json.loads(output.splitlines()[-1])
    return seconds
