"""Calibration benchmarks: random cars calibrate and then drive, and real IMU logs are fitted."""

import json
import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import tomlkit

from jitney.config import Config
from jitney.files.queries import read_queries
from jitney.files.settings import Tables, load_config
from jitney.files.text import write_text
from jitney_tools.bench.common import JITNEY, Bench, Figure, count_of, run_command
from jitney_tools.bench.driving import rms_cross_track_error
from jitney_tools.bench.runs import JudgedRun, SimRun, drive_all, pass_count, write_scenario
from jitney_tools.sim.calibration import read_actual

CARS = 30
MISSIONS_BEFORE = 2  # for each car
FLAWED_CARS, FLAWED_MISSIONS = 20, 5  # under MuJoCo; missions for each car, in turn round the list
FOOTPRINT = {"kind": "ackermann", "length": 0.58, "width": 0.31, "rear_overhang": 0.125}
UNCALIBRATED = {"vehicle": FOOTPRINT | {"wheelbase": 0.33, "max_steer_deg": 24, "max_speed": 0.5}}
TOLERANCES = {
    "lidar's yaw, degrees": 1.0,
    "lidar's position, m": 0.02,
    "steering neutral, µs": 8.0,
    "steering limit, degrees": 1.0,
    "dead band's edge, µs": 10.0,
}


class CalibratedCar(NamedTuple):
    """A simulated car's true and calibrated settings, and the JSON from `jitney calibrate`."""

    folder: Path
    actual: Config
    found: Config
    report: dict[str, Any]
    flaws: Tables | None = None  # with any, it is simulated by MuJoCo


def random_car(seed: int) -> Tables:
    """Draw the true car.toml tables of a car with a random lidar mount, steering and ESC."""
    random = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return round(float(random.uniform(low, high)), 3)

    def chance(share: float) -> bool:
        return bool(random.random() < share)

    lidar = {"x": between(-0.08, 0.4), "y": between(-0.1, 0.1), "yaw_deg": between(-180, 180)}
    steering = {"neutral_us": between(1380, 1620), "inverted": chance(0.5)}
    steering |= {"rate": between(2.5, 5), "delay_s": between(0.06, 0.09)}
    side = -1 if chance(0.25) else 1
    throttle = {
        "inverted": side < 0,
        "forward_start_us": 1500 + side * between(20, 110),
        "reverse_start_us": 1500 - side * between(20, 110),
        "reverse": "double-tap" if chance(0.5) else "instant",
        "full_speed": between(3, 6),
        "coasting": between(0.7, 1.0),
    }
    return {
        "vehicle": UNCALIBRATED["vehicle"] | {"max_steer_deg": between(18, 35)},
        "lidar": lidar | {"upside_down": chance(0.25), "delay_s": between(0, 0.04)},
        "steering": steering,
        "throttle": throttle,
    }


def random_chassis_flaws(seed: int) -> Tables:
    """Draw the `flaws` of a car's wheels, steering and springs, and perhaps its motor and lidar."""
    random = np.random.default_rng((seed, 1))
    spans = {"stiction_us": (30, 100), "least_speed": (0.3, 1.0), "lidar_tilt_deg": (0.5, 3.0)}
    spans = {name: span for name, span in spans.items() if random.random() < 1 / 3}
    spans |= {"wheel_runout_mm": (0, 1.0), "steering_play_deg": (0, 4.0), "softness": (0, 2.0)}
    return {name: round(random.uniform(*span), 2) for name, span in spans.items()}


def calibration_errors(actual: Config, found: Config) -> dict[str, float]:
    """Return the absolute error of each calibrated quantity, by its name in `TOLERANCES`."""
    (x, y, yaw), (true_x, true_y, true_yaw) = found.lidar_mount, actual.lidar_mount
    edges = np.subtract(found.throttle.dead_band_us, actual.throttle.dead_band_us)
    sizes = (
        abs(math.degrees(math.remainder(yaw - true_yaw, math.tau))),
        math.hypot(x - true_x, y - true_y),
        abs(found.steering.neutral_us - actual.steering.neutral_us),
        abs(found.vehicle.max_steer_deg - actual.vehicle.max_steer_deg),
        float(np.abs(edges).max()),
    )
    return dict(zip(TOLERANCES, sizes, strict=True))


