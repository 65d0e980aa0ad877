"""The `lidar` step: the lidar's extrinsic calibration, its tilt, delay and blind sectors.

Wheels do not slide sideways (the nonholonomic constraint). So the lidar's direction of travel gives
its yaw, and its sideways speed in a turn gives its x. Its y shows as a speed that differs between
left and right turns at the same throttle.
"""

import math
from functools import partial

import numpy as np

from jitney.config import Config
from jitney.core.geometry import Pose
from jitney.core.kernels import Matrix, Vector
from jitney.core.vehicle import Vehicle
from jitney.files.settings import Tables
from jitney_calibration import gyro, probing
from jitney_calibration.dynamics import drive_priors, modelled_speeds, steady_state_speeds
from jitney_calibration.fitting import Fit, Parameters, Prior, fit
from jitney_calibration.guards import AllRoundGuard
from jitney_calibration.motion_windows import MotionWindows
from jitney_calibration.pilot import CalibrationPilot, TurnSource
from jitney_calibration.preflight import prepare
from jitney_calibration.results import Plot, RefusalError, ReportedValue, StepResult
from jitney_calibration.samples import Samples, between, car_poses
from jitney_calibration.testbed import Testbed
from jitney_calibration.tilt import find_floor, tilt_results

BLANK_MOUNT = {
    "x": 0.0,
    "y": 0.0,
    "yaw_deg": 0.0,
    "upside_down": False,
    "blocked_deg": (),
    "delay_s": 0,
}
SWINGS_US = 0, 260, -260  # the steering of the first arcs, from the neutral in car.toml
EVEN_SWINGS_US = 300, -300, 300, -300  # and of the rest, from the neutral that those have shown
MAX_ROUNDS = 3  # of those, or of a robot's spins, while a value is still too unsure
GUESSED_TRAVEL_US = 350  # from neutral to full lock, until the steering has been measured
SLIGHT_TURN = 0.08  # radians: a smaller turn does not show whether the lidar is mirrored
WINDOW_SCANS = 4  # more than usual, as noise matters here and delays do not
SLOW = 0.05  # m/s: any slower, and the measured curvature is mostly noise
BLOCKED_SHARE = 0.2  # of samples with a return, below which a bearing is in shadow
CLEAR_SHARE = 0.6  # which the bearings beside a shadow must exceed at every heading
EDGE_DEG = 10  # how far beside it, as a lidar skews its nearest returns by some degrees
MAX_OUTSIDE = 0.08  # metres beyond the footprint, for errors of the tape and of the fit


async def gather(bed: Testbed) -> Samples:
    """Drive short, slow turns from which to fit the lidar's mount, and return the samples.

    The configured mount is discarded, and the motors are first probed to find how they respond.
    """
    await prepare(bed, "twitch to and fro, and then make short moves at a crawl")
    bed.learn({"lidar": BLANK_MOUNT})
    pilot = CalibrationPilot(bed, AllRoundGuard(bed.area, bed.known))
    await (probing.find_throttle if pilot.is_steered else probing.find_motors)(pilot)
    bed.marks["probed"] = bed.now
    if pilot.is_steered:
        await _find_steering(pilot)
        await _mask_floor(bed)
    for rounds_left in reversed(range(MAX_ROUNDS)):
        await (_drive_mirrored_arcs if pilot.is_steered else _spin_and_drive)(pilot)
        if await bed.has_imu():
            await bed.runtime.sleep(0.4)
            gyro.require_same_tilt(bed.rows("imu"))
        samples = await bed.samples_so_far()
        if not rounds_left:
            break
        result = await bed.run_in_background(partial(fit_samples, samples))
        if result.misfit or not result.rejection:
            break
        await _mask_floor(bed)
        bed.operator.tell("It is not yet sure of the lidar's place, and makes those moves again.")
    bed.tracker = None
    return samples


