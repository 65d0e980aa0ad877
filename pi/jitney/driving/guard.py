"""The guard: no command passes unless the car could still stop short of everything in its way."""

import math
from typing import NamedTuple

import numpy as np

from jitney.driving.surroundings import Surroundings
from jitney.geometry import Outline, Pose, moved, outline_gap
from jitney.kernels import Table, kernel
from jitney.messages import Command, Movers, Rates, Scan, State
from jitney.obstacles.predicting import safe_share
from jitney.vehicle import STANDING_SPEED, Vehicle, speed_to_stop_within

STALE_SCAN_S = 0.3
STALE_S = 0.15
MARGIN = 0.02  # from the outline to a return
STOP_SHORT = 0.03
CRAWL = 0.2
BRAKE_ABOVE = 0.4  # below it coasting is quick, and braking might turn into reversing
BRAKE_EXCESS = 0.25


class Verdict(NamedTuple):
    command: Command
    reason: str  # why the car may not move, if it may not


def sensor_trouble(now: float, state: State | None, scan: Scan | None, blank: bool) -> str:
    if scan is None or not now - scan.time < STALE_SCAN_S:
        return "no fresh scan"
    if blank:
        return "the lidar has gone blank: check that nothing covers it"
    if state is None or not now - state.time < STALE_S:
        return "no fresh pose"
    if not math.isfinite(sum((*state.pose, *state.odometry, state.speed, state.yaw_rate))):
        return "the pose is not a number"
    return state.doubt


class Guard:
    def __init__(self, vehicle: Vehicle, surroundings: Surroundings) -> None:
        self.speed_share = 1.0  # of the vehicle's top speed that is allowed
        self.movers = Movers()  # they can only add to what the scan itself forbids
        self._vehicle, self._surroundings = vehicle, surroundings

    def check(
        self, now: float, wish: Command | None, state: State, expected: Rates, trouble: str
    ) -> Verdict:
        """`trouble` is what is wrong with the sensors, if anything."""
        vehicle = self._vehicle
        if wish is None or not now - wish.time < STALE_S:
            return self._halt(now, state, expected.turn, trouble or "no fresh command")
        if not math.isfinite(wish.speed + wish.turn):
            return self._halt(now, state, expected.turn, "the command is not a number")
        turn = min(max(wish.turn, -vehicle.max_turn), vehicle.max_turn)
        if trouble or wish.braking:
            return self._halt(now, state, turn, trouble)
        wanted = Rates(min(max(wish.speed, -vehicle.max_reverse_speed), vehicle.max_speed), turn)
        points = self._surroundings.points_around(state.odometry)
        if abs(state.speed) > BRAKE_ABOVE:
            rolling = Rates(state.speed, turn)
            share = min(
                self._share_allowed(points, rolling, expected),
                self._among(state, rolling, expected),
            )
            excess = abs(state.speed) * (1 - share)
            if excess > BRAKE_EXCESS or (excess > 0 and wanted.speed * state.speed <= 0):
                return self._halt(now, state, turn, "")
        if wanted.speed and self._surroundings.has_lost_sight(wanted.speed):
            return self._halt(now, state, turn, "the lidar has gone blank on that side: uncover it")
        if (among := self._among(state, wanted, expected)) == 0:
            return self._halt(now, state, turn, "something is moving in its way")
        share = min(self._share_allowed(points, wanted, expected), among)
        if share < 1 and share * self._pace(wanted) < 1.5 * STANDING_SPEED:
            where = "ahead" if wanted.speed > 0 else "behind" if wanted.speed < 0 else "alongside"
            return self._halt(now, state, turn, f"something is in the way {where}")
        share = min(share, self.speed_share * vehicle.max_speed / max(abs(wanted.speed), 1e-9))
        return Verdict(Command(now, share * wanted.speed, turn * (vehicle.steered or share)), "")

    def _halt(self, now: float, state: State, turn: float, reason: str) -> Verdict:
        braking = now - state.time < STALE_S and BRAKE_ABOVE < abs(state.speed) < math.inf
        return Verdict(Command(now, 0.0, turn * self._vehicle.steered, braking), reason)

    def _pace(self, rates: Rates) -> float:
        """The speed, or for a robot that turns more than it drives, that of its corners."""
        swing = 0.0 if self._vehicle.steered else abs(rates.turn) * self._vehicle.outline.reach
        return max(abs(rates.speed), swing)

    def _among(self, state: State, rates: Rates, expected: Rates) -> float:
        """The share of these rates that what moves allows."""
        vehicle, pace = self._vehicle, self._pace(rates)
        if pace == 0 or not self.movers.names:
            return 1.0
        movers = self.movers.at(state.time)
        # Half way to the new arc too, as the steering takes its time.
        turns = rates.turn, (rates.turn + expected.turn) / 2
        motions = ((float(rates.speed), float(vehicle.yaw_rate(rates.speed, t))) for t in turns)
        stopping = vehicle.reaction_s, pace / vehicle.coasting
        return min(safe_share(movers, vehicle.outline, state.pose, m, stopping) for m in motions)

    def _share_allowed(self, points: Table, rates: Rates, expected: Rates) -> float:
        vehicle, pace = self._vehicle, self._pace(rates)
        if pace == 0:
            return 1.0
        # Until the steering has answered, the car stays on its present arc.
        swing_s = vehicle.delay_s + abs(rates.turn - expected.turn) / vehicle.max_turn_rate / 2
        swing_s *= expected.speed * rates.speed > 0
        yaw_rate = vehicle.yaw_rate(expected.speed, expected.turn)
        first = _Arc(expected.speed * swing_s, yaw_rate * swing_s, abs(expected.speed) * swing_s)
        length = vehicle.stopping_distance(pace) + STOP_SHORT
        yaw_rate = vehicle.yaw_rate(rates.speed, rates.turn)
        second = _Arc(rates.speed / pace * length, yaw_rate / pace * length, length)
        room = _room(points, vehicle.outline, first, second)
        allowed = speed_to_stop_within(room - STOP_SHORT, vehicle.coasting, vehicle.reaction_s)
        if self._surroundings.is_blind_towards(rates.speed):
            allowed = min(allowed, CRAWL)
        return min(allowed / pace, 1.0)


