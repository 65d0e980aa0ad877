"""Finds the pose on the map again within its uncertainty, once walls come back into view.

It corrects only what the walls decide. One straight wall gives the heading and the distance to it,
and leaves the place along it as unsure as it was.
"""

import math
from typing import NamedTuple

import numpy as np

from jitney.core.geometry import Pose
from jitney.core.kernels import Matrix, Vector
from jitney.core.work import Work
from jitney.localization.correlative_search import CorrelativeSearch, SearchWindow
from jitney.localization.global_localization import PEAK_COVARIANCE, PEAK_S
from jitney.localization.pose_uncertainty import (
    GATE_SIGMAS,
    YAW_LEVER,
    held_directions,
    pose_error,
    position_sigma,
    shifted,
)
from jitney.localization.reference_map import ReferenceMap

ICP_REACH = 0.2  # metres: from this near, ICP is sure to find the walls
MAX_LINE_STARTS = 15  # each way along a corridor, which bounds the work
MIN_FIX_SCORE = 0.4  # of `MapAgreement`: low, as the uncertainty already rules most places out
TIE_SURFELS = 4.0  # places whose scores differ by fewer surfels cannot be told apart
TIE_SLANT = 0.05  # radians by which the line of tied places may seem to miss a free direction


class PoseFix(NamedTuple):
    """A pose on the map, and the directions in which it was corrected, along the map's axes."""

    pose: Pose
    held: Matrix


class _Place(NamedTuple):
    """A pose at which the scan fits the map, as a `pose_error` from the believed one."""

    sigmas: float  # how far off that is, by the Mahalanobis distance
    error: Vector
    score: float
    information: Matrix


def is_adrift(covariance: Matrix) -> bool:
    """Whether a pose is beyond ICP's reach in more than the one direction of a corridor."""
    return bool(np.linalg.eigvalsh(covariance)[1] > (ICP_REACH / GATE_SIGMAS) ** 2)


def search_within(
    search: CorrelativeSearch,
    reference: ReferenceMap,
    view: Matrix,
    believed: Pose,
    covariance: Matrix,
) -> Work[PoseFix | None]:
    """Find where one scan's `view` fits the map near the `believed` pose; None if it fits nowhere.

    `covariance` is that pose's, along the map's axes. If several places fit as well, the fix is
    only in the directions on which they agree.
    """
    starts = _starts_along_line(believed, covariance)
    if is_adrift(covariance):
        sigmas = position_sigma(covariance), math.sqrt(covariance[2, 2]) / YAW_LEVER
        window = SearchWindow(believed, *(GATE_SIGMAS * sigma + 0.05 for sigma in sigmas))
        starts = [believed, *(yield from search.best_poses(view[:, :2], window))]
    gate, places = np.linalg.inv(covariance + np.eye(3) * (ICP_REACH / 2) ** 2), []
    for start in starts:
        found = reference.match(view, start, PEAK_COVARIANCE)
        error, score = pose_error(believed, found.pose), reference.agreement(view, found.pose).score
        place = _Place(math.sqrt(error @ gate @ error), error, score, found.information)
        if place.sigmas < GATE_SIGMAS and score > MIN_FIX_SCORE:
            places.append(place)
        yield PEAK_S
    if not places:
        return None
    enough = max(place.score for place in places) - TIE_SURFELS / len(view)
    tied = [place for place in places if place.score >= enough]
    nearest = min(tied, key=lambda place: place.sigmas)
    held = held_directions(nearest.information)
    for apart in (place.error - nearest.error for place in tied):
        held = held[np.abs(held @ apart) < ICP_REACH / 2 + TIE_SLANT * np.linalg.norm(apart)]
    return PoseFix(shifted(believed, held.T @ held @ nearest.error), held)


def _starts_along_line(believed: Pose, covariance: Matrix) -> list[Pose]:
    """Poses from which ICP covers the gate, in the direction of the greatest uncertainty."""
    variances, directions = np.linalg.eigh(covariance)
    count = round(GATE_SIGMAS * math.sqrt(max(variances[-1], 0.0)) / (2 * ICP_REACH))
    count = min(count, MAX_LINE_STARTS)
    step = 2 * ICP_REACH * directions[:, -1]
    return [shifted(believed, number * step) for number in range(-count, count + 1)]
