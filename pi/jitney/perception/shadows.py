"""Finding things too dark to give a return, by the narrow holes that they leave in a wall's.

Any lidar loses samples at random, but a thing's holes line up from turn to turn. Each new hole is
tried at many ranges against those of the last turns: track-before-detect, with bearings only. Its
parallax and its widening give the range, and so tell a leg from a dark stripe on the wall.
"""

import math
from typing import NamedTuple

import numpy as np

from jitney.core.geometry import Footprint, Pose, footprint_distance, wrap_angle
from jitney.core.kernels import Matrix, Vector, kernel, kernel_helper, no_alloc_helper
from jitney.perception.sweep import HEADING, RANGE, TIME, Sweep, X, Y

# A hole's columns, after the `TIME`, `X` and `Y` of its middle beam: that beam's direction, the
# number of samples lost, minus the log of the chance of such a hole, the range of the wall, and 1
# if it is one wall to both sides.
COS, SIN, LOST, RARITY, DEPTH, IS_IN_A_WALL = range(3, 9)

OPEN_LOST, OPEN_RANGE = 8, 10.0  # samples, between returns at over so many metres
MAX_LOST = 40  # samples: a wider hole is a window or open space
SAME_WALL = 0.15  # the share by which the ranges to either side may differ, or else it is an edge
# A packed sample is lost if its range is far from its neighbour's, as by a ghost or at an edge.
LOST_BY_A_GHOST, LOST_AT_AN_EDGE = 2, 2
EDGE_WIDTH = 0.025  # metres beside an edge that the lidar's beam and its camera do not both see
NEAR_EDGE = 2.0  # metres: a hole by a nearer edge is taken for a gap between two things
NEIGHBORS = 30  # samples to each side of a hole, which show how many are being lost there
COUNTS_MEMORY_S = 4.0  # the time constant of the counts of holes
MAX_RARITY = 6.5  # so that no single hole is proof
KEPT_RARITY, TRIED_RARITY = 2.5, 3.5  # a commoner hole is not remembered; is not tried
TRIED_COSINE = 0.6  # only holes within 53° of the car's axis are tried

TURNS, RECENT_TURNS = 12, 4  # of history; the latest of them, which are always kept
BASELINE = 0.025  # metres driven for each older turn that is kept, so that a creep gives a range
THINNEST = 0.017  # metres: a thinner thing is taken to be farther away than it is
THICKEST = 0.06  # metres: a thicker thing gives returns, or else is a gap in the wall
NEAREST, FARTHEST, RANGE_RATIO = 0.12, 12.0, 1.07  # the ranges that are tried, in metres
# Deviations of a hole's bearing: in beams; by the odometry, in radians for each metre driven; and
# the share of the parallax that is unsure between two of the ranges tried.
BEARING_SIGMA, DRIFT_SIGMA, PARALLAX_SIGMA = 0.9, 0.0025, 0.03
LOST_SIGMA, EXTRA_LOST = 0.85, 0.35  # samples: a hole's width, and what packing adds to it
MAX_SQUARED_ERROR = 9.0  # in deviations: a hole that is farther off is of something else

# Log likelihood ratios.
MISS = -1.5  # of a turn with no hole
SUSPECTED, PLACED = 11.5, 21.0  # against chance, to slow for a thing and to remember it
PLACED_NEAR, NEAR = 30.0, 1.0  # within so many metres its holes are wide, and each counts for more
PLAUSIBLE = 2.0  # a range that falls short of the best by less may be the true one
# Against the wall's range and beyond: to stop for a thing, and to remember it.
LIKELY_OFF_THE_WALL, OFF_THE_WALL = 3.0, 6.0

MAX_SPREAD = 0.4  # of the plausible ranges, to remember it: in metres, or as a share if more
PARALLAX, PARALLAX_TURNS = 0.1, 3  # to remember it, so many views are this share of its range away
AT_HAND = 0.45  # metres: a thing that may be so near is remembered, whatever that spread
WALL_MARGIN = 0.85  # the share of the wall's range beyond which a thing counts as part of it
CREEP_GAP = 0.35  # metres from the footprint: what may be on the wall is no nearer, and bars no way
STOP_GAP = 0.025  # and what is off the wall no nearer than this, so that the car can back away
USUAL_WIDTH = 0.022  # metres: near by, it stops as for a leg this wide, since two in line mislead
SUSPECT_S = 0.4  # for which a thing is slowed for: long enough to bridge one turn with no hole


