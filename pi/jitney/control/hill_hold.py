"""Hill hold: just enough throttle uphill to keep a car that is told to stand from rolling."""

import math

from jitney.config import Config
from jitney.control.slope import SlopeEstimator
from jitney.core.messages import SeenMotion, StateEstimate

SLIPPING_SHARE = 0.8  # of the friction at neutral: with a stronger pull the car may roll
ROLLED = 0.04  # metres, after which a car that is not slowing is taken to be on a slope
ROLLED_IF_LEVEL = 0.1  # the same, if the IMU feels none
SLOWING = 0.04  # m/s less from one reading to the next: a car that is only coming to rest
ROLLING_PULL_SHARE = 1.3  # of the coasting: the pull that is assumed if only rolling shows it
LEAST_THROTTLE = 0.02  # m/s
STIFFNESS = 1.5  # m/s of throttle for each metre rolled. Any more, and the scans' delay rocks it
RETURN_RATE, MAX_BASE = 0.5, 0.25  # m/s of throttle a second for each metre rolled, and up to this
MAX_DRIFT = 0.2  # metres that count, which bounds the throttle and how far it drives back
UNNEEDED_S = 1.5  # with no throttle, after which there is taken to be no hill
STUCK_DRIFT = 0.05  # metres, by which a motor that can start has done so
# A motor that cannot crawl is on for the share of the time that would balance the pull less this
# share of the coasting, and for so much more for each metre rolled. Friction takes up the rest.
FRICTION_SHARE, DUTY_STIFFNESS = 0.3, 2.0


class HillHold:
    """Holds the car where it stopped, by a throttle that grows with the distance it has rolled.

    It begins if the slope is known to be too steep for friction, or the car is seen to roll.
    """

    def __init__(self, config: Config, slope: SlopeEstimator) -> None:
        throttle, self._slope = config.throttle, slope
        self._coasting, self._lag_s = throttle.coasting, throttle.lag_s
        self._friction = throttle.braking if throttle.reverse == "crawl" else throttle.coasting
        self.uphill = 0.0  # 1 if it pushes forward, -1 if back, and 0 while it does not hold
        self._base = 0.0  # m/s of throttle, by the slope and the integral of the distance rolled
        self._rolled = 0.0  # metres forward
        self._stopped_at = math.inf
        self._full_force = throttle.speeding_up + throttle.coasting  # in m/s²
        self._is_for_felt_slope = False  # it began because of what the IMU felt
        self._owed_s = 0.0  # of pulses
        self._needed_at = 0.0  # when it last gave any throttle
        self._last: SeenMotion | None = None

    @property
    def is_too_steep(self) -> bool:
        """Whether the slope that is known may be more than friction holds at neutral."""
        return abs(self._slope.pull) > SLIPPING_SHARE * self._friction

    @property
    def throttle(self) -> float:
        """The signed throttle, as a speed in m/s. It is 0 while there is no need to hold."""
        return self.uphill * max(self._base + STIFFNESS * self._drift, 0.0)

    @property
    def is_creeping(self) -> bool:
        """Whether the car has crept downhill as it would if its motor had not started."""
        is_slow = self._last is not None and abs(self._last.speed) < SLOWING
        return is_slow and self._drift > STUCK_DRIFT

    @property
    def _drift(self) -> float:
        """The metres that the car has rolled downhill."""
        return -self.uphill * self._rolled

    def is_pulse_due(self, dt: float) -> bool:
        """Whether a motor that cannot crawl is on for the next cycle, by sigma-delta modulation.

        `dt` is the length of the cycle that has just ended.
        """
        duty = (abs(self._slope.pull) - FRICTION_SHARE * self._coasting) / self._full_force
        duty = min(max(duty + DUTY_STIFFNESS * self._drift, 0.0), 1.0)
        self._owed_s += (duty - (1.0 if self._owed_s > 0 else 0.0)) * dt
        return self._owed_s > 0

    def release(self) -> None:
        """Let go, as the car is to move or has been disarmed."""
        self.uphill, self._base, self._rolled = 0.0, 0.0, 0.0
        self._stopped_at, self._last, self._is_for_felt_slope = math.inf, None, False

    def update(self, now: float, dt: float, state: StateEstimate) -> None:
        """Take one control cycle of `dt` seconds, in which the car should be standing."""
        self._stopped_at = min(self._stopped_at, now)
        self._follow(state.seen)
        pull = self._slope.pull
        is_felt_level = state.attitude is not None and not self._slope.felt_pull
        if self._is_for_felt_slope and not self._slope.felt_pull and state.attitude:
            self.release()  # it has been set down level
        elif self.uphill:
            if abs(self._drift) > ROLLED and state.seen:
                base = self._base + RETURN_RATE * self._drift * dt
                self._base = min(max(base, 0.0), MAX_BASE)
            self._needed_at = now if self.throttle else self._needed_at
            is_unneeded = now - self._needed_at > UNNEEDED_S and not self._slope.felt_pull
            if is_unneeded or self._drift <= -MAX_DRIFT:
                self.release()
                self._slope.set_pull(0.0)
        elif self.is_too_steep:
            self.uphill = -math.copysign(1.0, pull)
            self._base = LEAST_THROTTLE + max(abs(pull) - self._coasting, 0.0) * self._lag_s
            self._rolled, self._is_for_felt_slope = 0.0, self._slope.felt_pull != 0
        elif abs(self._rolled) > (ROLLED_IF_LEVEL if is_felt_level else ROLLED):
            self.uphill, self._base = -math.copysign(1.0, self._rolled), LEAST_THROTTLE
            downhill = max(-self.uphill * pull, ROLLING_PULL_SHARE * self._coasting)
            self._slope.set_pull(-self.uphill * downhill)

    def _follow(self, seen: SeenMotion | None) -> None:
        """Add up the distance that the scans show the car to have rolled since it stopped."""
        if seen is None or seen is self._last or seen.time < self._stopped_at:
            return
        last, self._last = self._last, seen
        if last is None:
            return
        is_slowing = abs(seen.speed) < abs(last.speed) - SLOWING and abs(last.speed) > 2 * SLOWING
        if is_slowing and not self.uphill:
            self._rolled = 0.0
        else:
            rolled = self._rolled + seen.distance - last.distance
            self._rolled = min(max(rolled, -MAX_DRIFT), MAX_DRIFT)
