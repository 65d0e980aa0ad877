"""What the algorithms need to know of a vehicle: its outline, and how it can move."""

import math
from dataclasses import dataclass

from jitney.config import Config
from jitney.geometry import Outline
from jitney.kernels import kernel

DELAY_S = 0.07  # from a command to its first effect: the wire, a servo frame, the ESC
LAG_S = 0.15  # the drive's time constant
REACTION_S = 0.2  # from a thing being seen to the drive slowing
STANDING_SPEED = 0.03


@dataclass(frozen=True)
class Vehicle:
    """A vehicle is driven by `speed` and `turn`.

    `turn` is the front wheels' angle if it is steered, and the yaw rate if it is differential.
    """

    outline: Outline
    wheelbase: float  # 0 for a differential robot
    max_speed: float
    max_turn: float
    max_turn_rate: float  # of `turn`, per second
    coasting: float  # the deceleration that can be relied on
    acceleration: float = 1.5
    lateral_acceleration: float = 2.0

    @classmethod
    def from_config(cls, config: Config) -> "Vehicle":
        body, throttle = config.vehicle, config.throttle
        outline = Outline(body.length - body.overhang, body.overhang, body.width / 2)
        max_speed = min(body.max_speed, throttle.full_speed)
        if body.kind == "ackermann":
            max_steer = math.radians(body.max_steer_deg)
            return cls(outline, body.wheelbase, max_speed, max_steer, 3.2, throttle.coasting)
        # No corner swings faster than the robot may drive.
        max_yaw_rate = min(2.0, max_speed / outline.reach)
        return cls(outline, 0.0, max_speed, max_yaw_rate, 4.0, throttle.coasting)

    @property
    def steered(self) -> bool:
        return self.wheelbase > 0

    @property
    def max_curvature(self) -> float:
        return math.tan(self.max_turn) / self.wheelbase if self.steered else math.inf

    @property
    def max_reverse_speed(self) -> float:
        return min(self.max_speed, 1.0)

    def stopping_distance(self, speed: float) -> float:
        return abs(speed) * REACTION_S + speed**2 / (2 * self.coasting)

    def yaw_rate(self, speed: float, turn: float) -> float:
        return speed * math.tan(turn) / self.wheelbase if self.steered else turn

    def turn_for(self, speed: float, curvature: float) -> float:
        turn = math.atan(curvature * self.wheelbase) if self.steered else speed * curvature
        return min(max(turn, -self.max_turn), self.max_turn)


@kernel
def speed_to_stop_within(distance: float, coasting: float) -> float:
    """The inverse of `Vehicle.stopping_distance`."""
    return coasting * (math.sqrt(REACTION_S**2 + 2 * max(distance, 0.0) / coasting) - REACTION_S)
