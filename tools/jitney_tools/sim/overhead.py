"""An overhead pose tracker, as in motion capture: noisy, late, and at times lost or far off."""

import json

import numpy as np

from jitney.localization.deskew import pose_at
from jitney_tools.sim.body_state import BodyState

PERIOD_S, DELAY_S = 0.05, 0.03
NOISE = 0.015, 0.015, 0.015  # metres and radians
LOST, WILD = 0.03, 0.003  # the chances that a pose is dropped, or is an outlier


class OverheadEmulator:
    """An external tracker that reports one robot's pose in JSON datagrams."""

    def __init__(self, name: str, body: BodyState, random: np.random.Generator) -> None:
        self.silent = False
        self._name, self._body, self._random, self._due = name, body, random, 0.0

    def read(self, now: float) -> list[bytes]:
        """The datagram, if one is due and not lost, with the robot's delayed and noisy pose."""
        if now < self._due or self.silent:
            return []
        self._due, chance = now + 0.9 * PERIOD_S, self._random.random()
        noise = self._random.normal(0, NOISE) * (60 if chance > 1 - WILD else 1)
        x, y, yaw = (pose_at(self._body.trail.rows, now - DELAY_S) + noise).tolist()
        report = {"name": self._name, "x": x, "y": y, "yaw": yaw}
        return [] if chance < LOST else [json.dumps(report).encode()]
