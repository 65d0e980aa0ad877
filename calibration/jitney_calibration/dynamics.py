"""Models of how a drive and a steering servo respond to pulses, whose parameters are fitted."""

from typing import NamedTuple

import numpy as np

from jitney.config import Config
from jitney.core.kernels import Vector, kernel
from jitney_calibration.fitting import Parameters, Prior
from jitney_calibration.motion_windows import STEP_S, MotionWindows

CENTERED = 0.06  # radians of steering, within which the trail pushes the wheels less and less


class DriveDynamics(NamedTuple):
    """A first-order lag whose acceleration is limited. The three limits are in m/s²."""

    lag_s: float
    speeding_up: float
    coasting: float
    braking: float
    double_tap: bool
    brakes_when_driven: bool  # as a differential robot's motor drivers do
    dry_share: float = 0.0  # of `coasting` that is dry friction, and so does not fade towards rest


def drive_priors(config: Config) -> dict[str, Prior]:
    """Priors for the drive's delay, lag and acceleration limits, centred on `config`."""
    throttle = config.throttle
    return {
        "delay_s": Prior(throttle.delay_s, 0.1, 0.0, 0.5),
        "lag_s": Prior(throttle.lag_s, 0.2, 0.02, 1.0),
        "speeding_up": Prior(throttle.speeding_up, 2.0, 0.1, 10.0),
        "coasting": Prior(throttle.coasting, 1.0, 0.1, 10.0),
        "braking": Prior(throttle.braking, 2.0, 0.1, 10.0),
        "dry_share": Prior(0.5, 0.5, 0.0, 1.0),
    }


def servo_priors(config: Config) -> dict[str, Prior]:
    """Priors for the servo's delay and slew rate, centred on car.toml's, and for understeer."""
    return {
        "delay_s": Prior(config.steering.delay_s, 0.1, 0.0, 0.5),
        "rate": Prior(config.steering.rate, 3.0, 0.2, 30.0),
        "understeer": Prior(0.03, 0.04, 0.0, 0.5),  # curvature lost for each m/s² sideways
        # Play in the linkage, in radians: see `modelled_yaw_rates`.
        "backlash": Prior(0.0, 0.05, 0.0, 0.35),
        "caster_play": Prior(0.0, 0.05, 0.0, 0.35),
    }


def modelled_speeds(
    motion: MotionWindows, config: Config, wanted: Vector, parameters: Parameters, double_tap: bool
) -> Vector:
    """The mean speed in each window, in m/s, that the drive model predicts.

    `wanted` is the speed at which each time step's pulse would settle.
    """
    lag_s, speeding_up, coasting, braking = (parameters[key] for key in DriveDynamics._fields[:4])
    is_differential = config.vehicle.kind == "differential"
    drive = DriveDynamics(
        lag_s, speeding_up, coasting, braking, double_tap, is_differential, parameters["dry_share"]
    )
    return motion.window_rates(STEP_S * simulate_drive(wanted, drive), parameters["delay_s"])


def modelled_yaw_rates(
    motion: MotionWindows,
    distances: Vector,
    wheelbase: float,
    wanted: Vector,
    parameters: Parameters,
) -> Vector:
    """The mean yaw rate in each window, in rad/s, by a bicycle model with understeer.

    For each time step, `wanted` is the steering angle at which its pulse would settle, and
    `distances` is the measured travel in metres. The servo is delayed and rate-limited.

    Play shows in two ways. Friction holds the wheels back within their `backlash`. Their trail
    pushes them across `caster_play`: towards straight when going forward, and outwards in reverse.
    """
    angles = _with_backlash(_rate_limited(wanted, parameters["rate"]), parameters["backlash"])
    angles = np.interp(motion.times - parameters["delay_s"], motion.times, angles)
    angles -= np.sign(distances) * parameters["caster_play"] / 2 * np.tanh(angles / CENTERED)
    curvatures = np.tan(angles) / wheelbase
    curvatures /= 1 + parameters["understeer"] * (distances / STEP_S) ** 2 * np.abs(curvatures)
    return motion.window_rates(curvatures * distances)


def steady_state_speeds(offsets_us: Vector, config: Config) -> Vector:
    """The speed, in m/s, that car.toml's throttle curves give each offset from neutral."""
    forward, reverse = (np.array(config.throttle.curve(way)).T for way in (True, False))
    speeds = np.interp(offsets_us, *forward) - np.interp(-offsets_us, *reverse)
    return np.asarray(np.sign(speeds) * np.maximum(np.abs(speeds), config.throttle.least_speed))


@kernel
def simulate_drive(wanted: Vector, drive: DriveDynamics) -> Vector:
    """The mean speed in each time step of a drive that starts at rest and follows `wanted`.

    Speeds are in m/s. A double-tap ESC takes its first reverse pulse for a brake, and reverses only
    after neutral.
    """
    speeds, speed, may_reverse, has_braked = np.empty(len(wanted)), 0.0, False, False
    for i in range(len(wanted)):
        target = wanted[i]
        brakes = target * speed < 0 or (drive.brakes_when_driven and target != 0)
        if target > 0:
            may_reverse = has_braked = False
        elif target == 0:
            may_reverse = may_reverse or has_braked
        elif drive.double_tap and not may_reverse:
            target, brakes, has_braked = 0.0, True, True
        change = (target - speed) * (1 - np.exp(-STEP_S / drive.lag_s))
        if target == 0:
            friction = min(STEP_S * drive.dry_share * drive.coasting, abs(speed + change))
            change -= np.sign(speed) * friction
        slowing = drive.braking if brakes else drive.coasting
        most = STEP_S * (slowing if change * speed < 0 else drive.speeding_up)
        change = min(max(change, -most), most)
        speeds[i], speed = speed + change / 2, speed + change
    return speeds


@kernel
def _rate_limited(wanted: Vector, rate: float) -> Vector:
    """The mean angle in each time step of a servo that follows `wanted` at `rate` rad/s."""
    angles, angle = np.empty(len(wanted)), wanted[0]
    for i in range(len(wanted)):
        change = min(max(wanted[i] - angle, -rate * STEP_S), rate * STEP_S)
        angles[i], angle = angle + change / 2, angle + change
    return angles


@kernel
def _with_backlash(angles: Vector, backlash: float) -> Vector:
    """The angles of wheels that follow a servo's, once it takes up `backlash` radians in all."""
    wheels, wheel = np.empty(len(angles)), angles[0]
    for i in range(len(angles)):
        wheels[i] = wheel = min(max(wheel, angles[i] - backlash / 2), angles[i] + backlash / 2)
    return wheels
