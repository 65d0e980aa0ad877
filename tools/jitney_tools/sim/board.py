"""A motor board on a simulated car: the firmware's core alone, or a whole emulated board."""

from jitney_board.core import Core
from jitney_board.ticks import PERIOD
from jitney_tools.emulation.board import BoardInputs, EmulatedBoard
from jitney_tools.sim.body_state import BodyState
from jitney_tools.sim.wire import Wire

BAUD, USB_ID = 115200, "2341:0043"  # an Uno R3
BOOT_S = 1.4  # in its bootloader, after a reset
TICKS_AT_BOOT = PERIOD - 20_000  # so that every run of some length sees the counter wrap


class CoreBoard:
    """The PWM motor board as the firmware's logic alone, with no pins. It is quick to run.

    It has an Uno's habit of resetting when its port is opened.
    """

    usb_id = USB_ID

    def __init__(self) -> None:
        self.inputs = BoardInputs()
        self.wire = Wire(BAUD)
        self._core: Core | None = None
        self._stored = b""
        self._inward = Wire(BAUD)
        self._boots_at = 0.0

    @property
    def pulses(self) -> tuple[int, int]:
        """The two outputs in µs; 0 while it boots."""
        return self._core.outputs if self._core else (0, 0)

    def move(self, now: float, body: BodyState) -> None:
        """Advance the body to `now` under the board's pulses."""
        body.step(now, self.pulses)

    def reset(self, now: float) -> None:
        """Restart the firmware, which is then silent for `BOOT_S`. Stored settings are kept."""
        self._core, self._boots_at = None, now + BOOT_S

    def set_dtr(self, now: float, asserted: bool) -> None:
        """Reset the board if DTR is asserted, as an Uno does."""
        if asserted:
            self.reset(now)

    def handle_bytes(self, now: float, data: bytes) -> None:
        """Take bytes from the car, which reach the firmware at the baud rate."""
        self._inward.send(now, data)

    def step(self, now: float) -> None:
        """Run the firmware's loop on the bytes and inputs so far, and send its replies."""
        received = self._inward.receive(now)
        if now < self._boots_at:
            return
        ticks_ms = (TICKS_AT_BOOT + round(1000 * (now - self._boots_at))) % PERIOD
        self._core = core = self._core or Core(ticks_ms, self._stored)
        senses, inputs = core.senses, self.inputs
        senses.steering_us, senses.throttle_us, senses.third_us = inputs.rc_us
        senses.stop_switch, senses.battery_mv = inputs.stop_switch, inputs.battery_mv
        senses.wheel_ticks = inputs.wheel_ticks
        replies = core.step(ticks_ms, received)
        if received:  # a real board's next turn would come within a millisecond
            replies += core.step(ticks_ms, b"")
        self.wire.send(now, replies)
        if core.unsaved:
            core.unsaved, self._stored = False, core.control.settings.stored()


class FirmwareBoard:
    """The PWM motor board as the whole firmware, on an emulated Uno or MicroPython."""

    usb_id = USB_ID

    def __init__(self, board: EmulatedBoard) -> None:
        self.inputs = board.inputs
        self.wire = Wire(BAUD)
        self._board = board

    @property
    def pulses(self) -> tuple[int, int]:
        """The two output pulse widths, in µs."""
        return self._board.pulses

    def move(self, now: float, body: BodyState) -> None:
        """Advance the body to `now` under the board's pulses."""
        body.step(now, self.pulses)

    def reset(self, now: float) -> None:
        self._board.reset()

    def set_dtr(self, now: float, asserted: bool) -> None:
        """If DTR is asserted, tell the board that its port was opened. An Uno then resets."""
        if asserted:
            self._board.open_port()

    def handle_bytes(self, now: float, data: bytes) -> None:
        """Pass bytes from the car to the board's serial port."""
        self._board.write(data)

    def step(self, now: float) -> None:
        """Run the firmware up to `now`, and send its replies on `wire`."""
        self._board.advance(now - self._board.time)
        self.wire.send(now, self._board.read())
