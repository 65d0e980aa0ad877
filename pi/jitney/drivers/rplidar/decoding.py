"""The four kinds of sample stream, decoded from bytes that may be damaged or missing."""

import math
from functools import reduce
from operator import xor
from typing import NamedTuple, Protocol

import numpy as np

from jitney.kernels import Bytes, Table, helper, kernel

STANDARD, EXPRESS, ULTRA, DENSE = 0x81, 0x82, 0x84, 0x85
NODES_IN_A_ROW = 4  # random bytes pass one node's checks too often
LARGEST_NODE_STEP_DEG = 15.0


class Packing(NamedTuple):
    size: int
    samples: int


PACKINGS = {
    STANDARD: Packing(5, 1),
    EXPRESS: Packing(84, 32),
    ULTRA: Packing(132, 96),
    DENSE: Packing(84, 40),
}


class Decoder(Protocol):
    """Samples are numbered by their place in the byte stream, so damage does not shift them."""

    received: float  # the number that follows the last whole packet

    def feed(self, data: bytes) -> Table:
        """Rows of the sample's number, degrees clockwise, and millimetres (0 for no return)."""


def decoder_for(reply_type: int) -> Decoder:
    return NodeDecoder() if reply_type == STANDARD else CapsuleDecoder(reply_type)


class NodeDecoder:
    def __init__(self) -> None:
        self.received = 0.0
        self._pending = bytearray()
        self._position = 0
        self._in_step = True

    def feed(self, data: bytes) -> Table:
        self._pending += data
        pending = np.array(self._pending, np.uint8)
        rows, used, self._in_step = _nodes(pending, self._position, self._in_step)
        self.received = (self._position + len(pending)) // 5
        self._position += used
        del self._pending[:used]
        return rows


class CapsuleDecoder:
    def __init__(self, reply_type: int) -> None:
        self.received = 0.0
        self._type = reply_type
        self._size, self._samples = PACKINGS[reply_type]
        self._pending = bytearray()
        self._position = 0
        self._held: Bytes | None = None  # its angles and its last range need the next capsule
        self._span = 360.0

    def feed(self, data: bytes) -> Table:
        self._pending += data
        batches, at = [np.empty((0, 3))], 0
        while at + self._size <= len(self._pending):
            capsule = self._pending[at : at + self._size]
            if not _is_sound(capsule):
                self._held, at = None, at + 1
                continue
            at += self._size
            self.received = (self._position + at) / self._size * self._samples
            batches += self._release(np.frombuffer(capsule, np.uint8))
        self._position += at
        del self._pending[:at]
        return np.concatenate(batches)

    def _release(self, capsule: Bytes) -> list[Table]:
        held, self._held = self._held, capsule
        if held is None or capsule[3] & 0x80:
            return []
        span = (_start_deg(capsule) - _start_deg(held)) % 360
        usual, self._span = self._span, span
        if span > 1.5 * usual:  # a whole capsule is missing between the two
            return []
        first = self.received - 2 * self._samples
        return [_capsule(self._type, held, capsule, self._samples, first, _start_deg(held), span)]


def _is_sound(capsule: bytearray) -> bool:
    if capsule[0] >> 4 != 0xA or capsule[1] >> 4 != 0x5:
        return False
    return reduce(xor, capsule[2:]) == (capsule[0] & 0xF) | (capsule[1] & 0xF) << 4


def _start_deg(capsule: Bytes) -> float:
    return (int(capsule[2]) | (int(capsule[3]) & 0x7F) << 8) / 64


@kernel
def _nodes(data: Bytes, position: int, in_step: bool) -> tuple[Table, int, bool]:
    """A node counts only if sound ones follow it, and one came before: it has no checksum."""
    rows = np.empty((len(data) // 5, 3))
    count = at = 0
    while at + 5 * NODES_IN_A_ROW <= len(data):
        if not _nodes_line_up(data, at):
            at, in_step = at + 1, False
            continue
        if in_step:
            rows[count, 0] = (position + at) / 5
            rows[count, 1], rows[count, 2] = (
                (_word(data, at + 1) >> 1) / 64,
                _word(data, at + 3) / 4,
            )
            count += 1
        at, in_step = at + 5, True
    return rows[:count], at, in_step


@helper
def _nodes_line_up(data: Bytes, first: int) -> bool:
    before = (_word(data, first + 1) >> 1) / 64
    for at in range(first, first + 5 * NODES_IN_A_ROW, 5):
        degrees = (_word(data, at + 1) >> 1) / 64
        flags_agree = (data[at] & 1) != (data[at] >> 1 & 1) and (data[at + 1] & 1) == 1
        step = abs((degrees - before + 180) % 360 - 180)
        if not flags_agree or degrees > 360 or step > LARGEST_NODE_STEP_DEG:
            return False
        before = degrees
    return True


@kernel
def _capsule(
    reply_type: int, held: Bytes, after: Bytes, count: int, first: float, start: float, span: float
) -> Table:
    rows = np.empty((count, 3))
    for k in range(count):
        if reply_type == EXPRESS:
            millimetres, correction = _express_sample(held, k)
        elif reply_type == ULTRA:
            millimetres = _ultra_range(held, after, k)
            correction = _ultra_correction_deg(millimetres)
        else:
            millimetres, correction = _word(held, 4 + 2 * k), 0.0
        rows[k, 0], rows[k, 2] = first + k, millimetres
        rows[k, 1] = (start + k * span / count - correction) % 360
    return rows


@helper
def _express_sample(capsule: Bytes, k: int) -> tuple[int, float]:
    """The correction is unsigned, as Slamtec's SDK has it and its document does not."""
    cabin = 4 + 5 * (k // 2)
    word = _word(capsule, cabin + 2 * (k % 2))
    nibble = np.int64(capsule[cabin + 4]) >> (4 * (k % 2)) & 0xF
    return word >> 2, float((word & 3) << 4 | nibble) / 8


@helper
def _ultra_range(held: Bytes, after: Bytes, k: int) -> int:
    """A cabin holds one range, and two more as small steps from it and from the next cabin's."""
    at = 4 + 4 * (k // 3)
    cabin = _word(held, at) | _word(held, at + 2) << 16
    major, step = _major(cabin & 0xFFF)
    if k % 3 == 0:
        return major
    if k % 3 == 2 or major == 0:
        major, step = _major((_word(held, at + 4) if k < 93 else _word(after, 4)) & 0xFFF)
    steps = ((cabin >> (2 + 10 * (k % 3)) & 0x3FF) ^ 512) - 512
    return 0 if steps in (-512, 511) else max(major + steps * step, 0)


@helper
def _major(code: int) -> tuple[int, int]:
    for first, base, step in ((3328, 16384, 16), (1792, 4096, 8), (1280, 2048, 4), (512, 512, 2)):
        if code >= first:
            return base + step * (code - first), step
    return code, 1


@helper
def _ultra_correction_deg(millimetres: int) -> float:
    if millimetres < 50:
        return 7.5
    k = 98361 // (4 * millimetres)
    return math.degrees((9150 - 64 * k - k * k * k // 98304) / 65536)


@helper
def _word(data: Bytes, at: int) -> int:
    return int(np.int64(data[at]) | np.int64(data[at + 1]) << 8)
