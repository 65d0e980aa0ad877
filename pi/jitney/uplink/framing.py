"""Messages into a stream's bytes or into datagrams, and back."""

from collections.abc import Iterator

from jitney.uplink.wire import LARGEST_MESSAGE, MalformedError

PART_BYTES, MOST_PARTS = 1100, 32
MOST_UNFINISHED, MOST_STREAMS = 8, 8


def framed(data: bytes) -> bytes:
    return len(data).to_bytes(4) + data


def in_parts(data: bytes, number: int) -> list[bytes]:
    """Each begins with the message's number, its own, and their count."""
    starts = range(0, len(data), PART_BYTES)
    if len(starts) > MOST_PARTS:
        return []
    return [
        bytes([number % 256, index, len(starts)]) + data[start : start + PART_BYTES]
        for index, start in enumerate(starts)
    ]


class Unframer:
    def __init__(self) -> None:
        self.largest = LARGEST_MESSAGE
        self._streams: dict[int, bytearray] = {}
        self._parts: dict[tuple[int, int], tuple[float, dict[int, bytes]]] = {}

    def from_stream(self, stream: int, data: bytes) -> Iterator[bytes]:
        waiting = self._streams.setdefault(stream, bytearray())
        if len(self._streams) > MOST_STREAMS:
            raise MalformedError("too many streams")
        waiting += data
        while len(waiting) >= 4:
            if (size := int.from_bytes(waiting[:4])) > self.largest:
                raise MalformedError(f"an oversized message ({size:,} bytes)")
            if len(waiting) < 4 + size:
                return
            message = bytes(waiting[4 : 4 + size])
            del waiting[: 4 + size]
            yield message

    def from_datagram(self, now: float, data: bytes) -> Iterator[bytes]:
        if len(data) < 4 or not data[1] < data[2] <= MOST_PARTS:
            raise MalformedError("a malformed datagram")
        number, index, count = data[:3]
        began, parts = self._parts.pop((number, count), (now, {}))
        if now - began > 0.5:  # the numbers have come round
            began, parts = now, {}
        parts[index] = data[3:]
        if len(parts) == count:
            yield b"".join(parts[each] for each in range(count))
            return
        self._parts[number, count] = began, parts
        if len(self._parts) > MOST_UNFINISHED:
            del self._parts[next(iter(self._parts))]