async def _mask_floor(bed: Testbed) -> None:
    """Keep the floor out of the scan odometry from now on, if the turns so far have shown it."""
    assert bed.tracker
    scans, track = list(bed.tracker.scans), np.array(bed.tracker.rows[1:])
    if len(sightings := await bed.run_in_background(partial(find_floor, scans, track))):
        bed.tracker.floor = complex(*sightings.mean(axis=0))


async def _find_steering(pilot: CalibrationPilot) -> None:
    """Drive a steered car out and back along arcs to each side, and learn its rough steering."""
    bed, began, vehicle = pilot.bed, pilot.bed.now, pilot.bed.known.vehicle
    neutral, angles, knows_mirroring = bed.known.steering.neutral_us, list[float](), False
    straight = {"inverted": True, "left_us": (), "right_us": (), "travel_us": GUESSED_TRAVEL_US}
    bed.learn({"steering": straight})
    for swing in SWINGS_US:
        out = await _drive_out(pilot, swing)
        if not knows_mirroring and abs(out.yaw) > SLIGHT_TURN:
            await probing.find_mirroring(pilot, out.yaw, began)
            knows_mirroring = True
            out = Pose(out.x, 0.0, -out.yaw if bed.known.lidar.upside_down else out.yaw)
            angles = [-angle if bed.known.lidar.upside_down else angle for angle in angles]
        angles.append(math.atan(vehicle.wheelbase * out.yaw / out.x))
        await _drive_back(pilot, swing, out)
    slope, at_neutral = np.polyfit(SWINGS_US, angles, 1).tolist()
    most_deg = math.degrees(abs(slope) * GUESSED_TRAVEL_US)
    if not knows_mirroring or most_deg < 5:
        raise RefusalError("the steering hardly turns the car. Check the servo's plug and linkage")
    steering = {"inverted": slope > 0, "neutral_us": neutral - at_neutral / slope}
    bed.learn({"steering": steering, "vehicle": {"max_steer_deg": min(most_deg, 60)}})


async def _drive_mirrored_arcs(pilot: CalibrationPilot) -> None:
    """Drive arcs that are as tight to each side, so that tyre scrub is not taken for the y."""
    for swing in EVEN_SWINGS_US:
        await _drive_back(pilot, swing, await _drive_out(pilot, swing))


async def _drive_out(pilot: CalibrationPilot, swing_us: float) -> Pose:
    """Drive a stride forward with the steering so far from neutral, and return the move."""
    turning = _steering_at(pilot, swing_us)
    with pilot.armed():
        await pilot.hold(0.0, turning, 0.25)
        return await pilot.drive_arc(1.05 * pilot.bed.area.stride, turning)


async def _drive_back(pilot: CalibrationPilot, swing_us: float, out: Pose) -> None:
    """Retrace an arc on the same steering pulse, which needs no knowledge of the steering."""
    await pilot.bed.runtime.sleep(0.2)
    with pilot.armed():
        await pilot.retrace_arc(out, _steering_at(pilot, swing_us))
    await pilot.bed.runtime.sleep(0.2)


def _steering_at(pilot: CalibrationPilot, swing_us: float) -> TurnSource:
    """The steering that holds the servo's pulse so far from neutral."""
    most = math.radians(pilot.bed.known.vehicle.max_steer_deg)
    return partial(float, swing_us / GUESSED_TRAVEL_US * most)


async def _spin_and_drive(pilot: CalibrationPilot) -> None:
    """Spin a differential robot each way on the spot, and then crawl out and back twice."""
    yaw_rate = min(1.0, pilot.crawl / Vehicle.from_config(pilot.bed.known).footprint.half_width)
    await pilot.bed.runtime.sleep(0.2)
    with pilot.armed():
        await pilot.coast_to_rest()
        for to in (2.0, -2.0, 0.0):
            await pilot.spin_to(math.copysign(yaw_rate, to - pilot.state.pose.yaw), to)
        for speed, to in [(pilot.crawl, pilot.bed.area.stride), (-pilot.crawl, 0.0)] * 2:
            await pilot.drive_to(speed, to, lambda: 0.0)


