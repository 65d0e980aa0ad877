"""Benchmarks of simulated missions, each scored by the external judge."""

import json
import math
from collections.abc import Iterable, Iterator

import numpy as np

from jitney.config.software import CONTROLLERS
from jitney.core.geometry import Pose
from jitney.core.messages import Goal
from jitney.files.queries import Query, read_queries
from jitney.files.settings import load_config
from jitney_tools.bench.common import JITNEY, MAPS, Bench, Figure, count_of, run_command
from jitney_tools.bench.mapping import map_command
from jitney_tools.bench.random_scenes import random_flaws
from jitney_tools.bench.released import released_seconds
from jitney_tools.bench.runs import JudgedRun, SimRun, drive_all, pass_count, write_scenario

CROSS_TRACK_TARGETS = {"mpc": 0.05, "pursuit": 0.10}  # m RMS, by controller
SEEDS = 20
MAX_SLOWING = 1.15  # of the missions' total time, against the last release's
FLAWED_RUNS = 60  # each depot mission three times
# From the west end of Freiburg 079's corridor into the north-east room, in its map's frame.
ACROSS_FREIBURG = Query(Pose(-22.8, 1.8, -0.1), Goal(7.7, 4.0))


def missions(bench: Bench) -> Iterator[Figure]:
    """Drive every mission on a known map, and report passes and the cross-track error."""
    for controller, target in CROSS_TRACK_TARGETS.items():
        runs = mission_runs(bench, MAPS, controller, knows_map=True)
        judged = drive_all(bench, runs)
        yield pass_count(f"{controller}: missions passed", judged, len(judged))
        depot = [each for each in judged if each.name.startswith("depot")]
        yield Figure(
            f"{controller}: RMS off the path on depot, m",
            rms_cross_track_error(depot),
            None,
            target,
        )
        if controller == "mpc":
            yield _time_against_release(runs, judged)


def missions_under_mujoco(bench: Bench) -> Iterator[Figure]:
    """Drive the depot's missions under MuJoCo, each with flaws of its own drawn at random."""
    queries, vehicle = read_queries(bench.missions("depot")), load_config(bench.vehicle).vehicle
    runs = []
    for seed in bench.seeds or range(FLAWED_RUNS):
        folder, query = bench.out / "missions-mujoco" / str(seed), queries[seed % len(queries)]
        flaws = random_flaws(vehicle, np.random.default_rng(seed))
        path = write_scenario(bench, folder, bench.map("depot"), query, "mujoco", flaws=flaws)
        runs.append(SimRun(path, seed, folder))
    judged = drive_all(bench, runs)
    yield pass_count("missions passed", judged, math.ceil(0.95 * len(judged)))
    yield count_of("those that touch or speed", [each.name for each in judged if each.faults])
    false = [each.name for each in judged if each.robot["false_arrival"]]
    yield count_of('those with a false "arrived"', false)
    error, target = rms_cross_track_error(judged), CROSS_TRACK_TARGETS["mpc"]
    yield Figure("RMS off the path, m", error, None, target)


def _time_against_release(runs: list[SimRun], judged: list[JudgedRun]) -> Figure:
    """The runs' total time as a multiple of the last release's, or in seconds with no release."""
    total, before = sum(each.seconds for each in judged), released_seconds(runs)
    if before is None:
        note = "not compared with the last release: run `make released`"
        return Figure("mpc: their total time, s", round(total), beside=note)
    lost = sorted((now.seconds - then, now.name) for now, then in zip(judged, before, strict=True))
    worst = ", ".join(f"{name} {seconds:+.0f} s" for seconds, name in lost[:-4:-1])
    beside = f"{total:.0f} s against {sum(before):.0f} s; {worst}"
    ratio = round(total / sum(before), 3)
    return Figure("mpc: their time, against the last release's", ratio, None, MAX_SLOWING, beside)


