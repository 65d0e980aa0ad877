"""What a running car says to the system: that it is alive, and that the Pi should power off."""

import os
import socket
from contextlib import suppress

from jitney_tools.firmware.build import run_tool
from jitney_tools.setup.service import POWER_OFF


def notify(message: str) -> None:
    """Nothing, unless systemd started this process."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


def power_off() -> None:
    run_tool("sudo systemd", *(("sudo", "-n") if os.geteuid() else ()), *POWER_OFF, timeout_s=30)
