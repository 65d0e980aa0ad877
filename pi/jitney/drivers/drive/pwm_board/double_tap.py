"""A double-tap ESC takes the first reverse pulse as a brake, and reverses only after a neutral."""

from enum import Enum, auto

HOLD_S = 0.15  # several frames, so that the ESC surely sees each step
BRAKE_US = 300.0  # below neutral. More brakes harder, but reverses harder on the wrong ESC


class _EscState(Enum):
    """What the ESC is believed to be doing. RELEASED is at neutral after a brake."""

    UNKNOWN = auto()
    FORWARD = auto()
    BRAKING = auto()
    RELEASED = auto()


class DoubleTap:
    """Tracks a double-tap ESC's state, and sequences the pulses that brake or reverse it.

    Pulses here are offsets from neutral in µs, forward being positive.
    """

    def __init__(self, forward_start_us: float) -> None:
        self._forward_start_us = forward_start_us
        self._state, self._since = _EscState.UNKNOWN, 0.0
        self._pushed_at: float | None = None

    @property
    def is_braking(self) -> bool:
        return self._state is _EscState.BRAKING

    def can_reverse(self, now: float) -> bool:
        """Whether a reverse pulse would now reverse: the ESC has braked, then rested at neutral."""
        return self._state is _EscState.RELEASED and now - self._since >= HOLD_S

    @property
    def would_brake(self) -> bool:
        """Whether a reverse pulse would surely brake, and not reverse."""
        return self._state in (_EscState.FORWARD, _EscState.BRAKING)

    def brake(self, now: float, nudge_us: float) -> float:
        """The throttle's offset from neutral, in µs, to send now to brake a car that rolls forward.

        The ESC brakes only if it last drove forward, and would otherwise reverse. So it is first
        given `nudge_us` for a moment if need be: forward throttle that is well past the dead band,
        but for less speed than the car has.
        """
        if not self.would_brake:
            return self._forward(now, nudge_us)
        self._pushed_at = None
        self._enter(_EscState.BRAKING, now)
        return -BRAKE_US

    def drive(self, now: float, wanted_us: float) -> float:
        """The throttle's offset from neutral, in µs, to send now in order to reach `wanted_us`.

        It is `wanted_us` itself, except that a reverse is preceded by a brake and a spell at
        neutral.
        """
        if wanted_us > 0:
            return self._forward(now, wanted_us)
        self._pushed_at = None
        if wanted_us < 0 and self._state in (_EscState.UNKNOWN, _EscState.FORWARD):
            self._enter(_EscState.BRAKING, now)
        if self._state is _EscState.BRAKING:
            if now - self._since < HOLD_S:
                return wanted_us if wanted_us < 0 else self._cut_short()
            self._enter(_EscState.RELEASED, now)
        return wanted_us if self.can_reverse(now) else 0.0

    def _forward(self, now: float, wanted_us: float) -> float:
        """Return `wanted_us`, and count the ESC as driving forward once that pulse has lasted."""
        if wanted_us <= self._forward_start_us or self._pushed_at is None:
            self._pushed_at = now
        if now - self._pushed_at >= HOLD_S / 2:
            self._state = _EscState.FORWARD
        elif self._state is not _EscState.FORWARD:
            self._state = _EscState.UNKNOWN
        return wanted_us

    def _cut_short(self) -> float:
        """Mark the ESC's state unknown, after a brake too brief to trust. Returns neutral, 0."""
        self._state = _EscState.UNKNOWN
        return 0.0

    def _enter(self, state: _EscState, now: float) -> None:
        """Change to `state` and note when, unless it is in that state already."""
        if state is not self._state:
            self._state, self._since = state, now
