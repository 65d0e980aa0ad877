"""A model of how the drive answers commands: dead time, a first-order lag, and rate limits."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from jitney.config import Config
from jitney.core.messages import DriveCommand, SpeedAndTurn
from jitney.core.vehicle import COMMAND_LATENCY_S, YAW_ACCELERATION, Vehicle

MIN_ACCELERATION = 0.2  # m/s² that a motor is taken to have left on any slope


class _Entry(NamedTuple):
    """A command, with the modelled motion at the moment it takes effect, and gravity's pull."""

    command: DriveCommand
    rates: SpeedAndTurn
    pull: float


class ActuatorModel:
    """Predicts the speed and steering (or yaw rate) from the recent commands, open loop.

    `pull` is gravity's forward acceleration in m/s², for the commands from now on. It changes how
    the car speeds up and slows, but never sets it rolling: a wrong one would do so for ever.
    """

    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle, self.delay_s = vehicle, vehicle.delay_s
        self.pull = 0.0
        self.droop_s = 0.0  # the m/s by which each m/s² of pull changes a motor's steady speed
        self._entries: deque[_Entry] = deque(maxlen=64)

    def add_command(self, command: DriveCommand) -> None:
        """Record a command as sent. Commands must come in order of time."""
        self._entries.append(_Entry(command, self.rates_at(command.time + self.delay_s), self.pull))

    def slow_to(self, speed: float) -> None:
        """Cap the modelled speed at `speed`, when something else has slowed the car."""
        command, rates, pull = self._entries[-1]
        slowed = min(max(speed, min(rates.speed, 0.0)), max(rates.speed, 0.0))
        self._entries[-1] = _Entry(command, SpeedAndTurn(slowed, rates.turn), pull)

    def stop_dead(self) -> None:
        """Take the car to have stood still under all the commands so far, as it has stalled."""
        for index, (command, rates, pull) in enumerate(list(self._entries)):
            self._entries[index] = _Entry(command, SpeedAndTurn(0.0, rates.turn), pull)

    def rates_at(self, time: float) -> SpeedAndTurn:
        """The modelled speed and turn at `time`.

        A command acts only after the vehicle's `delay_s`, so no later command can change the answer
        for a time up to that far ahead.
        """
        delay_s = self.delay_s
        for command, rates, pull in reversed(self._entries):
            if command.time + delay_s <= time:
                return self.step(rates, command, time - delay_s - command.time, pull)
        return self._entries[0].rates if self._entries else SpeedAndTurn()

    def commands_between(self, start: float, end: float) -> list[tuple[DriveCommand, float]]:
        """The commands that act between two times, oldest first, each with its seconds there."""
        spells = []
        for command, _, _ in reversed(self._entries):
            begins = max(command.time + self.delay_s, start)
            if begins < end:
                spells.append((command, end - begins))
                end = begins
            if begins == start:
                break
        return spells[::-1]

    def step(
        self, rates: SpeedAndTurn, command: DriveCommand, seconds: float, pull: float
    ) -> SpeedAndTurn:
        """The speed and turn after `command` has acted for `seconds`, starting from `rates`."""
        vehicle, share = self._vehicle, 1 - math.exp(-seconds / self._vehicle.lag_s)
        driven = not vehicle.steered and (command.speed != 0 or command.turn != 0)
        slowing = vehicle.braking if command.braking or driven else vehicle.coasting
        target = command.speed + pull * self.droop_s
        change = ((target if target * command.speed > 0 else 0.0) - rates.speed) * share
        helping = pull if change > 0 else -pull
        if change * rates.speed < 0:
            most = max(slowing + helping, 0.0)
        else:
            most = max(vehicle.peak_acceleration + helping, MIN_ACCELERATION)
        if vehicle.steered:
            swing = _clamp(command.turn - rates.turn, vehicle.max_turn_rate * seconds)
        else:
            swing = _clamp((command.turn - rates.turn) * share, YAW_ACCELERATION * seconds)
        return SpeedAndTurn(rates.speed + _clamp(change, most * seconds), rates.turn + swing)


def throttle_model(config: Config) -> ActuatorModel:
    """An `ActuatorModel` with the throttle's own delay and lag, for predicting the speed.

    A `Vehicle` has one delay, the steering's, as the controllers can allow for no more.
    """
    throttle, vehicle = config.throttle, Vehicle.from_config(config)
    return ActuatorModel(
        replace(vehicle, delay_s=COMMAND_LATENCY_S + throttle.delay_s, lag_s=throttle.lag_s)
    )


def motor_model(config: Config) -> ActuatorModel:
    """A `throttle_model` for what the motors are really given, whose speed a slope changes."""
    model = throttle_model(config)
    model.droop_s = config.throttle.lag_s  # as for a DC motor
    return model


def _clamp(value: float, limit: float) -> float:
    """`value`, limited to ±`limit`."""
    return min(max(value, -limit), limit)
