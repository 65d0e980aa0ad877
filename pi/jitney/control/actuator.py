"""Low-level speed and steering control, which any drive can use: feed-forward plus trims.

The speed has a PI loop, and the turn an offset and a gain that are learnt from the yaw rate. Both
compare the estimate with a model of the drive, not with the command, so lag is not taken for error.
`speed_governor.py` then bounds the throttle, and deals with slopes and with motors that stick.
"""

import math
from dataclasses import replace

from jitney.config import Config
from jitney.control.actuator_model import ActuatorModel, throttle_model
from jitney.control.speed_governor import MotorCommand, SpeedGovernor
from jitney.core.messages import CommandedMotion, DriveCommand, SpeedAndTurn, StateEstimate
from jitney.core.vehicle import Vehicle

# The speed loop's P gain, and its I gain in 1/s. More corrects sooner, but passes on more noise.
SPEED_P, SPEED_I = 0.3, 1.5
TRIM_FLOOR = 0.3  # m/s: the trim is a share of the speed plus this, to cure both gain and dead band
MIN_TRIM, MAX_TRIM = -1.2, 0.5  # little upwards, lest it push hard at what it cannot see
MAX_SHORTFALL = 0.2  # m/s of error that count upwards: more is a stall or a wrong estimate
ROLLING_BACK = 0.05  # m/s against the command, from which the speed's error is ignored
COASTING_EXCESS = 0.13  # m/s over the command, from which the car counts as coasting down to it
CATCH_UP_S = 0.5  # how long the estimate takes to notice that the car has outrun its model
MAX_STEP_S = 0.05  # of the integrators, so that a pause does not count as a long error
TURN_LEARNING_RATE = 0.8  # per second. More learns sooner, but follows more noise
MAX_TURN_OFFSET_SHARE = 0.35  # of the full turn. With the next, it bounds what a bad estimate does
MIN_TURN_GAIN, MAX_TURN_GAIN = 0.6, 1.6
LEARNING_SPEED = 0.3  # m/s: any slower, and a steered car's yaw rate says little of its steering
LEARNING_MOTION = 0.05  # m/s or rad/s, from which a differential robot counts as driven
SETTLED_S, SETTLED_SHARE = 0.2, 0.2  # a turn that changed by more of its range is still on its way


