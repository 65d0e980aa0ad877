"""The `throttle` step's moves: straight runs along the lane, each at one pulse.

No run relies on the speed that its pulse will give. Each ends when its time is up, when the car is
too fast, or when the rest of the lane is needed to stop in.
"""

import math
from dataclasses import dataclass, replace
from statistics import linear_regression
from typing import NamedTuple

from jitney.config.chassis import FULL_THROTTLE_US
from jitney.core.messages import SpeedAndTurn
from jitney_calibration.motor_start import KICK_S
from jitney_calibration.pilot import HARDLY_MOVES, STEADY_S, TAP_S, CalibrationPilot
from jitney_calibration.results import RefusalError

SENSES = 1, -1  # forward and reverse
RUN_S, SHORTEST_RUN_S = 1.4, 0.9  # under power: wished for, and the least that lets it settle
AVERAGED_S = 0.55  # over which a run's last speed is taken
RUNNING_SPEED = 0.035  # m/s: any slower may be the scan matching's noise
RESOLUTION_US = 5  # of the searches for the least pulse
LEAST_GROWTH, MOST_GROWTH = 1.25, 1.7  # from run to run, of the pulse beyond the dead band
OVERSPEED = 1.25  # times the speed that is aimed for, at which a run is ended


class Run(NamedTuple):
    """A run's offset from neutral in µs, and the speed that it ended at. Both are unsigned."""

    offset_us: float
    speed: float
    is_whole: bool = True  # or else it was ended before its speed could settle


@dataclass
class Bracket:
    """Two offsets in µs: the motor did not run at `low`, and did at `high`."""

    low: float
    high: float

    @property
    def is_narrow(self) -> bool:
        return self.high - self.low <= RESOLUTION_US


