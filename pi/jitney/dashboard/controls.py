"""Anyone may stop a car, but only one drives it at a time."""

import math
import time

from jitney.dashboard import actions
from jitney.errors import InputError

HOLD_S = 1.0  # how long the controls stay with whoever last steered


class Controls:
    def __init__(self) -> None:
        self._driver: object = None
        self._steered_at = -math.inf

    def claim(self, action: actions.AnyAction, who: object) -> None:
        if who != self._driver and self._are_held() and not isinstance(action, actions.Stop):
            raise InputError("Someone else is driving. Wait until they let go, or press STOP.")
        if isinstance(action, actions.Steer):
            self._driver, self._steered_at = who, time.monotonic()

    def are_with(self, who: object) -> bool:
        return who == self._driver and self._are_held()

    def _are_held(self) -> bool:
        return time.monotonic() - self._steered_at < HOLD_S
