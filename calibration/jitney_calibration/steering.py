"""The `steering` step for a steered car: the servo's neutral, stops, curve and dynamics."""

import math
from functools import partial

import numpy as np

from jitney.config import Config
from jitney.core.kernels import Vector
from jitney.drivers.drive.pwm_board.protocol import LONGEST_US, SHORTEST_US
from jitney.drivers.drive.pwm_board.pulse_map import PulseMap
from jitney.files.settings import Tables
from jitney_calibration.dynamics import modelled_yaw_rates, servo_priors
from jitney_calibration.fitting import Fit, Parameters, Prior, fit
from jitney_calibration.guards import PathGuard
from jitney_calibration.motion_windows import MotionWindows
from jitney_calibration.pilot import CalibrationPilot
from jitney_calibration.preflight import prepare
from jitney_calibration.results import Plot, RefusalError, ReportedValue, StepResult
from jitney_calibration.samples import Samples
from jitney_calibration.testbed import Testbed

STEP_US = 70  # between arcs: a smaller step strains the servo less, but takes longer
WIDEST_US = 700  # from neutral: as far as the board's pulses go
END_STOP_SHARE = 0.35  # of the angle that a step should add; less means that it is at the stop
PLAY_SHARE = 0.2  # of a step: an arc that differs by more on the way back shows play
USUAL_LOCK = math.radians(14)  # a stop at any less is doubted
WEAVE_S = 0.45  # to each side
SHARES = 0.25, 0.5, 0.75, 1.0  # of the steering limit, at which car.toml holds the curve
SCALE_US = 500  # the curve's unit of pulse, which keeps its coefficients near 1
LOOSE_DEG = 3.0  # of play, beyond which the car weaves about its path
LOOSE = "The steering has much play. Tighten the servo horn, the servo saver and the ball joints."
MISFIT = (
    "the car does not turn as its steering pulses say. Check the servo horn and the linkage for "
    "play, and that the tyres grip"
)


async def gather(bed: Testbed) -> Samples:
    """Drive ever tighter arcs up to each steering end stop, then weave, and return the samples."""
    await prepare(bed, "crawl in ever tighter arcs, up to the steering's stops, and then weave")
    pilot = CalibrationPilot(bed, PathGuard(bed.area, bed.known))
    with pilot.armed():
        await pilot.coast_to_rest()
        most = min([await _find_end_stop(pilot, side) for side in (1, -1)])
        back, front = pilot.lane
        for speed, to, share in ((1, front, 0.8), (-1, back, 0.3), (1, front, 0.3), (-1, 0, 0.8)):
            await _weave(pilot, 1.5 * speed * pilot.crawl, 0.7 * to, share * most)
    return await bed.finish_sampling()