class _Ranging(NamedTuple):
    """What the last turns say of the thing behind one hole. Ranges are in metres."""

    score: float  # the log likelihood ratio against chance, at the best range
    best: float
    nearest: float  # that is plausible
    is_off_the_wall: bool  # likely so
    is_placed: bool  # surely so, and at a known range


class ShadowDetector:
    """Finds thin, dark things in the odometry frame, from the samples that they cost the lidar."""

    def __init__(self, footprint: Footprint) -> None:
        self._footprint = footprint
        self._holes = np.empty((0, 9))
        self._counts = np.zeros(MAX_LOST + 1)  # of the returns, and then the holes of each width
        self._suspects = np.empty((0, 3))  # time, x, y
        self._thinned_at, self._kept_at = -math.inf, Pose()

    @property
    def suspects(self) -> Matrix:
        """(N, 2) points: the nearest place where each thing that casts a shadow may stand."""
        return self._suspects[:, 1:]

    def update(self, sweep: Sweep, believed: Vector, car: Pose) -> Matrix:
        """Take in a sweep's new holes, and return the (N, 2) things whose place they settle.

        `believed` has each beam's range, or 0 if it has no return or that may be a ghost.
        """
        now = sweep.beams[-1, TIME]
        turns = (sweep.last - sweep.first) * sweep.step / math.tau
        self._counts *= math.exp(-turns * sweep.turn_s / COUNTS_MEMORY_S)
        if now - self._thinned_at > 0.9 * sweep.turn_s:
            self._thin_out_history(now, sweep.turn_s, car)
        new = _holes_in(sweep, believed, self._counts)
        old = self._holes[self._holes[:, TIME].searchsorted(now - (TURNS + 1) * sweep.turn_s) :]
        suspects, placed = _things_behind(new, old, sweep, self._footprint, car)
        self._holes = np.concatenate((old, new))
        recent = self._suspects[self._suspects[:, TIME].searchsorted(now - SUSPECT_S) :]
        self._suspects = np.concatenate((recent, suspects))
        return placed

    def _thin_out_history(self, now: float, turn_s: float, car: Pose) -> None:
        """If the car has hardly moved, drop one turn's holes, and move the older ones up a turn."""
        self._thinned_at, times = now, self._holes[:, TIME]
        is_full = len(times) > 0 and now - times[0] > (TURNS - 1) * turn_s
        if not is_full or car.distance_to(self._kept_at) > BASELINE:
            self._kept_at = car
            return
        end = now - RECENT_TURNS * turn_s
        first, last = times.searchsorted((end - turn_s, end))
        self._holes[:first, TIME] += turn_s
        self._holes = np.concatenate((self._holes[:first], self._holes[last:]))


