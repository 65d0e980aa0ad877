"""A scan's boundary lines as geometry, and the sorting of its returns by the trust in each line.

Points and directions of the plane are complex numbers here.
"""

import cmath
import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jitney.core.geometry import Pose
from jitney.core.kernels import Indices, Matrix, Vector
from jitney.perception.boundary_lines import find_boundary_lines, label_points

Points = NDArray[np.complex128]
TiltHistory = Callable[[float], complex | None]  # the pitch and roll at a time, if they are known

NEAREST_FLOOR = 0.7  # metres: a lidar 0.15 m up would need 12° of slope and tilt to see it nearer
ACROSS = math.cos(math.radians(55))  # a line that faces within this angle lies across the way
DOWNHILL = math.radians(2)  # which is more than a chassis dives
TIPPING = math.radians(1.5)  # of tilt within one sweep, at which the floor is no longer a line
# Noise may seem to move a line by the first, in metres, plus the second as a share of its range.
STILL_WITHIN, STILL_SHARE = 0.04, 0.012
# One line may have become another if they differ by less in direction, and in inverse range (1/m).
SAME_DIRECTION, SAME_INVERSE_RANGE = math.cos(math.radians(30)), 0.25
SAME_SPAN = 0.4  # and if the old one spans this share of the new
# Surfels that are matched of each line that may be the floor: enough to go by where there is
# nothing else, and too few to outvote what else there is.
SAMPLES = 10


class Trust(IntEnum):
    """How far a boundary line is taken for a wall. A point on no such line is a `WALL`'s."""

    WALL = 0  # it is on the map, has been too near for the floor, or has stayed put through a tilt
    STEADY = 1  # it has stayed put as the car moved, as a ramp may too. It is mapped and avoided
    UNTRIED = 2  # the planner may cross it, and so find out
    FLOOR = 3  # it has moved


class Line(NamedTuple):
    """A boundary line as one scan shows it. `normal` points away from the lidar."""

    first: complex
    last: complex
    normal: complex
    distance: float  # from the lidar, along the normal
    time: float
    is_across: bool  # the car's way, and not alongside it
    is_downhill: bool  # the car's way slopes down to it, so the floor is to be expected there

    @property
    def length(self) -> float:
        return abs(self.last - self.first)

    @property
    def tolerance(self) -> float:
        """Metres by which noise may seem to move it."""
        return STILL_WITHIN + STILL_SHARE * (self.distance + self.length / 2)

    def placed(self, pose: Pose) -> "Line":
        """This line of the car's frame, in the frame of the car's `pose`."""
        turn, place = cmath.rect(1.0, pose.yaw), complex(pose.x, pose.y)
        first, last = place + turn * self.first, place + turn * self.last
        return Line(first, last, turn * self.normal, *self[3:])

    def shift_from(self, other: "Line") -> float:
        """How far this line's middle lies beyond another line."""
        return dot((self.first + self.last) / 2 - other.first, other.normal)

    def offset_from(self, other: "Line") -> float:
        """How far the shorter of two lines lies off the longer, at its worse end."""
        if dot(self.normal, other.normal) < SAME_DIRECTION:
            return math.inf
        short, long = (self, other) if self.length < other.length else (other, self)
        return max(abs(dot(end - long.first, long.normal)) for end in (short.first, short.last))

    def may_follow(self, earlier: "Line") -> bool:
        """Whether the floor could have moved from an earlier line to this, between two scans."""
        if dot(self.normal, earlier.normal) < SAME_DIRECTION:
            return False
        along = 1j * self.normal
        mine, its = (sorted(dot(end, along) for end in line[:2]) for line in (self, earlier))
        overlap = min(mine[1], its[1]) - max(mine[0], its[0])
        is_near = abs(1 / self.distance - 1 / earlier.distance) < SAME_INVERSE_RANGE
        return is_near and overlap > SAME_SPAN * self.length


class ScanLines:
    """The boundary lines among a scan's (N, 2) `points`, which are in the car's frame.

    `times` is (N,), and `origin` is the lidar's position.
    """

    def __init__(
        self, points: Matrix, times: Vector, origin: tuple[float, float], tilt_at: TiltHistory
    ) -> None:
        self.points, self._origin = points, origin
        self._rows = find_boundary_lines(points, times, *origin)
        self.lines = [_line_of(row, tilt_at) for row in self._rows.tolist()]
        self.samples_per_line = SAMPLES
        self._tipping = _tipping(times, tilt_at)

    def label(self, points: Matrix, trusts: list[Trust], bent: Trust = Trust.UNTRIED) -> Indices:
        """Give each of (N, 2 or more) points the least trust of the lines that it lies on.

        A line that is trusted no more than `bent` may be bent, as a floor's is. While the chassis
        tips, as on to a ramp, all that lies well off that way may be the floor.
        """
        labels = np.array(trusts, np.int64)
        labels = label_points(points, *self._origin, self._rows, labels, int(bent))
        if self._tipping:
            beams = points[:, 0] + 1j * points[:, 1] - complex(*self._origin)
            along = np.abs((beams / self._tipping).real)
            labels[along > np.maximum(NEAREST_FLOOR, ACROSS * np.abs(beams))] = Trust.FLOOR
        return labels

    def sample(self, points: Matrix, number: int) -> Indices:
        """The indices of a few of (N, 2 or more) points, spread along the line of that number."""
        row, label = self._rows[number : number + 1], np.ones(1, np.int64)
        on_line = np.flatnonzero(label_points(points, *self._origin, row, label, 2))
        stride = len(on_line) // self.samples_per_line + 1
        return on_line[stride // 2 :: stride]

    def surfels_to_match(self, surfels: Matrix, trusts: list[Trust]) -> Matrix:
        """The scan's surfels without the floor's, and with few of those that may be the floor's."""
        labels = self.label(surfels, trusts, Trust.FLOOR)
        is_kept = labels == Trust.WALL
        for number, trust in enumerate(trusts):
            if trust in (Trust.STEADY, Trust.UNTRIED):
                is_kept[self.sample(surfels, number)] = True
        return np.asarray(surfels[is_kept & (labels != Trust.FLOOR)])


def dot(a: complex, b: complex) -> float:
    """The dot product of two vectors of the plane."""
    return a.real * b.real + a.imag * b.imag


def _line_of(row: list[float], tilt_at: TiltHistory) -> Line:
    """Make a `Line` of a row that `find_boundary_lines` gives."""
    wx, wy, first_x, first_y, last_x, last_y, time = row
    distance, tilt = 1 / math.hypot(wx, wy), tilt_at(time)
    normal, first, last = complex(wx, wy) * distance, first_x + 1j * first_y, last_x + 1j * last_y
    is_across = abs(normal.real) > ACROSS
    is_downhill = is_across and tilt is not None and dot(tilt, normal) < -DOWNHILL
    return Line(first, last, normal, distance, time, is_across, is_downhill)


def _tipping(times: Vector, tilt_at: TiltHistory) -> complex:
    """The unit direction in which the chassis has tipped during a sweep, or 0 if it has not."""
    if not len(times):
        return 0j
    before, after = tilt_at(float(times[0])), tilt_at(float(times[-1]))
    change = 0j if before is None or after is None else after - before
    return change / abs(change) if abs(change) > TIPPING else 0j
