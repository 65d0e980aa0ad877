"""Scan-matching odometry: predict, deskew, match, correct, and remember what was seen."""

import math
from dataclasses import dataclass

from jitney.geometry import Pose, placed
from jitney.kernels import Table
from jitney.messages import Cloud, Scan
from jitney.slam.ekf import MotionFilter, Sources
from jitney.slam.matching import match_widely
from jitney.slam.surfels import add_surfels, empty_map, scan_surfels
from jitney.trail import deskewed

KEYFRAME_DISTANCE = 0.2
KEYFRAME_TURN = 0.15
FIRST_KEYFRAMES = 4  # one scan alone is a noisy map
# Walls are forgotten after this much travel. Meeting them again after a long loop, drifted, would
# make the pose jump.
MEMORY_DISTANCE = 30.0


@dataclass(frozen=True, eq=False)
class Fix:
    """What one scan showed, at the middle of its sweep and in the odometry frame."""

    cloud: Cloud
    surfels: Table
    fit: float
    keyframe: bool  # whether it shows enough that is new to belong in a map


class Odometry:
    def __init__(self, time: float) -> None:
        self.filter = MotionFilter(time)
        self._walls = empty_map()
        self._keyframe = Pose()
        self._keyframes = 0
        self._travelled = 0.0

    def track(self, scan: Scan, reckoned: Table, sources: Sources) -> Fix:
        """`reckoned` is the trail of dead reckoning, from the last scan to the end of this one."""
        # At the middle of the sweep, an error in the speed skews both halves equally.
        middle = (float(scan.times[0]) + scan.time) / 2
        self.filter.predict(reckoned, middle, sources)
        guess = self.filter.pose
        points = placed(guess.inverse(), deskewed(scan, self.filter.corrected(reckoned)))
        surfels = scan_surfels(points, *scan.origin)
        found = match_widely(
            self._walls, self._travelled, surfels, guess, self.filter.pose_covariance
        )
        if found.far:
            self.filter.jump(found.pose)
        self.filter.update(found.pose, found.information)
        keyframe = self._is_keyframe(found.pose, found.fit) and len(surfels) > 0
        if keyframe:
            self._remember(surfels, found.pose)
        return Fix(Cloud(middle, found.pose, scan.origin, points), surfels, found.fit, keyframe)

    def _is_keyframe(self, pose: Pose, fit: float) -> bool:
        step = self._keyframe.step_to(pose)
        far = math.hypot(step.x, step.y) > KEYFRAME_DISTANCE or abs(step.yaw) > KEYFRAME_TURN
        return far or self._keyframes < FIRST_KEYFRAMES or fit < 0.5

    def _remember(self, surfels: Table, pose: Pose) -> None:
        self._travelled += self._keyframe.distance_to(pose)
        self._keyframe = pose
        self._keyframes += 1
        expiry = self._travelled + MEMORY_DISTANCE
        add_surfels(self._walls, surfels, pose, self._travelled, expiry)