class Actuator:
    """Low-level control: corrects (trims) each speed and steering command by feedback.

    It also models the motion that the commands so far will cause. Call `drive` or `rest` in every
    control cycle. A motor driver that may do other than it is told calls `plan` and then `record`
    in place of `drive`. A `turn` is a steering angle, or a differential robot's yaw rate.
    """

    def __init__(self, config: Config) -> None:
        self._vehicle = Vehicle.from_config(config)
        self.model = ActuatorModel(self._vehicle)  # what the commands should bring about
        self._speed_model = throttle_model(config)
        self._trimmed_speed_model = throttle_model(config)  # with whatever the trims add
        self._models = self.model, self._speed_model, self._trimmed_speed_model
        self._governor = SpeedGovernor(config, self._speed_model)
        self._turn = self._trimmed_command = 0.0  # of the last command; its speed with any trim up
        self._was_stalled = False
        self._speed_trims = {1.0: 0.0, -1.0: 0.0}  # forward and reverse
        self._turn_offset, self._turn_gain = 0.0, 1.0
        self._time = 0.0

    def expected(self, now: float) -> SpeedAndTurn:
        """The modelled speed and turn once the commands so far have taken effect."""
        return self.model.rates_at(now + self._vehicle.delay_s)

    def commanded(self, now: float, state_time: float) -> CommandedMotion:
        """Predict the speed and steering that the commands so far cause, from `state_time` on."""
        drive, steered = self._trimmed_speed_model, self._vehicle.steered
        pending_speed = drive.rates_at(now + drive.delay_s).speed
        peak = max(drive.rates_at(state_time).speed, pending_speed, key=abs)
        gained = max(abs(peak) - abs(drive.rates_at(now - CATCH_UP_S).speed), 0.0)
        lock = self._vehicle.max_turn
        limits = (self._untrimmed(-lock), self._untrimmed(lock)) if steered else (-lock, lock)
        present, pending = self.model.rates_at(state_time), self.expected(now)
        governor = self._governor
        return CommandedMotion(
            present,
            pending,
            max(peak, governor.leap_speed(now), key=abs),
            gained,
            self._turn,
            limits,
            pull=governor.slope.pull,
            is_near_slope=governor.slope.is_near_slope,
            may_roll=governor.may_roll,
            least_speed=governor.least_speed.likely,
            kept_speed=governor.kept_speed,
            is_stuck=self._was_stalled and governor.break_away.is_stuck,
        )

    def rest(
        self, now: float, state: StateEstimate | None, steering_angle: float | None = None
    ) -> None:
        """Update the models while the car is disarmed, and reset the speed loop's integrator.

        `steering_angle` is what the servo is being given meanwhile. With None, it is taken to stay
        as last commanded.
        """
        if steering_angle is not None:
            self._turn = self._untrimmed(steering_angle)
        self._governor.rest(now, state)
        for model in self._models:
            model.add_command(DriveCommand(now, 0.0, self._turn if self._vehicle.steered else 0.0))
            if state and math.isfinite(state.speed):
                model.slow_to(state.speed)
        self._speed_trims = {1.0: 0.0, -1.0: 0.0}  # it may have wound up against an obstruction

    def drive(self, command: DriveCommand, state: StateEstimate) -> DriveCommand:
        """Correct a command by feedback, add it to the models, and return it for the motors."""
        planned = self.plan(command, state)
        self.record(planned)
        return planned.as_speeds

    def plan(self, command: DriveCommand, state: StateEstimate) -> MotorCommand:
        """Update the feedback corrections from `state`, and decide what the motors are given."""
        if not math.isfinite(state.speed + state.yaw_rate):
            state = StateEstimate(state.time, state.pose, state.odometry, 0.0, 0.0)
        if state.is_stalled and not self._was_stalled:
            for model in self._models:
                model.stop_dead()
        self._was_stalled = state.is_stalled
        self._governor.observe(command.time, state)
        command = replace(command, speed=0.0) if command.braking else command
        command = self._governor.eased(command, state)
        modelled = self.model.rates_at(state.time)
        dt, self._time = min(command.time - self._time, MAX_STEP_S), command.time
        self._learn_turn_trim(modelled, state, dt)
        self._turn, speed = command.turn, command.speed
        if not state.is_stalled and not self._governor.is_pulsing(speed):
            modelled_speed = self._speed_model.rates_at(state.time).speed
            speed = self._trimmed_speed(speed, modelled_speed, state.speed, dt)
        trimmed = SpeedAndTurn(speed, self._trimmed_turn(command))
        self._trimmed_command = max(command.speed, speed, key=lambda each: each * command.speed)
        return self._governor.govern(command, trimmed, state)

    def record(self, planned: MotorCommand) -> DriveCommand:
        """Add a command to the motion models, and return what dead reckoning should make of it."""
        wanted, pull = planned.wanted, self._governor.slope.pull
        heading = wanted.speed or self.expected(wanted.time).speed
        for model in self._models:  # the governor makes up for a downhill, but cannot for an uphill
            model.pull = pull if pull * heading < 0 else 0.0
        self.model.add_command(wanted)
        self._speed_model.add_command(wanted)
        speed = self._trimmed_command if wanted.speed else 0.0
        self._trimmed_speed_model.add_command(replace(wanted, speed=speed))
        return self._governor.record(planned.as_speeds)

    def _trimmed_speed(self, wanted: float, modelled: float, measured: float, dt: float) -> float:
        """Return the `wanted` speed plus a PI correction, with anti-windup.

        The error is the `modelled` speed less the `measured` one.
        """
        if wanted == 0:
            return 0.0
        sense, error = math.copysign(1.0, wanted), modelled - measured
        trim, vehicle = self._speed_trims[sense], self._vehicle
        if sense * measured < -ROLLING_BACK:  # pushing harder would only make a wrong sense worse
            error = 0.0
        error = sense * min(sense * error, MAX_SHORTFALL)
        # The throttle has no say while the car coasts, nor flat out.
        coasting = sense * (modelled - wanted) > COASTING_EXCESS
        flat_out = sense * (wanted - modelled) > vehicle.peak_acceleration * vehicle.lag_s
        may_trim = self._governor.may_trim(self._time, sense, sense * error > 0)
        if may_trim and not coasting and not flat_out and sense * modelled > 0:
            trim += SPEED_I * dt * sense * error / (abs(modelled) + TRIM_FLOOR)
            to_ceiling = (self._governor.level_ceiling(sense) - abs(wanted)) / (
                abs(wanted) + TRIM_FLOOR
            )
            self._speed_trims[sense] = trim = min(max(trim, MIN_TRIM), MAX_TRIM, to_ceiling)
        return wanted + sense * trim * (abs(wanted) + TRIM_FLOOR) + SPEED_P * error

    def _learn_turn_trim(self, modelled: SpeedAndTurn, state: StateEstimate, dt: float) -> None:
        """Adapt the steering's offset and gain by a gradient step, from the measured yaw rate."""
        vehicle, speed = self._vehicle, abs(modelled.speed)
        if vehicle.steered and abs(state.speed) > LEARNING_SPEED and speed > LEARNING_SPEED:
            error = modelled.turn - math.atan(state.yaw_rate * vehicle.wheelbase / state.speed)
        elif not vehicle.steered and max(speed, abs(modelled.turn)) > LEARNING_MOTION:
            error = modelled.turn - state.yaw_rate
        else:
            return
        if not self._can_learn(modelled, state):
            return
        step, most = TURN_LEARNING_RATE * dt * error, MAX_TURN_OFFSET_SHARE * vehicle.max_turn
        self._turn_offset = min(max(self._turn_offset + step / 2, -most), most)
        gain = self._turn_gain + step * modelled.turn / vehicle.max_turn**2
        self._turn_gain = min(max(gain, MIN_TURN_GAIN), MAX_TURN_GAIN)

    def _can_learn(self, modelled: SpeedAndTurn, state: StateEstimate) -> bool:
        """Whether to learn the steering's calibration now: not in lag, at full lock or understeer.

        The collision guard checks a command's arc, so a correction that was learnt from those would
        steer the car off a checked one.
        """
        if not math.isfinite(state.speed + state.yaw_rate):
            return False
        vehicle = self._vehicle
        before = self.model.rates_at(state.time - SETTLED_S)
        is_settled = abs(modelled.turn - before.turn) < SETTLED_SHARE * vehicle.max_turn
        trimmed_turn = self._turn_gain * modelled.turn + self._turn_offset
        is_at_full_lock = abs(trimmed_turn) > 0.99 * vehicle.max_turn
        understeers = abs(state.speed * state.yaw_rate) > vehicle.lateral_acceleration
        return is_settled and not (vehicle.steered and (is_at_full_lock or understeers))

    def _untrimmed(self, angle: float) -> float:
        """The steering command that gives this servo angle, undoing the learnt gain and offset."""
        turn = (angle - self._turn_offset) / self._turn_gain
        return min(max(turn, -self._vehicle.max_turn), self._vehicle.max_turn)

    def _trimmed_turn(self, command: DriveCommand) -> float:
        """The command's turn with the learnt gain and offset. A standing robot gets no offset."""
        turn = self._turn_gain * command.turn + self._turn_offset
        if self._vehicle.steered:
            return min(max(turn, -self._vehicle.max_turn), self._vehicle.max_turn)
        return turn if command.speed or command.turn else 0.0
