"""Measured motion in short windows of time, beside the pulses that caused it."""

import numpy as np
from numpy.typing import NDArray

from jitney.config import Config
from jitney.core.kernels import Matrix, Vector
from jitney.core.vehicle import COMMAND_LATENCY_S
from jitney_calibration.results import Plot, RefusalError

STEP_S = 0.01  # the models' time step: half a frame of pulses
WINDOW_SCANS = 2  # more would average out noise, but blur the delays
MAX_SCAN_S = 0.3  # a window that is any longer for each of its scans spans lost ones
SETTLING_S = 0.6  # after a change of pulse, before the motion counts as steady
FORGETTING_S = 2.5  # left out after unknown pulses, whose effect the models cannot follow
MIN_WINDOWS = 20  # about twice as many as a fit has parameters


class MotionWindows:
    """A trajectory's mean rates over overlapping windows, for the fits to compare models with.

    `track` is (N, 4): time, x, y, yaw. `pulses` is (M, 3): time and the two outputs in µs. `times`,
    `first_us` and `second_us` have a value for each time step of `STEP_S`; `middles` and the rates
    have one for each window. Each spans so many `scans`. Those soon after an unknown pulse are
    left out.
    """

    def __init__(self, track: Matrix, pulses: Matrix, scans: int = WINDOW_SCANS) -> None:
        if min(len(track), len(pulses)) <= scans:
            raise RefusalError("the samples hold too little driving. Give a longer drive")
        self.times = np.arange(track[0, 0] - 1, track[-1, 0] + 1, STEP_S)
        latest = np.searchsorted(pulses[:, 0] + COMMAND_LATENCY_S, self.times + STEP_S / 2) - 1
        self.first_us, self.second_us = pulses[np.maximum(latest, 0), 1:].T.copy()
        start, end = track[:-scans], track[scans:]
        unknown = self._count(self.second_us == 0, start[:, 0] - FORGETTING_S, end[:, 0])
        kept = (unknown == 0) & (end[:, 0] - start[:, 0] < scans * MAX_SCAN_S)
        if np.count_nonzero(kept) < MIN_WINDOWS:
            raise RefusalError("the samples hold too little driving. Give a longer drive")
        self._starts, self._ends = start[kept, 0], end[kept, 0]
        self.middles = (self._starts + self._ends) / 2
        self.speeds: Vector
        self.yaw_rates: Vector
        self.speeds, self.lateral_speeds, self.yaw_rates = _arc_displacements(
            start[kept], end[kept]
        ) / (self._ends - self._starts)
        self.track = track

    def window_rates(self, steps: Vector, delay_s: float = 0.0) -> Vector:
        """The mean rate in each window of a quantity that gains `steps` in each time step.

        The quantity is first delayed by `delay_s`.
        """
        total, times = np.cumsum(steps), self.times + STEP_S + delay_s
        gained = np.interp(self._ends, times, total) - np.interp(self._starts, times, total)
        return np.asarray(gained / (self._ends - self._starts))

    def at_middles(self, values: Vector) -> Vector:
        """Sample a series that has a value for each time step at the middle of each window."""
        return np.asarray(values[np.searchsorted(self.times, self.middles)])

    def is_steady(self, values: Vector, within: float = 0.0) -> NDArray[np.bool_]:
        """For each window, whether this series held steady in it and for `SETTLING_S` before it."""
        changes = np.abs(np.diff(values, prepend=values[0])) > within
        return np.asarray(self._count(changes, self._starts - SETTLING_S, self._ends) == 0)

    def distances(self) -> Vector:
        """The measured forward travel in each time step, in metres; negative in reverse."""
        along = np.append(0.0, np.cumsum(_arc_displacements(self.track[:-1], self.track[1:])[0]))
        reached = np.interp(self.times + STEP_S, self.track[:, 0], along)
        return np.asarray(np.diff(reached, prepend=0.0))

    def offsets_us(self, config: Config) -> list[Vector]:
        """Each motor's pulse offset from neutral at each time step, in µs, forward positive."""
        motors = [(self.second_us, config.throttle.inverted)]
        if config.vehicle.kind == "differential":
            motors.insert(0, (self.first_us, config.left_inverted))
        neutral = config.throttle.neutral_us
        return [(us > 0) * (neutral - us if inverted else us - neutral) for us, inverted in motors]

    def plot(self, label: str, measured: Vector, residuals: Vector) -> Plot:
        """A plot over time of a value measured in each window, and of the model fitted to it."""
        seconds = self.middles - self.middles[0]
        return Plot("Time, s", label, (seconds, measured), (seconds, measured + residuals))

    def _count(self, flags: NDArray[np.bool_], starts: Vector, ends: Vector) -> Vector:
        """How many time steps are flagged between each start time and its end time."""
        total = np.cumsum(flags)
        return np.asarray(np.interp(ends, self.times, total) - np.interp(starts, self.times, total))


def _arc_displacements(start: Matrix, end: Matrix) -> Matrix:
    """The forward, leftward and angular displacement along the arc from each start to its end.

    `start` and `end` are (N, 4): time, x, y, yaw. Returns (3, N).
    """
    x, y, turn = (end - start)[:, 1:].T
    arc = (x + 1j * y) * np.exp(-1j * (start[:, 3] + turn / 2)) / np.sinc(turn / (2 * np.pi))
    return np.array([arc.real, arc.imag, turn])
