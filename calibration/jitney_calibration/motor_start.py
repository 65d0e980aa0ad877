"""Moving slowly on a motor that sticks at rest, or that cannot crawl: by a kick, or in hops."""

import math
from typing import NamedTuple

KICK_S = 0.16  # at the pulse that surely starts the motor, before any weaker one
SEEN_S = 0.3  # after a hop's pulse, until the scans show how fast the car goes
SPIN_SHARE = 0.5  # of a hop's pulse, on the spot: the scans cannot follow a sharper twist
LEAST_SPEED_EXCESS = 1.5  # a motor may run so many times faster than asked; beyond that it hops


class MotorStart(NamedTuple):
    """What calibration has found out about how the motors start."""

    forward_us: float = 0.0  # the least offset from neutral that was seen to start them
    reverse_us: float = 0.0
    hop_s: float = 0.0  # the pulse for one short hop, if that offset gives more than a crawl
    has_curve: bool = False  # whether the throttle step has shown what weaker pulses do

    def sure_us(self, direction: float) -> float:
        """The size of an offset that starts a motor, forward or in reverse by `direction`."""
        return self.forward_us if direction > 0 else self.reverse_us


class Starter:
    """Turns the offsets that a throttle curve gives into ones on which the motors move slowly."""

    def __init__(self, crawl: float) -> None:
        self.is_hopping = False
        self._crawl = crawl
        self._began: float | None = None  # the present kick or hop

    def shaped(
        self, now: float, offsets: list[float], start: MotorStart, must_hop: bool, speed: float
    ) -> list[float]:
        """The offset in µs to give each motor now. `speed` is the fastest wheel's, as measured."""
        if not any(offsets):
            self._began = None
            return offsets
        self.is_hopping = must_hop
        if self._began is None or (must_hop and self._has_landed(now, start, speed)):
            self._began = now
        sure = [math.copysign(start.sure_us(each), each) if each else 0.0 for each in offsets]
        elapsed_s = now - self._began + 1e-6
        if must_hop:
            is_spin = min(offsets) < 0 < max(offsets)
            hop_s = start.hop_s * (SPIN_SHARE if is_spin else 1.0)
            return sure if elapsed_s < hop_s else [0.0] * len(offsets)
        if elapsed_s < KICK_S or not start.has_curve:
            return [max(pair, key=abs) for pair in zip(offsets, sure, strict=True)]
        return offsets

    def _has_landed(self, now: float, start: MotorStart, speed: float) -> bool:
        """Whether the last hop is so nearly over that the next may begin."""
        assert self._began is not None
        return now - self._began > start.hop_s + SEEN_S and speed < self._crawl / 2


def must_hop(start: MotorStart, speed: float, least_speed: float) -> bool:
    """Whether the motors would, or for all that is known might, run far faster than `speed`."""
    if not start.hop_s:
        return False
    return not start.has_curve or least_speed > LEAST_SPEED_EXCESS * abs(speed)