def fit_samples(samples: Samples) -> StepResult:
    """Fit the `[lidar]` settings: x, y, yaw, tilt, which way up, the delay and blocked sectors."""
    known, values, plots = samples.known, [], []
    upside_down, delay_s = known.lidar.upside_down, 0.0
    if len(samples.imu) and len(samples.track):
        timing, plot = gyro.fit_to_lidar(samples.track, samples.imu, gyro.up_direction(samples.imu))
        upside_down, delay_s = timing.values["scale"] < 0, timing.values["delay_s"]
        values, plots = [timing.estimate("delay_s", "delay after the IMU", "s", 0.01)], [plot]
    poses = car_poses(samples.track[:, 1:], Pose(), upside_down)
    track = np.column_stack([samples.track[:, 0] - delay_s, poses])
    rolling, rolling_plots = _fit_yaw_and_x(
        MotionWindows(track, samples.pulses, WINDOW_SCANS), known
    )
    yaw, x = math.remainder(rolling.values["yaw"], math.tau), rolling.values["x"]
    probed = between(track, samples.marks.get("probed", -math.inf), math.inf)
    turning, turning_plot = _fit_y(MotionWindows(probed, samples.pulses, WINDOW_SCANS), known, yaw)
    tilts, tilt, notes = tilt_results(samples.floor, known, yaw, upside_down)
    y = turning.values["y"]
    blocked, sight_plot = _blocked_sectors(samples.sight, math.degrees(yaw), upside_down)
    values = [
        ReportedValue("yaw", math.degrees(yaw), math.degrees(rolling.sigmas["yaw"]), "°", 1.0),
        rolling.estimate("x", "x", "m", 0.02),
        turning.estimate("y", "y", "m", 0.02),
        *tilts,
        ReportedValue("upside-down", upside_down),
        ReportedValue("blocked", ", ".join(f"{a}° to {b}°" for a, b in blocked) or "nowhere"),
        *values,
    ]
    lidar: Tables = {"x": round(x, 3), "y": round(y, 3), "yaw_deg": round(math.degrees(yaw), 2)}
    lidar |= {"upside_down": upside_down, "blocked_deg": blocked, "delay_s": round(delay_s, 3)}
    plots = [*rolling_plots, turning_plot, sight_plot, *plots]
    return StepResult(values, {"lidar": lidar | tilt}, plots, notes, _misfit(known, rolling, x, y))


def _misfit(known: Config, rolling: Fit, x: float, y: float) -> str:
    """Why the fitted lidar mount cannot be right, or "" if it can.

    The residuals of the fit `rolling` may be too large, or (x, y) may lie outside the car.
    """
    if rolling.rms > 0.05:
        return "the lidar moves as no part of a rolling car can. Fix it firmly, and level"
    front, rear, half_width = Vehicle.from_config(known).footprint
    if max(x - front, -rear - x, abs(y) - half_width) > MAX_OUTSIDE:
        return (
            f"the lidar would be outside the car, at x = {x:.2f} m and y = {y:.2f} m. Check "
            "[vehicle] rear_overhang, and your answer on which end is the nose"
        )
    return ""


def _fit_yaw_and_x(motion: MotionWindows, known: Config) -> tuple[Fit, list[Plot]]:
    """Fit the lidar mount's yaw and x, so that its sideways speed is x times the yaw rate."""
    travel = motion.speeds + 1j * motion.lateral_speeds
    forward = np.sign(motion.at_middles(np.sum(motion.offsets_us(known), axis=0)))

    def sideways(parameters: Parameters) -> Vector:
        return np.asarray((travel * np.exp(1j * parameters["yaw"])).imag)

    priors = {"yaw": Prior(-float(np.angle(travel @ forward)), 1.0), "x": Prior(0.0, 1.0)}
    found = fit(lambda each: sideways(each) - each["x"] * motion.yaw_rates, priors, 0.01)
    line = np.abs(travel).max() * np.array([-1, 1]) * np.exp(-1j * found.values["yaw"])
    turns = np.array([motion.yaw_rates.min(), motion.yaw_rates.max()])
    swung = 1j * found.values["x"] * motion.yaw_rates * np.exp(-1j * found.values["yaw"])
    return found, [
        Plot(
            "Rolling towards the lidar's zero, m/s",
            "Rolling across it, m/s",
            ((travel - swung).real, (travel - swung).imag),
            (line.real, line.imag),
        ),
        Plot(
            "Turning, rad/s",
            "Sideways speed, m/s",
            (motion.yaw_rates, sideways(found.values)),
            (turns, found.values["x"] * turns),
        ),
    ]


