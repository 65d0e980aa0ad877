"""`jitney replay` and `jitney report`."""

import sys
import threading
from contextlib import suppress
from pathlib import Path

from jitney.config import Config
from jitney.config.software import DashboardConfig
from jitney.dashboard.replayed import ReplayedCar
from jitney.errors import InputError
from jitney.files.settings import convert, load_config
from jitney.files.text import open_input, write_text
from jitney.recording.history import read_run
from jitney.recording.replay import Replay, parts_of, read_setup
from jitney_tools.cli.console import prepare_kernels, show
from jitney_tools.cli.serving import dashboard
from jitney_tools.pictures.report import control_csv, page


def replay_recording(
    path: Path, config_name: str | None, check: bool, port: int | None, as_json: bool
) -> int:
    setup = read_setup(path)
    config = load_config(config_name) if config_name else convert(setup.config, Config, path)
    if config.driving.plugins and not config_name:  # a recording must not choose what code runs
        raise InputError(f"{path} used plug-ins. If you trust them, give its car.toml as --config.")
    prepare_kernels()
    replay = Replay(path, setup, config)
    shown = port is not None or (sys.stdin.isatty() and not check and not as_json)
    source = ReplayedCar(replay.car) if shown else None
    duration_s, commands, difference, statuses = replay.run()
    lines = [f"{time:7.2f} s  {status}" for time, status in statuses]
    lines.append(
        f"It differs at {duration_s:.2f} s, after {commands} commands: {difference}."
        if difference
        else f"All {commands} commands of its {duration_s:.1f} s are the same."
    )
    result = {
        "same": not difference,
        "difference": difference,
        "commands": commands,
        "duration_s": round(duration_s, 3),
        "statuses": [[round(time, 3), str(status)] for time, status in statuses],
    }
    show(result, "\n".join(lines), as_json)
    if source and duration_s:
        with (
            suppress(KeyboardInterrupt),
            dashboard(source, DashboardConfig(), port or 0, as_json, True),
        ):
            threading.Event().wait()
    return int(check and bool(difference))


def write_report(path: Path, folder: Path, as_json: bool) -> None:
    open_input(path).close()
    run = read_run(parts_of(path))
    if not run.moments:
        raise InputError(f"{path} holds no drive of Jitney's. Give one of its .mcap files.")
    write_text(folder / "report.html", page(run, path.name))
    write_text(folder / "control.csv", control_csv(run))
    files = {"report": str(folder / "report.html"), "csv": str(folder / "control.csv")}
    show(files, f"See {files['report']} and {files['csv']}", as_json)
