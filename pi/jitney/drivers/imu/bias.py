"""What standing still teaches: the gyro's bias, and which way is up however it is mounted."""

import numpy as np

from jitney.drivers.imu.chips import GRAVITY, Motion

SAMPLES = 50
STEADY_RAD_S = 0.015
LARGEST_BIAS_RAD_S = 0.4
BLEND = 0.3


class RestCalibration:
    def __init__(self) -> None:
        self._window: list[Motion] = []
        self._up: list[float] = []
        self._bias = 0.0

    def yaw_rate(self, motion: Motion, resting: bool) -> float | None:
        """None until the car has once stood still for a second."""
        self._window = [*self._window, motion] if resting else []
        if len(self._window) == SAMPLES:
            self._learn()
            self._window = []
        if not self._up:
            return None
        return (
            sum(up * rate for up, rate in zip(self._up, motion.turning, strict=True)) - self._bias
        )

    def _learn(self) -> None:
        gravity = np.mean([motion.acceleration for motion in self._window], axis=0)
        if abs(np.linalg.norm(gravity) - GRAVITY) > 0.3 * GRAVITY:
            return
        up = self._up or (gravity / np.linalg.norm(gravity)).tolist()
        rates = np.array([motion.turning for motion in self._window]) @ up
        if rates.std() < STEADY_RAD_S and abs(rates.mean()) < LARGEST_BIAS_RAD_S:
            self._bias += (BLEND if self._up else 1.0) * (float(rates.mean()) - self._bias)
            self._up = up
