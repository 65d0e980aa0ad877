"""Tracking thin things, such as chair legs, which the lidar hits only now and then.

A ghost does not come back in the same place, and a leg does: returns that recur add evidence, as in
a sequential probability ratio test. A miss counts against a thing only if the beams passed through
its place and came back from beyond. With no evidence either way, it slowly fades.
"""

import math

import numpy as np

from jitney.core.geometry import wrap_angle
from jitney.core.kernels import Matrix, Vector, kernel, no_alloc_helper
from jitney.perception.ghosts import (
    BELIEVED_RATE,
    CLEAN_RATE,
    COUNTED_RANGE,
    RETURNS,
    STANDS_OUT,
    WIDTH,
    GhostRates,
    sector_of,
)
from jitney.perception.sweep import HEADING, RANGE, TIME, Sweep, X, Y

# A thing's columns. The evidence is log odds against its being a ghost, and at a doubt of 1 it is
# forgotten. Its support counts the turns that bore it out. It is lone until hit again or counted.
AT_X, AT_Y, RADIUS, EVIDENCE, DOUBT, SUPPORT, IS_LONE, LOOKED_AT, BORNE_OUT_AT, RATE = range(10)
# What a turn of the lidar shows of a thing's place.
RETURNED, ON_A_SURFACE, PASSED_THROUGH, SHADOWED, HIDDEN, NO_RETURNS = range(6)

# Lengths are in metres.
THINNEST = 0.015  # a thinner thing may be forgotten between its returns
THICKEST = 0.06  # a wider segment may be a walker's leg
SURFACE_WIDTH, SURFACE_RETURNS = 0.07, 4  # a segment with both is seen on every turn
TRACKED_RANGE = 4.0  # farther out, a walker's leg would pass for a thin thing
GATE, GATE_SHARE = 0.045, 0.008  # round a thing, for the odometry's error: and of the range
MIN_RANGE = 0.2  # a nearer thing may give no return
SHADOW_RADIUS = 0.03  # of a thing that only its shadow has placed, with the error in that
RETURNING_WIDTH = 0.002  # a dark leg returns as many beams as a bright one of this width

MIN_EVIDENCE, MAX_EVIDENCE = -3.0, 12.0  # the most is enough to be believed in any light
EVIDENCE_FADING = 2.5  # each second at 1 m: the returns that a dark leg should have given
CONFIRMED_SUPPORT = 2.0  # one later return, or two shadows
# With no evidence a thing lasts so many seconds for each metre of range, as returns are rarer afar.
UNCONFIRMED_S, CONFIRMED_S = 1.0, 2.5
UNSEEABLE_S = 60.0  # and so long where the lidar could not see it
CLEAR_SHARE = 0.7  # of the beams beside a shadow must come back, or it may be only their loss


class ThinObstacleTracker:
    """Remembers thin things in the odometry frame, and counts those that prove to be ghosts."""

    def __init__(self) -> None:
        self.ghost_rates = GhostRates()
        self._things = np.empty((0, 10))

    def update(self, sweep: Sweep, segments: Matrix, blocked: Vector, shadows: Matrix) -> None:
        """Weigh the new beams for and against each thing, and begin to track any new ones.

        For each of the sweep's beams, `segments` has its row of `segments_of`, and `blocked` 1 if
        the car's own parts block it. `shadows` is the (N, 2) things that their shadows have placed.
        """
        counts = self.ghost_rates
        counts.age((sweep.last - sweep.first) * sweep.step / math.tau * sweep.turn_s)
        rates = counts.by_sector()
        things = _with_sightings(self._things, sweep, segments, shadows, rates, counts.samples)
        self._things = _after_looking(things, sweep, segments, blocked, rates, counts.ghosts)

    def points(self, confirmed_since: float = -math.inf) -> Matrix:
        """The outlines of the things that are believed, as (N, 2) points.

        Given a time, they are only those that are confirmed, and have been borne out since then.
        """
        return _outlines(self._things, confirmed_since)


