"""Telling the floor from a wall, by whether a line in the scan stays where it is.

The floor that a tilted lidar sees travels with the car. A ramp slides nearer and farther as the
chassis rocks, and retreats as the car climbs it. A wall does neither. So each boundary line is
followed from scan to scan in the odometry frame, and is trusted as far as it has shown itself to
be a wall. The collision guard never hears of this: it stops for every return.

Points and directions of the plane are complex numbers here.
"""

import cmath
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jitney.core.geometry import Pose
from jitney.core.kernels import Indices, Matrix, Vector
from jitney.perception.boundary_lines import find_boundary_lines, label_points

NEAREST_FLOOR = 0.7  # metres: a lidar 0.15 m up would need 12° of slope and tilt to see it nearer
NEAREST_SIDE_FLOOR = 2.0  # metres: and 4° of roll, to see it alongside
ACROSS = math.cos(math.radians(55))  # a line that faces within this angle lies across the way
STEEPEST = math.radians(12)  # of a floor to the beam
DOWNHILL = math.radians(2)  # which is more than a chassis dives
# A line has moved if it is off by the first, in metres, plus the second as a share of its range.
STILL_WITHIN, STILL_SHARE = 0.04, 0.012
PREDICTION_ERROR = 0.1  # metres more, before the scan has been matched
# Metres that the car must move towards a line which stays put: a new one, and one that has moved.
TRIAL_TRAVEL, RETRIAL_TRAVEL = 0.3, 1.5
TURN_LEVER = 1.2  # metres of such travel that a radian of turning counts for
# One line has become another if they differ by less in direction, and in inverse range (1/m).
SAME_DIRECTION, SAME_INVERSE_RANGE = math.cos(math.radians(30)), 0.25
NEW_S = 0.25  # over a scan, as one that begins in mid-line shows its old place and its new
SAME_SPAN = 0.4  # and the old one spans this share of the new
FORGET_S = 1.0  # a line that is not trusted, once it is out of sight
# A line is a wall if a floor would have shifted by the first, in metres, plus the second times
# what the line has.
PROOF_SHIFT, PROOF_FACTOR = 0.05, 4.0
SIGHTINGS = 8  # over which a change of tilt counts, as the attitude's estimate drifts
OPEN_S = 20.0  # for which the planner may cross a trusted line that has moved, or is to be probed
MAX_TRACKS = 32
TiltHistory = Callable[[float], complex | None]  # the pitch and roll at a time, if they are known


class Trust(IntEnum):
    """How far a boundary line is taken for a wall. A point on no such line is a `WALL`'s."""

    WALL = 0  # it has been too near, or has stayed put through too great a tilt, to be the floor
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

    def placed(self, pose: Pose) -> "Line":
        """This line of the car's frame, in the frame of the car's `pose`."""
        turn, place = cmath.rect(1.0, pose.yaw), complex(pose.x, pose.y)
        first, last = place + turn * self.first, place + turn * self.last
        return Line(first, last, turn * self.normal, *self[3:])

    @property
    def tolerance(self) -> float:
        """Metres by which noise may seem to move it."""
        return STILL_WITHIN + STILL_SHARE * (self.distance + self.length / 2)

    @property
    def length(self) -> float:
        return abs(self.last - self.first)

    def shift_from(self, other: "Line") -> float:
        """How far this line's middle lies beyond another line."""
        return _dot((self.first + self.last) / 2 - other.first, other.normal)

    def offset_from(self, other: "Line") -> float:
        """How far the shorter of two lines lies off the longer, at its worse end."""
        if _dot(self.normal, other.normal) < SAME_DIRECTION:
            return math.inf
        short, long = (self, other) if self.length < other.length else (other, self)
        return max(abs(_dot(end - long.first, long.normal)) for end in (short.first, short.last))

    def may_follow(self, earlier: "Line") -> bool:
        """Whether the floor could have moved from an earlier line to this, between two scans."""
        if _dot(self.normal, earlier.normal) < SAME_DIRECTION:
            return False
        along = 1j * self.normal
        mine, its = (sorted(_dot(end, along) for end in line[:2]) for line in (self, earlier))
        overlap = min(mine[1], its[1]) - max(mine[0], its[0])
        is_near = abs(1 / self.distance - 1 / earlier.distance) < SAME_INVERSE_RANGE
        return is_near and overlap > SAME_SPAN * self.length


