"""The true state of a simulated vehicle, which its physics writes and its sensors read."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Generic, TypeVar

from jitney.core.geometry import Pose
from jitney.localization.deskew import PoseHistory, pose_at

GRAVITY = 9.81
T = TypeVar("T")


class BodyState(ABC):
    """The base class of a vehicle's physics. Poses are in the map's frame.

    Vectors are on the chassis's axes: forward, left and up. Faults set `powered`, `caught` and
    `lifted`.
    """

    def __init__(self, start: Pose, now: float) -> None:
        self.pose = start
        self.speed = self.yaw_rate = self.steer = 0.0
        self.wheel_speed = 0.0  # of the tyres' surface, which differs from `speed` when they spin
        self.specific_force = 0.0, 0.0, GRAVITY  # what an accelerometer feels, in m/s²
        self.angular_velocity = 0.0, 0.0, 0.0
        self.trail, self._attitudes = PoseHistory(64), PoseHistory(64)
        self.driven = False
        self.powered = True
        self.caught = False  # held fast, while its wheels may spin
        self.was_carried = False  # until `Robot.observe` has noted the jump
        self.lifted: float | None = None  # off its wheels, and turned at this rate

    @abstractmethod
    def step(self, now: float, pulses: tuple[int, int]) -> None:
        """Advance to `now` under two pulses in µs: steering and throttle, or left and right.

        A pulse of 0 is no signal.
        """

    @abstractmethod
    def step_towards(self, now: float, speed: float, turn: float, braking: bool = False) -> None:
        """Advance to `now` under a drive that takes a speed in m/s and a turn, not pulses.

        `turn` is the front wheels' angle, or a differential robot's yaw rate. At a speed of 0 the
        vehicle coasts, unless it is `braking`.
        """

    def put_down_at(self, pose: Pose) -> None:
        """Move the vehicle to `pose` at rest, as if someone had carried it there."""
        self.pose, self.speed, self.yaw_rate = pose, 0.0, 0.0
        self.was_carried = True

    def record(self, now: float, height: float, pitch: float, roll: float) -> None:
        """Add the present pose and attitude to the history, which the lidar looks back on.

        `height` is that of the chassis's point that is on the floor at the pose, when at rest.
        `pitch` is positive with the nose up, and `roll` with the left side up.
        """
        self.trail.append(now, self.pose)
        self._attitudes.append(now, Pose(height, pitch, roll))

    def attitude_at(self, time: float) -> tuple[float, float, float]:
        """The height, pitch and roll that were recorded, interpolated to `time`."""
        return pose_at(self._attitudes.rows, time)


class DeadTime(Generic[T]):
    """Delays a signal by `delay_s`, to the nearest step. Until then it gives `first`."""

    def __init__(self, delay_s: float, now: float, first: T) -> None:
        self._delay_s = delay_s
        self._values = deque([(now, first)])

    def after(self, now: float, dt: float, value: T) -> T:
        """Feed in the newest value, and return the delayed one that is now in effect."""
        while len(self._values) > 1 and self._values[1][0] + self._delay_s <= now - dt / 2:
            self._values.popleft()
        self._values.append((now, value))
        return self._values[0][1]
