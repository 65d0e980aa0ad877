"""The simulator's built-in physics. It shares no code with the car's own model.

A steered car is a kinematic bicycle with understeer, and the drive has dead time, a first-order lag
and limited acceleration. Gravity pulls it on a slope.
"""

import math

import numpy as np
from numpy.random import Generator

from jitney.config import Config
from jitney.core.geometry import Pose, advance_on_arc
from jitney_tools.sim.body_state import GRAVITY, BodyState, DeadTime
from jitney_tools.sim.chassis import Chassis
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.scenery import Scenery

UNDERSTEER = 0.1 / 3.0  # curvature lost for each m/s² sideways
MAX_YAW_RATE, YAW_ACCELERATION = 2.8, 6.0  # a differential robot's limits, in rad/s and rad/s²
COASTING = 0.0, 0.0, False  # no speed, no turn and no brake
CATCH_DECELERATION = 40.0  # m/s², with which a vehicle that is caught comes to rest
BREAK_AWAY_SPEED = 0.02  # m/s: any slower, and a motor with stiction has stuck again
NO_FLAWS, FLAT_FLOOR = Flaws(), Scenery()


class Body(BodyState):
    """The true pose and motion of one vehicle, in the world's frame.

    `config` is the hardware's. Unless `exact`, speed and curvature differ a little from it.
    """

    def __init__(
        self,
        config: Config,
        start: Pose,
        now: float,
        random: Generator,
        exact: bool = False,
        flaws: Flaws = NO_FLAWS,
        scenery: Scenery = FLAT_FLOOR,
    ) -> None:
        super().__init__(start, now)
        self._config, self._time, self._flaws = config, now, flaws
        self._speed_gain = 1.0 if exact else float(random.uniform(0.9, 1.1))
        self._turn_gain = 1.0 if exact else float(random.uniform(0.95, 1.05))
        self._shares, self._swings = np.array(config.steering.curve).T.copy()
        self._speeds = {way: np.array(config.throttle.curve(way)).T.copy() for way in (True, False)}
        self._steering, self._throttle = (
            DeadTime(part.delay_s, now, (0, 0)) for part in (config.steering, config.throttle)
        )
        self._wanted_turn = DeadTime(config.steering.delay_s, now, 0.0)
        self._wanted_motion = DeadTime(config.throttle.delay_s, now, COASTING)
        self._may_reverse = self._braked = False
        self._servo_angle = 0.0
        wheelbase = config.vehicle.wheelbase if config.vehicle.kind == "ackermann" else 0.0
        self._chassis = Chassis(scenery, wheelbase, flaws.softness, start, random.spawn(1)[0])
        self.record(now, self._chassis.height, self._chassis.pitch, self._chassis.roll)

    def step(self, now: float, pulses: tuple[int, int]) -> None:
        dt, self._time = now - self._time, now
        speed, yaw_rate = self.speed, self.yaw_rate
        first_us, second_us = self._throttle.after(now, dt, pulses if self.powered else (0, 0))
        if self._config.vehicle.kind == "ackermann":
            self._step_steered(dt, self._steering.after(now, dt, pulses)[0], second_us)
        else:
            self._step_differential(dt, first_us, second_us)
        self._advance_pose(now, dt, speed, yaw_rate)

    def step_towards(self, now: float, speed: float, turn: float, braking: bool = False) -> None:
        dt, self._time = now - self._time, now
        before = self.speed, self.yaw_rate
        wanted = (speed, turn, braking) if self.powered else COASTING
        speed, yaw_rate, braking = self._wanted_motion.after(now, dt, wanted)
        target = self._speed_gain * speed
        if self._config.vehicle.kind == "ackermann":
            lock = math.radians(self._config.vehicle.max_steer_deg)
            self._steer_towards(dt, _clamp(self._wanted_turn.after(now, dt, turn), lock))
            self.driven = target != 0
            self._roll(dt, target, braking or target * self.speed < 0)
        else:
            self.driven = target != 0 or yaw_rate != 0
            self._change_speed(dt, target, braking or self.driven)
            self._change_yaw_rate(dt, self._turn_gain * yaw_rate)
        self._advance_pose(now, dt, *before)

    def _advance_pose(self, now: float, dt: float, speed: float, yaw_rate: float) -> None:
        """Move the pose along an arc for `dt`, at the mean of the old and new speed and yaw rate.

        `speed` and `yaw_rate` are the old ones, from before the step.
        """
        chassis = self._chassis
        if self.caught:
            self.speed = speed - _clamp(speed, CATCH_DECELERATION * dt)
            self.yaw_rate = yaw_rate * self.speed / speed if speed else 0.0
        if self.lifted is not None:
            speed, self.speed, self.yaw_rate = 0.0, 0.0, self.lifted
        distance, turn = (speed + self.speed) / 2 * dt, (yaw_rate + self.yaw_rate) / 2 * dt
        self.pose = advance_on_arc(self.pose, distance * math.cos(chassis.slope), turn)
        if dt > 0:
            speeds = self.speed, self.wheel_speed
            chassis.step(dt, self.pose, (self.speed - speed) / dt, speeds, self.yaw_rate)
        self.specific_force = chassis.specific_force
        self.angular_velocity = chassis.angular_velocity
        self.record(now, chassis.height, chassis.pitch, chassis.roll)

    def _step_steered(self, dt: float, steering_us: int, throttle_us: int) -> None:
        """Update a steered car's steering, speed and yaw rate from its two pulses."""
        vehicle, steering = self._config.vehicle, self._config.steering
        if steering_us:
            swing = (steering_us - steering.neutral_us) * (-1 if steering.inverted else 1)
            share = float(np.interp(swing, self._swings, self._shares))
            self._steer_towards(dt, -math.radians(vehicle.max_steer_deg) * share)
        target = self._wheel_speed(throttle_us, self._config.throttle.inverted)
        self.driven = target != 0
        braking = target * self.speed < 0
        if self._config.throttle.reverse == "double-tap" and self._double_tap_brakes(target):
            target, braking = 0.0, True
        self._roll(dt, target, braking)

    def _steer_towards(self, dt: float, angle: float) -> None:
        """Turn the servo towards `angle` at its rate. The wheels follow it, but for their play."""
        self._servo_angle += _clamp(angle - self._servo_angle, self._config.steering.rate * dt)
        half_play = math.radians(self._flaws.steering_play_deg) / 2
        self.steer = self._servo_angle + _clamp(self.steer - self._servo_angle, half_play)

    def _roll(self, dt: float, target: float, braking: bool) -> None:
        """Update a steered car's speed, and its yaw rate by the bicycle model with understeer."""
        self._change_speed(dt, target, braking)
        curvature = self._turn_gain * math.tan(self.steer) / self._config.vehicle.wheelbase
        curvature /= 1 + 1.11 * UNDERSTEER * self.speed**2 * abs(curvature)
        self.yaw_rate = self.speed * curvature

    def _double_tap_brakes(self, target: float) -> bool:
        """Update a double-tap ESC's state, and return whether it brakes for this target speed.

        Such an ESC takes a first reverse command for a brake, and reverses only after neutral.
        """
        if target > 0:
            self._may_reverse = self._braked = False
        elif target == 0:
            self._may_reverse |= self._braked
        elif not self._may_reverse:
            self._braked = True
            return True
        return False

    def _step_differential(self, dt: float, left_us: int, right_us: int) -> None:
        """Update a differential robot's speed and yaw rate from its two motors' pulses."""
        config = self._config
        left = self._wheel_speed(left_us, config.left_inverted)
        right = self._wheel_speed(right_us, config.throttle.inverted)
        left, right = left * (1 - config.steering.balance), right * (1 + config.steering.balance)
        self.driven = left != 0 or right != 0
        self._change_speed(dt, (left + right) / 2, self.driven)
        track = config.vehicle.track or config.vehicle.width
        self._change_yaw_rate(dt, self._turn_gain * (right - left) / track)

    def _change_yaw_rate(self, dt: float, target: float) -> None:
        """Approach a differential robot's `target` yaw rate with the drive's lag and limits."""
        wanted = (_clamp(target, MAX_YAW_RATE) - self.yaw_rate) / self._config.throttle.lag_s
        self.yaw_rate += _clamp(wanted, YAW_ACCELERATION) * dt

    def _change_speed(self, dt: float, target: float, braking: bool) -> None:
        """Approach the `target` speed with the drive's lag and limits, against gravity."""
        throttle = self._config.throttle
        drag_brake = throttle.reverse == "crawl" and target == 0
        slowing = throttle.coasting
        if braking or drag_brake:
            slowing = max(throttle.braking, throttle.coasting)
        wanted = (target - self.speed) / throttle.lag_s
        pull = -GRAVITY * math.sin(self._chassis.slope)
        if target == 0:  # friction or the brake holds against gravity, as far as it can
            acceleration = pull + _clamp(wanted - pull, slowing)
        else:
            most = slowing if wanted * self.speed < 0 else throttle.speeding_up
            acceleration = pull + _clamp(wanted, most)
        if acceleration * target < 0 and (self.speed + acceleration * dt) * target < 0:
            # The motor already outweighs friction one way, and to roll back gravity must the other.
            to_rest = -self.speed / dt if self.speed * target > 0 else 0.0
            acceleration -= _clamp(acceleration - to_rest, 2 * throttle.coasting)
        self.speed += acceleration * dt
        self.wheel_speed = target if self.caught else self.speed

    def _wheel_speed(self, pulse_us: int, inverted: bool) -> float:
        """The steady speed in m/s that a motor's pulse gives, by the true throttle curve."""
        offset = (pulse_us - self._config.throttle.neutral_us) * (-1 if inverted else 1)
        swings, speeds = self._speeds[offset > 0]
        is_at_rest = max(abs(self.wheel_speed), abs(self.yaw_rate) / 10) < BREAK_AWAY_SPEED
        if not pulse_us or abs(offset) <= swings[0] + (
            self._flaws.stiction_us if is_at_rest else 0
        ):
            return 0.0
        speed = self._speed_gain * float(np.interp(abs(offset), swings, speeds))
        return math.copysign(max(speed, self._flaws.least_speed), offset)


def _clamp(value: float, limit: float) -> float:
    """`value`, limited to ±`limit`."""
    return min(max(value, -limit), limit)
