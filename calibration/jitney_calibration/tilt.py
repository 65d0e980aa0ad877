"""The lidar's tilt, from the line in which its beam meets the floor.

A wall's line turns in the scan as the car turns. The floor's stays where it is, and no beam ever
gets past it. A line is the complex number w for which 1 / range = w · direction, in the lidar's
frame. For the floor, the size of w is the sine of the tilt over the lidar's height.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jitney.config import Config
from jitney.core.kernels import Matrix, Vector
from jitney.core.messages import Scan
from jitney.files.settings import Tables
from jitney.perception.boundary_lines import find_boundary_lines
from jitney_calibration.results import ReportedValue

SAME_LINE = 0.04  # 1/m: 0.35° at a height of 0.15 m, as a car never stands just level
SAME_SHARE = 0.12  # of w at most, or else any two far walls would be alike
MIN_LENGTH = 1.0  # metres: a shorter line has too unsure a direction
MIN_SIGHTINGS, MIN_TURN = 3, 0.2  # at each of two headings, and radians between those
USUAL_SHARE = 0.6  # of the headings at which the car stood: chance lines show at fewer
MAX_BEYOND = 0.002  # the share of the returns that may lie past the floor, as ghosts do
RESTING_SPEED = 0.04  # m/s and rad/s: any faster, and the springs may tilt the chassis
ROCKING = 0.3  # the share of w by which the floor's line moves as the chassis dives and squats
MAX_TILT_DEG = 1.0  # beyond this the floor hides most of a large room
UNSEEN = (
    "The lidar's tilt could not be measured, as its beam did not meet the floor. It is level, or "
    "the room too small or the floor too dark to tell: a tilt of 2° would show {reach:.1f} m away."
)


def find_floor(scans: Sequence[Scan], track: Matrix) -> Matrix:
    """The floor's w in each raw scan that shows it from rest, as (N, 2). N is 0 if none does.

    `track` has the lidar's time, x, y and yaw at each scan.
    """
    rates = np.abs(np.gradient(track[:, 1:], track[:, 0], axis=0)).max(axis=1)
    resting = [(scans[i], track[i, 3]) for i in np.flatnonzero(rates < RESTING_SPEED).tolist()]
    seen = [(line, heading) for scan, heading in resting for line in boundary_lines(scan)]
    if not seen:
        return np.empty((0, 2))
    lines, headings = np.array([line for line, _ in seen]), np.array([yaw for _, yaw in seen])
    stood = np.array([heading for _, heading in resting])
    best = lines[:0]
    for line in np.unique(np.round(lines, 2)):
        tolerance = min(SAME_LINE, SAME_SHARE * abs(line))
        is_near = np.abs(lines - line) < tolerance
        if (
            np.count_nonzero(is_near) > len(best)
            and _is_usually_seen(headings[is_near], stood)
            and _turns_with_the_car(lines[is_near], headings[is_near])
            and _hides_all(lines[is_near].mean(), tolerance, [scan for scan, _ in resting])
        ):
            best = lines[is_near]
    return np.column_stack([best.real, best.imag])


def boundary_lines(scan: Scan) -> list[complex]:
    """The long straight lines of a raw scan beyond which it has no returns."""
    is_return = scan.ranges > 0
    points = (scan.ranges * np.exp(1j * scan.angles))[is_return]
    rows = find_boundary_lines(
        points.view(np.float64).reshape(-1, 2), scan.times[is_return], 0.0, 0.0
    )
    return [
        complex(wx, wy)
        for wx, wy, x0, y0, x1, y1 in rows[:, :6].tolist()
        if math.hypot(x1 - x0, y1 - y0) > MIN_LENGTH
    ]


def floor_line(known: Config) -> complex:
    """The floor's w in a raw scan, by the tilt that has been measured; 0 if none has."""
    lidar = known.lidar
    ahead, left = (math.sin(math.radians(deg or 0.0)) for deg in (lidar.tilt_deg, lidar.roll_deg))
    line = complex(ahead, left) / lidar.height * cmath.rect(1.0, -math.radians(lidar.yaw_deg))
    return line.conjugate() if lidar.upside_down else line


