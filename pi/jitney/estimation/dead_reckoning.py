"""Dead reckoning between scans, by the commands, the gyro and any wheel encoder."""

import math
from functools import partial

from jitney.config import Config
from jitney.control.actuator_model import ActuatorModel, motor_model
from jitney.core.geometry import Pose, advance_on_arc
from jitney.core.kernels import Matrix
from jitney.core.messages import (
    Attitude,
    BoardReport,
    GyroReading,
)
from jitney.core.vehicle import Vehicle
from jitney.localization.attitude import AttitudeFilter
from jitney.localization.deskew import PoseHistory
from jitney.localization.ekf import (
    COMMANDED_SPEED_NOISE,
    COMMANDED_STEERING_NOISE,
    CONSTANT_VELOCITY_NOISE,
    ENCODER_NOISE,
    GYRO_NOISE,
    ProcessNoise,
)
from jitney.localization.lidar_odometry import LidarOdometry, RegisteredScan
from jitney.localization.seen_motion import MotionFromScans
from jitney.localization.stall import StallDetector
from jitney.localization.wheel_encoder import WheelEncoder
from jitney.runtime.supervisor import Supervisor
from jitney.topics import Topics

STALE_GYRO_S = 0.1  # with an older reading, the steering model gives the yaw rate
STALE_ATTITUDE_S = 0.5  # a slope changes slowly, so this outlasts a burst of errors on the bus
NOISE_PER_SPEED_CHANGE = 5.0  # extra random walk of the speed's error, for each m/s of change