def controllers(bench: Bench) -> Iterator[Figure]:
    """Report passes and tracking error for every controller on two vehicles and two maps."""
    for controller in CONTROLLERS:
        for vehicle in ("f1tenth", "jackal"):
            names = "depot", "warehouse"
            judged = drive_all(bench, mission_runs(bench, names, controller, True, vehicle))
            figure = pass_count(f"{controller}, {vehicle}: missions passed", judged, len(judged))
            seconds = sum(each.seconds for each in judged)
            error = rms_cross_track_error(judged)
            beside = f"{seconds:.0f} s in all, RMS {error:.3f} m; {figure.beside}"
            yield figure._replace(beside=beside)


def exploring(bench: Bench) -> Iterator[Figure]:
    """Drive every mission with no prior map, and report passes and collisions."""
    for controller in CROSS_TRACK_TARGETS:
        judged = drive_all(bench, mission_runs(bench, MAPS, controller, knows_map=False))
        yield pass_count(f"{controller}: missions passed with no map", judged, 57)
        faulty = sum(bool(each.faults) for each in judged)
        yield Figure(f"{controller}: of those, runs that touch", faulty, at_most=0)


def scenarios(bench: Bench) -> Iterator[Figure]:
    """Drive the warehouse tour and the faults scenario with many seeds, and report passes."""
    for name in ("warehouse-tour", "faults"):
        path = bench.data / "scenarios" / f"{name}.yaml"
        runs = [SimRun(path, seed, bench.out / name / str(seed)) for seed in range(SEEDS)]
        yield pass_count(f"{name}: seeds passed", drive_all(bench, runs), SEEDS)


def own_map(bench: Bench) -> Iterator[Figure]:
    """Map the Freiburg 079 log, and then drive a simulated car across that map."""
    run_command(*map_command(bench, "fr079"))
    folder = bench.out / "fr079-drive"
    scenario = write_scenario(bench, folder, bench.out / "fr079" / "map.yaml", ACROSS_FREIBURG)
    yield pass_count(
        "drives across its own fr079 map", drive_all(bench, [SimRun(scenario, 0, folder)]), 1
    )


def simulator(bench: Bench) -> Iterator[Figure]:
    """Report the simulator's speed, and whether one seed gives the same run twice."""
    for name in ("warehouse-tour", "faults"):
        folders = [bench.out / f"{name}-twice" / twin for twin in "ab"]
        for folder in folders:
            run_command(*JITNEY, "sim", bench.data / "scenarios" / f"{name}.yaml", "-o", folder)
        pace = json.loads((folders[1] / "timing.json").read_text())["times_real_time"]
        yield Figure(f"{name}: times as fast as life", pace, 10)
        truths = {(folder / "truth" / "car.csv").read_bytes() for folder in folders}
        yield Figure(f"{name}: distinct runs from one seed", len(truths), at_most=1)


def mission_runs(
    bench: Bench, names: Iterable[str], controller: str, knows_map: bool, vehicle: str = "f1tenth"
) -> list[SimRun]:
    """Write a scenario for each start and goal on the named maps, and return the runs to make."""
    runs, kind = [], f"{controller}-{vehicle}{'' if knows_map else '-no-map'}"
    more = {"knows_map": knows_map, "settings": {"driving": {"controller": controller}}}
    more["vehicle"] = str(bench.vehicle.with_stem(vehicle))
    for name in names:
        for number, query in enumerate(read_queries(bench.missions(name)), 1):
            folder = bench.out / kind / f"{name}-{number}"
            runs.append(
                SimRun(
                    write_scenario(bench, folder, bench.map(name), query, **more), number, folder
                )
            )
    return runs


def rms_cross_track_error(judged: list[JudgedRun]) -> float:
    """Return the RMS distance from the path, in metres, with runs weighted by their duration."""
    squares = sum(each.robot["off_route_rms_m"] ** 2 * each.seconds for each in judged)
    return round(math.sqrt(squares / sum(each.seconds for each in judged)), 3)
