"""The `throttle` step: the dead band, starting, the speed for each pulse, the lag and stopping."""

import math

import numpy as np
from scipy.ndimage import minimum_filter1d

from jitney.config import Config
from jitney.config.chassis import FULL_THROTTLE_US
from jitney.core.kernels import Vector
from jitney.core.vehicle import SENSING_LATENCY_S, Vehicle, speed_to_stop_within
from jitney.files.settings import Tables
from jitney_calibration.dynamics import drive_priors, modelled_speeds
from jitney_calibration.fitting import Fit, Parameters, Prior, fit
from jitney_calibration.guards import PathGuard
from jitney_calibration.motion_windows import MotionWindows
from jitney_calibration.pilot import CalibrationPilot
from jitney_calibration.preflight import prepare
from jitney_calibration.probing import WIDEST_BAND_US
from jitney_calibration.results import Plot, RefusalError, ReportedValue, StepResult
from jitney_calibration.samples import Samples, between
from jitney_calibration.testbed import Testbed
from jitney_calibration.throttle_runs import ThrottleRuns

FASTEST = 1.1  # m/s: a faster run would need more clear floor
CRAWLS_BELOW = 0.5  # of a crawl: a motor that runs so slowly has no least speed that matters
HELD_STEPS = 50  # of the models' time: a shorter pulse, such as a kick, shows no steady speed
DIRECTIONS = {"forward": 1, "reverse": -1}
NOISE = 0.015  # m/s, expected of a window's measured speed
COASTING_SHARE = 0.95  # of the fitted deceleration: floors differ, and the guard relies on it
MIN_DRAG_BRAKE = 2.0  # in m/s²: more than rolling resistance gives
STOPS_WITHIN = 2.0  # metres, at the max_speed that is offered
MISFIT = (
    "the speed does not follow the throttle as a drive's should. Charge the battery, and check "
    "that the wheels neither slip nor rub"
)
CANNOT_CRAWL = (
    "The motor cannot run slower than {least_speed:g} m/s, so the car will creep in pulses. A "
    "sensored motor, or lower gearing, would let it crawl."
)


async def gather(bed: Testbed) -> Samples:
    """Find the dead band's edges, drive ever faster, reverse suddenly, and return the samples."""
    known = bed.known
    fastest = min(FASTEST, 2.2 * known.vehicle.max_speed, 0.9 * known.throttle.full_speed)
    await prepare(bed, f"drive to and fro, from a crawl up to about {fastest:.1f} m/s")
    pilot = CalibrationPilot(bed, PathGuard(bed.area, known))
    runs = ThrottleRuns(pilot, fastest)
    with pilot.armed():
        await pilot.coast_to_rest()
        await runs.find_dead_band()
        await runs.drive_ever_faster()
        for speed in (pilot.crawl, 0.7 * fastest) if pilot.is_steered else (0.7 * fastest,):
            await runs.reverse_at_once(speed)
        bed.marks["driven"] = bed.now
        break_away_us = await runs.find_break_away()
        home = math.copysign(pilot.crawl, -pilot.state.pose.x)
        await pilot.drive_to(home, 0.0, pilot.lane_keeper(home))
    slowest, side = runs.slowest, -1 if known.throttle.inverted else 1
    found = {"break_away_us": break_away_us, "least_speed": 0.0}
    if slowest > CRAWLS_BELOW * pilot.crawl:
        found["least_speed"] = slowest
    for way, sense in DIRECTIONS.items():
        edge_us = min(runs.edges[sense].high - 1, WIDEST_BAND_US)
        found[f"{way}_start_us"] = known.throttle.neutral_us + side * sense * edge_us
    last = runs.runs[1][-1]
    beyond_us = max(last.offset_us - runs.edges[1].low, 1)
    found["full_speed"] = min(last.speed / beyond_us * (FULL_THROTTLE_US - runs.edges[1].low), 30)
    bed.learn({"throttle": found})
    bed.motor_start = bed.motor_start._replace(has_curve=True)
    return await bed.finish_sampling()