class DeadReckoning:
    """Integrates the car's motion for the EKF of `odometry`, and stops doing so in a stall."""

    def __init__(
        self,
        runtime: Supervisor,
        topics: Topics,
        config: Config,
        odometry: LidarOdometry,
        attitude_filter: AttitudeFilter,
    ) -> None:
        self._runtime, self._topics = runtime, topics
        self._vehicle = vehicle = Vehicle.from_config(config)
        self._odometry, self._attitude_filter = odometry, attitude_filter
        self._steering_model = ActuatorModel(vehicle)
        self._drive_model = motor_model(config)
        self.motion_from_scans = MotionFromScans()
        self._stall = StallDetector(0.0 if vehicle.steered else vehicle.footprint.half_width)
        self.is_stalled = False
        topics.gravity_pull.listen(partial(setattr, self._drive_model, "pull"))
        topics.applied_command.listen(self._steering_model.add_command)
        topics.applied_command.listen(self._drive_model.add_command)
        topics.gyro.listen(self._on_gyro)
        self._encoder = WheelEncoder(config.board.metres_per_tick)
        if config.board.metres_per_tick:
            topics.board.listen(self._on_board_report)
        self._dead_reckoned, self._history = Pose(), PoseHistory(256)
        self._history.append(runtime.now, self._dead_reckoned)
        self._rates = (0.0, 0.0)  # dead reckoning's speed and yaw rate
        self._matched_speed = 0.0  # that speed, at the last match
        self.noise = ProcessNoise(CONSTANT_VELOCITY_NOISE, CONSTANT_VELOCITY_NOISE)
        self.smooth_odometry = Pose()  # the corrected rates, integrated: it never jumps

    @property
    def corrected_rates(self) -> tuple[float, float]:
        """The speed and yaw rate, with the errors that the EKF has learnt taken out."""
        return self._odometry.ekf.corrected_rates(*self._rates)

    def add_scan(self, registered: RegisteredScan) -> None:
        """Note the motion that a matched scan shows, by which a stall is noticed."""
        ekf = self._odometry.ekf
        if registered.may_be_kidnapped:  # its match says nothing of the speed, which brakes go by
            ekf.shift_speed(-ekf.corrected_rates(0.0, 0.0)[0], registered.cloud.time)
        if seen := self.motion_from_scans.add_scan(registered):
            self._stall.add_reading(seen, self._drive_model.rates_at(seen.time))

    def advance_to(self, now: float) -> None:
        """Integrate speed and yaw rate up to `now`, and note the process noise of their sources.

        The speed is the drive model's, corrected by the encoder. The yaw rate is the gyro's if that
        is fresh, or else the steering model's.
        """
        gyro = self._topics.gyro.latest
        dt = now - float(self._history.rows[-1, 0])
        if dt <= 0:
            return
        armed = self._topics.status.latest.armed
        self._follow_stall(now - dt, armed)
        turn = self._steering_model.rates_at(now - dt / 2).turn
        speed = self._drive_model.rates_at(now - dt / 2).speed
        speed = self._encoder.corrected_speed(now, speed, dt)
        if self.is_stalled:
            speed = turn = 0.0
        self._keep_from_reversing(now - dt, speed)
        yaw_rate = self._vehicle.yaw_rate(speed, turn)
        translation = COMMANDED_SPEED_NOISE if armed else CONSTANT_VELOCITY_NOISE
        rotation = COMMANDED_STEERING_NOISE if armed else CONSTANT_VELOCITY_NOISE
        if gyro and now - gyro.time < STALE_GYRO_S:
            yaw_rate, rotation = gyro.yaw_rate, GYRO_NOISE
        self.noise = ProcessNoise(translation, rotation)
        self._rates = speed, yaw_rate
        self._dead_reckoned = advance_on_arc(self._dead_reckoned, speed * dt, yaw_rate * dt)
        self._history.append(now, self._dead_reckoned)
        speed, yaw_rate = self.corrected_rates
        self.smooth_odometry = advance_on_arc(self.smooth_odometry, speed * dt, yaw_rate * dt)

    def recent_history(self) -> Matrix:
        """Dead reckoning's rows of t, x, y, yaw, from a little before the EKF's time until now."""
        rows = self._history.rows
        return rows[max(rows[:, 0].searchsorted(self._odometry.ekf.time - 0.3) - 1, 0) :]

    def noise_for_match(self) -> ProcessNoise:
        """The process noise since the last call. With no encoder, a change of speed adds to it.

        That is when a wrong calibration, or a blocked wheel, would show.
        """
        translation, rotation = self.noise
        change, self._matched_speed = abs(self._rates[0] - self._matched_speed), self._rates[0]
        if self._encoder.is_credible:
            return ProcessNoise(ENCODER_NOISE, rotation)
        random_walk = translation.random_walk + NOISE_PER_SPEED_CHANGE * change
        return ProcessNoise(translation._replace(random_walk=random_walk), rotation)

    def fresh_attitude(self) -> Attitude | None:
        """The estimate of the pitch and roll, unless there is none or the IMU has fallen silent."""
        attitude = self._attitude_filter.attitude
        is_fresh = attitude is not None and self._runtime.now - attitude.time < STALE_ATTITUDE_S
        return attitude if is_fresh else None

    def _on_gyro(self, gyro: GyroReading | None) -> None:
        """Dead-reckon up to the time of an IMU reading, and update the attitude by it."""
        if gyro:
            self.advance_to(gyro.time)
            self._attitude_filter.update(gyro, self.corrected_rates[0])
            if attitude := self._attitude_filter.attitude:
                is_seen = self.motion_from_scans.reading(gyro.time) is not None
                speed = self._drive_model.rates_at(gyro.time).speed
                self._stall.add_attitude(attitude, speed, is_seen)

    def _on_board_report(self, report: BoardReport | None) -> None:
        """Give the wheel encoder its ticks while the car is armed, and reset it otherwise."""
        if report and report.armed:
            self._encoder.add_ticks(report.time, report.wheel_ticks)
        else:  # with no commands, there is no telling which way they go
            self._encoder.reset()

    def _follow_stall(self, now: float, armed: bool) -> None:
        """As a stall begins or ends, drop the speed's error that the EKF has learnt meanwhile."""
        is_witnessed = self.motion_from_scans.reading(now) or self.fresh_attitude()
        if not armed or not (is_witnessed or self._topics.sensor_fault.latest):
            self._stall.reset()
        if self._stall.is_stalled != self.is_stalled:
            self.is_stalled, ekf = self._stall.is_stalled, self._odometry.ekf
            ekf.shift_speed(-ekf.corrected_rates(0.0, 0.0)[0], now)
            if self.is_stalled:
                self._drive_model.stop_dead()
                self._rates = 0.0, self._rates[1]

    def _keep_from_reversing(self, now: float, speed: float) -> None:
        """Let dead reckoning's new `speed`, if lower, slow the estimate to rest but not past it.

        The EKF's error in the speed would otherwise outlast the speed that it was an error of, and
        a car that stopped sooner than its model would seem to back away.
        """
        before, ekf = self._rates[0], self._odometry.ekf
        if abs(speed) >= abs(before) or speed * before < 0 or self._encoder.is_credible:
            return
        sense = math.copysign(1.0, before)
        was, would_be = (sense * ekf.corrected_rates(each, 0.0)[0] for each in (before, speed))
        if would_be < 0:
            ekf.shift_speed(sense * (min(was, 0.0) - would_be), now)
