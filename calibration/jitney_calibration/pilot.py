"""Calibration's moves, by what is known of the car so far. Every pulse is first checked."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from jitney.core.geometry import Pose
from jitney.core.messages import Mode, ModeStatus, Pulses, SpeedAndTurn, StateEstimate
from jitney.drivers.drive.pwm_board.pulse_map import PulseMap
from jitney.safety.collision_guard import STALE_SCAN_S
from jitney_calibration.guards import AllRoundGuard, PathGuard
from jitney_calibration.motor_start import Starter, must_hop
from jitney_calibration.results import RefusalError
from jitney_calibration.samples import car_poses
from jitney_calibration.testbed import Testbed

TurnSource = Callable[[], float]  # gives a steering angle, or a differential robot's yaw rate
CRAWL = 0.3  # m/s: slow enough to coast to rest within a stride
TAP_S = 0.16  # each of the brake pulse and the neutral that let a double-tap ESC reverse
MIN_REST_S = 0.32  # for the scans to show the end of the last move
LONGEST_STOP_S = 6.0  # a car that still rolls after this is being driven, or is on a slope
STILL_SPEED = 0.025  # m/s, and twice that in rad/s
DETOUR = 1.4  # times the way along the lane: a car that has gone farther is not heading along it
EARLY_WARNING = 0.8  # of `coasting`: at 1 m/s, some five ticks before the guard would act
HEADING_LEVER = 0.7  # metres that a radian of heading counts for, on the way back to the origin
LANE_MARGIN = 0.35  # metres between each end of the lane and the edge of the cleared floor
MIN_VOLTAGE_SHARE = 0.75  # of the highest seen on arming; a battery that sags further is flat
STEADY_S = 0.85  # before this the car still speeds up, and its stop would understate `coasting`
HARDLY_MOVES = (
    "the car hardly moves now, on pulses that moved it before. Check that nothing holds it, that "
    "the steering does not bind, and that the battery is charged"
)


class CalibrationPilot:
    """Drives the car for calibration, by scan odometry and the settings learnt so far.

    The origin is where sampling began, and the "lane" is the x axis. Any move raises `RefusalError`
    as soon as there is a reason to stop.
    """

    def __init__(self, bed: Testbed, guard: AllRoundGuard | PathGuard) -> None:
        assert bed.tracker
        self.bed, self.guard, self._tracker = bed, guard, bed.tracker
        self.is_steered = bed.known.vehicle.kind == "ackermann"
        self.motors = 1 if self.is_steered else 2
        self.crawl = min(CRAWL, 0.6 * bed.known.vehicle.max_speed)
        self._starter = Starter(self.crawl)
        self.coasting = 0.6  # m/s², as the last stop showed, with the delay counted in
        self.state = StateEstimate(bed.now, Pose(), Pose(), 0.0, 0.0)
        self._stops, self._volts, self._fastest = 0, 0.0, CRAWL

    @property
    def lane(self) -> tuple[float, float]:
        """The least and greatest x, in metres, that keep the whole car on the cleared floor."""
        known = self.bed.known
        free, x = self.bed.area.radius - LANE_MARGIN, known.lidar_mount[0]
        return (
            x - free + known.vehicle.overhang,
            x + free - known.vehicle.length + known.vehicle.overhang,
        )

    @property
    def resting_pose(self) -> Pose:
        """The pose of a car that has come to rest, averaged over the scans that showed it still."""
        known, mean = self.bed.known, np.mean(self._tracker.rows[-3:], axis=0)[None, 1:]
        return Pose(*car_poses(mean, Pose(*known.lidar_mount), known.lidar.upside_down)[0].tolist())

    @contextmanager
    def armed(self) -> Iterator[None]:
        """Let the board be armed within a `with` block. The pulses stop however the block ends."""
        topics = self.bed.topics
        if report := topics.board.latest:
            self._stops, self._volts = report.stops, max(self._volts, report.battery_volts)
        if len(self._tracker.rows) > 1:
            self._update_state()  # what has been learnt of the lidar since would look like a move
        topics.status.publish(ModeStatus(Mode.DRIVING))
        try:
            yield
        finally:
            topics.pulses.publish(None)
            topics.status.publish(ModeStatus(Mode.MANUAL))

    async def send(self, first_us: float, second_us: float, requested: SpeedAndTurn) -> None:
        """Send the board's two pulses for one tick, or raise RefusalError if the car must stop.

        The collision guard checks `requested`, which is the motion that the pulses should bring
        about.
        """
        self._update_state()
        if self.bed.sticks_moved:  # perhaps between two moves, when the board did not mind
            raise RefusalError("the transmitter took over. Leave its sticks at rest")
        if reason := self._stop_reason(requested):
            raise RefusalError(reason)
        self.bed.topics.pulses.publish(Pulses(self.bed.now, round(first_us), round(second_us)))
        await self.bed.runtime.tick()

    async def drive(self, speed: float, turn: float) -> None:
        """Command a speed in m/s and a turn for one tick, by the pulse curves known so far.

        `turn` is the steering angle, or a differential robot's yaw rate. A motor that cannot go so
        slowly moves in hops.
        """
        known, start, pulses = self.bed.known, self.bed.motor_start, PulseMap(self.bed.known)
        half_track = 0.0 if self.is_steered else (known.vehicle.track or known.vehicle.width) / 2
        sides, balance = [speed], known.steering.balance
        if not self.is_steered:
            sides = [(speed + way * turn * half_track) / (1 + way * balance) for way in (-1, 1)]
        offsets = self._starter.shaped(
            self.bed.now,
            [pulses.offset_us(side, side) for side in sides],
            start,
            must_hop(start, max(sides, key=abs), known.throttle.least_speed),
            abs(self.state.speed) + abs(self.state.yaw_rate) * half_track,
        )
        await self.send_offsets(offsets, SpeedAndTurn(speed, turn))

    async def send_offsets(self, offsets_us: list[float], requested: SpeedAndTurn) -> None:
        """As `send`, with each motor's offset from neutral, forward being positive.

        A steered car's servo is set to the turn in `requested`.
        """
        known, pulses = self.bed.known, PulseMap(self.bed.known)
        first_us = known.throttle.neutral_us + offsets_us[0] * (-1 if known.left_inverted else 1)
        if self.is_steered:
            first_us = pulses.steering_us(requested.turn)
        await self.send(first_us, pulses.throttle_us(offsets_us[-1]), requested)

    async def hold(self, speed: float, turning: TurnSource, seconds: float) -> None:
        """Command `speed` for this many seconds, steering by `turning()` at each tick."""
        end = self.bed.now + seconds - 1e-6
        while self.bed.now < end:
            await self.drive(speed, turning())

    async def coast_to_rest(self, turn: float = 0.0) -> None:
        """Give neutral throttle until the car stands, or refuse if it keeps rolling."""
        began, turn = self.bed.now, turn * self.is_steered
        while self.bed.now < began + MIN_REST_S or not self._is_still():
            if self.bed.now > began + LONGEST_STOP_S:
                raise RefusalError(
                    "the car does not stop at neutral. Level the floor, or correct "
                    "[throttle] neutral_us to a pulse at which it stands"
                )
            await self.drive(0.0, turn)

    async def drive_to(self, speed: float, to: float, turning: TurnSource) -> None:
        """Drive at `speed`, steering by `turning()` at each tick, and rest near x = `to`."""
        await self._drive_on(speed, lambda pose: math.copysign(1.0, speed) * (to - pose.x), turning)

    async def drive_arc(self, length: float, turning: TurnSource) -> Pose:
        """Crawl about so many metres forward, and return the move. Refuses if it is far shorter."""
        start = self.state.pose
        await self._drive_on(self.crawl, lambda pose: length - start.distance_to(pose), turning)
        if (move := start.step_to(self.state.pose)).x < length / 4:
            raise RefusalError(HARDLY_MOVES)
        return move

    async def retrace_arc(self, move: Pose, turning: TurnSource) -> None:
        """Back along the arc of that move, to where it is nearest the origin in place and heading.

        So the errors of many arcs do not add up.
        """
        bend = HEADING_LEVER * move.yaw / move.x

        def remaining(pose: Pose) -> float:
            along = pose.x * math.cos(pose.yaw) + pose.y * math.sin(pose.yaw)
            return (along + bend * HEADING_LEVER * pose.yaw) / (1 + bend**2)

        await self._drive_on(-self.crawl, remaining, turning)

    async def _drive_on(
        self, speed: float, remaining: Callable[[Pose], float], turning: TurnSource
    ) -> None:
        """Drive at `speed`, and coast to rest near the pose at which no metres are `remaining`.

        It gives up after far more time or distance than this should take. A stop from a steady
        speed updates the estimated deceleration, `coasting`.
        """
        speed = self.limited_speed(speed)
        if speed < 0 and self.is_steered:  # in case the ESC takes the first pulse for a brake
            await self.hold(max(speed, -self.crawl), turning, TAP_S)
            await self.hold(0.0, turning, TAP_S)
            if self._starter.is_hopping:  # or else the tap and the first hop would add up
                await self.coast_to_rest(turning())
        began, start = self.bed.now, self.state.pose
        due_s, farthest = abs(remaining(start) / speed), DETOUR * abs(remaining(start)) + 0.1
        while self.bed.now < began + 1 + due_s * (3 if self._starter.is_hopping else 2):
            if start.distance_to(self.state.pose) > farthest:
                break
            # The lidar shows a change of speed late.
            likely = max(abs(self.state.speed), min(abs(speed), 2 * (self.bed.now - began)))
            if remaining(self.state.pose) < likely**2 / (2 * self.coasting):
                break
            await self.drive(speed, turning())
        cut, is_steady = self.state, self.bed.now - began > STEADY_S
        await self.coast_to_rest(turning())
        if is_steady and not self._starter.is_hopping:
            self.learn_coasting(cut)

    def learn_coasting(self, cut: StateEstimate) -> None:
        """Update `coasting` from the stop that has just ended, and began at `cut`."""
        if abs(cut.speed) > 4 * STILL_SPEED:
            rolled = max(cut.pose.distance_to(self.state.pose), 0.01)
            self.coasting = min(max(cut.speed**2 / (2 * rolled), 0.1), 2.0)

    async def spin_to(self, yaw_rate: float, to: float) -> None:
        """Turn a differential robot on the spot to about the heading `to`, and let it stop."""
        end = self.bed.now + 1 + 2 * abs((to - self.state.pose.yaw) / yaw_rate)
        while self.bed.now < end and (to - self.state.pose.yaw) / yaw_rate > 0.2:
            await self.drive(0.0, yaw_rate)
        await self.coast_to_rest()

    def is_near_guard(self, requested: SpeedAndTurn) -> bool:
        """Whether the guard is about to forbid this motion, going by a car that coasts farther."""
        scan, report = self.bed.topics.scan.latest, self.bed.topics.board.latest
        coasting = EARLY_WARNING * self.coasting
        return not (scan and report) or bool(
            self.guard.stop_reason(scan, self.state, requested, coasting, report)
        )

    def limited_speed(self, speed: float) -> float:
        """This speed, cut to the guard's limit for its direction, and to 1 m/s in reverse."""
        return math.copysign(
            min(abs(speed), self.guard.speed_limit(speed), 1.0 if speed < 0 else 9), speed
        )

    def lane_keeper(self, speed: float) -> TurnSource:
        """Return a function that gives the steering to hold the car on the x axis at this speed.

        It is proportional feedback on cross-track and heading error.
        """
        vehicle, reach = self.bed.known.vehicle, 1.3 * self.bed.area.stride

        def turn() -> float:
            _, y, yaw = self.state.pose
            curvature = -(y / reach + 1.6 * math.copysign(1.0, speed) * yaw) / reach
            if not self.is_steered:
                return self.limited_speed(speed) * curvature
            most = math.radians(vehicle.max_steer_deg)
            return min(max(math.atan(curvature * vehicle.wheelbase), -most), most)

        return turn

    def _update_state(self) -> None:
        """Set `state` from the scan odometry and the lidar's mount as known so far."""
        known, now = self.bed.known, self.bed.now
        (then, *before), (last, *latest) = self._tracker.rows[-2:]
        rows = np.array([before, latest, self._tracker.pose_at(now)])
        poses = car_poses(rows, Pose(*known.lidar_mount), known.lidar.upside_down).tolist()
        step, pose = Pose(*poses[0]).step_to(Pose(*poses[1])), Pose(*poses[2])
        speed = math.copysign(math.hypot(step.x, step.y), step.x) / (last - then)
        self.state = StateEstimate(now, pose, pose, speed, step.yaw / (last - then))

    def _is_still(self) -> bool:
        """Whether the lidar has hardly moved or turned over its last three scans."""
        (then, *before), *_, (last, *latest) = self._tracker.rows[-3:]
        x, y, yaw = Pose(*before).step_to(Pose(*latest))
        return max(math.hypot(x, y), abs(yaw) / 2) < STILL_SPEED * (last - then)

    def _stop_reason(self, requested: SpeedAndTurn) -> str:
        """Why the car must stop now, or "" if it may make the requested motion.

        Checks the operator, the board, the lidar, the battery, overspeed, the emergency stop and
        the guard.
        """
        bed = self.bed
        scan, report = bed.topics.scan.latest, bed.topics.board.latest
        self._fastest = max(self._fastest, abs(requested.speed))
        if bed.operator.wants_to_stop():
            return "you stopped it"
        if report is None or not bed.board.health.latest.working:
            return bed.board.health.latest.text
        if report.stops != self._stops:
            return report.why_stopped
        if scan is None or bed.now - scan.time > STALE_SCAN_S:
            return "the lidar's scans stopped. Check its cable and its power"
        if self._tracker.is_lost:
            return "the lidar lost track of the room. Choose one with corners and furniture in view"
        if (
            bed.battery.is_low
            or bed.battery.is_empty
            or report.battery_volts < MIN_VOLTAGE_SHARE * self._volts - 0.5
        ):
            return f"the battery is flat, at {report.battery_volts:.1f} V. Charge it"
        if abs(self.state.speed) > 1.5 * self._fastest + 0.6:
            return "the car goes far too fast for its pulses. Choose a gentler profile on the ESC"
        estop = bed.topics.estop.latest
        return estop or self.guard.stop_reason(scan, self.state, requested, self.coasting, report)