class SeenLines(NamedTuple):
    """One scan's boundary lines, as `Line`s in the car's frame and as the rows that they fit."""

    lines: list[Line]
    rows: Matrix
    origin: tuple[float, float]

    def each(self) -> Iterator["SeenLines"]:
        """Yield each of the lines by itself."""
        for k, line in enumerate(self.lines):
            yield SeenLines([line], self.rows[k : k + 1], self.origin)

    def label(self, points: Matrix, trusts: list[Trust]) -> Indices:
        """Give each of (N, 2 or more) points the least trust of the lines that it lies on."""
        labels = np.array(trusts, np.int64)
        return label_points(points, *self.origin, self.rows, labels, int(Trust.FLOOR))


@dataclass(eq=False)
class _Track:
    """A line in the odometry frame, where it was when its present trial began."""

    line: Line
    latest: Line
    car: Pose  # when the trial began
    first_seen_at: float
    seen_at: float
    trust: Trust = Trust.UNTRIED
    # The last few, each with its normal in the car's frame.
    sightings: deque[tuple[Line, complex]] = field(default_factory=lambda: deque(maxlen=SIGHTINGS))
    has_moved: bool = False  # then only proof that it is a wall lets it be matched
    is_mapped: bool = False
    probed_at: float | None = None

    def is_at(self, line: Line) -> bool:
        return line.offset_from(self.line) < line.tolerance

    def has_the_range_of(self, line: Line) -> bool:
        """Whether a line is as far from the lidar as this one was when its trial began."""
        return abs(line.distance - self.line.distance) < line.tolerance / 2

    def travel_to(self, car: Pose) -> float:
        """How far the line would have moved in its trial, if it travelled with the car."""
        step = complex(car.x - self.car.x, car.y - self.car.y)
        return max(abs(_dot(step, self.line.normal)), TURN_LEVER * abs(car.yaw - self.car.yaw))

    def has_withstood_tilt(self, tilt_at: TiltHistory) -> bool:
        """Whether it has kept far stiller than the steepest floor would, as the chassis tilted."""
        dips = [_dip(tilt_at(line.time), normal) for line, normal in self.sightings]
        if None in dips:
            return False
        line = self.latest
        floor_shift = line.distance * float(np.ptp(np.array(dips))) / STEEPEST
        if floor_shift < line.tolerance / 2:
            return False
        shifts = [seen.shift_from(line) for seen, _ in self.sightings]
        return floor_shift > PROOF_SHIFT + PROOF_FACTOR * (max(shifts) - min(shifts))

    def is_being_probed(self, time: float) -> bool:
        return self.probed_at is not None and time - self.probed_at < OPEN_S


