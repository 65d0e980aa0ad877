"""What the motors are really given, where a steady throttle would not give the commanded speed.

It brakes downhill and when too fast, holds the car on a slope, kicks a motor that sticks, and
pulses one that cannot crawl. So the controllers and the guard above it can take the floor to be
level and the motors to be smooth.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from jitney.config import Config
from jitney.control.actuator_model import ActuatorModel
from jitney.control.break_away import RETRY_S, BreakAway
from jitney.control.hill_hold import HillHold
from jitney.control.least_speed import MOVING_SPEED, RESOLUTION, LeastSpeedEstimator
from jitney.control.motors import IDLE_SPEED, Motors
from jitney.control.slope import SlopeEstimator
from jitney.core.messages import DriveCommand, SeenMotion, SpeedAndTurn, StateEstimate
from jitney.core.vehicle import STANDING_SPEED, Vehicle

CEILING_SHARE = 1.08  # of the top speed: with a motor that is 10% strong, still under 1.2 times
OVERSPEED_SHARE, OVERSPEED_MARGIN = 1.05, 0.025  # of the top speed, and m/s: from there it brakes
CLIMBING_SLEW = 0.2  # m/s of throttle a second that an uphill adds, while the scans show it slow
# Over the expected speed by so many m/s, and by this share of it, it coasts; and then it brakes.
COASTING_EXCESS, BRAKING_EXCESS, EXCESS_SHARE = 0.15, 0.3, 0.12
DOWNHILL_EXCESS = 0.04  # m/s, from which it brakes on a known downhill
DOWNHILL_SPEED_SHARE = 0.9  # of the top speed, likewise: the speed ripples between brakings
DOWNHILL_SHARE = 0.25  # of the coasting: a stronger pull makes a downhill
MIN_BRAKED_SPEED = 0.1  # m/s: any slower, and braking by the throttle would turn into reversing
STALLED_SPEED = 0.3  # m/s that a stalled car is driven at, so that it does not leap when freed
PULSE_THROTTLE = 0.15  # m/s: the least for a pulse, to be well past the dead band
MAX_HOLDING_SPEED = 0.25  # m/s uphill, that a motor which may not crawl is allowed in hill hold
MAX_HELD_SPEED = 0.4  # m/s downhill, that hill hold is left to stop without the brake
UNLEARNT_SPEED = 0.55  # m/s: a lower least speed shows only in the last moments of a stop
MIN_PROVING_SPEED = 0.2  # m/s: pulses that keep under less are too small to learn the motor by
UNSEEN_S = 0.35  # from a change of throttle until the scans have surely shown it
MAX_STEP_S = 0.1  # that one control cycle counts for


class MotorCommand(NamedTuple):
    """What the motors are given for one command."""

    wanted: DriveCommand  # what the car should do, on the level and with perfect motors
    output: DriveCommand  # the throttle as a speed in m/s, and the trimmed turn
    direction: float  # 1, -1 or 0: an output the other way lies in this direction's dead band

    @property
    def as_speeds(self) -> DriveCommand:
        """The output, with a speed of 0 if feedback has taken it into the dead band."""
        output = self.output
        return output if output.speed * self.direction >= 0 else replace(output, speed=0.0)


class SpeedGovernor:
    """Bounds the throttle, and brakes, holds, kicks or pulses in its place where that is needed.

    `reference` models the speed that the commands should bring about. In each control cycle call
    `observe`, `eased`, `govern` and `record`; or `rest` while the car is not armed.
    """

    def __init__(self, config: Config, reference: ActuatorModel) -> None:
        self._vehicle, self._throttle = Vehicle.from_config(config), config.throttle
        self._reference, self._motors = reference, Motors(config)
        self.slope = SlopeEstimator(config, self._motors)
        self.least_speed = LeastSpeedEstimator(config, self._motors)
        self.break_away = BreakAway(config)
        self._hold = HillHold(config, self.slope)
        self._state: StateEstimate | None = None
        self._seen: SeenMotion | None = None
        self._time = self._running_since = 0.0  # since the motors were last off, or the car still
        self._climbing = 0.0  # m/s of throttle that make up for an uphill
        self._limited_at = -math.inf  # when the motors last got less than the speed loop asked
        self._pulse_throttle = max(config.throttle.least_speed, PULSE_THROTTLE)
        self._overspeed = OVERSPEED_SHARE * self._vehicle.max_speed + OVERSPEED_MARGIN
        self._dt = 0.0

    @property
    def is_holding(self) -> bool:
        return self._hold.uphill != 0

    @property
    def may_roll(self) -> bool:
        """Whether the car is on a slope where it would not stand by itself."""
        return self.is_holding or self._hold.is_too_steep

    def is_pulsing(self, speed: float) -> bool:
        """Whether the motors are known to be unable to run steadily at this speed."""
        return self.least_speed.likely > 0 and abs(speed) < self.least_speed.worst

    def level_ceiling(self, sense: float) -> float:
        """The most throttle forward (`sense` 1) or back (-1) on the level, as a speed in m/s."""
        vehicle = self._vehicle
        return CEILING_SHARE * (vehicle.max_speed if sense > 0 else vehicle.max_reverse_speed)

    def may_trim(self, now: float, sense: float, is_too_slow: bool) -> bool:
        """Whether the throttle has a say in the speed's error, so that it may be integrated."""
        if sense * self.slope.pull > self._vehicle.guaranteed_coasting:
            return False
        return not is_too_slow or now - self._limited_at > UNSEEN_S

    def observe(self, now: float, state: StateEstimate) -> None:
        """Learn of the slope and of the motors from the newest state."""
        self._follow_slope(now, state)
        if not state.is_stalled:
            self.break_away.note_moving(now, (state.seen or state).speed)
        seen = state.seen
        if seen and seen is not self._seen:
            self._seen = seen
            was_downhill = self._is_downhill(_sign(seen.speed))
            self.slope.add_reading(seen)
            if self._is_downhill(_sign(seen.speed)) and not was_downhill:
                self.least_speed.forget()
            if not self.is_holding:
                self.least_speed.update(seen, self.slope.pull)
            if self._motors.fastest(seen.speed, seen.yaw_rate) < MOVING_SPEED:
                self._running_since = max(self._running_since, seen.time)

    def rest(self, now: float, state: StateEstimate | None) -> None:
        """Keep up with the slope while the car is not armed, and let go of it."""
        if state and math.isfinite(state.speed + state.yaw_rate):
            self._follow_slope(now, state)
        self._hold.release()
        self.break_away.give_up()
        self.record(DriveCommand(now))

    def eased(self, command: DriveCommand, state: StateEstimate) -> DriveCommand:
        """The command, slowed while the car is stalled, and cut between rounds of kicks."""
        speed = self._motors.fastest(command.speed, command.turn)
        if not state.is_stalled or not speed:
            return command
        limit = 0.0 if self.break_away.is_resting(command.time) else STALLED_SPEED
        return self._motors.scaled(command, min(limit / speed, 1.0))

    def govern(
        self, wanted: DriveCommand, trimmed: SpeedAndTurn, state: StateEstimate
    ) -> MotorCommand:
        """Decide the motors' command. `trimmed` is `wanted` with the feedback corrections."""
        now = wanted.time
        neutral = DriveCommand(now, 0.0, trimmed.turn)
        if wanted.speed or self._is_coming_to_rest(now):
            self._hold.release()
        else:
            self._hold.update(now, self._dt, state)
        planned = self._decide(neutral, wanted, trimmed.speed, state)
        if wanted.speed and abs(planned.output.speed) < min(abs(trimmed.speed), abs(wanted.speed)):
            self._limited_at = now
        return planned

    def _decide(
        self, neutral: DriveCommand, wanted: DriveCommand, throttle: float, state: StateEstimate
    ) -> MotorCommand:
        """Brake, hold, coast or drive: the first of them that is called for."""
        now = wanted.time
        if self._must_brake(wanted, state):
            return MotorCommand(wanted, replace(neutral, braking=True), 0.0)
        if self.is_holding:
            output = self._holding(neutral, wanted, state)
            return MotorCommand(wanted, output, _sign(output.speed))
        if wanted.speed and self._vehicle.steered and self._must_coast(now, state):
            return MotorCommand(wanted, neutral, 0.0)
        output = self._driving(replace(neutral, speed=throttle), wanted, state)
        return MotorCommand(wanted, output, _sign(wanted.speed) if output.speed else 0.0)

    def record(self, output: DriveCommand) -> DriveCommand:
        """Note what the motors were given, and return what dead reckoning should make of it."""
        motors = self._motors
        motors.log.add_command(output)
        if not motors.fastest(output.speed, output.turn):
            self._running_since = output.time
        if self.is_holding and not output.braking:
            return replace(output, speed=0.0, braking=True)
        return motors.at_least(output, self.least_speed.likely)

    def leap_speed(self, now: float) -> float:
        """The signed speed that a kick, or a motor that may not crawl, may be giving the car.

        It is 0 if there is no such doubt. Else it is for when the next command acts.
        """
        state, worst = self._state, self.least_speed.worst
        if state is None:
            return 0.0
        if now - self.break_away.kicked_at < UNSEEN_S or self._may_leap(now, state):
            return self._predicted(now, state, worst).speed
        return self._predicted(now, state, speed).speed if (speed := self.kept_speed) else 0.0

    @property
    def kept_speed(self) -> float:
        """The unsigned speed that the scans show, if less throttle may fail to lower it; else 0."""
        seen = self._state.seen if self._state else None
        speed, worst = abs(seen.speed) if seen else 0.0, self.least_speed.worst
        return speed if PULSE_THROTTLE < speed < min(worst + RESOLUTION, UNLEARNT_SPEED) else 0.0

    # The stages.

    def _follow_slope(self, now: float, state: StateEstimate) -> None:
        dt, self._time, self._state = min(now - self._time, MAX_STEP_S), now, state
        self._dt = dt
        distance = 0.0 if self.is_holding else abs(state.speed) * dt
        self.slope.advance(state.attitude, distance, abs(state.yaw_rate) * dt)

    def _driving(
        self, output: DriveCommand, wanted: DriveCommand, state: StateEstimate
    ) -> DriveCommand:
        """The throttle for a car that is to move: allowing for the slope, capped, and shaped."""
        motors, now, sense = self._motors, wanted.time, _sign(wanted.speed)
        if not motors.fastest(wanted.speed, wanted.turn):
            return output
        throttle = min(
            sense * output.speed + self._slope_throttle(sense, state), self._ceiling(sense)
        )
        output = replace(output, speed=sense * throttle)
        if self.is_pulsing(min(map(abs, motors.speeds(wanted.speed, wanted.turn)))):
            output = self._pulsed(output, wanted, state)
        elif self._may_leap_past(now, state, self._overspeed):
            return motors.scaled(output, 0.0)
        return self._kicked(output, wanted, state)

    def _holding(
        self, neutral: DriveCommand, wanted: DriveCommand, state: StateEstimate
    ) -> DriveCommand:
        """The throttle that holds the car on its slope."""
        hold, now, throttle = self._hold, wanted.time, abs(self._hold.throttle)
        if self.least_speed.likely:
            throttle = self._pulse_throttle if hold.is_pulse_due(self._dt) else 0.0
        elif hold.uphill * self.leap_speed(now) > MAX_HOLDING_SPEED:
            throttle = 0.0
        has_stuck = hold.is_creeping and now - self.break_away.kicked_at > RETRY_S
        kick = self.break_away.kick(now, hold.uphill > 0, is_at_rest=has_stuck, is_stalled=False)
        return replace(neutral, speed=hold.uphill * max(throttle, kick))

    def _pulsed(
        self, output: DriveCommand, wanted: DriveCommand, state: StateEstimate
    ) -> DriveCommand:
        """Bang-bang control: each motor that cannot run so slowly is on only while too slow."""
        motors, now = self._motors, wanted.time
        predicted = self._predicted(now, state, self.least_speed.worst)
        if not self._vehicle.steered:  # the gyro knows the turn sooner than the scans
            spells = motors.log.commands_between(state.time, now + motors.log.delay_s)
            turning = SpeedAndTurn(state.speed, state.yaw_rate)
            turn = motors.replay(turning, spells, self.least_speed.likely, 0.0).turn
            predicted = SpeedAndTurn(predicted.speed, turn)
        speeds = []
        for throttle, aim, speed in zip(
            motors.speeds(output.speed, output.turn),
            motors.speeds(wanted.speed, wanted.turn),
            motors.speeds(predicted.speed, predicted.turn),
            strict=True,
        ):
            if not self.is_pulsing(aim):
                speeds.append(throttle)
            elif abs(aim) > IDLE_SPEED and _sign(aim) * speed < abs(aim):
                speeds.append(_sign(aim) * max(_sign(aim) * throttle, self._pulse_throttle))
            else:
                speeds.append(0.0)
        return motors.with_speeds(output, speeds)

    def _kicked(
        self, output: DriveCommand, wanted: DriveCommand, state: StateEstimate
    ) -> DriveCommand:
        """The output, or in its place a kick along the `wanted` arc if one is due."""
        motors, now = self._motors, wanted.time
        is_at_rest = motors.fastest(state.speed, state.yaw_rate) < STALLED_SPEED
        if is_at_rest and self.break_away.is_needed:
            soon = self._predicted(now, state, self.least_speed.likely)
            is_at_rest = motors.fastest(soon.speed, soon.turn) < STANDING_SPEED
        kick = self.break_away.kick(now, wanted.speed >= 0, is_at_rest, state.is_stalled)
        if kick <= motors.fastest(output.speed, output.turn):
            return output
        arc = replace(wanted, turn=output.turn if self._vehicle.steered else wanted.turn)
        return motors.scaled(
            replace(arc, braking=False), kick / motors.fastest(arc.speed, arc.turn)
        )

    # The limits.

    def _ceiling(self, sense: float) -> float:
        """The most throttle this way, as a speed in m/s. No estimate of the speed goes into it."""
        felt = -sense * self.slope.felt_pull * self._throttle.lag_s
        return self.level_ceiling(sense) + min(felt, self._climbing)

    def _slope_throttle(self, sense: float, state: StateEstimate) -> float:
        """The m/s of throttle that make up for the slope this way: negative downhill."""
        needed = -sense * self.slope.pull * self._throttle.lag_s
        is_setting_off = abs(state.speed) < MIN_BRAKED_SPEED
        shown = state.seen or state
        is_behind = sense * shown.speed < sense * self._reference.rates_at(shown.time).speed
        step = (CLIMBING_SLEW if is_behind else -CLIMBING_SLEW) * self._dt
        self._climbing = max(
            min(needed, math.inf if is_setting_off else self._climbing + step), 0.0
        )
        return min(needed, self._climbing)

    def _must_brake(self, wanted: DriveCommand, state: StateEstimate) -> bool:
        """Whether to brake, as told to or as too fast; but never so long that the car reverses."""
        now, sense, least = wanted.time, _sign(state.speed), self.least_speed
        if wanted.braking and self._throttle.reverse != "crawl":
            return sense * self._predicted(now, state, least.worst).speed > MIN_BRAKED_SPEED
        if wanted.braking or abs(state.speed) < MIN_BRAKED_SPEED:
            return False
        if self.is_holding and abs(state.speed) < MAX_HELD_SPEED:
            return False
        is_too_fast = self._speed_shown(now, state) > self._overspeed
        is_too_fast |= self._excess_shown(now, state) > BRAKING_EXCESS
        if not is_too_fast and not self._is_downhill(sense):
            return False
        speed = sense * self._predicted(now, state, least.likely).speed
        is_too_fast |= speed > sense * self._expected_speed(now) + DOWNHILL_EXCESS
        is_too_fast |= speed > DOWNHILL_SPEED_SHARE * self._vehicle.max_speed
        return is_too_fast and speed > MIN_BRAKED_SPEED

    def _must_coast(self, now: float, state: StateEstimate) -> bool:
        """Whether the car is so much faster than it should be that any throttle is too much."""
        return self._excess_shown(now, state) > COASTING_EXCESS

    def _is_downhill(self, sense: float) -> bool:
        return sense * self.slope.pull > DOWNHILL_SHARE * self._throttle.coasting

    def _is_coming_to_rest(self, now: float) -> bool:
        return abs(self._expected_speed(now)) > 2 * STANDING_SPEED

    def _may_leap(self, now: float, state: StateEstimate) -> bool:
        """Whether a motor that cannot crawl could still be speeding up, unseen by the scans."""
        worst = self.least_speed.worst
        if self.least_speed.likely:
            return abs(state.speed) < worst
        has_settled = now - self._running_since > UNSEEN_S + worst / self._throttle.speeding_up
        return worst > PULSE_THROTTLE and state.seen is not None and not has_settled

    def _may_leap_past(self, now: float, state: StateEstimate, speed: float) -> bool:
        """Whether a motor whose least speed is not yet known may be taking the car past `speed`."""
        worst = self.least_speed.worst
        if not MIN_PROVING_SPEED < speed < worst or not self._may_leap(now, state):
            return False
        next_cycle = self._throttle.speeding_up * self._dt
        return abs(self._predicted(now, state, worst).speed) + next_cycle > speed

    # What the limits measure.

    def _expected_speed(self, now: float) -> float:
        """The speed that the car should have when the next command acts."""
        return self._reference.rates_at(now + self._reference.delay_s).speed

    def _predicted(self, now: float, state: StateEstimate, least_speed: float) -> SpeedAndTurn:
        """The motion when the next command acts: the last that was seen, and the commands since."""
        origin, log = state.seen or state, self._motors.log
        spells = log.commands_between(origin.time, now + log.delay_s)
        rates = SpeedAndTurn(origin.speed, origin.yaw_rate)
        return self._motors.replay(rates, spells, least_speed, self.slope.pull)

    def _speed_shown(self, now: float, state: StateEstimate) -> float:
        """The unsigned speed that both the estimate and the last scans show, less any braking."""
        speed = abs(state.speed)
        if state.seen is None or speed < self._vehicle.max_speed:
            return speed
        return min(speed, _sign(state.speed) * state.seen.speed - self._braked(now, state.seen))

    def _excess_shown(self, now: float, state: StateEstimate) -> float:
        """The m/s by which both the estimate and the last scans show the car to be too fast.

        What a wrong gain would explain is left out, and so is any braking since those scans.
        """
        sense = _sign(state.speed)
        excess = self._excess(sense, state)
        if state.seen is None or excess < COASTING_EXCESS:
            return excess
        return min(excess, self._excess(sense, state.seen) - self._braked(now, state.seen))

    def _excess(self, sense: float, motion: StateEstimate | SeenMotion) -> float:
        expected = max(sense * self._reference.rates_at(motion.time).speed, 0.0)
        return sense * motion.speed - (1 + EXCESS_SHARE) * expected

    def _braked(self, now: float, seen: SeenMotion) -> float:
        """The m/s that the brake has taken off since a reading, or is about to, beyond coasting."""
        log = self._motors.log
        spells = log.commands_between(seen.time, now + log.delay_s)
        seconds = sum(spell_s for command, spell_s in spells if command.braking)
        return seconds * max(self._vehicle.braking - self._vehicle.coasting, 0.0)


def _sign(value: float) -> float:
    """1, -1, or 0 for 0."""
    return math.copysign(1.0, value) if value else 0.0