def _fit_y(motion: MotionWindows, known: Config, yaw: float) -> tuple[Fit, Plot]:
    """Fit the lidar mount's y, from how its forward speed differs from the car's in a turn.

    `yaw` is the mount's, already fitted. The car's speed is that of a drive model, which is fitted
    too, as is a steered car's loss of speed to tyre scrub. So the throttle need not be steady.
    """
    speeds = ((motion.speeds + 1j * motion.lateral_speeds) * np.exp(1j * yaw)).real
    turns, is_steered = motion.yaw_rates, known.vehicle.kind == "ackermann"
    rough = [steady_state_speeds(offsets, known) for offsets in motion.offsets_us(known)]
    # Squared curvature, as tyres slow a car in either turn. The other kind turns on the spot.
    scrub = (turns * speeds / (speeds**2 + SLOW**2)) ** 2 if is_steered else 0 * turns
    priors = drive_priors(known) | {"y": Prior(0.0, 1.0), "scrub": Prior(0.015, 0.02)}
    priors |= {"forward": Prior(1.0, 1.0, 0.1), "reverse": Prior(1.0, 1.0, 0.1)}  # gains

    def fit_as(double_tap: bool) -> Fit:
        def residuals(each: Parameters) -> Vector:
            sides = [side * np.where(side > 0, each["forward"], each["reverse"]) for side in rough]
            car = modelled_speeds(motion, known, np.mean(sides, axis=0), each, double_tap)
            return np.asarray(speeds - car * (1 - each["scrub"] * scrub) + each["y"] * turns)

        return fit(residuals, priors, 0.01)

    found = min(map(fit_as, {False, is_steered}), key=lambda each: each.cost)
    y, ends = found.values["y"], np.array([turns.min(), turns.max()])
    measured = turns, found.residuals - y * turns
    return found, Plot(
        "Turning, rad/s", "Speed gained by turning, m/s", measured, (ends, -y * ends)
    )


def _blocked_sectors(
    sight: Matrix, yaw_deg: float, upside_down: bool
) -> tuple[list[list[int]], Plot]:
    """The sectors that the car's parts hide, as [from, to] degrees from the nose, and a plot.

    Those parts turn with the lidar, so their shadows stay put whichever way the car faces. The gap
    in returns at an open door or a pane of glass moves. `sight` is (360, 2), from
    `return_share_bounds`.
    """
    bearings = np.arange(-180, 180)
    own = np.floor((bearings + 0.5 - yaw_deg) * (-1 if upside_down else 1)).astype(int) % 360
    shares, least = sight[own].T
    silent, sectors, seeing = shares < BLOCKED_SHARE, [], np.ones(360)
    for first in np.flatnonzero(silent & ~np.roll(silent, 1)).tolist():
        last = first + int(np.argmin(np.roll(silent, -first)))
        if min(least[first - EDGE_DEG], least[(last + EDGE_DEG) % 360]) > CLEAR_SHARE:
            sectors.append([(first - 1) % 360 - 180, (last + 1) % 360 - 180])
            seeing[np.arange(first - 1, last + 1) % 360] = 0
    x = np.linspace(-179.5, 179.5, 360)
    return sectors, Plot("Bearing from the nose, °", "Share of returns", (x, shares), (x, seeing))