async def _find_end_stop(pilot: CalibrationPilot, side: int) -> float:
    """Drive ever tighter arcs to one side (1 is left), until the steering meets its end stop.

    The steps are small, so that the servo strains little. Returns the size, in radians, of a
    steering command safely short of the stop: two steps below the one at which the search ended.
    """
    known = pilot.bed.known
    step = side * STEP_US * math.radians(known.vehicle.max_steer_deg) / known.steering.travel_us
    reached, has_play, stalled_at = 0.0, False, 0
    for count in range(2, WIDEST_US // STEP_US + 1):
        pulse_us = PulseMap(known).steering_us(count * step)
        if not SHORTEST_US - STEP_US / 2 < pulse_us < LONGEST_US + STEP_US / 2:
            break
        out, back = await _retraced_arc(pilot, count * step, 0.3 if count == 2 else 0.08)
        has_play |= abs((out - back) / step) > PLAY_SHARE
        angle, gain = (out + back) / 2, reached / ((stalled_at or count) - 1) or step
        steps = count - stalled_at + 1 if stalled_at else 1
        if count == 2 or (angle - reached) / (steps * gain) >= END_STOP_SHARE:
            reached, stalled_at = angle, 0
        elif stalled_at or not (has_play or abs(angle) < USUAL_LOCK):
            break
        else:  # play may have taken up that step, so one more must show the same
            stalled_at = count
    return abs(((stalled_at or count) - 2) * step)


async def _retraced_arc(pilot: CalibrationPilot, turn: float, wait_s: float) -> tuple[float, float]:
    """Drive an arc out and back on one steering command. Returns the angle that each way shows."""
    turning, stride = partial(float, turn), pilot.bed.area.stride
    await pilot.hold(0.0, turning, wait_s)
    arc = await pilot.drive_arc(0.75 * stride, turning)
    end = pilot.state.pose
    await pilot.retrace_arc(arc, turning)
    retraced = pilot.state.pose.step_to(end)
    moves = arc, retraced if retraced.x > 0.2 * stride else arc
    wheelbase = pilot.bed.known.vehicle.wheelbase
    out, back = (
        math.atan(wheelbase * 2 * math.sin(yaw / 2) / math.hypot(x, y)) for x, y, yaw in moves
    )
    return out, back


async def _weave(pilot: CalibrationPilot, speed: float, to: float, swing: float) -> None:
    """Drive along the x axis to x = `to`, steering `swing` radians to each side in turn.

    Weaves of two sizes let the fit tell the servo's delay from its slew rate.
    """
    began, keeping = pilot.bed.now, pilot.lane_keeper(speed)
    most, held = max(swing, math.radians(pilot.bed.known.vehicle.max_steer_deg) / 2), {}

    def turning() -> float:
        beat = int((pilot.bed.now - began) / WEAVE_S)
        if beat not in held:
            held[beat] = min(max(keeping() / 2 + (swing if beat % 2 else -swing), -most), most)
        return float(held[beat])

    await pilot.drive_to(speed, to, turning)


def fit_samples(samples: Samples) -> StepResult:
    """Fit the curve from pulse to steering angle, and the servo's dynamics, to the yaw rates."""
    known, motion = samples.known, MotionWindows(samples.car_trajectory(), samples.pulses)
    distances, wheelbase = motion.distances(), known.vehicle.wheelbase
    pulses = np.where(motion.first_us > 0, motion.first_us, known.steering.neutral_us)
    tried = float(pulses.min()), float(pulses.max())
    if tried[1] - tried[0] < 2 * STEP_US:
        raise RefusalError("the samples hold too little steering. Measure it on the floor")

    def residuals(parameters: Parameters) -> Vector:
        wanted = _steering_angles(pulses, parameters)
        return (
            modelled_yaw_rates(motion, distances, wheelbase, wanted, parameters) - motion.yaw_rates
        )

    found = fit(residuals, servo_priors(known) | _curve_priors(known, tried), 0.01)
    plots = [_curve_plot(motion, pulses, wheelbase, found)]
    plots.append(motion.plot("Turning, rad/s", motion.yaw_rates, found.residuals))
    curve = np.linspace(found.values["low_stop"], found.values["high_stop"], 400)
    angles = _steering_angles(curve, found.values)
    rises = np.all(np.diff(angles) * found.values["slope"] > 0) and angles[0] * angles[-1] < 0
    if not rises or found.rms > 0.015 + 0.04 * np.abs(motion.yaw_rates).max():
        return StepResult([], {}, plots, misfit=MISFIT)
    most = min(abs(angles[0]), abs(angles[-1]), math.radians(60))
    settings = _settings(found.values, curve, angles, most)
    is_loose = _play_deg(found) > LOOSE_DEG
    return StepResult(_values(found, settings, most), settings, plots, (LOOSE,) if is_loose else ())


def _play_deg(found: Fit) -> float:
    """All the play in the steering, in degrees."""
    return math.degrees(found.values["backlash"] + found.values["caster_play"])


def _curve_priors(known: Config, tried: tuple[float, float]) -> dict[str, Prior]:
    """Priors for the parameters of `_steering_angles`, given the least and greatest pulse tried."""
    steering, (low, high) = known.steering, tried
    slope = math.radians(known.vehicle.max_steer_deg) * SCALE_US / steering.curve[-1][1]
    middle = (low + high) / 2
    return {
        "neutral": Prior(steering.neutral_us, 100.0, low, high),
        "slope": Prior(slope if steering.inverted else -slope, 0.5),
        "lean": Prior(0.0, 0.2),
        "flare": Prior(0.0, 0.2),
        "low_stop": Prior(low + STEP_US, 200.0, low, middle - 1),
        "high_stop": Prior(high - STEP_US, 200.0, middle + 1, high),
    }


def _steering_angles(pulses: Vector, parameters: Parameters) -> Vector:
    """The steering angle of each pulse, in radians: a cubic, flat beyond the end stops.

    A linkage bends the curve: `lean` makes its two sides differ, and `flare` its two ends.
    """
    held = np.clip(pulses, parameters["low_stop"], parameters["high_stop"])
    swing = (held - parameters["neutral"]) / SCALE_US
    shape = 1 + parameters["lean"] * swing + parameters["flare"] * swing**2
    return np.asarray(np.clip(parameters["slope"] * swing * shape, -1.3, 1.3))


def _settings(values: Parameters, pulses: Vector, angles: Vector, most: float) -> Tables:
    """The steering settings for car.toml, from the fitted `values` and curve of pulse to angle.

    The curve is tabulated at `SHARES` of the steering limit `most`, in radians. The side that turns
    less sets that limit for both.
    """
    neutral, order = round(values["neutral"]), np.argsort(angles)
    left, right = (
        np.abs(np.interp(side * most * np.array(SHARES), angles[order], pulses[order]) - neutral)
        .clip(max=WIDEST_US)
        .astype(int)
        .tolist()
        for side in (1, -1)
    )
    steering: Tables = {"neutral_us": neutral, "inverted": values["slope"] > 0}
    steering |= {"left_us": left, "right_us": right}
    steering |= {"rate": round(values["rate"], 2), "delay_s": round(values["delay_s"], 3)}
    return {"vehicle": {"max_steer_deg": round(math.degrees(most), 1)}, "steering": steering}


def _values(found: Fit, settings: Tables, most: float) -> list[ReportedValue]:
    """The fitted steering values to show the owner. `most` is the steering limit in radians."""
    stop_sigma = max(found.sigmas["low_stop"], found.sigmas["high_stop"])
    sigma = abs(found.values["slope"]) * min(stop_sigma, STEP_US) / SCALE_US
    return [
        ReportedValue("inverted", settings["steering"]["inverted"]),
        found.estimate("neutral", "neutral", "µs", 15),
        found.estimate("low_stop", "lower stop", "µs"),
        found.estimate("high_stop", "upper stop", "µs"),
        ReportedValue("steering limit", math.degrees(most), math.degrees(sigma), "°"),
        ReportedValue("play, at least", round(_play_deg(found), 1), None, "°"),
        found.estimate("rate", "rate", "rad/s"),
        found.estimate("delay_s", "delay", "s", 0.05),
    ]


def _curve_plot(motion: MotionWindows, pulses: Vector, wheelbase: float, found: Fit) -> Plot:
    """Measured and fitted curvature against pulse, from windows of steady steering at speed."""
    kept = motion.is_steady(pulses) & (np.abs(motion.speeds) > 0.4 * np.abs(motion.speeds).max())
    measured = motion.at_middles(pulses)[kept], motion.yaw_rates[kept] / motion.speeds[kept]
    line = np.linspace(pulses.min(), pulses.max(), 200)
    fitted = line, np.tan(_steering_angles(line, found.values)) / wheelbase
    return Plot("Pulse, µs", "Curvature, 1/m", measured, fitted)
