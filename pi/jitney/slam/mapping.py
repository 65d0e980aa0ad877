"""A map and a trajectory from the scans of a log."""

from dataclasses import replace

import numpy as np

from jitney.geometry import Pose
from jitney.kernels import Table
from jitney.messages import LoggedScan, Scan
from jitney.slam.ekf import NOTHING, WHEELS, Sources
from jitney.slam.occupancy import OccupancyGrid
from jitney.slam.odometry import Odometry
from jitney.trail import pose_at

LONGEST_GAP_S = 1.0
WILDEST_STEP = 5.0  # metres between scans: beyond it the wheel odometry was reset


class LogMapper:
    """Takes scans in the log's order, which is the true one even where the stamps step back."""

    def __init__(self, use_wheels: bool = True) -> None:
        self.map = OccupancyGrid()
        self.trajectory: list[tuple[float, Pose]] = []
        self._use_wheels = use_wheels
        self._odometry = Odometry(0.0)
        self._last: LoggedScan | None = None
        self._time = 0.0
        self._usual_gap = 0.1

    def add(self, logged: LoggedScan) -> None:
        last, self._last = self._last or logged, logged
        gap = self._gap(logged.stamp - last.stamp)
        step = self._wheel_step(last, logged)
        scan = replace(logged.scan, times=logged.scan.times + self._time + gap)
        reckoned = _steady_trail(self._time, gap, step or Pose(), scan)
        self._time += gap
        noise = WHEELS if step else NOTHING
        fix = self._odometry.track(scan, reckoned, Sources(noise, noise))
        if fix.keyframe:
            self.map.add(fix.cloud)
        at_stamp = pose_at(self._odometry.filter.corrected(reckoned), self._time)
        self.trajectory.append((logged.stamp, at_stamp))

    def _gap(self, by_stamps: float) -> float:
        """The time since the last scan; where the stamps cannot be right, the usual time."""
        gap = min(max(by_stamps, 0.0), LONGEST_GAP_S)
        self._usual_gap += 0.05 * (max(gap, 0.005) - self._usual_gap)
        return gap if gap > self._usual_gap / 2 else self._usual_gap

    def _wheel_step(self, last: LoggedScan, logged: LoggedScan) -> Pose | None:
        if not (self._use_wheels and last.wheels and logged.wheels):
            return None
        plausible = last.wheels.distance_to(logged.wheels) < WILDEST_STEP
        return last.wheels.step_to(logged.wheels) if plausible else None


def _steady_trail(start: float, gap: float, step: Pose, scan: Scan) -> Table:
    """A trail that takes `step` within `gap`, and goes on at that rate to the end of the sweep."""
    share = (scan.time - start - gap) / gap
    onward = step.then(Pose(step.x * share, step.y * share, step.yaw * share))
    return np.array([(start, *Pose()), (start + gap, *step), (scan.time, *onward)])
