"""What a replay needs, as MessagePack: how the car was set up, its inputs, and its pulses."""

from typing import Any, get_args

import msgspec
import numpy as np

from jitney.geometry import Pose
from jitney.grid import Grid
from jitney.messages import Pulses
from jitney.orders import Locate, Order
from jitney.runtime.ports import SerialDevice
from jitney.runtime.supervisor import Input

VERSION = 1
SETUP_TOPIC, JOURNAL_TOPIC = "/jitney/setup", "/jitney/journal"
ORDERS: dict[str, Any] = {kind.__name__: kind for kind in get_args(Order)}


class Versioned(msgspec.Struct):
    version: int


class StoredGrid(msgspec.Struct):
    cells: bytes
    width: int
    resolution: float
    origin: Pose

    @classmethod
    def of(cls, grid: Grid | None) -> "StoredGrid | None":
        if grid is None:
            return None
        return cls(grid.cells.tobytes(), grid.cells.shape[1], grid.resolution, grid.origin)

    def grid(self) -> Grid:
        cells = np.frombuffer(self.cells, np.int8).reshape(-1, self.width).copy()
        return Grid(cells, self.resolution, self.origin)


class Setup(Versioned):
    """The first record of every file."""

    jitney: str
    part: int  # a long run is cut into files, counted from 0
    began: float  # on the car's clock
    config: dict[str, Any]
    start: Pose | None
    grid: StoredGrid | None
    keep_out: StoredGrid | None
    graph: bytes | None = None  # the one that it extends, as in its file
    has_link: bool = False


class Batch(msgspec.Struct):
    inputs: list[tuple[float, str, str, Any]]
    pulses: list[Pulses | None]


def stored(event: Input) -> tuple[float, str, str, Any]:
    value = event.value
    if isinstance(value, OSError):
        value = {"errno": value.errno, "text": value.strerror or str(value)}
    elif event.kind == "order":
        fields = vars(value) | (
            {"grid": StoredGrid.of(value.grid)} if isinstance(value, Locate) else {}
        )
        value = type(value).__name__, fields
    return event.time, event.kind, event.source, value


def restored(time: float, kind: Any, source: str, value: Any) -> Input:
    if kind == "order" and value[0] == "Locate":
        grid = value[1]["grid"] and msgspec.convert(value[1]["grid"], StoredGrid).grid()
        value = Locate(value[1]["pose"] and Pose(*value[1]["pose"]), grid)
    elif kind == "order":
        value = msgspec.convert(value[1], ORDERS[value[0]])
    elif isinstance(value, dict):
        value = OSError(value["errno"], value["text"])
    elif source == "serial_devices":
        value = [SerialDevice(*device) for device in value]
    return Input(time, kind, source, value)