class _Arc(NamedTuple):
    distance: float
    turn: float
    length: float  # at the pace that the braking distance is reckoned in


@kernel
def _room(points: Table, outline: Outline, first: _Arc, second: _Arc) -> float:
    """How far the outline can go along the two arcs. It may move away from what is too near."""
    reach = math.hypot(max(outline.front, outline.rear), outline.half_width)
    horizon = abs(first.distance) + abs(second.distance) + reach + MARGIN
    near, count = np.empty((len(points), 3)), 0
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        if x * x + y * y < horizon**2:
            near[count, 0], near[count, 1] = x, y
            near[count, 2] = min(MARGIN, outline_gap(outline, x, y) - 0.004)
            count += 1
    start, before = Pose(0.0, 0.0, 0.0), 0.0
    for arc in (first, second):
        sweep, done, clear = abs(arc.distance) + abs(arc.turn) * reach, 0.0, 0.0
        while clear < 1 and sweep > 0:
            x, y, yaw = moved(start, done * arc.distance, done * arc.turn)
            cos, sin, slack = math.cos(yaw), math.sin(yaw), math.inf
            for i in range(count):
                dx, dy = near[i, 0] - x, near[i, 1] - y
                gap = outline_gap(outline, cos * dx + sin * dy, cos * dy - sin * dx)
                slack = min(slack, gap - near[i, 2])
            if slack < 0:
                return before + clear * arc.length
            clear, done = done, min(done + max(slack, 0.02) / sweep, 1.0)
        start, before = moved(start, arc.distance, arc.turn), before + arc.length
    return math.inf
