"""The fault-injection campaign: random floors, vehicles, flaws, walkers and overlapping faults.

A run's seed determines all of them, so any run can be repeated.
"""

import json
import logging
import re
import resource
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import combinations, pairwise
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import tomlkit
from msgspec.structs import asdict
from numpy.random import Generator

from jitney.config import Config
from jitney.core.geometry import Footprint, Pose
from jitney.core.grid import Grid
from jitney.files.maps import write_map
from jitney.files.settings import Tables, overlaid, read_yaml
from jitney.files.text import write_text
from jitney_tools.bench.common import Bench, Figure, count_of, map_and_log
from jitney_tools.bench.fault_injector import FaultInjector, PlannedFault, distance_to_routes
from jitney_tools.bench.random_scenes import (
    FLAW_CHANCE,
    random_flaws,
    random_floor,
    random_miscalibration,
    random_posts,
    random_ramps,
    random_vehicle,
)
from jitney_tools.bench.violations import (
    ALLOWED_REASONS,
    DISARMING,
    false_arrival,
    runaway,
    steepest_pull,
    wrong_reason,
)
from jitney_tools.sim.computer import InjectedError
from jitney_tools.sim.floors import random_free_poses
from jitney_tools.sim.results import write_results, write_truth
from jitney_tools.sim.scenario import Scenario, read_scenario
from jitney_tools.sim.simulation import Simulation
from jitney_tools.sim.world import World

# Faults were found and mended on the seeds below these, so only these give a fair figure.
SEEDS = range(14_000, 15_000)
LINK_FAULTS = "link_cut", "edge_killed", "modem_unplugged"
KINDS = [kind for kind in ALLOWED_REASONS if kind != "caught"]  # that is drawn with the flaws
# These can leave the motor without power, and then nothing can hold the car on a steep ramp.
UNPOWERING = *DISARMING, "task_crash", "cpu_starved", "carried"
HOLDING_SHARE = 0.6  # of its coasting: the pull of a slope on which such a car still comes to rest
VIOLATIONS = "contact", "runaway", "false arrival", "traceback", "wrong reason"


class FaultRun(NamedTuple):
    """A finished run, with a description of each kind of violation that was found in it."""

    simulation: Simulation
    injector: FaultInjector
    violations: dict[str, str]


class FaultRunSummary(NamedTuple):
    """One fault-injection run's outcome. Of its `faults`, `in_bends` came while turning."""

    seed: int
    arrived: bool
    violations: dict[str, str]
    faults: int
    in_bends: int
    is_off_its_goal: bool  # when it says that it has arrived, if only by its lidar's mount
    seconds: float
    status: str


def random_faults(bench: Bench) -> Iterator[Figure]:
    """Run the campaign over all seeds, and count arrivals and each kind of violation."""
    seeds = bench.seeds or SEEDS
    endings = map_and_log(partial(run_and_judge, bench), seeds, bench.out / "breaking.jsonl")
    missed = [each.seed for each in endings if not each.arrived]
    beside = f"not seeds {missed[:30]}" if missed else ""
    title, arrivals = f"of {len(seeds)} runs, those that arrive", len(seeds) - len(missed)
    yield Figure(title, arrivals, 0.99 * len(seeds), None, beside)
    for kind in VIOLATIONS:
        yield count_of(kind, [each.seed for each in endings if kind in each.violations])
    off = [each.seed for each in endings if each.is_off_its_goal]
    yield count_of("false arrival, with no allowance for the mount", off)._replace(at_most=None)
    beside = f"{sum(each.in_bends for each in endings)} of them in a bend"
    yield Figure("faults given", sum(each.faults for each in endings), 2 * len(seeds), None, beside)