def fit_samples(samples: Samples) -> StepResult:
    """Fit the throttle curves and the drive's dynamics to the measured speeds.

    Each way of reversing is fitted, and the one with the lower cost is taken for the ESC's.
    """
    # What follows that mark are tests of stiction, which the model leaves out.
    track = between(samples.car_trajectory(), -math.inf, samples.marks.get("driven", math.inf))
    known, motion = samples.known, MotionWindows(track, samples.pulses)
    offsets = motion.offsets_us(known)
    priors = drive_priors(known) | _curve_priors(known, _reach(offsets, 1))

    def fit_as(double_tap: bool) -> Fit:
        def residuals(parameters: Parameters) -> Vector:
            wanted = np.mean([_curve_speeds(each, parameters) for each in offsets], axis=0)
            return modelled_speeds(motion, known, wanted, parameters, double_tap) - motion.speeds

        return fit(residuals, priors, NOISE)

    fits = {"instant": fit_as(False)}
    if known.vehicle.kind == "ackermann":
        fits["double-tap"] = fit_as(True)
    kind = min(fits, key=lambda name: fits[name].cost)
    found, misfit = fits.pop(kind), ""
    if any(other.cost < 1.1 * found.cost for other in fits.values()):
        misfit = "the samples do not show how the ESC reverses. Measure it on the floor"
    if found.rms > 0.02 + 0.04 * np.abs(motion.speeds).max():
        misfit = MISFIT
    if kind == "instant" and _brakes_at_neutral(found):
        kind = "crawl"
    throttle = _settings(known, found, _reach(offsets, HELD_STEPS)) | {"reverse": kind}
    values = _values(found, throttle, float(motion.speeds.max()))
    settings = {"throttle": throttle}
    if known.vehicle.kind == "differential":  # the left motor's direction depends on both
        settings["steering"] = {"inverted": known.steering.inverted}
    notes = (CANNOT_CRAWL.format(**throttle),) if throttle["least_speed"] else ()
    return StepResult(values, settings, _plots(motion, known, found), notes, misfit)


def _reach(offsets_us: list[Vector], steps: int) -> dict[str, float]:
    """The largest offset from neutral that was held for so many time steps, in each direction."""
    return {
        way: max(float(minimum_filter1d(sense * each, steps).max()) for each in offsets_us)
        for way, sense in DIRECTIONS.items()
    }


def _brakes_at_neutral(found: Fit) -> bool:
    """Whether the car slows at neutral about as hard as it brakes: a crawler ESC's drag brake."""
    coasting = found.values["coasting"]
    return coasting > MIN_DRAG_BRAKE and coasting > 0.8 * found.values["braking"]


def speed_to_offer(config: Config) -> float:
    """The `max_speed`, in m/s, from which the car stops within `STOPS_WITHIN` by coasting alone.

    It is at most twice the fastest that the car was seen to go, and 90% of its full speed.
    """
    vehicle, throttle = Vehicle.from_config(config), config.throttle
    stoppable = speed_to_stop_within(STOPS_WITHIN, vehicle.coasting, vehicle.reaction_s)
    tried = max((speed for _, speed in throttle.forward_speeds), default=0.0)
    return math.floor(20 * min(stoppable, 2 * tried, 0.9 * throttle.full_speed)) / 20


def _curve_priors(known: Config, reach: dict[str, float]) -> dict[str, Prior]:
    """Priors for the throttle curve's dead band, slope and bend, forward and in reverse.

    `reach` is the largest pulse offset from neutral that was tried in each direction, in µs.
    """
    throttle, priors = known.throttle, {}
    for way, band in zip(DIRECTIONS, known.throttle.dead_band_us, strict=True):
        if reach[way] < band + 10:
            raise RefusalError(f"the samples hold no driving {way}. Measure it on the floor")
        priors[f"{way}_start"] = Prior(band, 50.0, 0.0, min(300.0, reach[way] - 5))
        if throttle.least_speed:  # the speed leaps there, so the search has shown just where it is
            priors[f"{way}_start"] = Prior(band, 3.0, band, band + 0.4)
        # The slope may halve or double over what was tried, but the curve must rise.
        most = 0.5 / reach[way]
        priors[f"{way}_bend"] = Prior(0.0, most, -0.9 * most, 4 * most)
    slope = throttle.full_speed / (FULL_THROTTLE_US - throttle.dead_band_us[0])
    if throttle.least_speed:
        priors["least_speed"] = Prior(throttle.least_speed, 0.3, 0.0, 3.0)
    return priors | {"slope": Prior(slope, slope, slope / 20), "reverse_share": Prior(1, 0.5, 0.05)}


def _curve_speeds(offsets_us: Vector, parameters: Parameters) -> Vector:
    """The steady speed in m/s for each offset: quadratic past the dead band, or the least speed."""
    speeds = np.zeros(len(offsets_us))
    for way, sense in DIRECTIONS.items():
        beyond = np.maximum(sense * offsets_us - parameters[f"{way}_start"], 0.0)
        slope = parameters["slope"] * (1.0 if sense > 0 else parameters["reverse_share"])
        speed = slope * beyond * (1 + parameters[f"{way}_bend"] * beyond)
        speeds += sense * np.maximum(speed, parameters.get("least_speed", 0.0)) * (beyond > 0)
    return speeds


