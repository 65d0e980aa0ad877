"""A steered car's one motor or a differential robot's two, and what they have lately been given."""

import math

from jitney.config import Config
from jitney.control.actuator_model import motor_model
from jitney.core.messages import DriveCommand, SpeedAndTurn

IDLE_SPEED = 1e-6  # m/s: a motor that is given less is off, but for rounding

Spells = list[tuple[DriveCommand, float]]  # commands, each with the seconds for which it acts


class Motors:
    """Converts between a vehicle's motion and its motors' speeds, and replays their commands."""

    def __init__(self, config: Config) -> None:
        body = config.vehicle
        self.log, self._coasting = motor_model(config), config.throttle.coasting
        self._half_track = 0.0 if body.kind == "ackermann" else (body.track or body.width) / 2

    def speeds(self, speed: float, turn: float) -> tuple[float, ...]:
        """Each motor's signed speed in m/s: the only one, or the left and the right."""
        if not self._half_track:
            return (speed,)
        return speed - turn * self._half_track, speed + turn * self._half_track

    def fastest(self, speed: float, turn: float) -> float:
        """The unsigned speed of the fastest motor."""
        return abs(speed) + abs(turn) * self._half_track

    def with_speeds(self, command: DriveCommand, speeds: list[float]) -> DriveCommand:
        """The command changed to give the motors these speeds. A steered car keeps its steering."""
        turn = (speeds[1] - speeds[0]) / (2 * self._half_track) if len(speeds) > 1 else command.turn
        return DriveCommand(command.time, sum(speeds) / len(speeds), turn, command.braking)

    def scaled(self, command: DriveCommand, factor: float) -> DriveCommand:
        """The command with every motor's speed multiplied by `factor`, which keeps its arc."""
        speeds = self.speeds(command.speed, command.turn)
        return self.with_speeds(command, [factor * speed for speed in speeds])

    def at_least(self, command: DriveCommand, least_speed: float) -> DriveCommand:
        """What motors do with this command if any throttle gives them `least_speed` or more."""
        if not least_speed:
            return command
        speeds = [
            math.copysign(max(abs(speed), least_speed), speed) if abs(speed) > IDLE_SPEED else 0.0
            for speed in self.speeds(command.speed, command.turn)
        ]
        return self.with_speeds(command, speeds)

    def replay(
        self, rates: SpeedAndTurn, spells: Spells, least_speed: float, pull: float
    ) -> SpeedAndTurn:
        """The motion after `spells` have acted on `rates`, with this least speed and slope."""
        for command, seconds in spells:
            after = self.log.step(rates, self.at_least(command, least_speed), seconds, pull)
            if after.speed == rates.speed and pull * after.speed > 0:  # friction cannot slow it
                gained = math.copysign(max(abs(pull) - self._coasting, 0.0) * seconds, pull)
                after = SpeedAndTurn(after.speed + gained, after.turn)
            rates = after
        return rates