def discrete_settings(config: Config) -> tuple[object, ...]:
    """Return the settings that must be found exactly: the kind of ESC and each direction."""
    throttle = config.throttle
    return throttle.reverse, throttle.inverted, config.steering.inverted, config.lidar.upside_down


def random_cars(bench: Bench) -> Iterator[Figure]:
    """Calibrate random cars, and report their errors and how they drive before and after."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        cars = list(pool.map(lambda seed: _calibrate(bench, seed), range(CARS)))
    yield from _calibration_figures(cars)
    for stage in ("before", "by hand", "after"):
        judged = drive_all(bench, [each for car in cars for each in _missions(bench, car, stage)])
        yield from _driving_figures(stage, judged)


def flawed_cars(bench: Bench) -> Iterator[Figure]:
    """Calibrate random cars with random flaws under MuJoCo, and then drive depot missions in it."""
    seeds = bench.seeds or range(FLAWED_CARS)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        cars = list(pool.map(lambda n: _calibrate(bench, n, random_chassis_flaws(n)), seeds))
    yield from _calibration_figures(cars)
    for key in ("least_speed", "stiction_us"):
        found_key = key.replace("stiction", "break_away")
        errors = [getattr(c.found.throttle, found_key) - (c.flaws or {}).get(key, 0) for c in cars]
        yield Figure(f"worst error: {found_key}", round(max(map(abs, errors)), 2))
    runs = [
        run for car in cars if car.report["calibrated"] for run in _missions(bench, car, "after")
    ]
    if judged := drive_all(bench, runs):
        title = f"depot missions passed, {FLAWED_MISSIONS} for each car"
        yield pass_count(title, judged, math.ceil(0.95 * len(judged)))
        yield count_of("those that touch or speed", [each.name for each in judged if each.faults])
        yield Figure("RMS off the path, m", rms_cross_track_error(judged))


def _calibration_figures(cars: list[CalibratedCar]) -> Iterator[Figure]:
    """Report refusals, errors, touches and time. A flawed car's errors have no targets."""
    refusals = "; ".join(f"{c.folder.name}: {r}" for c in cars if (r := c.report["refusal"]))
    calibrated = sum(car.report["calibrated"] for car in cars)
    yield Figure("cars calibrated", calibrated, len(cars), None, refusals)
    for name, tolerance in TOLERANCES.items():
        sizes = [calibration_errors(car.actual, car.found)[name] for car in cars]
        median, target = f"median {np.median(sizes):.2g}", None if cars[0].flaws else tolerance
        yield Figure(f"worst error: {name}", round(max(sizes), 3), None, target, median)
    right = sum(discrete_settings(car.actual) == discrete_settings(car.found) for car in cars)
    yield Figure("with the kind of ESC and each direction right", right, len(cars))
    yield Figure("that touch a wall", sum(car.report["touched"] for car in cars), at_most=0)
    seconds = [car.report["simulated_s"] for car in cars]
    median, target = f"median {np.median(seconds):.0f}", None if cars[0].flaws else 360
    yield Figure("longest, simulated s", max(seconds), None, target, median)


def _calibrate(bench: Bench, seed: int, flaws: Tables | None = None) -> CalibratedCar:
    """Run `jitney calibrate all` on the car that `seed` gives; under MuJoCo if it has `flaws`."""
    folder = bench.out / ("calibration-mujoco" if flaws else "calibration") / f"car-{seed}"
    actual, config = folder / "actual.toml", folder / "car.toml"
    write_text(actual, tomlkit.dumps(random_car(seed) | ({"flaws": flaws} if flaws else {})))
    write_text(config, tomlkit.dumps(UNCALIBRATED))
    options = "--config", config, "--sim", actual, "--seed", seed, "--yes", "--json"
    physics = "--physics", "mujoco" if flaws else "builtin"
    report = json.loads(run_command(*JITNEY, "calibrate", "all", *options, *physics))
    return CalibratedCar(folder, read_actual(str(actual))[0], load_config(config), report, flaws)