@kernel
def _with_sightings(
    things: Matrix, sweep: Sweep, segments: Matrix, shadows: Matrix, rates: Vector, samples: Vector
) -> Matrix:
    """The things, updated and added to by the new thin returns and by the `shadows`.

    It adds each new beam to `samples`, by the share of `COUNTED_RANGE` in which a ghost would show.
    """
    beams, count = sweep.beams, len(things)
    grown = np.empty((count + sweep.last - sweep.first + len(shadows), 10))
    for n in range(count):
        _copy_row(things, n, grown, n)
    for i in range(sweep.first, sweep.last):
        distance, heading, time = beams[i, RANGE], beams[i, HEADING], beams[i, TIME]
        is_thin = segments[i, STANDS_OUT] > 0 and segments[i, WIDTH] < THICKEST
        is_open = distance == 0 or is_thin
        samples[sector_of(heading)] += 1.0 if is_open else min(distance / COUNTED_RANGE, 1.0)
        if is_thin and distance < TRACKED_RANGE:
            x = beams[i, X] + distance * math.cos(heading)
            y = beams[i, Y] + distance * math.sin(heading)
            n, rate = _nearest(grown[:count], x, y, _gate(distance)), rates[sector_of(heading)]
            if n == count:
                _begin(grown[n], time, distance < COUNTED_RANGE)
                count += 1
            else:
                is_later = time - grown[n, LOOKED_AT] > sweep.turn_s / 2
                _bear_out(grown[n], time, _evidence_of_return(rate, distance), is_later)
            grown[n, AT_X], grown[n, AT_Y], grown[n, RADIUS], grown[n, RATE] = x, y, 0.0, rate
    for i in range(len(shadows)):
        time, n = (
            beams[sweep.first, TIME],
            _nearest(grown[:count], shadows[i, 0], shadows[i, 1], GATE),
        )
        if n == count:
            _begin(grown[n], time, False)
            count += 1
        if grown[n, RADIUS] > 0:  # or else a return has placed it, and better
            grown[n, AT_X], grown[n, AT_Y] = shadows[i, 0], shadows[i, 1]
        _bear_out(grown[n], time, MAX_EVIDENCE, True)
    return grown[:count]


@no_alloc_helper
def _begin(thing: Vector, time: float, is_lone: bool) -> None:
    """Set up a new thing's row, but for its place."""
    thing[EVIDENCE] = thing[DOUBT] = thing[SUPPORT] = thing[RATE] = 0.0
    thing[RADIUS], thing[IS_LONE], thing[LOOKED_AT] = SHADOW_RADIUS, is_lone, time
    thing[BORNE_OUT_AT] = -math.inf


@no_alloc_helper
def _bear_out(thing: Vector, time: float, evidence: float, is_later_turn: bool) -> None:
    """Note that a thing has been seen again."""
    thing[EVIDENCE] = min(thing[EVIDENCE] + evidence, MAX_EVIDENCE)
    thing[SUPPORT] += CONFIRMED_SUPPORT if is_later_turn else 0.0
    thing[DOUBT], thing[IS_LONE], thing[LOOKED_AT] = 0.0, 0.0, time
    thing[BORNE_OUT_AT] = time if thing[SUPPORT] >= CONFIRMED_SUPPORT else -math.inf


@no_alloc_helper
def _evidence_of_return(rate: float, distance: float) -> float:
    """The log of how much likelier a dark leg is than a ghost to give a return within the gate."""
    ghosts = max(rate, CLEAN_RATE) * math.pi * _gate(distance) ** 2 / COUNTED_RANGE
    return max(math.log(RETURNING_WIDTH / ghosts), 0.0)


@kernel
def _after_looking(
    things: Matrix, sweep: Sweep, segments: Matrix, blocked: Vector, rates: Vector, ghosts: Vector
) -> Matrix:
    """Judge each thing that the new beams swept without hitting, and return those that remain.

    A lone return of which the next turns show nothing is added to `ghosts`.
    """
    count = 0
    for n in range(len(things)):
        thing = things[n]
        i, distance = _beam_towards(sweep, thing[AT_X], thing[AT_Y])
        if i >= 0 and sweep.beams[i, TIME] - thing[LOOKED_AT] > sweep.turn_s / 2:
            outcome, sector = (
                _look(sweep, segments, i, distance),
                sector_of(sweep.beams[i, HEADING]),
            )
            is_seeable = distance > MIN_RANGE and not blocked[i]
            if thing[IS_LONE] and is_seeable and outcome in (PASSED_THROUGH, NO_RETURNS):
                thing[IS_LONE] = 0.0
                ghosts[sector] += 1
            if outcome != RETURNED:
                _weigh(thing, outcome, sweep, distance, sweep.beams[i, TIME], is_seeable)
            thing[RATE] = rates[sector]
        if thing[DOUBT] < 1:
            _copy_row(things, n, things, count)
            count += 1
    return things[:count]


@no_alloc_helper
def _weigh(
    thing: Vector, outcome: int, sweep: Sweep, distance: float, time: float, is_seeable: bool
) -> None:
    """Change a thing's doubt and evidence by the outcome of a look at its place."""
    seconds, thing[LOOKED_AT] = time - thing[LOOKED_AT], time
    is_confirmed = thing[SUPPORT] >= CONFIRMED_SUPPORT
    if outcome == ON_A_SURFACE:
        thing[DOUBT] = 1.0
    elif outcome == PASSED_THROUGH:
        could_slip_between = distance * sweep.step > THINNEST
        thing[DOUBT] += (0.4 if could_slip_between else 1.0) * (0.5 if is_confirmed else 1.0)
    elif outcome == SHADOWED:
        thing[DOUBT] *= 0.8
        thing[SUPPORT] += 1
        thing[BORNE_OUT_AT] = time if thing[SUPPORT] >= CONFIRMED_SUPPORT else -math.inf
        if thing[EVIDENCE] > 0 and _is_believed(thing):
            thing[EVIDENCE] = min(thing[EVIDENCE] + 1, MAX_EVIDENCE)
    elif not is_seeable and _is_believed(thing):
        thing[DOUBT] += seconds / UNSEEABLE_S
    else:
        lasts_s = (CONFIRMED_S if is_confirmed else UNCONFIRMED_S) * max(distance, 1.0)
        thing[DOUBT] += seconds / lasts_s
        fading = EVIDENCE_FADING * seconds / max(distance, MIN_RANGE)
        thing[EVIDENCE] = max(thing[EVIDENCE] - fading, MIN_EVIDENCE)


