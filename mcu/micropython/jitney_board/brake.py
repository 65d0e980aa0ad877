"""Stopping a double-tap ESC, on which one pulse brakes the first time and reverses the next."""

from jitney_board.settings import Settings
from jitney_board.ticks import since

BRAKE_US = 300
BRAKE_MS = 1000
FORWARD_MS = 40  # two frames, so that the ESC has surely seen it
ROLLING_MS = 2000
NEUTRAL_BAND_US = 10


class Brake:
    """Watches the throttle pulses, so as to brake only when the ESC will take it as braking."""

    def __init__(self) -> None:
        self._forward_since: int | None = None
        self._forward_at: int | None = None  # None when a reverse pulse might reverse
        self._reversed = False
        self._held_since: int | None = None

    def apply(self, now_ms: int, settings: Settings) -> None:
        if settings.double_tap and self._forward_at is not None and self._held_since is None:
            self._held_since = now_ms

    def release(self) -> None:
        self._held_since = None

    def throttle(self, now_ms: int, settings: Settings, wanted_us: int) -> int:
        """The pulse to send in place of `wanted_us`."""
        if self._held_since is not None and since(now_ms, self._held_since) >= BRAKE_MS:
            self._held_since = None
        pulse_us = wanted_us if self._held_since is None else settings.second.at(-BRAKE_US)
        offset_us = (pulse_us - settings.second.neutral) * settings.second.sense
        self._watch(now_ms, offset_us, settings.dead_band_us)
        return pulse_us

    def _watch(self, now_ms: int, offset_us: int, dead_band_us: int) -> None:
        was_reversed, self._reversed = self._reversed, offset_us < -NEUTRAL_BAND_US
        if was_reversed and not self._reversed:
            self._forward_at = None
        if offset_us <= dead_band_us:
            self._forward_since = None
        elif self._forward_since is None:
            self._forward_since = now_ms
        elif since(now_ms, self._forward_since) >= FORWARD_MS:
            self._forward_at = now_ms
        if self._forward_at is not None and since(now_ms, self._forward_at) > ROLLING_MS:
            self._forward_at = None
