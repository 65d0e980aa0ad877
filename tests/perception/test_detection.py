"""Someone who comes back to where they were a moment ago is no piece of furniture."""

import math

import numpy as np

from jitney.core.geometry import Pose
from jitney.core.messages import PointCloud
from jitney.perception.detection import MotionDetector

ANGLES = np.linspace(-math.pi, math.pi, 1000, endpoint=False)


def last_detections(is_there):
    """What is detected after 3 s in a round room, with a leg 2 m ahead whenever it `is_there`."""
    detector = MotionDetector()
    for time in np.arange(0, 3, 0.125):
        ranges = np.where(is_there(time) & (np.abs(ANGLES) < 0.03), 2.0, 5.0)
        points = ranges[:, None] * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
        found = detector.detect(PointCloud(time, Pose(), (0.0, 0.0), points), np.empty((0, 5)))
    return found


def test_a_leg_that_has_been_away_is_detected_and_one_that_has_stayed_is_not():
    assert len(last_detections(lambda time: not 0.6 < time < 2.8)) == 1
    assert len(last_detections(lambda time: True)) == 0
