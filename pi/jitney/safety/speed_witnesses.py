"""A vote on the car's speed between three witnesses: the scans, the commands and the IMU.

Any one of them can be wrong. Where the scans are, the car is stopped by the other two.
"""

import math
from dataclasses import replace

from jitney.core.messages import Attitude, StateEstimate

OUTVOTED = "the lidar shows a speed that the car cannot have: check that it is level and fixed"
MAX_DISAGREEMENT = 0.6  # m/s: more than the estimate's lag or a wrong calibration explains
MAX_OUTVOTED_S = 1.5  # it has come to rest by then, and any longer is a fault
# How fast the third witness is drawn to the scans, in m/s². With an IMU that covers its drift.
# With none the witness follows the commands, and this covers slopes and flawed motors.
IMU_DRIFT, UNEXPLAINED_ACCELERATION, OUTVOTED_DRIFT = 1.0, 2.5, 0.3
PROVING_SPEED = 0.15  # m/s the commanded way, which show that the throttle is not inverted
MAX_STEP_S = 0.1  # that one call counts for


class SpeedWitnesses:
    """Checks the estimated speed against the median of it, the commanded and the inertial one."""

    def __init__(self) -> None:
        self._inertial = self._commanded = self._time = 0.0
        self._attitude: Attitude | None = None
        self._outvoted_since: float | None = None
        self._is_throttle_proven = False  # until then the commands are no witness

    @property
    def is_outvoted(self) -> bool:
        """Whether the last state's speed was contradicted by both other witnesses."""
        return self._outvoted_since is not None

    @property
    def is_lastingly_outvoted(self) -> bool:
        since = self._outvoted_since
        return since is not None and self._time - since > MAX_OUTVOTED_S

    def checked(self, state: StateEstimate, commanded: float, is_driven: bool) -> StateEstimate:
        """Return the state, with the other witnesses' speed in it if its own is outvoted.

        `commanded` is the speed that the commands should have given. It means nothing unless the
        car `is_driven` by the Pi.
        """
        if not math.isfinite(state.speed):
            return state
        self._follow_inertia(state, commanded)
        if state.seen and min(abs(state.seen.speed), abs(commanded)) > PROVING_SPEED:
            self._is_throttle_proven |= state.seen.speed * commanded > 0
        if not is_driven or not self._is_throttle_proven or state.is_stalled:
            self._inertial = state.speed
        voted = sorted((state.speed, commanded, self._inertial))[1]
        if abs(voted - state.speed) < MAX_DISAGREEMENT:
            self._outvoted_since = None
            return state
        if self._outvoted_since is None:
            self._outvoted_since = state.time
        return replace(state, speed=voted, seen=None)

    def _follow_inertia(self, state: StateEstimate, commanded: float) -> None:
        """Advance the third witness by the accelerometer, or with none by the commands."""
        dt, now, before = min(state.time - self._time, MAX_STEP_S), state.attitude, self._attitude
        if now and before and math.isfinite(gained := now.speed_gained - before.speed_gained):
            drift = IMU_DRIFT
        else:
            gained, drift = commanded - self._commanded, UNEXPLAINED_ACCELERATION
        most = (OUTVOTED_DRIFT if self.is_outvoted else drift) * dt
        self._inertial += gained
        self._inertial += min(max(state.speed - self._inertial, -most), most)
        self._time, self._attitude, self._commanded = state.time, now, commanded
