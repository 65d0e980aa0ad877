"""Planned and driven missions, each judged from outside."""

import json
import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jitney.files.queries import Query, read_queries
from jitney.files.text import write_text
from jitney.geometry import Pose
from jitney.messages import Goal
from jitney_tools.bench.common import JITNEY, MAPS, Bench, Figure, run
from jitney_tools.bench.mapping import map_command
from jitney_tools.sim.results import report, write_results
from jitney_tools.sim.scenario import read_scenario
from jitney_tools.sim.simulation import Simulation

OFF_ROUTE_TARGETS = {"mpc": 0.05, "pursuit": 0.10}
SEEDS = 20
# From the west end of Freiburg 079's corridor into the north-east room, in its map's frame.
ACROSS_FREIBURG = Query(Pose(-22.8, 1.8, -0.1), Goal(7.7, 4.0))


class Run(NamedTuple):
    scenario: Path
    seed: int
    folder: Path


class Judged(NamedTuple):
    name: str
    arrived: bool
    faults: list[str]
    robot: dict[str, Any]
    seconds: float


def planning(bench: Bench) -> Iterator[Figure]:
    for name in MAPS:
        files = bench.map(name), bench.vehicle, bench.missions(name)
        paths = run(
            *JITNEY, "plan", files[0], "--vehicle", files[1], "--queries", files[2], "--json"
        )
        verdict = bench.judge("path", *files, given=paths)
        beside = f"{verdict['metres']} m in all, median {1000 * verdict['median_s']:.0f} ms"
        yield Figure(
            f"{name}: drivable paths", verdict["drivable"], verdict["queries"], None, beside
        )


def missions(bench: Bench) -> Iterator[Figure]:
    for controller, target in OFF_ROUTE_TARGETS.items():
        judged = _drive_all(bench, mission_runs(bench, MAPS, controller, knows_map=True))
        yield _passes(f"{controller}: missions passed", judged, len(judged))
        depot = [each for each in judged if each.name.startswith("depot")]
        squares = sum(each.robot["off_route_rms_m"] ** 2 * each.seconds for each in depot)
        rms = math.sqrt(squares / sum(each.seconds for each in depot))
        yield Figure(f"{controller}: RMS off the path on depot, m", round(rms, 3), at_most=target)


def exploring(bench: Bench) -> Iterator[Figure]:
    for controller in OFF_ROUTE_TARGETS:
        judged = _drive_all(bench, mission_runs(bench, MAPS, controller, knows_map=False))
        yield _passes(f"{controller}: missions passed with no map", judged, 57)
        faulty = sum(bool(each.faults) for each in judged)
        yield Figure(f"{controller}: of those, runs that touch", faulty, at_most=0)


def scenarios(bench: Bench) -> Iterator[Figure]:
    for name in ("warehouse-tour", "faults"):
        path = bench.data / "scenarios" / f"{name}.yaml"
        runs = [Run(path, seed, bench.out / name / str(seed)) for seed in range(SEEDS)]
        yield _passes(f"{name}: seeds passed", _drive_all(bench, runs), SEEDS)


def own_map(bench: Bench) -> Iterator[Figure]:
    run(*map_command(bench, "fr079"))
    folder = bench.out / "fr079-drive"
    scenario = _write_scenario(bench, folder, bench.out / "fr079" / "map.yaml", ACROSS_FREIBURG)
    yield _passes(
        "drives across its own fr079 map", _drive_all(bench, [Run(scenario, 0, folder)]), 1
    )


def simulator(bench: Bench) -> Iterator[Figure]:
    for name in ("warehouse-tour", "faults"):
        folders = [bench.out / f"{name}-twice" / twin for twin in "ab"]
        for folder in folders:
            run(*JITNEY, "sim", bench.data / "scenarios" / f"{name}.yaml", "-o", folder)
        pace = json.loads((folders[1] / "timing.json").read_text())["times_real_time"]
        yield Figure(f"{name}: times as fast as life", pace, 10)
        truths = {(folder / "truth" / "car.csv").read_bytes() for folder in folders}
        yield Figure(f"{name}: distinct runs from one seed", len(truths), at_most=1)


def mission_runs(bench: Bench, names: Iterable[str], controller: str, knows_map: bool) -> list[Run]:
    runs, more = [], {"knows_map": knows_map, "settings": {"driving": {"controller": controller}}}
    for name in names:
        for number, query in enumerate(read_queries(bench.missions(name)), 1):
            folder = (
                bench.out / f"{controller}{'' if knows_map else '-no-map'}" / f"{name}-{number}"
            )
            scenario = _write_scenario(bench, folder, bench.map(name), query, **more)
            runs.append(Run(scenario, number, folder))
    return runs


def _write_scenario(bench: Bench, folder: Path, floor: Path, query: Query, **more: object) -> Path:
    start, goal = query
    goals = [goal.pose[: 2 if goal.yaw is None else 3]]
    robot = {"name": "car", "vehicle": str(bench.vehicle), "start": start, "goals": goals, **more}
    scenario = {"map": str(floor), "timeout_s": 150, "robots": [robot]}
    write_text(folder / "scenario.yaml", json.dumps(scenario))
    return folder / "scenario.yaml"


def _drive_all(bench: Bench, runs: list[Run]) -> list[Judged]:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(partial(_drive, bench), runs))


def _drive(bench: Bench, each: Run) -> Judged:
    with Simulation(read_scenario(each.scenario), each.seed) as simulation:
        simulation.run()
    write_results(simulation, each.folder)
    verdict = bench.judge("drive", each.scenario, each.folder)
    robot = report(simulation)["robots"]["car"]
    return Judged(
        each.folder.name, not verdict["missed"], verdict["faults"], robot, simulation.time
    )


def _passes(title: str, judged: list[Judged], target: int) -> Figure:
    failed = [each.name for each in judged if each.faults or not each.arrived]
    beside = f"of {len(judged)}, longest {max(each.seconds for each in judged):.0f} s, "
    beside += f"least gap {min(each.robot['least_gap_m'] for each in judged):.2f} m"
    beside += f"; failed: {', '.join(failed)}" if failed else ""
    return Figure(title, len(judged) - len(failed), target, None, beside)