def _settings(known: Config, found: Fit, reach: dict[str, float]) -> Tables:
    """The `[throttle]` table, with each fitted curve tabulated as far as it was tried.

    Coasting is understated, as the collision guard relies on it.
    """
    values, inverted = found.values, known.throttle.inverted
    throttle: Tables = {"inverted": inverted}
    for way, sense in DIRECTIONS.items():
        start, side = values[f"{way}_start"], -sense if inverted else sense
        throttle[f"{way}_start_us"] = round(known.throttle.neutral_us + side * start)
        beyond = np.unique(np.round((reach[way] - start) * np.array([0.25, 0.5, 0.75, 1.0])))
        speeds = sense * _curve_speeds(sense * (start + beyond), values | {"least_speed": 0.0})
        points = zip(beyond.tolist(), speeds.tolist(), strict=True)
        throttle[f"{way}_speeds"] = [[round(us), round(speed, 3)] for us, speed in points]
    beyond_us, speed = throttle["forward_speeds"][-1]
    full_speed = speed / beyond_us * (FULL_THROTTLE_US - values["forward_start"])
    coasting = COASTING_SHARE * (
        values["coasting"] - min(found.sigmas["coasting"], values["coasting"] / 2)
    )
    throttle |= {
        "full_speed": round(min(full_speed, 30), 2),
        "coasting": round(max(coasting, 0.1), 2),
        "least_speed": round(values.get("least_speed", 0.0), 2),
        "break_away_us": _break_away_us(known, values),
    }
    throttle |= {key: round(values[key], 2) for key in ("braking", "speeding_up")}
    return throttle | {key: round(values[key], 3) for key in ("delay_s", "lag_s")}


def _break_away_us(known: Config, values: Parameters) -> int:
    """The break-away pulse that was found, measured from the fitted edges of the dead band."""
    if not known.throttle.break_away_us:
        return 0
    bands = zip(DIRECTIONS, known.throttle.dead_band_us, strict=True)
    further_us = max(band - values[f"{way}_start"] for way, band in bands)
    return round(min(max(known.throttle.break_away_us + further_us, 0), 400))


def _values(found: Fit, throttle: Tables, fastest: float) -> list[ReportedValue]:
    """The fitted drive values to show the owner, with the stopping distance from `fastest`."""
    coasting, sigma = found.values["coasting"], found.sigmas["coasting"]
    rolling = fastest**2 / (2 * coasting)
    stopping = rolling + fastest * (SENSING_LATENCY_S + found.values["delay_s"])
    slope_share = found.sigmas["slope"] / found.values["slope"]
    most = max(8, 0.02 / found.values["slope"])  # a microsecond is little to a slow robot
    starts = [
        ReportedValue(
            f"{way} start", throttle[f"{way}_start_us"], found.sigmas[f"{way}_start"], "µs", most
        )
        for way in DIRECTIONS
    ]
    return [
        ReportedValue("inverted", throttle["inverted"]),
        ReportedValue("reversing", throttle["reverse"]),
        *starts,
        ReportedValue("break-away, past the start", throttle["break_away_us"], None, "µs"),
        ReportedValue(
            "least speed", throttle["least_speed"], found.sigmas.get("least_speed"), "m/s"
        ),
        ReportedValue(
            "full speed, extrapolated",
            throttle["full_speed"],
            slope_share * throttle["full_speed"],
            "m/s",
        ),
        found.estimate("delay_s", "delay", "s", 0.05),
        found.estimate("lag_s", "lag", "s", 0.1),
        found.estimate("speeding_up", "speeding up", "m/s²"),
        found.estimate("coasting", "coasting", "m/s²"),
        found.estimate("braking", "braking", "m/s²"),
        ReportedValue(f"stop from {fastest:.1f} m/s", stopping, rolling * sigma / coasting, "m"),
    ]


def _plots(motion: MotionWindows, known: Config, found: Fit) -> list[Plot]:
    """Plots of steady speed against pulse, and of speed over time, each measured and fitted."""
    offsets = motion.offsets_us(known)
    mean = np.mean(offsets, axis=0)
    steady = motion.is_steady(mean, within=2) & (motion.at_middles(mean) != 0)
    is_held = np.abs(motion.speeds + found.residuals) < NOISE  # by a double-tap ESC's brake
    steady &= ~is_held | (np.abs(_curve_speeds(motion.at_middles(mean), found.values)) < NOISE)
    line = np.linspace(mean.min(), mean.max(), 200)
    side = -1 if known.throttle.inverted else 1
    pulses, line_us = (
        known.throttle.neutral_us + side * us for us in (motion.at_middles(mean), line)
    )
    measured = pulses[steady], motion.speeds[steady]
    return [
        Plot(
            "Pulse, µs", "Steady speed, m/s", measured, (line_us, _curve_speeds(line, found.values))
        ),
        motion.plot("Speed, m/s", motion.speeds, found.residuals),
    ]
