"""`jitney replay`."""

from pathlib import Path

from jitney.config import Config
from jitney.files.settings import convert, load_config
from jitney.recording.replay import read_setup, replay
from jitney_tools.cli.console import prepare_kernels, show


def replay_recording(path: Path, config_name: str | None, check: bool, as_json: bool) -> int:
    setup = read_setup(path)
    config = load_config(config_name) if config_name else convert(setup.config, Config, path)
    prepare_kernels()
    duration_s, commands, difference, statuses = replay(path, setup, config)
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
    return int(check and bool(difference))