@no_alloc_helper
def _look(sweep: Sweep, segments: Matrix, middle: int, distance: float) -> int:
    """What the beams round number `middle` show of the place at `distance` along it."""
    gate = _gate(distance)
    aside = math.ceil(gate / max(distance, MIN_RANGE) / sweep.step)
    first, last = max(middle - aside, 0), min(middle + aside + 1, len(sweep.beams))
    passed = run = longest = nearer = 0
    for i in range(first, last):
        reached = sweep.beams[i, RANGE]
        if reached > 0 and abs(reached - distance) < gate:
            return ON_A_SURFACE if _is_surface(segments, i) else RETURNED
        run = 0 if reached > distance else run + 1
        passed, longest = passed + (run == 0), max(longest, run)
        nearer += 0 < reached < distance
    if longest < max(int(THINNEST / distance / sweep.step), 1):
        return PASSED_THROUGH
    if nearer:
        return HIDDEN
    is_narrow = passed >= 2 and passed >= CLEAR_SHARE * (last - first - longest)
    return SHADOWED if is_narrow and longest * sweep.step * distance < SURFACE_WIDTH else NO_RETURNS


@no_alloc_helper
def _beam_towards(sweep: Sweep, x: float, y: float) -> tuple[int, float]:
    """The new beam that passes nearest to a point, and the point's range; -1 if none is near."""
    beams, count = sweep.beams, sweep.last - sweep.first
    best, distance, reach = sweep.first + count // 2, 0.0, count // 2 + 1
    if count <= 0:
        return -1, 0.0
    for _ in range(2):  # the lidar moves, so look again from where it was at the first answer
        dx, dy, around = x - beams[best, X], y - beams[best, Y], best
        bearing, distance, least = math.atan2(dy, dx), math.hypot(dx, dy), math.inf
        if abs(wrap_angle(bearing - beams[best, HEADING])) > (reach + 2) * sweep.step:
            return -1, 0.0
        for i in range(max(around - reach, 0), min(around + reach + 1, len(beams))):
            off = abs(wrap_angle(bearing - beams[i, HEADING]))
            if off < least:
                best, least = i, off
        reach = len(beams) - sweep.last + 1
    return best, max(distance, 1e-3)


@kernel
def _outlines(things: Matrix, confirmed_since: float) -> Matrix:
    """(N, 2) points: one for each believed thing, and four more round one that has a radius."""
    points, count = np.empty((5 * len(things), 2)), 0
    for thing in things:
        if thing[BORNE_OUT_AT] >= confirmed_since and _is_believed(thing):
            r = thing[RADIUS]
            for dx, dy in ((0.0, 0.0), (r, 0.0), (-r, 0.0), (0.0, r), (0.0, -r)):
                points[count, 0], points[count, 1] = thing[AT_X] + dx, thing[AT_Y] + dy
                count += 1
                if r == 0:
                    break
    return points[:count]


@no_alloc_helper
def _is_believed(thing: Vector) -> bool:
    """Whether the lidar is clean in that direction, or the evidence outweighs its ghosts."""
    return bool(
        thing[RATE] <= CLEAN_RATE or thing[EVIDENCE] > math.log(thing[RATE] / BELIEVED_RATE)
    )


@no_alloc_helper
def _is_surface(segments: Matrix, i: int) -> bool:
    return bool(segments[i, WIDTH] > SURFACE_WIDTH and segments[i, RETURNS] >= SURFACE_RETURNS)


@no_alloc_helper
def _gate(distance: float) -> float:
    """How near to a thing at this range a return must be to be from it, in metres."""
    return GATE + GATE_SHARE * distance


@no_alloc_helper
def _nearest(things: Matrix, x: float, y: float, within: float) -> int:
    """The index of the thing nearest to a point, or `len(things)` if none is `within` metres."""
    best, least = len(things), within**2
    for n in range(len(things)):
        squared = (things[n, AT_X] - x) ** 2 + (things[n, AT_Y] - y) ** 2
        if squared < least:
            best, least = n, squared
    return best


@no_alloc_helper
def _copy_row(source: Matrix, row: int, target: Matrix, to: int) -> None:
    for column in range(source.shape[1]):
        target[to, column] = source[row, column]
