"""The interfaces of a simulated lidar, IMU and drive, and what their factories are given."""

from typing import Literal, NamedTuple, Protocol

from numpy.random import Generator

from jitney.config import Config
from jitney_tools.emulation.board import BoardInputs, EmulatedBoard
from jitney_tools.sim.body_state import BodyState
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.imu import ImuModel
from jitney_tools.sim.lidar import RplidarModel
from jitney_tools.sim.wire import Wire
from jitney_tools.sim.world import World


class Parts(NamedTuple):
    """Variants of the simulated hardware that car.toml has no key for."""

    lidar: RplidarModel = RplidarModel()
    imu: ImuModel | None = ImuModel()  # None: there is none on the bus
    board: EmulatedBoard | None = None  # None: only the firmware's core
    exact: bool = False  # whether it drives and steers just as the configuration says
    has_modem: bool = False
    flaws: Flaws = Flaws()
    physics: Literal["builtin", "mujoco"] = "builtin"


class EmulatorContext(NamedTuple):
    """All that a device's emulator is built from.

    `random` is that device's own generator, so that it does not disturb the noise of the others.
    """

    config: Config  # how the hardware really is
    parts: Parts
    world: World
    body: BodyState
    random: Generator


class SerialEmulator(Protocol):
    """A device behind a USB serial adapter."""

    usb_id: str  # the adapter's vendor:product
    wire: Wire  # towards the car, at the device's baud rate

    def set_dtr(self, now: float, asserted: bool) -> None:
        """The car has set the DTR line. Opening the port asserts it."""

    def handle_bytes(self, now: float, data: bytes) -> None:
        """Take bytes that the car has written."""


class LidarEmulator(SerialEmulator, Protocol):
    """A lidar. Faults set `silent` (it sends nothing) and `blank` (it has no returns)."""

    silent: bool
    blank: bool

    def step(self, now: float) -> None:
        """Measure the world, and send on `wire` all that is due by `now`."""


class DriveEmulator(SerialEmulator, Protocol):
    """A motor controller, which must stop by itself when the car's commands cease."""

    inputs: BoardInputs  # its battery, wheel ticks, stop switch and RC receiver, if it has them

    def step(self, now: float) -> None:
        """Run the controller up to `now`, and send its replies on `wire`."""

    def move(self, now: float, body: BodyState) -> None:
        """Advance the body to `now`: by its `step` with pulses, or by its `step_towards`."""

    def reset(self, now: float) -> None:
        """Restart the controller, as a dip in its supply would."""
