"""The built-in physics' chassis: it follows the floor, and dives, squats and leans on springs."""

import math

from numpy.random import Generator

from jitney.core.geometry import Pose
from jitney_tools.sim.body_state import GRAVITY
from jitney_tools.sim.scenery import Scenery

# Radians for each m/s², of a 3.8 kg car on springs of 600 N/m, with its mass 0.08 m up.
PITCH_COMPLIANCE, ROLL_COMPLIANCE = math.radians(0.3), math.radians(0.5)
SPRING_RAD_S, DAMPING_RATIO = 22.0, 0.5
MAX_TRAVEL = math.radians(4)  # at which the springs meet their stops
# White noise for each m/s of speed, as an estimate of a hard floor. It rocks the chassis as this
# many m/s² of acceleration would, and shakes it by the next so many.
ROUGHNESS, SHAKE = 0.3, 0.3
MOTOR_SHAKE = 0.05  # m/s² for each m/s of the wheels, even if they only spin
MIN_SPAN = 0.1  # metres between the points on which it stands, for a robot with one axle


class _Spring:
    """One angle of the sprung chassis, as a damped second-order system."""

    def __init__(self) -> None:
        self.angle = self._rate = 0.0

    def step(self, dt: float, steady_angle: float) -> None:
        """Advance by `dt` under a load that would settle at `steady_angle`."""
        steady_angle = min(max(steady_angle, -MAX_TRAVEL), MAX_TRAVEL)
        pull = SPRING_RAD_S * (steady_angle - self.angle) - 2 * DAMPING_RATIO * self._rate
        self._rate += SPRING_RAD_S * pull * dt
        self.angle += self._rate * dt


class Chassis:
    """The height, pitch and roll of a vehicle on the floor, and what an IMU on it feels.

    Pitch is positive with the nose up, and roll with the left side up.
    """

    def __init__(
        self, scenery: Scenery, wheelbase: float, softness: float, start: Pose, random: Generator
    ) -> None:
        self._scenery, self._softness, self._random = scenery, softness, random
        self._ahead, self._span = max(wheelbase, MIN_SPAN / 2), max(wheelbase, MIN_SPAN)
        self._pitch_spring, self._roll_spring = _Spring(), _Spring()
        self.height, self.slope, self._camber = self._floor_under(start)
        self.pitch, self.roll = self.slope, self._camber
        self.specific_force = 0.0, 0.0, GRAVITY
        self.angular_velocity = 0.0, 0.0, 0.0

    def step(
        self,
        dt: float,
        pose: Pose,
        acceleration: float,
        speeds: tuple[float, float],
        yaw_rate: float,
    ) -> None:
        """Advance by `dt` to `pose`. `speeds` are those of the vehicle and of its wheels."""
        speed, wheel_speed = speeds
        slope_before, pitch_before, roll_before = self.slope, self.pitch, self.roll
        floor, self.slope, self._camber = self._floor_under(pose)
        forward = acceleration + GRAVITY * math.sin(self.slope)
        left = speed * yaw_rate + GRAVITY * math.sin(self._camber)
        up = GRAVITY * math.cos(self.slope) * math.cos(self._camber)
        up += speed * (self.slope - slope_before) / dt

        noise = self._random.normal(size=5).tolist()
        bumps, softness = ROUGHNESS * abs(speed), self._softness
        self._pitch_spring.step(dt, softness * PITCH_COMPLIANCE * (forward + bumps * noise[0]))
        self._roll_spring.step(dt, softness * ROLL_COMPLIANCE * (left + bumps * noise[1]))
        squat, lean = self._pitch_spring.angle, self._roll_spring.angle
        self.pitch, self.roll = self.slope + squat, self._camber + lean
        self.height = floor - squat * (self._ahead - self._span / 2)

        shake = SHAKE * abs(speed) + MOTOR_SHAKE * abs(wheel_speed)
        self.specific_force = (
            forward + up * squat + shake * noise[2],
            left + up * lean + shake * noise[3],
            up - forward * squat - left * lean + shake * noise[4],
        )
        self.angular_velocity = (
            (self.roll - roll_before) / dt + yaw_rate * math.sin(self.pitch),
            (pitch_before - self.pitch) / dt + yaw_rate * math.sin(self.roll),
            yaw_rate * math.cos(self.pitch) * math.cos(self.roll),
        )

    def _floor_under(self, pose: Pose) -> tuple[float, float, float]:
        """The floor's height at the pose, and its angles along and across the vehicle."""
        if not self._scenery.ramps:
            return 0.0, 0.0, 0.0
        height, cos, sin = self._scenery.floor_height, math.cos(pose.yaw), math.sin(pose.yaw)
        front, span = pose.x + self._ahead * cos, self._span
        along = height(front) - height(front - span * cos)
        middle = front - span / 2 * cos
        across = height(middle - span / 2 * sin) - height(middle + span / 2 * sin)
        return height(pose.x), math.atan(along / span), math.atan(across / span)