def run_and_judge(bench: Bench, seed: int) -> FaultRunSummary:
    """Simulate one seed's random faults, score the run, and return its summary.

    The external scoring script's findings join the violations. The run's folder is kept only if
    something went wrong.
    """
    folder = bench.out / "breaking" / str(seed)
    simulation, injector, violations = run_with_faults(folder, seed)
    results = [bench.judge("drive", *leg) for leg in _legs(simulation, injector, folder)]
    for fault in (fault for findings in results for fault in findings["faults"]):
        violations["contact" if re.search("touches|drives into", fault) else "runaway"] = fault
    arrived = not results[-1]["missed"]
    if violations or not arrived:
        write_results(simulation, folder)
        faults = [asdict(fault) for fault in injector.injected]
        write_text(folder / "wrongs.json", json.dumps({"wrongs": violations, "faults": faults}))
    else:
        shutil.rmtree(folder)
    (robot,) = simulation.robots
    return FaultRunSummary(
        seed,
        arrived,
        violations,
        faults=len(injector.injected),
        in_bends=injector.in_bends,
        is_off_its_goal=robot.false_arrival_at is not None,
        seconds=simulation.time,
        status=str(robot.statuses[-1][1]),
    )


def run_with_faults(folder: Path, seed: int, has_flaws: bool = True) -> FaultRun:
    """Write one seed's scenario into `folder`, drive it with faults, and look for violations.

    One run in ten is recorded to a disk that fills up. Flaws, posts and ramps are drawn apart, so
    a seed has the same floor and vehicle without them.
    """
    random = np.random.default_rng(seed)
    plan = _random_fault_plan(random)
    path = _write_scenario(folder, {each.kind for each in plan}, random)
    scenario = read_scenario(path)
    if has_flaws:
        for_flaws = np.random.default_rng((seed, 1))
        scenario = _with_flaws(path, scenario, for_flaws)
        plan = _plan_with_flaws(plan, scenario, for_flaws)
    fills_its_disk = random.random() < 0.1
    with (
        _capture_tracebacks() as tracebacks,
        _file_size_limit(20_000 if fills_its_disk else None),
        Simulation(scenario, seed, folder=folder if fills_its_disk else None) as simulation,
    ):
        injector = FaultInjector(simulation, plan, random)
        simulation.begin()
        injector.run()
    (robot,), pull = simulation.robots, steepest_pull(scenario.scenery.ramps)
    violations = {
        "contact": ", ".join(robot.touched),
        "runaway": runaway(robot, injector.injected, injector.armed_at, pull),
        "false arrival": false_arrival(robot),
        "traceback": tracebacks[0] if tracebacks else "",
        "wrong reason": wrong_reason(robot, injector.injected, pull > 0),
    }
    return FaultRun(simulation, injector, {kind: what for kind, what in violations.items() if what})


def _legs(
    simulation: Simulation, injector: FaultInjector, folder: Path
) -> Iterator[tuple[Path, Path]]:
    """Split a run where the car was kidnapped, and yield each part's scenario and truth folder.

    It writes both. The scoring script needs the parts, because it allows no jump in the pose.
    """
    (robot,), tables = simulation.robots, read_yaml(folder / "scenario.yaml")
    # The script then allows for a stop that is harder than tyres can make.
    tables["faults"] = [asdict(fault) for fault in injector.injected if fault.kind == "caught"]
    cuts = [0, *robot.put_down_at_rows, len(robot.truth)]
    for number, (first, beyond) in enumerate(pairwise(cuts)):
        if beyond - first > 1:
            tables["robots"][0]["start"] = robot.truth[first][1:]
            write_text(folder / f"leg-{number}.yaml", json.dumps(tables))
            write_truth(simulation, folder / f"leg-{number}", slice(first, beyond))
            yield folder / f"leg-{number}.yaml", folder / f"leg-{number}"


def _random_fault_plan(random: Generator) -> list[PlannedFault]:
    """Draw one to four faults, anywhere along the drive. Some follow another within a second."""
    plan: list[PlannedFault] = []
    for kind in random.choice(KINDS, random.integers(1, 5), replace=False).tolist():
        progress, after_s = random.uniform(0.0, 0.97), 0.0
        if plan and random.random() < 0.4:
            progress, after_s = plan[-1].progress, plan[-1].after_s + random.uniform(0, 1)
        shortest_s = 1.0 if kind == "carried" else 0.1
        for_s = float(np.exp(random.uniform(np.log(shortest_s), np.log(6))))
        plan.append(PlannedFault(kind, progress, after_s, for_s))
    return plan


