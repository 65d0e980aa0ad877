"""Random floors, vehicles, miscalibrations and faults, several at once. A seed gives them all."""

import json
import logging
import resource
import shutil
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import tomlkit
from msgspec.structs import asdict
from numpy.random import Generator

from jitney.config import Config
from jitney.files.maps import write_map
from jitney.files.settings import Tables, overlaid
from jitney.files.text import write_text
from jitney.grid import Grid
from jitney.presets import PRESETS
from jitney_tools.bench.common import Bench, Figure
from jitney_tools.sim.computer import InjectedError
from jitney_tools.sim.floors import ROVER, floor, roomy_places
from jitney_tools.sim.results import write_results
from jitney_tools.sim.robot import Robot
from jitney_tools.sim.scenario import read_scenario
from jitney_tools.sim.simulation import Simulation

RUNS, SETTLING_S = 1000, 3.0
VEHICLES = [PRESETS["f1tenth"], PRESETS["trx4"], PRESETS["trx6"], {"vehicle": ROVER}]
# What a car may say if the fault has ended its mission. After the others it must arrive.
REASONS: dict[str, tuple[str, ...]] = {
    "lidar_silent": ("lidar",),
    "lidar_blank": ("lidar",),
    "lidar_unplugged": ("lidar",),
    "imu_errors": (),
    "imu_reset": (),
    "board_reset": ("motor board",),
    "board_unplugged": ("motor board", "board is", "/dev/ttyACM"),
    "rc_takeover": ("RC transmitter took over",),
    "radio_lost": ("signal was lost",),
    "link_cut": (),
    "edge_killed": (),
    "modem_unplugged": (),
    "task_crash": ("InjectedError",),
    "cpu_starved": ("motor board", "no fresh"),
}
OF_THE_LINK = "link_cut", "edge_killed", "modem_unplugged"


class Ending(NamedTuple):
    seed: int
    arrived: bool
    wrongs: dict[str, str]


def faults_at_random(bench: Bench) -> Iterator[Figure]:
    with ProcessPoolExecutor() as pool:
        endings = list(pool.map(partial(judged, bench), range(RUNS), chunksize=5))
    counts = Counter(kind for each in endings for kind in each.wrongs)
    yield Figure(f"of {RUNS} runs, those that arrive", sum(each.arrived for each in endings))
    for kind in ("contact", "runaway", "traceback", "wrong reason"):
        seeds = [each.seed for each in endings if kind in each.wrongs]
        yield Figure(kind, counts[kind], None, 0, f"seeds {seeds[:30]}" * bool(seeds))


def judged(bench: Bench, seed: int) -> Ending:
    """Only what has gone wrong is kept."""
    folder = bench.out / "breaking" / str(seed)
    simulation, wrongs = broken_run(folder, seed)
    write_results(simulation, folder)
    verdict = bench.judge("drive", folder / "scenario.yaml", folder)
    for fault in verdict["faults"]:
        wrongs["contact" if "touches" in fault else "runaway"] = fault
    status, kinds = (
        simulation.robots[0].statuses[-1][1],
        (f.kind for f in simulation.scenario.faults),
    )
    is_explained = any(words in status.reason for kind in kinds for words in REASONS[kind])
    if verdict["missed"] and not is_explained:
        wrongs["wrong reason"] = str(status)
    if not wrongs:
        shutil.rmtree(folder)
    return Ending(seed, not verdict["missed"], wrongs)


def broken_run(folder: Path, seed: int) -> tuple[Simulation, dict[str, str]]:
    random = np.random.default_rng(seed)
    scenario = read_scenario(_write_scenario(folder, random))
    fills_its_disk, step_s = random.random() < 0.1, random.choice([0, 0, -86400, 3e7])
    with (
        _tracebacks() as tracebacks,
        _disk_of(20_000 if fills_its_disk else None),
        Simulation(scenario, seed, folder=folder if fills_its_disk else None) as simulation,
    ):
        simulation.begin()
        simulation.advance(random.uniform(0, 4))
        with mock.patch("time.time", return_value=time.time() + step_s):
            simulation.advance(scenario.timeout_s, lambda: simulation.is_over)
            simulation.advance(min(1.0, scenario.timeout_s - simulation.time))
    wrongs = {"traceback": tracebacks[0]} if tracebacks else {}
    return simulation, wrongs | _runaway(simulation.robots[0])


