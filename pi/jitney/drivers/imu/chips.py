"""Each chip's registers. Both give acceleration in m/s² and turning in rad/s, on three axes."""

import math
import struct
from typing import NamedTuple, Protocol

from jitney.drivers.discovery import DeviceError
from jitney.runtime.ports import Ports
from jitney.runtime.supervisor import Supervisor

GRAVITY = 9.81


class Motion(NamedTuple):
    acceleration: tuple[float, ...]
    turning: tuple[float, ...]


class Registers(NamedTuple):
    ports: Ports
    bus: int
    address: int

    def read(self, first: int, size: int = 1) -> bytes:
        return self.ports.read_registers(self.bus, self.address, first, size)

    def write(self, register: int, value: int) -> None:
        self.ports.write_register(self.bus, self.address, register, value)


class Chip(Protocol):
    name: str

    async def set_up(self, runtime: Supervisor) -> None: ...

    def read(self) -> Motion | None:
        """None for a reading that cannot be trusted. Raises DeviceError if it needs setting up."""


class Mpu:
    ADDRESSES = (0x68, 0x69)
    # Boards sold as MPU-6050 answer with any of these.
    IDENTITIES = (0x68, 0x70, 0x71, 0x72, 0x73, 0x98)
    RATE, FILTER, GYRO_RANGE, ACCELERATION_RANGE = 0x19, 0x1A, 0x1B, 0x1C
    DATA, POWER, WHO_AM_I = 0x3B, 0x6B, 0x75
    RANGE_500_DEG_S = RANGE_4_G = 0x08
    name = "MPU-6050 family"

    def __init__(self, registers: Registers) -> None:
        self._registers = registers
        identity = registers.read(self.WHO_AM_I)[0]
        if identity not in self.IDENTITIES:
            raise DeviceError(f"an unknown chip ({identity:#04x}): use an MPU-6050 or a BNO055")

    async def set_up(self, runtime: Supervisor) -> None:
        self._registers.write(self.POWER, 0x80)  # reset
        await runtime.sleep(0.1)
        self._registers.write(self.POWER, 0x01)  # awake, on the gyro's clock
        self._registers.write(self.FILTER, 4)  # 20 Hz, under half the rate it is read at
        self._registers.write(self.RATE, 0)
        self._registers.write(self.GYRO_RANGE, self.RANGE_500_DEG_S)
        self._registers.write(self.ACCELERATION_RANGE, self.RANGE_4_G)
        await runtime.sleep(0.05)

    def read(self) -> Motion | None:
        counts = struct.unpack(">7h", self._registers.read(self.DATA, 14))
        # A dip in the supply resets it: asleep, or awake with another scale.
        if not any(counts) or self._registers.read(self.GYRO_RANGE)[0] != self.RANGE_500_DEG_S:
            raise DeviceError("it reset itself: check its supply")
        return Motion(
            tuple(count * GRAVITY / 8192 for count in counts[:3]),
            tuple(math.radians(count / 65.5) for count in counts[4:]),
        )


class Bno055:
    ADDRESSES = (0x28, 0x29)
    IDENTITY, ACCELERATION, GYRO, MODE = 0x00, 0x08, 0x14, 0x3D
    CONFIGURING, FUSION_WITHOUT_COMPASS = 0x00, 0x08
    name = "BNO055"

    def __init__(self, registers: Registers) -> None:
        self._registers = registers
        if registers.read(self.IDENTITY)[0] != 0xA0:
            raise DeviceError("an unknown chip: use an MPU-6050 or a BNO055")

    async def set_up(self, runtime: Supervisor) -> None:
        for mode in (self.CONFIGURING, self.FUSION_WITHOUT_COMPASS):
            self._registers.write(self.MODE, mode)
            await runtime.sleep(0.03)

    def read(self) -> Motion | None:
        acceleration, turning = self._read_soundly(self.ACCELERATION), self._read_soundly(self.GYRO)
        if acceleration is None or turning is None:
            return None
        if not any(acceleration):  # as for a while after it is set up
            if self._registers.read(self.MODE)[0] & 0x0F == self.CONFIGURING:
                raise DeviceError("it reset itself: check its supply")
            return None
        return Motion(
            tuple(count / 100 for count in acceleration),
            tuple(math.radians(count / 16) for count in turning),
        )

    def _read_soundly(self, first: int) -> tuple[int, ...] | None:
        """A Pi mishandles this chip's clock stretching, and sets the top bit of random bytes. So a
        bit counts only if three readings of the same sample have it."""
        readings = [self._registers.read(first, 6) for _ in range(3)]
        if len({bytes(byte & 0x7F for byte in reading) for reading in readings}) > 1:
            return None
        return struct.unpack("<3h", bytes(map(min, *readings)))


def find_chip(ports: Ports, bus: int) -> Chip:
    """Raises the most telling error if there is none."""
    places = [(kind, address) for kind in (Mpu, Bno055) for address in kind.ADDRESSES]
    failure: OSError | DeviceError | None = None
    for kind, address in places:
        try:
            return kind(Registers(ports, bus, address))
        except DeviceError as error:  # a clock chip, say, shares the MPU's address
            failure = error
        except OSError as error:
            failure = failure or error
    assert failure
    raise failure
