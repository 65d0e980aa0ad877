"""Noticing a stall: the drive is told to move the car, and the car stands.

The scans show that where they can see motion. Along a bare corridor only the IMU can: by a jolt as
the car is caught, by no acceleration as it should set off, or by the end of the floor's shaking.
"""

import math
from collections import deque
from typing import NamedTuple

from jitney.core.messages import Attitude, SeenMotion, SpeedAndTurn

STILL_SPEED, STILL_SHARE = 0.035, 0.1  # m/s, and of the modelled speed: less is the scans' noise
MISSED_DISTANCE = 0.05  # metres that it should have gone while the scans showed it still
FREED_SPEED = 0.06  # m/s by the scans
WINDOW_S = 0.4  # over which the felt change of speed is compared with the modelled
MIN_SHORTFALL = 0.15  # m/s in that time: more than the accelerometer's drift
STALLED_SHARE, JOLT_SHARE = 0.7, 0.25  # of the speed: a shortfall that is a stall, or may be one
JOLT_MEMORY_S = 1.2
QUIET_SHARE = 0.35  # of the shake before a jolt: less means that the floor no longer passes
BRISK_SPEED = 0.4  # m/s, from which the IMU would surely feel a stop, and the floor's shaking
CAUGHT_SPEED = 0.8  # m/s, from which the IMU does not wait for the scans
FREED_GAIN, RINGING_S = 0.12, 0.2  # m/s that it feels, once the catch has died away


class _Sample(NamedTuple):
    attitude: Attitude
    speed: float  # the drive model's


class StallDetector:
    """Decides whether the car is stalled. It stays so until the car is seen or felt to move.

    `lever` is the distance in metres at which a differential robot's yaw rate counts as a speed,
    and is 0 for a steered car.
    """

    def __init__(self, lever: float) -> None:
        self._lever = lever
        self._samples: deque[_Sample] = deque()
        self._stalled_at: float | None = None
        self._jolt: _Sample | None = None  # from just before the last one
        self._missed, self._still_readings, self._seen_at = 0.0, 0, -math.inf

    @property
    def is_stalled(self) -> bool:
        return self._stalled_at is not None

    def reset(self) -> None:
        self._stalled_at, self._missed, self._still_readings = None, 0.0, 0

    def add_reading(self, seen: SeenMotion, modelled: SpeedAndTurn) -> None:
        """Take the scans' reading of the motion, with the drive model's at its time."""
        dt, self._seen_at = min(seen.time - self._seen_at, WINDOW_S), seen.time
        speed = abs(seen.speed) + abs(seen.yaw_rate) * self._lever
        expected = abs(modelled.speed) + abs(modelled.turn) * self._lever
        if self._stalled_at is not None:
            if speed > FREED_SPEED and seen.time > self._stalled_at + RINGING_S:
                self.reset()
        elif speed > STILL_SPEED + STILL_SHARE * expected or expected < STILL_SPEED:
            self.reset()
        else:
            self._missed += (expected - speed) * dt
            self._still_readings += 1
            is_long_still = self._still_readings > 1 and self._missed > MISSED_DISTANCE
            if is_long_still and not self._is_felt_to_move(seen.time, modelled.speed):
                self._stalled_at = seen.time

    def add_attitude(self, attitude: Attitude, speed: float, is_motion_seen: bool) -> None:
        """Take the IMU's estimate, and the drive model's speed at its time."""
        samples = self._samples
        samples.append(_Sample(attitude, speed))
        while attitude.time - samples[0].attitude.time > WINDOW_S:
            samples.popleft()
        first = samples[0]
        gained = attitude.speed_gained - first.attitude.speed_gained
        shortfall = math.copysign(1.0, speed) * (speed - first.speed - gained)
        if shortfall > max(JOLT_SHARE * abs(speed), MIN_SHORTFALL):
            is_new = not self._has_jolted(attitude.time)
            self._jolt = first if is_new else self._jolt
        if self._stalled_at is None:
            has_stopped = abs(speed) > MIN_SHORTFALL and shortfall > max(
                STALLED_SHARE * abs(speed), MIN_SHORTFALL
            )
            has_stopped = has_stopped or self._has_gone_quiet(attitude, speed)
            # The scans decide if they can, but a catch at speed would throw their matching off.
            if has_stopped and (not is_motion_seen or abs(speed) > CAUGHT_SPEED):
                self._stalled_at = attitude.time
        elif is_motion_seen:
            return
        elif first.attitude.time > self._stalled_at + RINGING_S and abs(gained) > FREED_GAIN:
            self.reset()

    def _has_jolted(self, now: float) -> bool:
        return self._jolt is not None and now - self._jolt.attitude.time < WINDOW_S + JOLT_MEMORY_S

    def _has_gone_quiet(self, attitude: Attitude, speed: float) -> bool:
        """Whether the shaking has died away since a jolt, though the car should be as fast."""
        before = self._jolt
        if before is None or not self._has_jolted(attitude.time):
            return False
        is_as_fast = abs(speed) > max(0.8 * abs(before.speed), BRISK_SPEED)
        return is_as_fast and attitude.shake < QUIET_SHARE * before.attitude.shake

    def _is_felt_to_move(self, now: float, speed: float) -> bool:
        """Whether a working IMU contradicts the scans, by having felt no stop from this speed."""
        has_imu = bool(self._samples) and now - self._samples[-1].attitude.time < WINDOW_S
        return has_imu and abs(speed) > BRISK_SPEED and not self._has_jolted(now)
