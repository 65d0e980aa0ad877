"""The vehicle's physics, from two pulses to a pose. It shares no model with the car's own code."""

import math
from collections import deque

from numpy.random import Generator

from jitney.config import Config
from jitney.geometry import Pose, moved
from jitney.trail import Trail

DELAY_S = 0.06
LAG_S = 0.15
SPEEDING_UP, BRAKING, COASTING = 2.0, 3.0, 1.0
SERVO_RAD_S = 3.2
UNDERSTEER = 0.1 / 3.0  # curvature lost for each m/s² sideways
MOST_YAW_RATE, YAW_ACCELERATION = 2.8, 6.0
FULL_US = 500


class Body:
    def __init__(self, config: Config, start: Pose, now: float, random: Generator) -> None:
        self.pose = start
        self.speed = self.yaw_rate = self.steer = 0.0
        self.trail = Trail(64)
        self.trail.append(now, start)
        self.driven = False
        self._config, self._time = config, now
        self._speed_gain = float(random.uniform(0.9, 1.1))
        self._turn_gain = float(random.uniform(0.95, 1.05))
        self._coasting = min(COASTING, config.throttle.coasting)
        self._pulses: deque[tuple[float, tuple[int, int]]] = deque([(now, (0, 0))])
        self._may_reverse = self._braked = False

    def step(self, now: float, pulses: tuple[int, int]) -> None:
        """A pulse of 0 is no signal."""
        dt, self._time = now - self._time, now
        while len(self._pulses) > 1 and self._pulses[1][0] + DELAY_S <= now - dt / 2:
            self._pulses.popleft()
        self._pulses.append((now, pulses))
        speed, yaw_rate = self.speed, self.yaw_rate
        if self._config.vehicle.kind == "ackermann":
            self._step_steered(dt, *self._pulses[0][1])
        else:
            self._step_differential(dt, *self._pulses[0][1])
        distance, turn = (speed + self.speed) / 2 * dt, (yaw_rate + self.yaw_rate) / 2 * dt
        self.pose = moved(self.pose, distance, turn)
        self.trail.append(now, self.pose)

    def put_down_at(self, pose: Pose) -> None:
        self.pose, self.speed, self.yaw_rate = pose, 0.0, 0.0

    def _step_steered(self, dt: float, steering_us: int, throttle_us: int) -> None:
        vehicle, steering = self._config.vehicle, self._config.steering
        if steering_us:
            share = _within((steering_us - steering.neutral_us) / steering.travel_us, 1.0)
            wanted = math.radians(vehicle.max_steer_deg) * (share if steering.inverted else -share)
            self.steer += _within(wanted - self.steer, SERVO_RAD_S * dt)
        target = self._wheel_speed(throttle_us, self._config.throttle.inverted)
        self.driven = target != 0
        braking = target * self.speed < 0
        if self._config.throttle.reverse == "double-tap" and self._taps_brake(target):
            target, braking = 0.0, True
        self._change_speed(dt, target, BRAKING if braking else self._coasting)
        curvature = self._turn_gain * math.tan(self.steer) / vehicle.wheelbase
        curvature /= 1 + 1.11 * UNDERSTEER * self.speed**2 * abs(curvature)
        self.yaw_rate = self.speed * curvature

    def _taps_brake(self, target: float) -> bool:
        if target > 0:
            self._may_reverse = self._braked = False
        elif target == 0:
            self._may_reverse |= self._braked
        elif not self._may_reverse:
            self._braked = True
            return True
        return False

    def _step_differential(self, dt: float, left_us: int, right_us: int) -> None:
        config = self._config
        left = self._wheel_speed(left_us, config.left_inverted)
        right = self._wheel_speed(right_us, config.throttle.inverted)
        self.driven = left != 0 or right != 0
        self._change_speed(dt, (left + right) / 2, BRAKING if self.driven else self._coasting)
        track = config.vehicle.track or config.vehicle.width
        wanted = _within(self._turn_gain * (right - left) / track, MOST_YAW_RATE)
        self.yaw_rate += _within((wanted - self.yaw_rate) / LAG_S, YAW_ACCELERATION) * dt

    def _change_speed(self, dt: float, target: float, slowing: float) -> None:
        wanted = (target - self.speed) / LAG_S
        self.speed += _within(wanted, slowing if wanted * self.speed < 0 else SPEEDING_UP) * dt

    def _wheel_speed(self, pulse_us: int, inverted: bool) -> float:
        throttle = self._config.throttle
        offset = (pulse_us - throttle.neutral_us) * (-1 if inverted else 1)
        band = throttle.dead_band_us[offset < 0]
        if not pulse_us or abs(offset) <= band:
            return 0.0
        share = min((abs(offset) - band) / (FULL_US - band), 1.0)
        return math.copysign(self._speed_gain * throttle.full_speed * share, offset)


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
