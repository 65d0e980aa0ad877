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
from collections.abc import Callable

import numpy as np

from jitney.core.geometry import Pose, transform_points
from jitney.core.kernels import Matrix, Vector
from jitney.perception.scan_lines import (
    NEAREST_FLOOR,
    SAME_DIRECTION,
    Line,
    Points,
    ScanLines,
    TiltHistory,
    Trust,
    dot,
)

NEAREST_SIDE_FLOOR = 2.0  # metres: a lidar would need 4° of roll to see it nearer alongside
NOSE_GAP = 0.35  # metres to a wall, to which the collision guard surely lets the car come
PREDICTION_ERROR = 0.1  # metres, that a line may seem off before the scan has been matched
# Metres that the car must move towards a line which stays put: a new one, and one that has moved.
TRIAL_TRAVEL, RETRIAL_TRAVEL = 0.3, 1.5
TURN_LEVER = 1.2  # metres of such travel that a radian of turning counts for
STEEPEST = math.radians(12)  # of a floor to the beam
# A line is a wall if the steepest floor would have shifted by the first, in metres, plus the second
# times what the line has.
PROOF_SHIFT, PROOF_FACTOR = 0.05, 4.0
SIGHTINGS = 8  # over which a change of tilt counts, as the attitude's estimate drifts
RETURN_SPACING = 0.3  # metres along a line, within which an earlier scan should have a return
MOSTLY = 0.75
NEW_S = 0.25  # over a scan, as one that begins in mid-line shows its old place and its new
FORGET_S = 1.0  # a line that is not trusted, once it is out of sight
OPEN_S = 20.0  # for which the planner may cross a mapped line that has moved, or is being probed
MAX_TRACKS = 32  # the oldest are forgotten


