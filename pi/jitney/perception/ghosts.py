"""Ghosts: false returns, from sunlight or another lidar, which fall at random ranges.

A real surface gives several returns side by side, and ghosts seldom do. The more ghosts a lidar has
lately given in some direction, the more returns it takes there to be believed at once.
"""

import math
from dataclasses import replace

import numpy as np

from jitney.core.kernels import Indices, Matrix, Vector, kernel, no_alloc_helper
from jitney.core.messages import Scan

RETURNS, WIDTH, STANDS_OUT = range(3)  # the columns of `segments_of`

# Segmentation. Lengths are in metres.
LOOK_BACK = 4  # returns, so that a ghost or a leg does not split the wall behind it
MAX_GAP, MAX_GAP_SAMPLES = 0.12, 16  # across the beams, between two returns of one surface
RANGE_NOISE, RANGE_NOISE_SHARE = 0.025, 0.01  # between two returns: in metres, and of the range
MAX_SLANT, MAX_SLANT_DEPTH = 5.0, 0.06  # a surface recedes so much for each metre across; at most
EDGE_SAMPLES = 3  # beside a segment, in which a nearer return may be hiding the rest of it
# So many returns within so many samples, at a range within this share, make a sparse surface.
BACKGROUND_RETURNS, BACKGROUND_SAMPLES, BACKGROUND_SHARE = 3, 20, 0.2

# Ghost rates are shares of the samples.
SECTORS = 36  # of bearing
COUNTED_RANGE = 3.0  # metres: farther out, a thin thing is missed as often as a ghost
FILTERED_RANGE = 5.0  # metres: a farther ghost does no harm, and real returns there are sparse
RATE_MEMORY_S = 4.0  # the time constant of the counts
CHANCE_GHOSTS = 2.0  # so many in one direction may be a walker's heel, and are not counted
CLEAN_RATE = 1.5e-4  # about one a second: a lidar with fewer has every return believed
BELIEVED_RATE = 3e-5  # of the ghosts that a noisier lidar may get believed
MAX_LEAST_RETURNS = 6  # a walker's leg gives so many at 3 m
DAZZLED = 4  # returns, which are needed once a hundredth of the samples are ghosts
UNTRIED_RETURNS, TRIAL_S = 3, 0.5  # are needed of a lidar whose ghosts have been counted less long


class GhostRates:
    """A moving average of the share of ghosts in each sector of bearing, in a fixed frame.

    The caller adds to `ghosts`, and to `samples` those in which a ghost would have shown.
    """

    def __init__(self) -> None:
        self.ghosts, self.samples = np.zeros(SECTORS), np.zeros(SECTORS)
        self._counted_s = 0.0

    @property
    def are_known(self) -> bool:
        """Whether the lidar has turned often enough for its first ghosts to have been counted."""
        return self._counted_s > TRIAL_S

    def age(self, seconds: float) -> None:
        """Let the counts fade, so that the rates follow the light."""
        share = math.exp(-min(seconds / RATE_MEMORY_S, 1.0))
        self._counted_s += seconds
        self.ghosts *= share
        self.samples *= share

    def by_sector(self) -> Vector:
        """Each sector's rate: that of the sector and its neighbours, or all round if higher."""
        return _rates(self.ghosts, self.samples)


def untried_lidar() -> Indices:
    """The returns that a segment needs in each sector, until the ghosts have been counted."""
    return np.full(SECTORS, UNTRIED_RETURNS, np.int64)


def is_dazzled(least_returns: Indices, bearing: float) -> bool:
    """Whether so many ghosts come from within 20° of a bearing that thin things are found late."""
    middle = round(bearing / math.tau * SECTORS)
    return bool(least_returns.take(range(middle - 2, middle + 2), mode="wrap").max() >= DAZZLED)


def without_ghosts(scan: Scan, least_returns: Indices) -> Scan:
    """The scan with no return in place of each that is too lonely to be believed.

    `least_returns` is the size that a segment must have in each of the car's `SECTORS`.
    """
    if least_returns.max() <= 1:
        return scan
    segments = segments_of(scan.angles, scan.ranges)
    return replace(scan, ranges=believed_ranges(scan.angles, scan.ranges, segments, least_returns))


@kernel
def least_returns_for(rates: Vector, yaw: float) -> Indices:
    """How many returns a segment needs to be believed, in each sector of a car at this yaw."""
    least = np.ones(SECTORS, np.int64)
    for sector in range(SECTORS):
        rate = rates[sector_of(yaw + (sector + 0.5) * math.tau / SECTORS)]
        if rate > CLEAN_RATE:
            joining = min(0.02 + 2 * rate, 0.25)  # the chance that a ghost has another beside it
            more = math.ceil(math.log(BELIEVED_RATE / rate) / math.log(joining))
            least[sector] = min(1 + more, MAX_LEAST_RETURNS)
    return least


