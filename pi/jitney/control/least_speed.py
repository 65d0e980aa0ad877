"""Learning the lowest speed at which the motors will run, by multiple-model estimation.

A sensorless motor gives at least some speed for any throttle. There is one model of the drive for
each such speed. Each predicts the next speed that the scans show, and is penalised for its error.
"""

import math

from jitney.config import Config
from jitney.control.motors import Motors
from jitney.core.messages import SeenMotion, SpeedAndTurn

CANDIDATES = (0.0, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.2, 1.5)  # m/s
STRONG_GAIN = 1.6  # of one more model, lest a motor that is merely strong seem not to crawl
WORST_UNTRIED = 1.0  # m/s: the least speed that an uncalibrated motor must be feared to have
RESOLUTION = 0.15  # m/s, within which the scans cannot tell a least speed from the throttle's own
# A prediction's error counts beyond so many m/s, plus this share of the speed for a wrong gain.
TOLERANCE, TOLERANCE_SHARE = 0.05, 0.06
ERROR_SCALE = 0.06  # m/s beyond that, which cost a penalty of 1
MAX_STEP_PENALTY = 2.5  # so that one bad scan rules nothing out
RULED_OUT, MAX_PENALTY = 3.0, 8.0  # more than the best; the bound lets new evidence overturn old
CORRECTION = 0.35  # the share of its error that each model takes up, so that errors do not add up
MOVING_SPEED = 0.05  # m/s: a car that is slower may be stuck, which says nothing of this
MAX_CLIMBING_PULL = 0.4  # m/s²: a motor that droops less than its model would seem not to crawl
SURE_THROTTLE = 0.06  # m/s: any less may lie within the true dead band


class LeastSpeedEstimator:
    """Finds which least speeds fit the motion so far.

    `likely` is 0 until the motors are known not to crawl. `worst` is the highest that still fits.
    """

    def __init__(self, config: Config, motors: Motors) -> None:
        throttle, self._motors = config.throttle, motors
        known, feared = throttle.least_speed, WORST_UNTRIED
        if known or throttle.forward_speeds:  # calibration has seen it run so slowly
            feared = known or min(throttle.forward_speeds[0][1], feared)
        self._speeds = [known, *(speed for speed in CANDIDATES if speed > known)]
        self._gains = [1.0] * len(self._speeds)
        if not known:
            self._speeds, self._gains = [0.0, *self._speeds], [STRONG_GAIN, *self._gains]
        self._penalties = [0.0 if speed <= feared else 2 * RULED_OUT for speed in self._speeds]
        self._priors = self._penalties
        self._predictions: list[SpeedAndTurn] = []
        self._last: SeenMotion | None = None
        self.likely = self.worst = 0.0
        self._conclude()

    def update(self, seen: SeenMotion, pull: float) -> None:
        """Weigh the models by a new reading. `pull` is gravity's, in m/s² forward."""
        motors, last, self._last = self._motors, self._last, seen
        measured = SpeedAndTurn(seen.speed, seen.yaw_rate)
        is_climbing = pull * seen.speed < 0 and abs(pull) > MAX_CLIMBING_PULL
        if last is None or is_climbing or not self._is_telling(last, seen):
            self._predictions = [measured] * len(self._speeds)
            return
        spells = motors.log.commands_between(last.time, seen.time)
        speed, penalties = motors.fastest(seen.speed, seen.yaw_rate), []
        for index, (least, gain) in enumerate(zip(self._speeds, self._gains, strict=True)):
            given = spells if gain == 1 else [(motors.scaled(each, gain), s) for each, s in spells]
            guess = motors.replay(self._predictions[index], given, least, pull)
            error = abs(speed - motors.fastest(guess.speed, guess.turn))
            excess = max(error - TOLERANCE - TOLERANCE_SHARE * speed, 0.0) / ERROR_SCALE
            penalties.append(self._penalties[index] + min(excess**2, MAX_STEP_PENALTY))
            self._predictions[index] = SpeedAndTurn(
                guess.speed + CORRECTION * (measured.speed - guess.speed),
                guess.turn + CORRECTION * (measured.turn - guess.turn),
            )
        best = min(penalties)
        self._penalties = [min(penalty - best, MAX_PENALTY) for penalty in penalties]
        self._conclude()

    def forget(self) -> None:
        """Begin anew, as what seemed to be a least speed may have been an unnoticed downhill."""
        if self.likely:
            self._penalties = self._priors
            self._conclude()

    def _is_telling(self, last: SeenMotion, seen: SeenMotion) -> bool:
        """Whether the car moved throughout, under a throttle that the models answer differently."""
        motors = self._motors
        slowest = min(motors.fastest(each.speed, each.yaw_rate) for each in (last, seen))
        if slowest < MOVING_SPEED or seen.time - last.time > 0.5:
            return False
        spells = motors.log.commands_between(last.time, seen.time)
        throttles = [motors.fastest(command.speed, command.turn) for command, _ in spells]
        least = min((throttle for throttle in throttles if throttle), default=math.inf)
        return least == math.inf or SURE_THROTTLE <= least < self._speeds[-1]

    def _conclude(self) -> None:
        """Set `likely` and `worst` from the penalties."""
        ranked = sorted(zip(self._penalties, self._speeds, strict=True))
        fitting = [speed for penalty, speed in ranked if penalty < RULED_OUT]
        self.likely = fitting[0] if min(fitting) else 0.0
        self.worst = max(fitting) if self.likely else max(max(fitting) - RESOLUTION, 0.0)
