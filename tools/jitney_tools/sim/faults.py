"""The faults that a scenario can inject. Each is called as it begins, and again as it ends."""

from typing import Literal

from jitney_tools.sim.rig import Rig, RigPorts, Socket

FaultKind = Literal[
    "lidar_silent",
    "lidar_blank",
    "lidar_unplugged",
    "imu_errors",
    "imu_reset",
    "board_reset",
    "board_unplugged",
    "rc_takeover",
]


def inject(kind: FaultKind, rig: Rig, ports: RigPorts, now: float, begins: bool) -> None:
    if kind == "lidar_silent":
        rig.lidar.silent = begins
    elif kind == "lidar_blank":
        rig.lidar.blank = begins
    elif kind == "lidar_unplugged":
        _replug(ports.lidar, plugged=not begins)
    elif kind == "board_unplugged":
        _replug(ports.board, plugged=not begins)
    elif kind == "imu_errors" and rig.imu:
        rig.imu.failing = begins
    elif kind == "imu_reset" and rig.imu and begins:
        rig.imu.power_on()
    elif kind == "board_reset" and begins:
        rig.board.reset(now)
    elif kind == "rc_takeover":
        rig.board.inputs.rc_us = 1500 + 200 * begins, 1500, 1500


def _replug(socket: Socket, plugged: bool) -> None:
    socket.plugged, socket.opened_at_baud = plugged, None
    if plugged:  # Linux gives it the next number
        stem = socket.name.rstrip("0123456789")
        socket.name = f"{stem}{int(socket.name.removeprefix(stem)) + 1}"
