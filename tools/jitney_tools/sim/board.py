"""A motor board: the firmware's own core, on a wire, with an Uno's habit of resetting."""

from jitney_board.core import Core, Senses
from jitney_board.ticks import PERIOD
from jitney_tools.sim.wire import Wire

BAUD = 115200
BOOT_S = 1.4
TICKS_AT_BOOT = PERIOD - 20_000  # so that every run of some length sees the counter wrap


class BoardEmulator:
    def __init__(self) -> None:
        self.senses = Senses()
        self.senses.battery_mv = 7800
        self.wire = Wire(BAUD)
        self.core: Core | None = None
        self._inward = Wire(BAUD)
        self._boots_at = 0.0

    @property
    def pulses(self) -> tuple[int, int]:
        return self.core.outputs if self.core else (0, 0)

    def reset(self, now: float) -> None:
        self.core, self._boots_at = None, now + BOOT_S

    def set_dtr(self, now: float, asserted: bool) -> None:
        if asserted:
            self.reset(now)

    def hear(self, now: float, data: bytes) -> None:
        self._inward.send(now, data)

    def step(self, now: float) -> None:
        heard = self._inward.receive(now)
        if now < self._boots_at:
            return
        ticks_ms = (TICKS_AT_BOOT + round(1000 * (now - self._boots_at))) % PERIOD
        if self.core is None:
            self.core = Core(ticks_ms)
            self.core.senses = self.senses
        self.wire.send(now, self.core.step(ticks_ms, heard))