def _runaway(robot: Robot) -> dict[str, str]:
    """Moving at the end, or well after it has said that it is not driving."""
    times, x, y, _ = np.array(robot.truth).T
    moving = times[1:][np.hypot(np.diff(x), np.diff(y)) > 0.02 * np.diff(times)]
    ends = [*(at for at, _ in robot.statuses[1:]), np.inf]
    for (at, status), until in zip(robot.statuses, ends, strict=True):
        if not status.armed and ((moving > at + SETTLING_S) & (moving < until)).any():
            return {"runaway": f"it moves while {status}"}
    return {"runaway": "it moves at the end"} if times[-1] in moving else {}


def _write_scenario(folder: Path, random: Generator) -> Path:
    grid = _floor(random)
    write_map(folder, grid)
    _write_vehicle(folder / "car.toml", VEHICLES[random.integers(len(VEHICLES))])
    start, *others = roomy_places(grid, 4, 0.6, random)
    goal = max(others, key=start.distance_to)
    kinds = random.choice(list(REASONS), random.integers(1, 5), replace=False).tolist()
    robot: Tables = {"name": "car", "vehicle": "car.toml", "start": start}
    robot |= {"goals": [goal[: random.choice([2, 3])]], "knows_map": bool(random.random() < 0.5)}
    robot["actual"] = _miscalibration(random)
    faults = [
        {"robot": "car", "kind": kind, "at_s": random.uniform(0.2, 6), "for_s": lasts_s}
        for kind in kinds
        for lasts_s in [np.exp(random.uniform(np.log(0.1), np.log(6)))]
    ]
    tables: Tables = {"map": "map.yaml", "timeout_s": 90, "robots": [robot], "faults": faults}
    tables["slowdown"] = int(random.choice([1, 3, 7]))
    if set(kinds) & set(OF_THE_LINK):
        tables["link"] = {"delay_ms": random.uniform(5, 200), "loss": random.uniform(0, 0.1)}
        robot["settings"] = {"uplink": {"offload": str(random.choice(["auto", "always"]))}}
    write_text(folder / "scenario.yaml", json.dumps(tables))
    return folder / "scenario.yaml"


def _write_vehicle(path: Path, tables: Tables) -> None:
    """The judge knows no defaults."""
    vehicle = overlaid(Config(), tables).vehicle
    sizes = asdict(vehicle) | {"rear_overhang": vehicle.overhang, "track": vehicle.width}
    write_text(path, tomlkit.dumps(tables | {"vehicle": sizes}))


def _floor(random: Generator) -> Grid:
    """Two rooms with a door between, and furniture along their walls and in the open."""
    width, height = random.uniform(9, 15), random.uniform(5, 8)
    wall, door = random.uniform(0.4, 0.6) * width, random.uniform(0.5, height - 2)
    blocks = [(wall, 0.0, wall + 0.15, door), (wall, door + 1.5, wall + 0.15, height)]
    for x, y, across, along in random.uniform((0, 0, 0.1, 0.1), (width, height, 1, 1), (7, 4)):
        if abs(x + across / 2 - wall) > 2:
            blocks.append((x, y, x + across, y + along))
    return floor(width, height, blocks)


def _miscalibration(random: Generator) -> Tables:
    """Some times what calibration leaves."""

    def within(most: float) -> float:
        return random.uniform(-most, most)

    return {
        "lidar": {"yaw_deg": within(1.5), "delay_s": abs(within(0.02))},
        "steering": {"neutral_us": round(1500 + within(20)), "rate": 3.2 + within(0.6)},
        "throttle": {"lag_s": 0.15 + within(0.05), "delay_s": 0.06 + within(0.02)},
    }


@contextmanager
def _tracebacks() -> Iterator[list[str]]:
    """But for those that are injected. Nothing is printed."""
    found: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.exc_info and record.exc_info[0] is not InjectedError:
                found.append(self.format(record))

    with mock.patch.object(logging.getLogger(), "handlers", [Collector()]):
        yield found


@contextmanager
def _disk_of(most_bytes: int | None) -> Iterator[None]:
    """The kernel then refuses to let any file of this process grow past that."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes or before[0], before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