class FloorFilter:
    """Follows the boundary lines of successive scans, and says how far to trust each as a wall.

    `nose` is the distance from the lidar to the car's nose. A wall proves itself sooner with
    `tilt_at`, and with `is_on_the_map`, which says if (N, 2) points lie on a given map's walls.
    """

    def __init__(
        self,
        nose: float = 0.0,
        tilt_at: TiltHistory = lambda _: None,
        is_on_the_map: Callable[[Matrix], bool] = lambda _: False,
    ) -> None:
        self._tilt_at, self._is_on_the_map = tilt_at, is_on_the_map
        self.maps_untried_lines = True  # whether the caller draws those on its map
        self._nearest = max(NEAREST_FLOOR, nose + 0.35)  # so that the car can get that near
        self._tracks: list[_Track] = []
        self._retracted: list[tuple[float, Line]] = []  # mapped, and then seen to move: when
        self._time = 0.0

    def find_lines(self, points: Matrix, times: Vector, origin: tuple[float, float]) -> SeenLines:
        """Find the boundary lines among a scan's (N, 2) points, which are in the car's frame."""
        rows, lines = find_boundary_lines(points, times, *origin), []
        for wx, wy, x0, y0, x1, y1, time in rows.tolist():
            distance = 1 / math.hypot(wx, wy)
            normal, ends = complex(wx, wy) * distance, (complex(x0, y0), complex(x1, y1))
            is_across, dip = abs(normal.real) > ACROSS, _dip(self._tilt_at(time), normal)
            is_downhill = is_across and dip is not None and dip > DOWNHILL
            lines.append(Line(*ends, normal, distance, time, is_across, is_downhill))
        return SeenLines(lines, rows, origin)

    def expected_trust(self, seen: SeenLines, predicted: Pose) -> list[Trust]:
        """The trust in each line before the scan is matched, going by the predicted pose."""
        trusts = []
        for line in (each.placed(predicted) for each in seen.lines):
            track = self._track_at(line, line.tolerance + PREDICTION_ERROR)
            trust = track.trust if track else Trust.UNTRIED
            has_moved = any(
                each.has_moved for each in ([track] if track else self._forerunners(line))
            )
            if trust is not Trust.WALL and (has_moved or line.is_downhill):
                trust = Trust.FLOOR
            trusts.append(self._in_effect(trust, line))
        return trusts

    def update(self, seen: SeenLines, pose: Pose, time: float) -> list[Trust]:
        """Follow the lines to a scan that has been matched at `pose`. Returns the trust in each."""
        self._time, lines = time, [each.placed(pose) for each in seen.lines]
        found = [self._track_at(line, line.tolerance) for line in lines]
        tracks = [
            track or _Track(line, line, pose, time, time)
            for line, track in zip(lines, found, strict=True)
        ]
        self._note_moves(tracks)
        self._tracks += [track for track in tracks if track not in self._tracks]
        trusts = []
        for line, track in zip(lines, tracks, strict=True):
            self._try(track, line, pose)
            trust = self._in_effect(track.trust, line)
            track.is_mapped |= trust <= (Trust.UNTRIED if self.maps_untried_lines else Trust.STEADY)
            is_probed = trust is Trust.STEADY and track.is_being_probed(time)
            trusts.append(Trust.UNTRIED if is_probed else trust)
        self._forget()
        return trusts

    def probe(self) -> None:
        """Let the planner cross the lines that may yet be ramps, so that the car goes to look.

        Each gets one such chance. It is for when there is no other way to the goal.
        """
        for track in self._tracks:
            if track.trust is Trust.STEADY and track.probed_at is None and track.latest.is_across:
                track.probed_at = self._time

    def open_lines(self, pose: Pose) -> Matrix:
        """The lines that a map may show as walls, and that a route may cross all the same.

        Returns (K, 4): the x and y of each end, in the frame of a car at the odometry's `pose`.
        """
        lines = [line for _, line in self._retracted]
        for track in self._tracks:
            is_probed = track.trust is Trust.STEADY and track.is_being_probed(self._time)
            is_untrusted = self._in_effect(track.trust, track.latest) >= Trust.UNTRIED
            if track.is_mapped and (is_probed or is_untrusted):
                lines.append(track.latest)
        ends = [line.placed(pose.inverse())[:2] for line in lines]
        return np.array(ends, np.complex128).reshape(-1, 2).view(np.float64)

    def _in_effect(self, trust: Trust, line: Line) -> Trust:
        """The trust to act on. A near line is a wall. One alongside is steady until it moves."""
        if line.distance < (self._nearest if line.is_across else NEAREST_SIDE_FLOOR):
            return Trust.WALL
        return trust if line.is_across or trust is not Trust.UNTRIED else Trust.STEADY

    def _track_at(self, line: Line, within: float) -> _Track | None:
        """The most trusted track that lies within so many metres of a line, if any."""
        near = (track for track in self._tracks if line.offset_from(track.line) < within)
        return min(near, key=lambda track: track.trust, default=None)

    def _forerunners(self, line: Line) -> list[_Track]:
        """The tracks of the last moment that may be the floor, and may have moved to this line."""
        return [
            track
            for track in self._tracks
            if track.trust is not Trust.WALL
            and self._time - track.seen_at < FORGET_S
            and line.may_follow(track.latest)
        ]

    def _note_moves(self, seen: list[_Track]) -> None:
        """Take for the floor each new track that has replaced a like one, which is dropped.

        If lines on opposite sides have both moved, the pose is wrong. Then a line is the floor only
        if it has kept its range while another has not.
        """
        moves = [
            (old, new)
            for new in seen
            if new.trust is Trust.UNTRIED and self._time - new.first_seen_at < NEW_S
            for old in self._forerunners(new.line)
            if old.trust is Trust.FLOOR or (old not in seen and not old.is_at(new.line))
        ]
        replaced = {old for old, _ in moves if old not in seen}
        self._tracks = [track for track in self._tracks if track not in replaced]
        normals = [new.line.normal for _, new in moves]
        if any(_dot(a, b) < -SAME_DIRECTION for a in normals for b in normals):
            riding = [(old, new) for old, new in moves if old.has_the_range_of(new.line)]
            moves = riding if len(riding) < len(moves) else []
        for old, new in moves:
            new.trust, new.has_moved = Trust.FLOOR, True
            if old.is_mapped and old not in seen:
                self._retracted.append((self._time, old.latest))

    def _try(self, track: _Track, line: Line, car: Pose) -> None:
        """Note that a track has stayed put, and trust it more if it has now earned that."""
        track.latest, track.seen_at = line, self._time
        if track.trust is not Trust.WALL:
            track.sightings.append((line, line.normal * cmath.rect(1.0, -car.yaw)))
            track.trust = self._earned_trust(track, car)
        if track.trust is Trust.WALL or track.travel_to(car) > 2 * RETRIAL_TRAVEL:
            track.line, track.car, track.has_moved = line, car, False  # as the odometry drifts

    def _earned_trust(self, track: _Track, car: Pose) -> Trust:
        """The trust that a track deserves, which is not yet known to be a wall."""
        line = track.latest
        if line.distance < self._nearest or track.has_withstood_tilt(self._tilt_at):
            return Trust.WALL
        if self._is_on_the_map(np.linspace(line.first, line.last, 12).view(float).reshape(-1, 2)):
            return Trust.WALL
        if line.is_downhill and track.trust is not Trust.STEADY:
            return Trust.FLOOR
        trial = RETRIAL_TRAVEL if track.trust is Trust.FLOOR else TRIAL_TRAVEL
        return Trust.STEADY if track.travel_to(car) > trial else track.trust

    def _forget(self) -> None:
        """Drop the untrusted tracks that are out of sight, the oldest if there are too many."""
        now = self._time
        for track in self._tracks:
            if track.trust is Trust.FLOOR and track.is_mapped and now - track.seen_at >= FORGET_S:
                self._retracted.append((now, track.latest))
        kept = [t for t in self._tracks if t.trust <= Trust.STEADY or now - t.seen_at < FORGET_S]
        self._tracks = sorted(kept, key=lambda track: track.seen_at)[-MAX_TRACKS:]
        self._retracted = [each for each in self._retracted if now - each[0] < OPEN_S]


def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


def _dip(tilt: complex | None, direction: complex) -> float | None:
    """How far a chassis with this pitch and roll leans towards a direction of the car's frame."""
    return None if tilt is None else -_dot(tilt, direction)