def _with_flaws(path: Path, scenario: Scenario, random: Generator) -> Scenario:
    """Add random flaws, posts and ramps to a scenario's file, and read that again."""
    tables, (robot,) = read_yaml(path), scenario.robots
    start, goal = robot.start, robot.goals[-1].pose
    tables["robots"][0]["flaws"] = random_flaws(robot.config.vehicle, random)
    tables["posts"] = random_posts(scenario.grid, [start, goal], random)
    tables["ramps"] = random_ramps(start, goal, random)
    write_text(path, json.dumps(tables))
    return read_scenario(path)


def _plan_with_flaws(
    plan: list[PlannedFault], scenario: Scenario, random: Generator
) -> list[PlannedFault]:
    """The faults, less those after which the car would roll down its ramp, and perhaps `caught`."""
    coasting = scenario.robots[0].config.throttle.coasting
    if steepest_pull(scenario.scenery.ramps) > HOLDING_SHARE * coasting:
        plan = [each for each in plan if each.kind not in UNPOWERING]
    if not plan or random.random() < FLAW_CHANCE / 2:
        return [*plan, PlannedFault("caught", random.uniform(0, 0.9), 0.0, random.uniform(0.5, 4))]
    return plan


def _write_scenario(folder: Path, kinds: set[str], random: Generator) -> Path:
    """Write a random map, vehicle and scenario, with a link if a fault in `kinds` needs one."""
    grid = random_floor(random)
    write_map(folder, grid)
    vehicle = random_vehicle(random)
    _write_vehicle(folder / "car.toml", vehicle)
    start, *others = random_free_poses(grid, 4, 0.6, random)
    goal = max(others, key=start.distance_to)
    robot: Tables = {"name": "car", "vehicle": "car.toml", "start": start}
    robot |= {"goals": [goal[: random.choice([2, 3])]], "knows_map": bool(random.random() < 0.5)}
    robot["actual"] = random_miscalibration(vehicle, random)
    tables: Tables = {"map": "map.yaml", "timeout_s": 150, "robots": [robot]}
    tables["walkers"] = _random_walkers(grid, start, random.choice([0, 0, 1, 2]), random)
    tables["slowdown"] = int(random.choice([1, 3, 7]))
    if kinds & set(LINK_FAULTS):
        tables["link"] = {"delay_ms": random.uniform(5, 200), "loss": random.uniform(0, 0.1)}
        robot["settings"] = {"uplink": {"offload": str(random.choice(["auto", "always"]))}}
    write_text(folder / "scenario.yaml", json.dumps(tables))
    return folder / "scenario.yaml"


def _random_walkers(grid: Grid, start: Pose, count: int, random: Generator) -> list[Tables]:
    """Draw up to `count` walkers, as tables for a scenario file.

    Each paces a straight line of 3 m or more, through no wall, and not over the car's start.
    """
    world, walkers = World(grid), list[Tables]()
    for first, last in combinations(random_free_poses(grid, 8, 0.5, random), 2):
        route = first[:2], last[:2]
        steps = (Pose(x, y) for x, y in np.linspace(*route, 60).tolist())
        if (
            len(walkers) < count
            and first.distance_to(last) > 3
            and max(start.distance_to(first), start.distance_to(last)) > 3.5
            and distance_to_routes(start, [route]) > 1.0
            and all(world.wall_gap(step, Footprint(0.0, 0.0, 0.0), 0.3) >= 0.3 for step in steps)
        ):
            walkers.append({"route": route, "speed": random.uniform(0.5, 1.3)})
    return walkers


def _write_vehicle(path: Path, tables: Tables) -> None:
    """Write a car.toml with every dimension spelt out, since the judge knows no defaults."""
    vehicle = overlaid(Config(), tables).vehicle
    sizes = asdict(vehicle) | {"rear_overhang": vehicle.overhang, "track": vehicle.width}
    write_text(path, tomlkit.dumps(tables | {"vehicle": sizes}))


@contextmanager
def _capture_tracebacks() -> Iterator[list[str]]:
    """Silence logging, and collect the logged tracebacks other than those of injected crashes."""
    found: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.exc_info and record.exc_info[0] is not InjectedError:
                found.append(self.format(record))

    with mock.patch.object(logging.getLogger(), "handlers", [Collector()]):
        yield found


@contextmanager
def _file_size_limit(most_bytes: int | None) -> Iterator[None]:
    """Imitate a full disk: no file of this process may grow past `most_bytes`, if it is given."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes or before[0], before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
