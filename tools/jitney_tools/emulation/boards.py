"""The emulated boards, by name."""

from collections.abc import Callable

from jitney_tools.emulation.board import EmulatedBoard
from jitney_tools.emulation.micropython import MicroPython
from jitney_tools.emulation.uno import Uno
from jitney_tools.firmware.build import build_uno

BOARDS: dict[str, Callable[[], EmulatedBoard]] = {
    "uno": lambda: Uno(build_uno().hex_file),
    "micropython": MicroPython,
}