@kernel
def _holes_in(sweep: Sweep, believed: Vector, counts: Vector) -> Matrix:
    """The runs of lost samples that end among the new beams, and that may be shadows: (N, 9).

    A run goes on through returns that are not `believed`. It adds the new returns and holes to
    `counts`.
    """
    beams, holes, count = sweep.beams, np.empty(((sweep.last - sweep.first) // 2 + 1, 9)), 0
    before, strays = -1, 0
    for right in range(sweep.last):
        if believed[right] == 0:
            strays += beams[right, RANGE] > 0
            continue
        left, lost, explained = before, right - before - 1 - strays, LOST_BY_A_GHOST * strays
        before, strays = right, 0
        counts[0] += right >= sweep.first
        if right < sweep.first or left < 0 or not explained < lost <= MAX_LOST:
            continue
        # A corridor whose end is out of range leaves a wide hole between the farthest returns.
        is_open = lost > OPEN_LOST and min(believed[left], believed[right]) > OPEN_RANGE
        if not is_open and not _is_an_edge(believed[left], believed[right], lost, sweep.step):
            counts[lost] += 1
            hole, middle = holes[count], (left + right) // 2
            across = wrap_angle(beams[right, HEADING] - beams[left, HEADING])
            heading = beams[left, HEADING] + across / 2
            hole[TIME], hole[X], hole[Y] = beams[middle, TIME], beams[middle, X], beams[middle, Y]
            hole[COS], hole[SIN] = math.cos(heading), math.sin(heading)
            hole[LOST], hole[DEPTH] = lost, min(believed[left], believed[right])
            hole[IS_IN_A_WALL] = _is_one_wall(believed[left], believed[right])
            nearby = _share_lost_beside(beams, believed, left, right)
            chance = max(counts[lost] / max(counts[0], 1.0), max(1 - nearby, 0.3) * nearby**lost)
            hole[RARITY] = min(-math.log(chance), MAX_RARITY)
            count += hole[RARITY] > KEPT_RARITY
    return holes[:count]


@no_alloc_helper
def _is_one_wall(one: float, other: float) -> bool:
    return abs(one - other) < SAME_WALL * min(one, other)


@no_alloc_helper
def _is_an_edge(one: float, other: float, lost: int, step: float) -> bool:
    """Whether a hole between returns at these ranges may be only the edge of the nearer thing."""
    if _is_one_wall(one, other):
        return False
    depth = min(one, other)
    return depth < NEAR_EDGE or lost <= LOST_AT_AN_EDGE + EDGE_WIDTH / (depth * step)


@no_alloc_helper
def _share_lost_beside(beams: Matrix, believed: Vector, left: int, right: int) -> float:
    """The share of the samples to either side of a hole that are lost, but not through a ghost."""
    lost = samples = 0
    for i in range(max(left - NEIGHBORS, 1), min(right + NEIGHBORS + 1, len(beams) - 1)):
        is_by_a_ghost = False
        for j in range(i - 1, i + 2):
            is_by_a_ghost |= believed[j] != beams[j, RANGE]
        if not left <= i <= right and not is_by_a_ghost:
            lost, samples = lost + (believed[i] == 0), samples + 1
    return lost / (samples + 1)


@kernel
def _things_behind(
    new: Matrix, old: Matrix, sweep: Sweep, footprint: Footprint, car: Pose
) -> tuple[Matrix, Matrix]:
    """The things that the `new` holes show, given the `old`: the suspected, and the placed.

    The first are rows of time, x and y, at the nearest plausible range. The others are x and y.
    """
    suspects, placed, found, settled = np.empty((len(new), 3)), np.empty((len(new), 2)), 0, 0
    for hole in new:
        along_axis = hole[COS] * math.cos(car.yaw) + hole[SIN] * math.sin(car.yaw)
        if hole[RARITY] < TRIED_RARITY or abs(along_axis) < TRIED_COSINE:
            continue
        ranging = _ranging(hole, old, sweep)
        if ranging.score < SUSPECTED or ranging.nearest > WALL_MARGIN * hole[DEPTH]:
            continue
        nearest = ranging.nearest
        is_thin = hole[LOST] * sweep.step * nearest < THICKEST
        if ranging.is_placed and is_thin and hole[IS_IN_A_WALL]:
            placed[settled, 0], placed[settled, 1] = _point_on(hole, (nearest + ranging.best) / 2)
            settled += 1
        gap = STOP_GAP if ranging.is_off_the_wall else CREEP_GAP
        if ranging.is_off_the_wall and is_thin and nearest < NEAR:
            nearest = min(nearest, USUAL_WIDTH / (hole[LOST] * sweep.step))
        nearest = _clear_of_the_car(hole, nearest, gap, footprint, car)
        suspects[found, TIME] = hole[TIME]
        suspects[found, X], suspects[found, Y] = _point_on(hole, nearest)
        found += 1
    return suspects[:found], placed[:settled]


@kernel_helper
def _ranging(hole: Vector, old: Matrix, sweep: Sweep) -> _Ranging:
    """Score each range at which a thing could cast this hole, and sum up the plausible ones."""
    least = min(max(THINNEST / ((hole[LOST] + 1) * sweep.step), NEAREST), FARTHEST)
    ranges = np.empty(1 + int(math.log(FARTHEST / least) / math.log(RANGE_RATIO)))
    for n in range(len(ranges)):
        ranges[n] = ranges[n - 1] * RANGE_RATIO if n else least
    matches, scores, best = _matches(hole, old, ranges, sweep), np.empty(len(ranges)), 0
    for n in range(len(ranges)):
        scores[n] = _score(hole, ranges[n], matches[n], sweep.step)
        best = n if scores[n] > scores[best] else best
    nearest, farthest, on_wall = ranges[best], ranges[best], -math.inf
    for n in range(len(ranges)):
        if scores[n] > scores[best] - PLAUSIBLE:
            nearest, farthest = min(nearest, ranges[n]), max(farthest, ranges[n])
        if ranges[n] > WALL_MARGIN * hole[DEPTH]:
            on_wall = max(on_wall, scores[n])
    apart = 0
    for turn in range(TURNS):
        apart += matches[best, 4 * turn + 3] > PARALLAX * max(ranges[best], AT_HAND)
    needed = max(PLACED_NEAR if nearest < NEAR else PLACED, on_wall + OFF_THE_WALL)
    is_sure = apart >= PARALLAX_TURNS and scores[best] > needed
    is_off_the_wall = apart > 0 and scores[best] > on_wall + LIKELY_OFF_THE_WALL
    is_narrow = farthest - nearest < MAX_SPREAD * max(nearest, 1.0) or nearest < AT_HAND
    return _Ranging(scores[best], ranges[best], nearest, is_off_the_wall, is_sure and is_narrow)


@kernel_helper
def _matches(hole: Vector, old: Matrix, ranges: Vector, sweep: Sweep) -> Matrix:
    """For each range along a hole and each past turn, the old hole that best points at that place.

    A row holds four numbers for each turn, the latest first: the log likelihood ratio of that
    hole's bearing, its width in samples (0 if there is none), the place's range from it, and how
    far the lidar has moved since.
    """
    matches = np.zeros((len(ranges), 4 * TURNS))
    for other in old:
        turn = round((hole[TIME] - other[TIME]) / sweep.turn_s) - 1
        cos = hole[COS] * other[COS] + hole[SIN] * other[SIN]
        if not 0 <= turn < TURNS or cos < 0.7:
            continue
        sin = hole[SIN] * other[COS] - hole[COS] * other[SIN]
        dx, dy = hole[X] - other[X], hole[Y] - other[Y]
        ahead, left = dx * other[COS] + dy * other[SIN], dy * other[COS] - dx * other[SIN]
        angular = (BEARING_SIGMA * sweep.step) ** 2 + DRIFT_SIGMA**2 * (dx * dx + dy * dy)
        for n in range(len(ranges)):
            distance, off = ahead + ranges[n] * cos, left + ranges[n] * sin
            variance = angular * distance**2 + (PARALLAX_SIGMA * left) ** 2
            if distance > NEAREST and off**2 < MAX_SQUARED_ERROR * variance:
                in_beams = math.tau * variance / (distance * sweep.step) ** 2
                fit = other[RARITY] - off**2 / variance / 2 - math.log(in_beams) / 2
                row, at = matches[n], 4 * turn
                if row[at + 1] == 0 or fit > row[at]:
                    row[at], row[at + 1], row[at + 2] = fit, other[LOST], distance
                    row[at + 3] = math.hypot(dx, dy)
    return matches


@no_alloc_helper
def _score(hole: Vector, distance: float, matches: Vector, step: float) -> float:
    """The log likelihood ratio of a thing at this range, against chance, from a row of `_matches`.

    The thing's width is fitted by least squares. It goes back only as many turns as pays, since the
    thing may have been hidden before, or too far off to cast a shadow.
    """
    total, best = 0.0, -math.inf
    weights = products = squares = 0.0
    for turn in range(-1, TURNS):
        fit, lost, seen_from = hole[RARITY], hole[LOST], distance
        if turn >= 0:
            fit, lost, seen_from = matches[4 * turn], matches[4 * turn + 1], matches[4 * turn + 2]
        if lost == 0:
            total += MISS
            continue
        total += fit - math.log(math.sqrt(math.tau) * LOST_SIGMA)
        per_metre, covered = 1 / (seen_from * step), lost - EXTRA_LOST
        weights, products = weights + per_metre**2, products + per_metre * covered
        squares += covered**2
        width = max(products / weights, THINNEST)
        misfit = squares - 2 * width * products + width**2 * weights
        best = max(best, total - misfit / (2 * LOST_SIGMA**2))
    return best


@no_alloc_helper
def _clear_of_the_car(
    hole: Vector, distance: float, gap: float, footprint: Footprint, car: Pose
) -> float:
    """The least range along a hole, from `distance` up, that is `gap` from the footprint."""
    cos, sin = math.cos(car.yaw), math.sin(car.yaw)
    while True:
        x, y = _point_on(hole, distance)
        dx, dy = x - car.x, y - car.y
        short = gap - footprint_distance(footprint, cos * dx + sin * dy, cos * dy - sin * dx)
        if not short > 0.005:
            return distance
        distance += short


@no_alloc_helper
def _point_on(hole: Vector, distance: float) -> tuple[float, float]:
    return hole[X] + distance * hole[COS], hole[Y] + distance * hole[SIN]
