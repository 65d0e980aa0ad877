"""A scan's newest beams, placed in the odometry frame, with or without a return."""

import math
from typing import NamedTuple

import numpy as np

from jitney.core.kernels import Matrix
from jitney.core.messages import Scan

TIME, X, Y, HEADING, RANGE = range(5)  # a beam's columns; the range is 0 with no return
CONTEXT_SHARE = 1 / 16  # of a turn, to either side of the new beams


class Sweep(NamedTuple):
    """Consecutive beams, of which `first` up to `last` are new. The rest are their context.

    Scans overlap, and so the sweeps of successive scans have each beam as a new one only once.
    """

    beams: Matrix  # (N, 5)
    first: int
    last: int
    step: float  # radians from one beam to the next
    turn_s: float  # the time that a whole turn takes


def sweep_after(time: float, scan: Scan, history: Matrix) -> Sweep:
    """The beams of a scan that are later than `time`, up to the last that has its full context.

    `history` has the car's poses as rows of t, x, y, yaw. The beams are the scan's last samples.
    """
    count = len(scan.times)
    context = int(CONTEXT_SHARE * count)
    first = min(int(scan.times.searchsorted(time, "right")), count - context)
    start = max(first - context, 0)
    beams = np.empty((count - start, 5))
    beams[:, TIME], beams[:, RANGE] = scan.times[start:], scan.ranges[start:]
    x, y, yaw = (np.interp(scan.times[start:], history[:, 0], history[:, n]) for n in (1, 2, 3))
    lidar = complex(*scan.origin) * np.exp(1j * yaw)
    beams[:, X], beams[:, Y] = x + lidar.real, y + lidar.imag
    beams[:, HEADING] = yaw + scan.angles[start:]
    turn_s = max(scan.time - float(scan.times[0]), 1e-3)
    return Sweep(beams, first - start, count - context - start, math.tau / count, turn_s)
