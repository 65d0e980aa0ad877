"""Notices that something covers the lidar: all round, or ahead of the car or behind it."""

import math

import numpy as np

from jitney.core.kernels import Vector, kernel
from jitney.core.messages import Scan

WEDGE = math.radians(30)  # either side of straight ahead, and of straight behind
MIN_WALL_RANGE = 0.8  # metres: a nearer person could fill the wedge, and then step away
WALLED_SHARE, EMPTY_SHARE = 0.7, 0.03  # of a wedge's samples: mostly walls; next to no returns
SUDDEN_S = 0.2  # walls that leave a wedge faster than this have been covered
MIN_RETURNS = 10  # a scan with fewer is blank, whatever is usual
BLANK_SHARE = 0.15  # of the usual number of returns; a scan with fewer is blank too


class OcclusionDetector:
    """Notices that something covers the lidar, in the wedge ahead of the car or behind it.

    Walls leave a wedge bit by bit as the car moves, so if they all go at once, it is covered.
    """

    def __init__(self) -> None:
        self.is_occluded = False
        self._walled_at = -math.inf

    def update(self, time: float, samples: int, returns: int, walls: int) -> None:
        """Set `is_occluded` if the walls in the wedge vanish at once, until returns resume.

        The counts are of one scan's samples in the wedge, those with a return, and those far enough
        to be walls.
        """
        if walls > WALLED_SHARE * samples:
            self._walled_at = time
        is_empty = returns < EMPTY_SHARE * samples
        if not is_empty:
            self.is_occluded = False
        elif time - self._walled_at < SUDDEN_S:
            self.is_occluded = True


class CoverMonitor:
    """Tests each scan for a covered lidar."""

    def __init__(self) -> None:
        self.is_blank = False
        self._usual_returns = 0.0
        self._ahead, self._behind = OcclusionDetector(), OcclusionDetector()

    def update(self, scan: Scan) -> None:
        returns = np.count_nonzero(scan.ranges > 0)
        self.is_blank = bool(returns < max(MIN_RETURNS, BLANK_SHARE * self._usual_returns))
        if not self.is_blank:
            self._usual_returns += 0.05 * (returns - self._usual_returns)
        ahead, behind = _wedge_counts(scan.angles, scan.ranges)
        self._ahead.update(scan.time, *ahead)
        self._behind.update(scan.time, *behind)

    def is_occluded_towards(self, direction: float) -> bool:
        """Whether the lidar has been covered ahead (`direction` above 0), or else behind."""
        return self._ahead.is_occluded if direction > 0 else self._behind.is_occluded


@kernel
def _wedge_counts(
    angles: Vector, ranges: Vector
) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
    """Count a scan's samples within `WEDGE` of straight ahead, and then of straight behind.

    Each gives three counts: all samples, those with a return, and those with a return beyond
    `MIN_WALL_RANGE`, which are taken for walls.
    """
    counts = np.zeros((2, 3), np.int64)
    for i in range(len(angles)):
        if not WEDGE <= abs(angles[i]) <= math.pi - WEDGE:
            side = 1 if abs(angles[i]) > WEDGE else 0
            counts[side, 0] += 1
            if ranges[i] > 0:
                counts[side, 1] += 1
            if ranges[i] > MIN_WALL_RANGE:
                counts[side, 2] += 1
    return (counts[0, 0], counts[0, 1], counts[0, 2]), (counts[1, 0], counts[1, 1], counts[1, 2])
