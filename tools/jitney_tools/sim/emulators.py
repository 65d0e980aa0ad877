"""The table of emulators: a factory for each lidar, IMU and drive in `jitney.parts`.

A new one is a file that implements its kind's interface, and a line here: see docs/extending.md.
"""

from collections.abc import Callable

from jitney_tools.sim.board import CoreBoard, FirmwareBoard
from jitney_tools.sim.imu import BNO055, ImuEmulator, MpuOrBnoEmulator
from jitney_tools.sim.interface import DriveEmulator, EmulatorContext, LidarEmulator
from jitney_tools.sim.lidar import RplidarEmulator


def _rplidar(context: EmulatorContext) -> LidarEmulator:
    """Build the emulator of the RPLIDAR that `context.parts.lidar` describes."""
    config, parts, world, body, random = context
    return RplidarEmulator(parts.lidar, config, world, body, random, parts.flaws)


def _mpu_or_bno(context: EmulatorContext, identity: int | None = None) -> ImuEmulator:
    """Build the emulator of the IMU in `context.parts.imu`. Any `identity` sets its chip ID."""
    model = context.parts.imu
    assert model  # or the rig would have no IMU
    model = model._replace(identity=identity or model.identity)
    return MpuOrBnoEmulator(model, context.config.imu, context.body, context.random)


def _pwm_board(context: EmulatorContext) -> DriveEmulator:
    """Build the motor board: the emulated one in `context.parts`, or else the firmware's logic."""
    return FirmwareBoard(context.parts.board) if context.parts.board else CoreBoard()


LIDAR_EMULATORS: dict[str, Callable[[EmulatorContext], LidarEmulator]] = {
    "rplidar": _rplidar,
}
IMU_EMULATORS: dict[str, Callable[[EmulatorContext], ImuEmulator]] = {
    "auto": _mpu_or_bno,
    "mpu6050": _mpu_or_bno,
    "bno055": lambda context: _mpu_or_bno(context, BNO055),
}
DRIVE_EMULATORS: dict[str, Callable[[EmulatorContext], DriveEmulator]] = {
    "pwm": _pwm_board,
}
