"""The ESC in front of a DC motor in MuJoCo: from a pulse to a voltage and limits on the current."""

import math
from typing import NamedTuple

import numpy as np

from jitney.config import Config
from jitney_tools.sim.flaws import Flaws

STALLED_SPEED = 0.02  # m/s: any slower, and a motor must be started again


class Bridge(NamedTuple):
    """What an ESC applies to its motor, in the units of the vehicle's motion.

    The voltage is the speed in m/s at which the back-EMF would cancel it. The least and greatest
    currents are the accelerations in m/s² that they would give with no friction.
    """

    voltage: float
    least_current: float
    most_current: float


OPEN_CIRCUIT = Bridge(0.0, 0.0, 0.0)


class Esc:
    """One motor's controller. `gain` is the share of the configured speeds that it gives."""

    def __init__(self, config: Config, flaws: Flaws, gain: float, inverted: bool) -> None:
        self._throttle = throttle = config.throttle
        self._flaws, self._gain, self._sign = flaws, gain, -1 if inverted else 1
        self._curves = {way: np.array(throttle.curve(way)).T.copy() for way in (True, False)}
        # A robot's H-bridges feed current back as they slow. A car's ESC lets its motor freewheel.
        self._regenerates = config.vehicle.kind == "differential"
        self._is_double_tap = throttle.reverse == "double-tap" and not self._regenerates
        self._drive_current = throttle.speeding_up + throttle.coasting
        self._brake_current = max(throttle.braking - throttle.coasting, 0.0)
        self._reverse_is_locked, self._has_braked = True, False

    def on_pulse(self, pulse_us: int, motor_speed: float) -> Bridge:
        """Respond to a pulse, or to none if it is 0, with the motor at that speed in m/s."""
        offset = self._sign * (pulse_us - self._throttle.neutral_us) if pulse_us else 0.0
        offsets, speeds = self._curves[offset > 0]
        beyond_us = abs(offset) - offsets[0]
        if beyond_us <= 0:
            self._reverse_is_locked &= not self._has_braked
            return self.on_speed(0.0, motor_speed)
        if offset > 0:
            self._reverse_is_locked, self._has_braked = True, False
        elif self._is_double_tap and self._reverse_is_locked:
            self._has_braked = True
            return self.on_speed(0.0, motor_speed, braking=True)
        if abs(motor_speed) < STALLED_SPEED and beyond_us <= self._flaws.stiction_us:
            return self.on_speed(0.0, motor_speed)
        speed = float(np.interp(abs(offset), offsets, speeds))
        speed = max(speed, self._flaws.least_speed / self._gain)
        return self.on_speed(math.copysign(speed, offset), motor_speed)

    def on_speed(self, speed: float, motor_speed: float, braking: bool = False) -> Bridge:
        """Apply the voltage that gives `speed` on the level. At 0, coast or short the windings."""
        throttle = self._throttle
        if speed == 0:
            is_shorted = braking or throttle.reverse == "crawl"
            return (
                Bridge(0.0, -self._brake_current, self._brake_current)
                if is_shorted
                else OPEN_CIRCUIT
            )
        voltage = self._gain * abs(speed) + throttle.coasting * throttle.lag_s
        is_plugging = math.copysign(1, speed) * motor_speed < -STALLED_SPEED
        onwards = self._brake_current if is_plugging else self._drive_current
        back = self._brake_current if self._regenerates or braking else 0.0
        return Bridge(voltage, -back, onwards) if speed > 0 else Bridge(-voltage, -onwards, back)