def _missions(bench: Bench, car: CalibratedCar, stage: str) -> Iterator[SimRun]:
    """Write and yield the depot missions for one car, with its settings as of `stage`.

    The stage is "before" or "after" calibration, or "by hand": with only what a careful owner would
    set, which is the lidar's mount, the directions and the kind of ESC.
    """
    seed = int(car.folder.name.removeprefix("car-"))
    truth, vehicle = msgspec.to_builtins(car.actual), car.folder / "car.toml"
    queries = list(enumerate(read_queries(bench.missions("depot"))))
    if stage != "after":
        believed = {"vehicle": UNCALIBRATED["vehicle"] | {"max_speed": car.found.vehicle.max_speed}}
        if stage == "by hand":
            believed["lidar"] = {k: truth["lidar"][k] for k in ("x", "y", "yaw_deg", "upside_down")}
            believed["steering"] = {"inverted": truth["steering"]["inverted"]}
            believed["throttle"] = {k: truth["throttle"][k] for k in ("inverted", "reverse")}
        write_text(vehicle := car.folder / f"{stage}.toml", tomlkit.dumps(believed))
    if stage != "after" or car.flaws:
        count = FLAWED_MISSIONS if car.flaws else MISSIONS_BEFORE
        queries = [queries[(count * seed + n) % len(queries)] for n in range(count)]
    # Every key is given, so that the simulated car takes nothing from its own calibration.
    actual = {table: truth[table] for table in ("lidar", "imu", "steering", "throttle")}
    actual["vehicle"] = {"max_steer_deg": car.actual.vehicle.max_steer_deg}
    for number, query in queries:
        folder = car.folder / stage / f"{car.folder.name}-depot-{number + 1}"
        more: Tables = {"vehicle": str(vehicle), "actual": actual}
        more |= {"physics": "mujoco", "flaws": car.flaws} if car.flaws else {}
        yield SimRun(write_scenario(bench, folder, bench.map("depot"), query, **more), seed, folder)


def _driving_figures(stage: str, judged: list[JudgedRun]) -> Iterator[Figure]:
    """Report one stage's passes, collisions and cross-track error. Only "after" has targets."""
    figure = pass_count(f"{stage}: depot missions passed", judged, len(judged))
    touching = sum(any("touches" in fault for fault in each.faults) for each in judged)
    if stage != "after":
        figure = figure._replace(at_least=None, beside=f"of {len(judged)}")
    yield figure
    yield Figure(f"{stage}: that touch a wall", touching, None, 0 if stage == "after" else None)
    yield Figure(f"{stage}: RMS off the path, m", rms_cross_track_error(judged))


def accelerometers(bench: Bench) -> Iterator[Figure]:
    """Fit two public accelerometer logs, and compare with the published fit and with gravity."""
    authors = json.loads((bench.data / "imu" / "six-position-reference.json").read_text())
    values, scales = _fit_accelerometer(bench, "six-position.csv"), np.diag(authors["K_a"])
    scale, bias = (np.array([values[f"{kind} {a}"] for a in "xyz"]) for kind in ("scale", "bias"))
    off = 100 * np.abs(scale / scales - 1).max(), np.abs((bias - authors["b_a"]) / scales).max()
    yield Figure("six faces: scales off the authors', %", round(off[0], 3), None, 0.3)
    yield Figure("six faces: biases off the authors', m/s²", round(off[1], 4), None, 0.02)
    values = _fit_accelerometer(bench, "xsens-accelerometer.txt")
    rms, attitudes = values["gravity at rest varies by"], f"in {values['attitudes']:g} attitudes"
    yield Figure("Xsens: gravity at rest varies, m/s² RMS", round(rms, 4), None, 0.02, attitudes)


def _fit_accelerometer(bench: Bench, name: str) -> dict[str, float]:
    """Run `jitney calibrate imu` on the named log, and return the fitted values by name."""
    write_text(config := bench.out / "accelerometers" / name / "car.toml", "")
    options = "--config", config, "--from", bench.data / "imu" / name, "--json"
    (step,) = json.loads(run_command(*JITNEY, "calibrate", "imu", *options))["steps"]
    return {name: each["value"] for name, each in step["values"].items()}
