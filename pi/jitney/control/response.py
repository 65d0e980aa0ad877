"""A model of how the drive answers commands: late, with a lag, and within its limits."""

import math
from collections import deque

from jitney.messages import Command, Rates
from jitney.vehicle import DELAY_S, LAG_S, Vehicle

SPEEDING_UP = 2.0
BRAKING = 3.0
YAW_ACCELERATION = 6.0


class Response:
    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle = vehicle
        self._commands: deque[tuple[Command, Rates]] = deque(maxlen=32)  # with the rates they met

    def take(self, command: Command) -> None:
        self._commands.append((command, self.at(command.time + DELAY_S)))

    def at(self, time: float) -> Rates:
        """The commands so far decide it up to DELAY_S ahead."""
        for command, rates in reversed(self._commands):
            if command.time + DELAY_S <= time:
                return self._after(rates, command, time - DELAY_S - command.time)
        return self._commands[0][1] if self._commands else Rates()

    def _after(self, rates: Rates, command: Command, seconds: float) -> Rates:
        vehicle, share = self._vehicle, 1 - math.exp(-seconds / LAG_S)
        driven = not vehicle.steered and (command.speed != 0 or command.turn != 0)
        slowing = BRAKING if command.braking or driven else vehicle.coasting
        change = (command.speed - rates.speed) * share
        speed = rates.speed + _within(
            change, (slowing if change * rates.speed < 0 else SPEEDING_UP) * seconds
        )
        if vehicle.steered:
            swing = _within(command.turn - rates.turn, vehicle.max_turn_rate * seconds)
        else:
            swing = _within((command.turn - rates.turn) * share, YAW_ACCELERATION * seconds)
        return Rates(speed, rates.turn + swing)


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
