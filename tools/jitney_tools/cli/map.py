"""`jitney map`."""

import math
from itertools import pairwise
from pathlib import Path

from jitney.files.logs import read_scans, write_trajectory
from jitney.files.maps import write_map
from jitney.files.text import make_folder, open_input
from jitney.grid import Grid
from jitney.slam.mapping import LogMapper
from jitney_tools.cli.console import prepare_kernels, progress_bar, show
from jitney_tools.pictures import drawing


def map_log(log: Path, folder: Path, use_wheels: bool, topic: str | None, as_json: bool) -> None:
    if not log.is_dir():
        open_input(log).close()  # before the wait for the compiler
    make_folder(folder)
    prepare_kernels()
    mapper = LogMapper(use_wheels)
    with progress_bar("Mapping") as advance:
        for logged in read_scans(log, topic, advance):
            mapper.add(logged)
    track = [pose[:2] for _, pose in mapper.trajectory]
    distance = sum(math.dist(*step) for step in pairwise(track))
    summary = f"{len(track)} scans over {distance:.0f} m"
    write_trajectory(folder / "trajectory.tum", mapper.trajectory)
    save_map(folder, mapper.map.grid(), track, f"{log.name}: {summary}")
    result = {
        "scans": len(track),
        "distance_m": round(distance, 2),
        "map": str(folder / "map.yaml"),
    }
    show(result, f"Mapped {summary}. See {folder / 'map.png'}", as_json)


def save_map(folder: Path, grid: Grid, track: list[tuple[float, float]], title: str) -> None:
    write_map(folder, grid)
    picture = drawing.Drawing(grid)
    picture.title = title
    if track:
        picture.line(track, drawing.TRACK, "trajectory", width=1)
    picture.save(folder / "map.png")