class _LineTrack:
    """One boundary line in the odometry frame, which is on trial until it proves to be a wall.

    `returns` is the whole scan that first showed it, and `own` a few of its own returns in that.
    """

    def __init__(self, line: Line, car: Pose, returns: Points, own: Points) -> None:
        self.line, self.car = line, car  # where each was when the trial began
        self.latest, self.first_seen_at = line, line.time
        self.trust = Trust.UNTRIED
        self.has_moved = False  # then it is not matched until it has stayed put for long
        self.is_mapped = False
        self.probed_at: float | None = None
        self._returns, self._own = returns, own
        self._sightings: deque[tuple[Line, complex]] = deque(maxlen=SIGHTINGS)

    @property
    def is_taken_for_floor(self) -> bool:
        return self.trust is Trust.FLOOR or (self.has_moved and self.trust is Trust.UNTRIED)

    def add(self, line: Line, car: Pose) -> None:
        """Note that it has been seen in its place again."""
        self.latest = line
        self._sightings.append((line, line.normal * cmath.rect(1.0, -car.yaw)))
        if self.trust is Trust.WALL or self.travel_to(car) > 2 * RETRIAL_TRAVEL:
            self.line, self.car, self.has_moved = line, car, False  # as the odometry drifts

    def travel_to(self, car: Pose) -> float:
        """How far the line would have moved in its trial, if it travelled with the car."""
        step = complex(car.x - self.car.x, car.y - self.car.y)
        return max(abs(dot(step, self.line.normal)), TURN_LEVER * abs(car.yaw - self.car.yaw))

    def was_there_with(self, earlier: "_LineTrack") -> bool:
        """Whether most of this line's returns were already in the scan that began an earlier track.

        Then nothing has moved, and two lines have only been fitted to one uneven wall.
        """
        apart = np.subtract.outer(self._own, earlier._returns) / self.line.normal
        is_near = (np.abs(apart.real) < self.line.tolerance / 2) & (
            np.abs(apart.imag) < RETURN_SPACING
        )
        return bool(np.count_nonzero(is_near.any(axis=1)) > MOSTLY * len(self._own))

    def has_the_range_of(self, other: "_LineTrack") -> bool:
        """Whether two lines were as far from the lidar, when their trials began."""
        return abs(other.line.distance - self.line.distance) < self.line.tolerance / 2

    def has_withstood_tilt(self, tilt_at: TiltHistory) -> bool:
        """Whether it has kept far stiller than the steepest floor would, as the chassis tilted."""
        leans = []
        for seen, normal in self._sightings:
            if (tilt := tilt_at(seen.time)) is None:
                return False
            leans.append(dot(tilt, normal))
        floor_shift = self.latest.distance * (max(leans) - min(leans)) / STEEPEST
        shifts = [seen.shift_from(self.latest) for seen, _ in self._sightings]
        return floor_shift > PROOF_SHIFT + PROOF_FACTOR * (max(shifts) - min(shifts))

    def is_being_probed(self, time: float) -> bool:
        is_recent = self.probed_at is not None and time - self.probed_at < OPEN_S
        return is_recent and self.trust is not Trust.WALL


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
        self.maps_untried_lines = True  # whether the caller draws those on its map
        self._tilt_at, self._is_on_the_map = tilt_at, is_on_the_map
        self._nearest = max(NEAREST_FLOOR, nose + NOSE_GAP)
        self._tracks: list[_LineTrack] = []
        self._retracted: list[Line] = []  # mapped, and then seen to move
        self._time, self._set_off_at = 0.0, math.inf

    def find_lines(self, points: Matrix, times: Vector, origin: tuple[float, float]) -> ScanLines:
        """Find the boundary lines among a scan's (N, 2) points, which are in the car's frame."""
        return ScanLines(points, times, origin, self._tilt_at)

    def expected_trust(self, scan: ScanLines, predicted: Pose) -> list[Trust]:
        """The trust in each line for matching the scan, going by the predicted pose."""
        trusts = []
        for line in (each.placed(predicted) for each in scan.lines):
            track = self._track_at(line, line.tolerance + PREDICTION_ERROR)
            trust, pasts = (track.trust, [track]) if track else (Trust.UNTRIED, self._before(line))
            is_suspect = line.is_downhill or any(past.has_moved for past in pasts)
            is_floor = is_suspect and trust is not Trust.WALL
            trusts.append(self._in_effect(Trust.FLOOR if is_floor else trust, line))
        return trusts

    def update(self, scan: ScanLines, pose: Pose, time: float) -> list[Trust]:
        """Follow the lines to a scan that has been matched at `pose`. Returns the trust in each."""
        self._time, lines = time, [each.placed(pose) for each in scan.lines]
        tracks = [
            self._track_at(line, line.tolerance) or _new_track(scan, number, pose)
            for number, line in enumerate(lines)
        ]
        self._note_moves(tracks)
        self._tracks += [track for track in tracks if track not in self._tracks]
        trusts = []
        for line, track in zip(lines, tracks, strict=True):
            track.add(line, pose)
            track.trust = self._earned_trust(track, pose)
            trust = self._in_effect(track.trust, line)
            track.is_mapped |= trust <= (Trust.UNTRIED if self.maps_untried_lines else Trust.STEADY)
            trusts.append(
                max(trust, Trust.UNTRIED) if trust and track.is_being_probed(time) else trust
            )
        if math.hypot(pose.x, pose.y) > TRIAL_TRAVEL:
            self._set_off_at = min(self._set_off_at, time)
        self._forget()
        return trusts

    def probe(self, towards: Pose | None = None) -> None:
        """Let the planner cross the lines that may yet be ramps, so that the car goes to look.

        Each gets one such chance. It is for when there is no other way to the goal. If a place is
        given, in the odometry frame, it must lie beyond the line.
        """
        for track in self._tracks:
            line = track.latest
            if towards and dot(complex(towards.x, towards.y) - line.first, line.normal) < 0:
                continue
            if track.trust is not Trust.WALL and track.probed_at is None:
                track.probed_at = self._time

    def open_lines(self, pose: Pose) -> Matrix:
        """The lines that a map may show as walls, and that a route may cross all the same.

        Returns (K, 4): the x and y of each end, in the frame of a car at the odometry's `pose`.
        """
        lines = list(self._retracted)
        for track in self._tracks:
            # A line that turns up later on may well be a wall that the map has long had.
            is_suspect = track.has_moved or track.first_seen_at < self._set_off_at
            is_untrusted = self._in_effect(track.trust, track.latest) >= Trust.UNTRIED
            if track.is_mapped and (
                (is_suspect and is_untrusted) or track.is_being_probed(self._time)
            ):
                lines.append(track.latest)
        ends = [line.placed(pose.inverse())[:2] for line in lines]
        return np.array(ends, np.complex128).reshape(-1, 2).view(np.float64)

    def _in_effect(self, trust: Trust, line: Line) -> Trust:
        """The trust to act on. A near line is a wall. One alongside is steady until it moves."""
        if line.distance < (self._nearest if line.is_across else NEAREST_SIDE_FLOOR):
            return Trust.WALL
        return Trust.STEADY if trust is Trust.UNTRIED and not line.is_across else trust

    def _track_at(self, line: Line, within: float) -> _LineTrack | None:
        """The most trusted track that lies within so many metres of a line, if any."""
        near = (track for track in self._tracks if line.offset_from(track.line) < within)
        return min(near, key=lambda track: track.trust, default=None)

    def _before(self, line: Line) -> list[_LineTrack]:
        """The tracks of the last moment that may be the floor, and may have moved to this line."""
        return [
            track
            for track in self._tracks
            if track.trust is not Trust.WALL
            and self._time - track.latest.time < FORGET_S
            and line.may_follow(track.latest)
        ]

    def _note_moves(self, seen: list[_LineTrack]) -> None:
        """Take for the floor each new track that has replaced a like one, which is dropped.

        If lines on opposite sides have both moved, the pose is wrong. Then a line is the floor only
        if it has kept its range while another has not.
        """
        moves = [
            (old, new)
            for new in seen
            if new.trust is Trust.UNTRIED and self._time - new.first_seen_at < NEW_S
            for old in self._before(new.line)
            if old.is_taken_for_floor or not (old in seen or new.was_there_with(old))
        ]
        replaced = {old for old, _ in moves if old not in seen}
        self._tracks = [track for track in self._tracks if track not in replaced]
        normals = [new.line.normal for _, new in moves]
        if any(dot(a, b) < -SAME_DIRECTION for a in normals for b in normals):
            riding = [(old, new) for old, new in moves if old.has_the_range_of(new)]
            moves = riding if len(riding) < len(moves) else []
        for old, new in moves:
            new.trust, new.has_moved = Trust.FLOOR, True
            if old.is_mapped and old in replaced:
                self._retracted.append(old.latest)

    def _earned_trust(self, track: _LineTrack, car: Pose) -> Trust:
        """The trust that a track deserves, now that it has been seen in its place again."""
        line = track.latest
        if track.trust is Trust.WALL or line.distance < self._nearest:
            return Trust.WALL
        along = np.linspace(line.first, line.last, 12).view(np.float64).reshape(-1, 2)
        if self._is_on_the_map(along) or track.has_withstood_tilt(self._tilt_at):
            return Trust.WALL
        if line.is_downhill and track.trust is not Trust.STEADY:
            return Trust.FLOOR
        travel = track.travel_to(car)
        if travel > (RETRIAL_TRAVEL if track.has_moved else TRIAL_TRAVEL):
            return Trust.STEADY
        return min(track.trust, Trust.UNTRIED) if travel > TRIAL_TRAVEL else track.trust

    def _forget(self) -> None:
        """Drop the untrusted tracks that are out of sight, and the oldest if there are too many."""
        kept = []
        for track in self._tracks:
            if track.trust <= Trust.STEADY or self._time - track.latest.time < FORGET_S:
                kept.append(track)
            elif track.is_taken_for_floor and track.is_mapped:
                self._retracted.append(track.latest)
        self._tracks = sorted(kept, key=lambda track: track.latest.time)[-MAX_TRACKS:]
        self._retracted = [line for line in self._retracted if self._time - line.time < OPEN_S]


def _new_track(scan: ScanLines, number: int, pose: Pose) -> _LineTrack:
    """Begin to follow the line of that number, in a scan that was taken at `pose`."""
    returns = transform_points(pose, scan.points).view(np.complex128).ravel()
    own = returns[scan.sample(scan.points, number)]
    return _LineTrack(scan.lines[number].placed(pose), pose, returns, own)
