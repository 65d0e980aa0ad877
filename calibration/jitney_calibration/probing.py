"""Finding how unknown motors respond, by short test pulses that are each a little stronger."""

import math
from typing import NamedTuple

import numpy as np

from jitney.config.chassis import FULL_THROTTLE_US
from jitney.core.geometry import Pose
from jitney.core.messages import SpeedAndTurn
from jitney_calibration import gyro
from jitney_calibration.motor_start import MotorStart
from jitney_calibration.operators import Question
from jitney_calibration.pilot import CalibrationPilot
from jitney_calibration.results import RefusalError

PULSE_S = (
    0.24  # of each test: enough to show a move, and too short for a motor that leaps to go far
)
STEP_US = 15  # between tests, so that the first move is a slow one
WIDEST_BAND_US = 300  # the widest dead band that the board accepts
MIN_MOVE = 0.012  # metres: less may be the scan matching's noise
ABRUPT = 1.2  # times a crawl: a motor whose first move is any faster is driven in hops
HOP_STRIDES, SHORTEST_HOP_S = (
    0.3,
    0.12,
)  # the length of a hop that is aimed for, and its least pulse
START_MARGIN_US = 5  # over the pulse that was seen to start a motor, as that varies
FIRST, SECOND = 0, 1  # the board's outputs


class MotorResponse(NamedTuple):
    """A straight-line model of a motor's speed against its pulse, on one side of neutral.

    `last_move` is how the lidar moved in the last test pulse that moved it.
    """

    start_us: float  # from neutral
    speed_per_us: float
    last_move: Pose
    first_us: float  # the least offset that moved it
    first_speed: float  # the distance that it then went, over `PULSE_S`


async def find_throttle(pilot: CalibrationPilot) -> None:
    """Probe a steered car's throttle with test pulses, and put rough results in the testbed.

    They are the dead band, the speed, which way is forward, and the lidar's yaw.
    """
    bed = pilot.bed
    with pilot.armed():
        down, up = await _probe_both_directions(pilot)
    is_forward = await bed.ask(Question.NOSE_FIRST)
    heading = math.atan2(up.last_move.y, up.last_move.x) + (0 if is_forward else math.pi)
    _learn_motor(pilot, up, down, inverted=not is_forward)
    bed.learn({"lidar": {"yaw_deg": -math.degrees(math.remainder(heading, math.tau))}})


async def find_motors(pilot: CalibrationPilot) -> None:
    """Probe a differential robot's motors with test pulses, and put rough results in the testbed.

    They are the curve from pulse to speed, whether each motor is inverted, and the lidar's yaw.
    Inversion shows in the way that the robot turns: the right wheel going forward turns it left.
    """
    bed, began = pilot.bed, pilot.bed.now
    with pilot.armed():
        down, up = await _probe_both_directions(pilot)
    await find_mirroring(pilot, up.last_move.yaw, began)
    to_the_left = -1 if bed.known.lidar.upside_down else 1
    with pilot.armed():
        left = await _probe_direction(pilot, FIRST, 1)
    if left is None:
        raise RefusalError("the left motor does not turn. Check its wires")
    # Only the first of these moves was seen before the mirroring was known.
    inverted, left_inverted = to_the_left * up.last_move.yaw < 0, left.last_move.yaw > 0
    if left_inverted == inverted:
        up = up._replace(first_us=max(up.first_us, left.first_us))
    else:
        down = down._replace(first_us=max(down.first_us, left.first_us))
    _learn_motor(pilot, up, down, inverted)
    bed.learn({"steering": {"inverted": inverted != left_inverted, "balance": 0.0}})
    with pilot.armed():
        await pilot.coast_to_rest()
        before = pilot.state.pose
        await pilot.hold(pilot.crawl, lambda: 0.0, 2.5 * PULSE_S)
        await pilot.coast_to_rest()
    ahead = before.step_to(pilot.state.pose)
    if not await bed.ask(Question.NOSE_FIRST):
        raise RefusalError("its left and right motors are swapped. Exchange their signal wires")
    bed.learn({"lidar": {"yaw_deg": -math.degrees(math.atan2(ahead.y, ahead.x))}})


async def find_mirroring(pilot: CalibrationPilot, turned: float, since: float) -> None:
    """Learn whether the lidar is upside-down, from the gyro or else by asking the operator.

    Such a lidar sees a mirrored world, in which nothing looks amiss. `turned` is the yaw that it
    saw in the last move, and the car stood still until the time `since`.
    """
    bed = pilot.bed
    assert bed.tracker
    if await bed.has_imu():
        mirrored = gyro.is_mirrored(np.array(bed.tracker.rows), bed.rows("imu"), since)
    else:
        mirrored = await bed.ask(Question.TURNED_LEFT) != (turned > 0)
    yaw_deg = bed.known.lidar.yaw_deg * (-1 if mirrored else 1)
    bed.learn({"lidar": {"upside_down": mirrored, "yaw_deg": yaw_deg}})