def without_floor(scan: Scan, floor: complex) -> Scan:
    """A raw scan, less the returns that may be of the floor at that w, as the chassis rocks."""
    nearest = (1 + ROCKING) * _inverse_ranges(floor, scan.angles)
    return replace(scan, ranges=scan.ranges * (scan.ranges * nearest < 1))


def tilt_results(
    floor: Matrix, known: Config, yaw: float, upside_down: bool
) -> tuple[list[ReportedValue], Tables, tuple[str, ...]]:
    """The values to show, the `[lidar]` settings and any notes, for the sightings in `floor`.

    `yaw` is the mount's. With no sightings, the settings of an earlier calibration are removed.
    """
    height = known.lidar.height
    if not len(floor):
        note = UNSEEN.format(reach=height / math.sin(math.radians(2)))
        return [ReportedValue("tilt", "not seen")], {"tilt_deg": None, "roll_deg": None}, (note,)
    lines = (floor[:, 0] + 1j * floor[:, 1] * (-1 if upside_down else 1)) * cmath.rect(1.0, yaw)
    tilts, rolls = np.degrees(
        np.arcsin(np.clip(height * np.array([lines.real, lines.imag]), -0.3, 0.3))
    )
    values = [
        ReportedValue("tilt, nose down", float(tilts.mean()), float(tilts.std()), "°"),
        ReportedValue("roll, left side down", float(rolls.mean()), float(rolls.std()), "°"),
    ]
    tilt, roll = round(float(tilts.mean()), 1), round(float(rolls.mean()), 1)
    advice = levelling_advice(tilt, roll, height)
    notes = (f"The lidar {advice[0]}. {advice[1]}",) if advice else ()
    return values, {"tilt_deg": tilt, "roll_deg": roll}, notes


def levelling_advice(tilt_deg: float, roll_deg: float, height: float) -> tuple[str, str] | None:
    """What is wrong with a lidar that dips by so much, and the remedy; None if nothing is."""
    dip_deg = math.hypot(tilt_deg, roll_deg)
    if dip_deg < MAX_TILT_DEG:
        return None
    sides = (tilt_deg, "front", "rear"), (roll_deg, "left", "right")
    low = " ".join(one if deg > 0 else other for deg, one, other in sides if abs(deg) > dip_deg / 3)
    reach = height / math.sin(math.radians(dip_deg))
    return (
        f"dips by {dip_deg:.1f}° at the {low}, so it sees only the floor {reach:.1f} m that way",
        "Level it with washers, and run `jitney calibrate lidar` again.",
    )


def _is_usually_seen(sighted: Vector, stood: Vector) -> bool:
    """Whether a line is in most scans at most headings. Both are headings, one for each scan."""
    seen, scans = (
        np.histogram(each % math.tau, np.arange(0, math.tau + MIN_TURN, MIN_TURN))[0]
        for each in (sighted, stood)
    )
    return bool(np.mean((2 * seen >= scans)[scans > 0]) > USUAL_SHARE)


def _hides_all(line: complex, tolerance: float, scans: Sequence[Scan]) -> bool:
    """Whether next to no return lies past a line by more than `tolerance`, in 1/m."""
    ranges = np.concatenate([scan.ranges for scan in scans])
    nearest = _inverse_ranges(line, np.concatenate([scan.angles for scan in scans])) - tolerance
    return bool(np.mean(ranges * nearest > 1) < MAX_BEYOND)


def _turns_with_the_car(lines: Vector, headings: Vector) -> bool:
    """Whether these sightings of a line keep their bearing, though the car's heading differs.

    Headings a quarter turn apart count as one, as another wall may then be just as far away.
    """
    if len(lines) < 2 * MIN_SIGHTINGS:
        return False
    bearings = np.angle(lines / lines.mean())
    in_room = np.exp(4j * (bearings + headings))
    turns = np.sort(np.angle(in_room / in_room.mean()) / 4)
    has_turned = turns[-MIN_SIGHTINGS] - turns[MIN_SIGHTINGS - 1] > MIN_TURN
    return bool(has_turned and np.std(bearings) < 0.5 * np.std(turns))


def _inverse_ranges(line: complex, bearings: Vector) -> Vector:
    """One over the range to a line at each bearing. It is negative away from the line."""
    return np.asarray(line.real * np.cos(bearings) + line.imag * np.sin(bearings))
