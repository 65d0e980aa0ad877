"""Starting a motor that sticks: short kicks, ever harder while it stalls, and then a rest."""

import math

import numpy as np

from jitney.config import Config

KICK_GAIN = 0.14  # m/s that one kick can add at the most, which sets its length
MIN_KICK_S = 0.04  # two frames of pulses
MARGIN_US = 10.0  # over the break-away that is known
STEP_US, MAX_KICKS = 50.0, 6  # each kick of a stall is so much harder; then the motor rests
RETRY_S = 0.45  # between them, which is long enough for the scans to show that one has worked
REST_S = 1.5  # with no throttle, lest a held motor or its ESC overheat
BRISK_SPEED, CAUGHT_WITHIN_S = 0.3, 3.0  # m/s by the scans, so shortly before a stall
STUCK_AFTER_KICKS = 4  # more than mere stiction takes


class BreakAway:
    """Times the kicks that start the motors from rest, and learns how hard they must be."""

    def __init__(self, config: Config) -> None:
        throttle = config.throttle
        self._known_us = throttle.break_away_us
        self._curves = {way: np.array(throttle.curve(way)).T for way in (True, False)}
        self._kick_s = max(KICK_GAIN / throttle.speeding_up, MIN_KICK_S)
        self._kicks = 0  # in this stall
        self.kicked_at = self._brisk_at = -math.inf
        self._first_kick_at = 0.0

    @property
    def is_needed(self) -> bool:
        """Whether the motors are known to need a kick at every start."""
        return self._known_us > 0

    @property
    def is_stuck(self) -> bool:
        """Whether the car has stalled, and several kicks have not moved it."""
        return self._kicks >= STUCK_AFTER_KICKS

    def is_resting(self, now: float) -> bool:
        """Whether a round of kicks has failed so lately that the motors are to have no throttle."""
        has_failed = self._kicks > 0 and self._kicks % MAX_KICKS == 0
        return has_failed and RETRY_S < now - self.kicked_at < RETRY_S + REST_S

    def note_moving(self, now: float, speed: float) -> None:
        """End any stall. If a first round of kicks did that, the last one's strength is kept.

        Nothing is learnt from a stall that began at speed, as something had caught the car.
        """
        was_caught = self._first_kick_at - self._brisk_at < CAUGHT_WITHIN_S
        if abs(speed) > BRISK_SPEED:
            self._brisk_at = now
        if 0 < self._kicks < MAX_KICKS and not was_caught:
            self._known_us = min(self._strength_us(), MAX_KICKS * STEP_US)
        self._kicks = 0

    def give_up(self) -> None:
        """End any stall and learn nothing from it, as the car has been disarmed."""
        self._kicks = 0

    def kick(self, now: float, is_forward: bool, is_at_rest: bool, is_stalled: bool) -> float:
        """The least throttle for now, as a speed in m/s, for motors that are to run. Mostly 0."""
        since = now - self.kicked_at
        if is_stalled and since > RETRY_S and not self.is_resting(now):
            self._first_kick_at = self._first_kick_at if self._kicks else now
            self.kicked_at, self._kicks = now, self._kicks + 1
        elif is_at_rest and not is_stalled and self.is_needed and since > 2 * self._kick_s:
            self.kicked_at = now
        if now - self.kicked_at >= self._kick_s:
            return 0.0
        offsets, speeds = self._curves[is_forward]
        return float(np.interp(offsets[0] + self._strength_us() + MARGIN_US, offsets, speeds))

    def _strength_us(self) -> float:
        """How far past the dead band the present kick goes."""
        steps = (self._kicks - 1) % MAX_KICKS + 1 if self._kicks else 0
        return min(self._known_us + steps * STEP_US, max(MAX_KICKS * STEP_US, self._known_us))