async def _probe_both_directions(pilot: CalibrationPilot) -> tuple[MotorResponse, MotorResponse]:
    """Measure the response of the motor on the board's second PWM output, each side of neutral.

    That is a steered car's throttle, or a differential robot's right motor. Raises RefusalError
    unless the car moves both ways.
    """
    down, up = await _probe_direction(pilot, SECOND, -1), await _probe_direction(pilot, SECOND, 1)
    if down and up:
        return down, up
    if down or up:
        raise RefusalError("the motor turns only one way. Choose an ESC profile that can reverse")
    pilot.bed.topics.pulses.publish(None)
    if await pilot.bed.ask(Question.WHEELS_TURNED):
        raise RefusalError(
            "the wheels turn but the car stays: it is on a stand. Put it on the floor"
        )
    report = pilot.bed.topics.board.latest
    reading = (
        f" (it reads {report.battery_volts:.1f} V)" if report and report.battery_volts > 1 else ""
    )
    raise RefusalError(
        f"the motor does not turn: the battery is flat{reading}, or the ESC is off. "
        "Charge it, and switch the ESC on"
    )


async def _probe_direction(
    pilot: CalibrationPilot, output: int, sense: int
) -> MotorResponse | None:
    """Step one output away from neutral until the car moves, and fit a line of speed to pulse.

    `sense` is 1 for longer pulses and -1 for shorter. Returns None if the car never moves.
    """
    for offset in range(STEP_US, WIDEST_BAND_US + 1, STEP_US):
        speed, move = await _test_pulse(pilot, output, sense * offset)
        if speed * PULSE_S > MIN_MOVE:
            break
    else:
        return None
    tried = [(offset, speed)]
    if speed > 0.7 * pilot.crawl:  # a double-tap ESC may have taken the pulse before for a brake
        weaker, _ = await _test_pulse(pilot, output, sense * (offset - STEP_US))
        if weaker * PULSE_S > MIN_MOVE:
            tried.insert(0, (offset - STEP_US, weaker))
    step = 10
    while speed < 0.7 * pilot.crawl and offset + step < FULL_THROTTLE_US:
        offset, step = offset + step, round(1.5 * step)
        speed, latest = await _test_pulse(pilot, output, sense * offset)
        if speed * PULSE_S < MIN_MOVE:  # what seemed a move was noise
            tried, step = [], STEP_US
        else:
            move, tried = latest, [*tried, (offset, speed)]
    if not tried:
        return None
    if speed < min(0.7 * pilot.crawl, 1.2 * tried[0][1]):
        raise RefusalError("more throttle gives no more speed. Charge the battery, and try again")
    return MotorResponse(*_line_through(tried), move, *tried[0])


def _line_through(tried: list[tuple[int, float]]) -> tuple[float, float]:
    """The start in µs and the slope of a line of speed to pulse, through the fastest of `tried`.

    If they show no slope, as when the first move is a fast one, the line is as steep as it can be.
    So it errs towards pulses that are too weak.
    """
    (first_us, first), (last_us, last) = tried[0], tried[-1]
    start_us = float(first_us - STEP_US)
    if last > 1.4 * first:
        start_us = last_us - last * (last_us - first_us) / (last - first)
    start_us = min(max(start_us, 0.0), WIDEST_BAND_US)
    return start_us, last / (last_us - start_us)


async def _test_pulse(pilot: CalibrationPilot, output: int, offset_us: float) -> tuple[float, Pose]:
    """Hold one output off neutral for `PULSE_S`, and let the car come to rest.

    Returns the motor's mean speed in m/s, and the move in the frame of the pose before it.
    """
    known, before, end = pilot.bed.known, pilot.resting_pose, pilot.bed.now + PULSE_S - 1e-6
    pulses = [known.steering.neutral_us if pilot.is_steered else known.throttle.neutral_us]
    pulses.append(known.throttle.neutral_us)
    pulses[output] += offset_us
    while pilot.bed.now < end:
        await pilot.send(pulses[0], pulses[1], SpeedAndTurn())
    await pilot.coast_to_rest()
    move = before.step_to(pilot.resting_pose)
    by_one_wheel = abs(move.yaw) * (known.vehicle.track or known.vehicle.width)
    return (math.hypot(move.x, move.y) if pilot.is_steered else by_one_wheel) / PULSE_S, move


def _learn_motor(
    pilot: CalibrationPilot, up: MotorResponse, down: MotorResponse, inverted: bool
) -> None:
    """Put rough `[throttle]` settings in the testbed, from the responses each side of neutral."""
    forward, reverse = (down, up) if inverted else (up, down)
    neutral, sense = pilot.bed.known.throttle.neutral_us, -1 if inverted else 1
    slope = (forward.speed_per_us + reverse.speed_per_us) / 2
    throttle = {
        "inverted": inverted,
        "forward_start_us": neutral + sense * forward.start_us,
        "reverse_start_us": neutral - sense * reverse.start_us,
        "full_speed": min(max(slope * (FULL_THROTTLE_US - forward.start_us), 0.05), 30.0),
        "forward_speeds": (),
        "reverse_speeds": (),
    }
    pilot.bed.learn({"throttle": throttle | {"least_speed": 0.0, "break_away_us": 0.0}})
    first_speed, hop_s = max(up.first_speed, down.first_speed), 0.0
    if first_speed > ABRUPT * pilot.crawl:  # a hop's length goes as the square of its pulse's
        share = HOP_STRIDES * pilot.bed.area.stride / (first_speed * PULSE_S)
        hop_s = min(max(PULSE_S * math.sqrt(share), SHORTEST_HOP_S), PULSE_S)
    sure_us = forward.first_us + START_MARGIN_US, reverse.first_us + START_MARGIN_US
    pilot.bed.motor_start = MotorStart(*sure_us, hop_s)