@kernel
def segments_of(angles: Vector, ranges: Vector) -> Matrix:
    """Group a sweep's returns into surfaces, and describe each sample's, in (N, 3) rows.

    A row has the segment's number of returns, its width in metres, and 1 if it stands out: nothing
    nearer adjoins it, and it is no scrap of a sparse surface. The row of a
    sample with no return is all 0.
    """
    returns = [i for i in range(len(ranges)) if ranges[i] > 0]
    first = np.empty(len(ranges), np.int64)  # of each return's segment
    last, rows = np.empty(len(ranges), np.int64), np.zeros((len(ranges), 3))
    for n, i in enumerate(returns):
        first[i] = i
        for back in range(1, min(LOOK_BACK, n) + 1):
            if _are_one_surface(angles, ranges, returns[n - back], i):
                first[i] = first[returns[n - back]]
                break
        last[first[i]] = i
        rows[first[i], RETURNS] += 1
    for i in returns:
        if first[i] == i:
            rows[i, WIDTH] = math.hypot(*_apart(angles, ranges, i, last[i]))
            is_cut = _is_cut(ranges, i, -1) or _is_cut(ranges, last[i], 1)
            rows[i, STANDS_OUT] = not (is_cut or _is_part_of_the_background(ranges, i, last[i]))
        for column in range(3):
            rows[i, column] = rows[first[i], column]
    return rows


@no_alloc_helper
def sector_of(bearing: float) -> int:
    """The index of the sector that holds a bearing in radians, which need not be wrapped."""
    return math.floor(bearing / math.tau * SECTORS) % SECTORS


@no_alloc_helper
def _apart(angles: Vector, ranges: Vector, i: int, j: int) -> tuple[float, float]:
    """The metres between two returns: across the beams, and along them."""
    turn = abs(angles[i] - angles[j])
    return min(turn, math.tau - turn) * min(ranges[i], ranges[j]), abs(ranges[i] - ranges[j])


@no_alloc_helper
def _are_one_surface(angles: Vector, ranges: Vector, i: int, j: int) -> bool:
    """Whether return `i` and the later `j` are near enough to be from one thing."""
    across, along = _apart(angles, ranges, i, j)
    noise = RANGE_NOISE + RANGE_NOISE_SHARE * ranges[i]
    is_beside = across < MAX_GAP and j - i <= MAX_GAP_SAMPLES
    return is_beside and along < noise + min(MAX_SLANT * across, MAX_SLANT_DEPTH)


@no_alloc_helper
def _is_cut(ranges: Vector, end: int, way: int) -> bool:
    """Whether the next return past a segment's `end`, going that `way`, is a nearer one."""
    for i in range(end + way, end + way * (EDGE_SAMPLES + 1), way):
        if 0 <= i < len(ranges) and ranges[i] > 0:
            return bool(ranges[i] < ranges[end])
    return False


@no_alloc_helper
def _is_part_of_the_background(ranges: Vector, first: int, last: int) -> bool:
    """Whether other returns lie to either side of a segment at about its range, and none beyond.

    So it is with a floor or a dark wall that sends back only some of the beams.
    """
    alike = 0
    for end, way in ((first, -1), (last, 1)):
        for i in range(end + way, end + way * (BACKGROUND_SAMPLES + 1), way):
            if 0 <= i < len(ranges) and ranges[i] > 0:
                if ranges[i] > (1 + BACKGROUND_SHARE) * ranges[end]:
                    return False
                alike += ranges[i] > (1 - BACKGROUND_SHARE) * ranges[end]
    return alike >= BACKGROUND_RETURNS


@kernel
def believed_ranges(angles: Vector, ranges: Vector, segments: Matrix, least: Indices) -> Vector:
    """The ranges, with 0 for each near return whose segment is smaller than its sector needs."""
    believed = ranges.copy()
    for i in range(len(ranges)):
        if 0 < ranges[i] < FILTERED_RANGE and segments[i, RETURNS] < least[sector_of(angles[i])]:
            believed[i] = 0.0
    return believed


@kernel
def _rates(ghosts: Vector, samples: Vector) -> Vector:
    """Each sector's share of ghosts, from the counts: see `GhostRates.by_sector`."""
    rates = np.full(SECTORS, max(ghosts.sum() - CHANCE_GHOSTS, 0.0) / max(samples.sum(), 1.0))
    for i in range(SECTORS):
        after = (i + 1) % SECTORS
        near = ghosts[i - 1] + ghosts[i] + ghosts[after] - CHANCE_GHOSTS
        rates[i] = max(rates[i], near / max(samples[i - 1] + samples[i] + samples[after], 1.0))
    return rates
