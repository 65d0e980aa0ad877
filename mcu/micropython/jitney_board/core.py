"""All that the motor board decides, with no hardware in it. docs/protocol.md is its contract."""

from jitney_board import lines
from jitney_board.brake import Brake
from jitney_board.settings import CENTRE_US, DEFAULTS, Settings, are_sound
from jitney_board.ticks import since

VERSION = 1
MANUAL, AUTOMATIC = 0, 1
RESET, HELLO, TOLD, SILENCE, TAKEOVER, STOP_SWITCH, RADIO_LOST, CONFIGURED = range(8)
SILENCE_MS = 200
TELEMETRY_MS = 50
LISTENER_MS = 1000
STICK_US = 120  # beyond any trim or jitter


class Senses:
    """The board's inputs. A pulse of 0 is no signal."""

    def __init__(self) -> None:
        self.steering_us = self.throttle_us = 0
        self.stop_switch = False
        self.battery_mv = self.wheel_ticks = 0


class Core:
    def __init__(self, now_ms: int) -> None:
        self.senses = Senses()
        self.settings = Settings(DEFAULTS)
        self.mode, self.reason = MANUAL, RESET
        self.outputs = self._commanded = self._neutral()
        self._splitter = lines.Splitter()
        self._brake = Brake()
        self._replies = b""
        self._greeted = self._configured = self._had_radio = self._listener = False
        self._token = self._heard_sequence = self._sent_sequence = 0
        self._commanded_at = self._heard_at = self._reported_at = now_ms

    def step(self, now_ms: int, received: bytes) -> bytes:
        """Take in what came from the Pi, set `outputs`, and give what is to go to the Pi."""
        self._check_safety(now_ms)  # first, so that a late command cannot hide a silence
        for text in self._splitter.feed(received):
            line = lines.decode(text)
            if line:
                self._obey(now_ms, line[0], line[1][0], line[1][1:])
        self._check_safety(now_ms)
        first, second = self._commanded if self.mode == AUTOMATIC else self._by_radio()
        first, second = self.settings.first.limited(first), self.settings.second.limited(second)
        self.outputs = first, self._brake.throttle(now_ms, self.settings, second)
        self._report(now_ms)
        replies, self._replies = self._replies, b""
        return replies

    def _obey(self, now_ms: int, kind: str, sequence: int, values: "list[int]") -> None:
        self._heard_at, self._listener = now_ms, True
        if kind == "H" and len(values) == 1:
            self._stop(now_ms, HELLO if self._greeted else RESET)
            self._greeted, self._configured = values[0] == VERSION, False
            self._heard_sequence = sequence
            self._send("V", [VERSION])
            return
        if not self._greeted or not 0 < (sequence - self._heard_sequence) & 0xFFFF < 0x8000:
            return
        self._heard_sequence = sequence
        if kind == "C" and are_sound(values):
            self._configure(now_ms, values)
        elif kind == "A" and values == [self._token]:
            self._arm(now_ms)
        elif kind == "D" and len(values) == 2:
            self._commanded, self._commanded_at = (values[0], values[1]), now_ms
        elif kind == "X" and self.mode == AUTOMATIC:
            self._stop(now_ms, TOLD)

    def _configure(self, now_ms: int, values: "list[int]") -> None:
        if self.mode == AUTOMATIC:
            self._stop(now_ms, CONFIGURED)
        if values != self.settings.values:  # the old brake pulse may mean anything now
            self.settings, self._brake = Settings(values), Brake()
        self._configured = True

    def _arm(self, now_ms: int) -> None:
        if self._configured and self.mode == MANUAL:
            self.mode, self._had_radio = AUTOMATIC, False
            self._commanded, self._commanded_at = self._neutral(), now_ms

    def _check_safety(self, now_ms: int) -> None:
        radio = self._has_radio()
        lost, self._had_radio = self._had_radio and not radio, radio
        automatic, moved = self.mode == AUTOMATIC, radio and self._stick_moved()
        if self.senses.stop_switch:
            if automatic or self.reason != STOP_SWITCH:
                self._stop(now_ms, STOP_SWITCH)
            self._brake.apply(now_ms, self.settings)
        elif lost:
            self._stop(now_ms, RADIO_LOST)
        elif moved:
            if automatic:
                self._stop(now_ms, TAKEOVER)
            self._brake.release()
        elif automatic and since(now_ms, self._commanded_at) >= SILENCE_MS:
            self._stop(now_ms, SILENCE)

    def _stop(self, now_ms: int, reason: int) -> None:
        self.mode, self.reason = MANUAL, reason
        self._token = (self._token + 1) & 0xFFFF  # so that no earlier A line can arm it again
        self._brake.apply(now_ms, self.settings)

    def _has_radio(self) -> bool:
        return self.senses.steering_us > 0 and self.senses.throttle_us > 0

    def _stick_moved(self) -> bool:
        rest = (CENTRE_US, CENTRE_US) if self.settings.differential else self._neutral()
        steering, throttle = self.senses.steering_us - rest[0], self.senses.throttle_us - rest[1]
        return max(abs(steering), abs(throttle)) > STICK_US

    def _by_radio(self) -> "tuple[int, int]":
        if self.senses.stop_switch or not self._has_radio():
            return self._neutral()
        if not self.settings.differential:
            return self.senses.steering_us, self.senses.throttle_us
        right, forward = self.senses.steering_us - CENTRE_US, self.senses.throttle_us - CENTRE_US
        return self.settings.first.at(forward + right), self.settings.second.at(forward - right)

    def _neutral(self) -> "tuple[int, int]":
        return self.settings.first.neutral, self.settings.second.neutral

    def _report(self, now_ms: int) -> None:
        # Only while someone listens, as writing to a USB port that nobody reads can block.
        self._listener = self._listener and since(now_ms, self._heard_at) < LISTENER_MS
        if self._listener and since(now_ms, self._reported_at) >= TELEMETRY_MS:
            self._reported_at, senses = now_ms, self.senses
            values = [self.mode, self.reason, int(self._configured), self._token]
            values += [senses.steering_us, senses.throttle_us, self.outputs[0], self.outputs[1]]
            values += [senses.battery_mv, senses.wheel_ticks & 0xFFFF]
            self._send("T", values)

    def _send(self, kind: str, values: "list[int]") -> None:
        self._sent_sequence = (self._sent_sequence + 1) & 0xFFFF
        self._replies += lines.encode(kind, [self._sent_sequence] + values)
