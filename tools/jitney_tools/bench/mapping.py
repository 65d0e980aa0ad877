"""`jitney map` on real logs: its errors, and its speed beside MRPT's icp-slam."""

import bz2
import re
from collections.abc import Iterator
from pathlib import Path

from jitney.errors import InputError
from jitney.files.text import write_text
from jitney_tools.bench.common import JITNEY, Bench, Figure, run, seconds_to_run

NEAR_TARGETS = {"intel": (0.017, 0.25), "fr079": (0.030, 0.40)}
MRPT_SETTINGS = Path("/usr/share/mrpt/config_files/icp-slam/icp-slam_demo_classic.ini")
ON_EVERY_SCAN = {
    "localizationLinDistance": 0,
    "localizationAngDistance": 0,
    "insertionLinDistance": 0.5,
    "insertionAngDistance": 20,
    "corresponding_points_decimation": 1,
    "SHOW_PROGRESS_3D_REAL_TIME": 0,
    "SAVE_3D_SCENE": 0,
    "LOG_FREQUENCY": 1_000_000,
}


def map_command(bench: Bench, name: str) -> tuple[object, ...]:
    log = bench.data / "logs" / f"{name}.clf.bz2"
    return *JITNEY, "map", log, "--no-loop-closure", "-o", bench.out / name


def accuracy(bench: Bench) -> Iterator[Figure]:
    for name, (metres, degrees) in NEAR_TARGETS.items():
        run(*map_command(bench, name))
        relations = bench.data / "logs" / f"{name}.relations"
        score = bench.judge("trajectory", bench.out / name / "trajectory.tum", relations)
        overall = f"all relations: {score['metres']} m, {score['degrees']}°"
        yield Figure(f"{name}: near error, m", score["near_metres"], at_most=metres, beside=overall)
        yield Figure(f"{name}: near error, degrees", score["near_degrees"], at_most=degrees)


def speed(bench: Bench) -> Iterator[Figure]:
    """Whole processes. icp-slam's conversion of the log is not counted against it."""
    for name in NEAR_TARGETS:
        folder = _prepare_icp_slam(bench, name)
        ours = seconds_to_run(*map_command(bench, name))
        theirs = seconds_to_run("icp-slam", "icp.ini", "scans.rawlog", folder=folder)
        beside = f"{ours:.1f} s against {theirs:.1f} s"
        yield Figure(f"{name}: times as fast as icp-slam", round(theirs / ours, 1), 3, None, beside)


def _prepare_icp_slam(bench: Bench, name: str) -> Path:
    if not MRPT_SETTINGS.is_file():
        raise InputError("MRPT is not installed. `make bench` installs it.")
    folder, settings = bench.out / f"{name}-mrpt", MRPT_SETTINGS.read_text("latin-1")
    for key, value in ON_EVERY_SCAN.items():
        settings = re.sub(rf"^{key}\s*=.*", f"{key} = {value}", settings, flags=re.MULTILINE)
    write_text(folder / "icp.ini", settings)
    with bz2.open(bench.data / "logs" / f"{name}.clf.bz2", "rt") as log:
        scans = [line.split() for line in log if line.startswith("FLASER")]
    for fields in scans:  # carmen2rawlog divides stamps by this
        fields[-3] = f"{float(fields[-3]) * 1e12:.0f}"
    write_text(folder / "scans.log", "".join(" ".join(fields) + "\n" for fields in scans))
    run(
        "carmen2rawlog", "-q", "-w", "-z", 0, "-i", "scans.log", "-o", "scans.rawlog", folder=folder
    )
    return folder