class ThrottleRuns:
    """Drives an armed car to and fro. `fastest` is the speed in m/s to work up to."""

    def __init__(self, pilot: CalibrationPilot, fastest: float) -> None:
        self._pilot, self._fastest, self._start = pilot, fastest, pilot.bed.motor_start
        self._first_guess = pilot.crawl * (1.5 if self._start.hop_s else 1.0)
        self.edges = {sense: Bracket(0.0, self._start.sure_us(sense)) for sense in SENSES}
        self.runs: dict[int, list[Run]] = {sense: [] for sense in SENSES}

    @property
    def slowest(self) -> float:
        """The speed in m/s of the first forward run that settled, or failing that of the last."""
        runs = self.runs[1]
        return next((run.speed for run in runs if run.is_whole), runs[-1].speed if runs else 0.0)

    async def find_dead_band(self) -> None:
        """Narrow `edges` to the least pulses that keep the motor running, once it is started."""
        await self._bisect(self.edges, OVERSPEED * self._fastest, kick=True)

    async def drive_ever_faster(self) -> None:
        """Fill `runs`, from the dead band's edge up to `fastest`, or as far as there is room.

        A motor that cannot crawl gives one speed for many pulses, so they go on until it is faster.
        """
        offsets = {sense: self.edges[sense].high for sense in SENSES}
        while True:
            for sense, runs in self.runs.items():
                expected = self._next_speed(runs[-1]) if runs else self._first_guess
                most = OVERSPEED * max(self._fastest, 1.2 * self.slowest)
                runs.append(run := await self._run(sense, offsets[sense], expected, most))
                offsets[sense] = self._next_offset(sense, run)
            last = self.runs[1][-1]
            is_fast = last.is_whole and last.speed > max(0.85 * self._fastest, 1.15 * self.slowest)
            is_cramped = sum(not run.is_whole for run in self.runs[1][-3:]) > 1
            if is_fast or is_cramped or last.offset_us >= FULL_THROTTLE_US:
                break
        if last.speed < RUNNING_SPEED:
            raise RefusalError(HARDLY_MOVES)

    async def reverse_at_once(self, speed: float) -> None:
        """Go from about `speed` straight into reverse, with no neutral, to show the kind of ESC.

        An "instant" ESC then backs up. A "double-tap" one, which needs neutral first, only brakes.
        The pulse is strong enough to start the motor, lest stiction be taken for such a brake.
        """
        pilot = self._pilot
        ahead = self._nearest_run(1, pilot.limited_speed(speed))
        back = self._nearest_run(-1, -pilot.limited_speed(-pilot.crawl))
        await self._make_room(1, ahead.speed)
        await self._hold(1, ahead.offset_us, ahead.speed, math.inf, SHORTEST_RUN_S, kick=True)
        end, offset_us = pilot.bed.now + 1.2, max(back.offset_us, self._start.reverse_us)
        requested = SpeedAndTurn(pilot.limited_speed(-pilot.crawl), 0.0)
        while pilot.bed.now < end and pilot.state.speed > 1.2 * requested.speed:
            await pilot.send_offsets([-offset_us] * pilot.motors, requested)
        await pilot.coast_to_rest()

    async def find_break_away(self) -> float:
        """How many µs past the dead band's edge it takes to start from rest; 0 if none."""
        enough, brackets = 0.7 * self._pilot.crawl, dict[int, Bracket]()
        for sense, edge in self.edges.items():
            low, high = edge.high + RESOLUTION_US, self._start.sure_us(sense)
            if low < high:
                run = await self._run(sense, low, self._first_guess, enough, kick=False)
                brackets |= {sense: Bracket(low, high)} if run.speed < RUNNING_SPEED else {}
        await self._bisect(brackets, enough, kick=False)
        return max((brackets[each].high - self.edges[each].high for each in brackets), default=0.0)

    async def _bisect(self, brackets: dict[int, Bracket], most: float, kick: bool) -> None:
        """Halve each direction's bracket until it is narrow, each time towards the more room."""
        while senses := [sense for sense, each in brackets.items() if not each.is_narrow]:
            bracket = brackets[sense := max(senses, key=self._room)]
            middle = round((bracket.low + bracket.high) / 2)
            run = await self._run(sense, middle, self._first_guess, most, kick)
            if run.speed < RUNNING_SPEED:
                bracket.low = middle
            else:
                bracket.high = middle

    def _next_offset(self, sense: int, run: Run) -> float:
        """The next pulse that way: a stronger one, unless this run was cut or at a limit."""
        limit = abs(self._pilot.limited_speed(sense * math.inf))
        if not run.is_whole or LEAST_GROWTH * run.speed > limit:
            return run.offset_us
        growth = min(self._fastest, limit) / max(run.speed, RUNNING_SPEED)
        growth, edge = min(max(growth, LEAST_GROWTH), MOST_GROWTH), self.edges[sense].low
        return min(round(edge + growth * (run.offset_us - edge) + 8), FULL_THROTTLE_US)

    def _next_speed(self, run: Run) -> float:
        """The speed to leave room for in the run after this one. One that was cut gets the most."""
        most = max(self._fastest, LEAST_GROWTH * run.speed)
        return min(max(2 * run.speed, self._first_guess), most) if run.is_whole else most

    def _nearest_run(self, sense: int, speed: float) -> Run:
        """The run that way whose speed was nearest this one, of those that settled if any did."""
        return min(self.runs[sense], key=lambda run: (not run.is_whole, abs(run.speed - speed)))

    async def _run(
        self, sense: int, offset_us: float, expected: float, most: float, kick: bool = True
    ) -> Run:
        """Run from rest to rest at one pulse, with room for `expected` m/s, and at `most` so fast.

        With `kick`, the motor is first started by a pulse that is sure to do so.
        """
        pilot = self._pilot
        await self._make_room(sense, expected)
        if sense < 0 and pilot.is_steered:  # in case the ESC takes the first pulse for a brake
            await pilot.hold(pilot.limited_speed(-pilot.crawl / 2), lambda: 0.0, TAP_S)
            await pilot.coast_to_rest()
        run = await self._hold(sense, offset_us, expected, most, RUN_S, kick)
        cut = pilot.state
        await pilot.coast_to_rest(pilot.lane_keeper(sense * expected)())
        if run.is_whole and run.speed > 1.3 * pilot.crawl:  # a slower stop is mostly delay
            pilot.learn_coasting(replace(cut, speed=run.speed))
        return run

    async def _hold(
        self, sense: int, offset_us: float, expected: float, most: float, seconds: float, kick: bool
    ) -> Run:
        """Hold one pulse for `seconds`, or up to twice that while the car slows after its kick."""
        pilot, began, trail = self._pilot, self._pilot.bed.now, list[tuple[float, float]]()
        limit = OVERSPEED * abs(pilot.limited_speed(sense * math.inf))
        kick_us = max(offset_us, self._start.sure_us(sense)) if kick else offset_us
        is_near_guard = False
        while (elapsed_s := pilot.bed.now - began + 1e-6) < 2 * seconds:
            seen = sense * pilot.state.speed
            trail.append((elapsed_s, sense * pilot.state.pose.x))
            # The scans show a rising speed late.
            likely = max(seen, 0.0) + min(1.6 * pilot.crawl, 2 * max(STEADY_S - elapsed_s, 0.0))
            is_from_kick = kick_us > offset_us and (
                elapsed_s < KICK_S + AVERAGED_S or _is_slowing(trail, elapsed_s)
            )
            is_too_fast = seen > most or (seen > limit and not is_from_kick)
            if is_too_fast or is_near_guard or self._room(sense) < likely**2 / (2 * pilot.coasting):
                return Run(offset_us, seen, elapsed_s > SHORTEST_RUN_S)
            if elapsed_s > seconds and not _is_slowing(trail, elapsed_s):
                break
            speed = pilot.limited_speed(sense * max(seen, min(expected, likely), 0.1))
            sent = await self._send(sense, kick_us if elapsed_s < KICK_S else offset_us, speed)
            is_near_guard = seen > pilot.crawl and pilot.is_near_guard(sent)
        return Run(offset_us, _speed_until(trail, trail[-1][0]))

    async def _send(self, sense: int, offset_us: float, speed: float) -> SpeedAndTurn:
        """Give a pulse for one tick, keeping to the lane at about `speed`. Returns that motion."""
        pilot, vehicle = self._pilot, self._pilot.bed.known.vehicle
        turn, offsets = pilot.lane_keeper(speed)(), [offset_us]
        if not pilot.is_steered:  # by a share of the pulse past the edge, so that no wheel stops
            share = min(max(turn / speed * (vehicle.track or vehicle.width) / 2, -0.3), 0.3)
            spread_us = share * max(offset_us - self.edges[sense].high, 0.0)
            offsets = [offset_us - spread_us, offset_us + spread_us]
        await pilot.send_offsets([sense * each for each in offsets], SpeedAndTurn(speed, turn))
        return SpeedAndTurn(speed, turn)

    def _room(self, sense: int) -> float:
        """Metres from the car to the end of the lane, that way."""
        return sense * (self._pilot.lane[sense > 0] - self._pilot.state.pose.x)

    async def _make_room(self, sense: int, speed: float) -> None:
        """Crawl the other way, if there is too little lane left for a run at `speed`."""
        pilot, (back, front) = self._pilot, self._pilot.lane
        needed = min(RUN_S * speed + speed**2 / (2 * pilot.coasting), 0.95 * (front - back))
        if self._room(sense) < 0.85 * needed:
            away = -sense * pilot.crawl
            to = pilot.lane[sense > 0] - sense * needed
            await pilot.drive_to(away, to, pilot.lane_keeper(away))


def _speed_until(trail: list[tuple[float, float]], time: float) -> float:
    """The speed over `AVERAGED_S` up to `time`. `trail` has pairs of time and distance."""
    times, distances = zip(*(row for row in trail if 0 <= time - row[0] < AVERAGED_S), strict=True)
    return linear_regression(times, distances).slope


def _is_slowing(trail: list[tuple[float, float]], time: float) -> bool:
    """Whether the speed is clearly lower at `time` than a moment before."""
    return _speed_until(trail, time) < _speed_until(trail, time - AVERAGED_S / 2) - RUNNING_SPEED
