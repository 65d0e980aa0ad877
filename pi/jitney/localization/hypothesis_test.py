"""Relocalisation: global localisation, and the tests that its answer must pass to be believed.

A pose is accepted only if it fits well, clearly beats every other place, and is held by walls in
both directions. The tests are thresholds on `MapAgreement`, and not a statistical test.
"""

import math
from typing import NamedTuple

import numpy as np

from jitney.core.geometry import Pose
from jitney.core.grid import Grid
from jitney.core.kernels import Matrix
from jitney.core.work import Work
from jitney.localization.correlative_search import CorrelativeSearch
from jitney.localization.drift_search import PoseFix, search_within
from jitney.localization.global_localization import (
    PEAK_COVARIANCE,
    PEAK_S,
    GlobalMatch,
    is_same_place,
    localize_globally,
)
from jitney.localization.reference_map import MapAgreement, ReferenceMap

MIN_SCORE = 0.55  # a pose whose `MapAgreement` scores less is never accepted
GOOD_SCORE = 0.7  # above it, an indecisive search is called ambiguous, and not a misfit
# How many surfels must tell the best place from the next: more where the map contradicts the view.
# The true place may not be on the map at all, and a glimpse of one office fits another.
MIN_DISTINGUISHING_SURFELS, SURFELS_PER_MISFIT = 20, 90
RESTART_OFFSETS = (-0.3, -0.15, 0.15, 0.3)  # metres along the weakest direction
MAX_HYPOTHESIS_SIGMA = 0.03  # metres: a looser pose could be anywhere along a corridor
MIN_SCORE_GAIN = 0.04  # over the believed pose, so that noise does not move the car


class PoseHypothesis(NamedTuple):
    """A candidate pose on the map, refined by ICP, with the evidence for it."""

    pose: Pose
    agreement: MapAgreement
    position_sigma: float  # in metres, in the direction in which the walls hold it least


class RelocalizationResult(NamedTuple):
    """The outcome of relocalisation: a pose to adopt, or None and whether it was ambiguous."""

    accepted: PoseHypothesis | None  # where to move to
    is_ambiguous: bool = False
    best_score: float = 0.0  # of the places that it could not tell apart


class Relocalizer:
    """Runs global localisation on one map, and checks the tracked pose against that map.

    It keeps its own `ReferenceMap`, as it runs on another thread than the `MapLocalizer`.
    """

    def __init__(self, grid: Grid) -> None:
        self._reference = ReferenceMap(grid)
        self._search: CorrelativeSearch | None = None

    def search_map(self, view: Matrix, believed: Pose | None) -> Work[RelocalizationResult]:
        """Search the whole map for the merged scans `view`, and accept only a clear winner.

        If the winner is where the car is already `believed` to be, the result is that of
        `check_for_slip`.
        """
        search = yield from self._built_search()
        found = yield from localize_globally(search, self._reference, view, None)
        if found is None or found.agreement.score < MIN_SCORE:
            return RelocalizationResult(None)
        if believed and is_same_place(found.pose, believed):
            return (yield from self.check_for_slip(view, believed))
        if _is_decisive(found, len(view)):
            hypothesis = yield from self._refine(view, found.pose)
            if hypothesis.position_sigma < MAX_HYPOTHESIS_SIGMA:
                return RelocalizationResult(hypothesis)
            return RelocalizationResult(None, is_ambiguous=True)
        return RelocalizationResult(None, found.agreement.score > GOOD_SCORE, found.agreement.score)

    def check_for_slip(self, view: Matrix, believed: Pose) -> Work[RelocalizationResult]:
        """Look near the `believed` pose for one that fits the merged scans `view` clearly better.

        The result has that pose, or None. Several metres of scans show a drift along a corridor
        that no single scan does.
        """
        hypothesis = yield from self._refine(view, believed)
        enough = max(self._reference.agreement(view, believed).score + MIN_SCORE_GAIN, MIN_SCORE)
        if hypothesis.agreement.score > enough and hypothesis.position_sigma < MAX_HYPOTHESIS_SIGMA:
            return RelocalizationResult(hypothesis)
        return RelocalizationResult(None)

    def undo_drift(self, view: Matrix, believed: Pose, covariance: Matrix) -> Work[PoseFix | None]:
        """Search for one scan's `view` within the `believed` pose's `covariance` on the map."""
        search = yield from self._built_search()
        return (yield from search_within(search, self._reference, view, believed, covariance))

    def _built_search(self) -> Work[CorrelativeSearch]:
        """The correlative search on this map, which is built when it is first needed."""
        if self._search is None:
            self._search = CorrelativeSearch(self._reference.grid)
            yield self._search.build_s
        return self._search

    def _refine(self, view: Matrix, guess: Pose) -> Work[PoseHypothesis]:
        """Refine `guess` by ICP from several starts along the least constrained direction.

        Returns the best. Along a corridor a single match catches on the wrong side of a door frame,
        or on a step between cells.
        """
        reference = self._reference
        first = reference.match(view, guess, PEAK_COVARIANCE)
        dx, dy = np.linalg.eigh(first.information[:2, :2])[1][:, 0].tolist()
        starts = (
            Pose(guess.x + by * dx, guess.y + by * dy, first.pose.yaw) for by in RESTART_OFFSETS
        )
        matches = [first, *(reference.match(view, each, PEAK_COVARIANCE) for each in starts)]
        yield PEAK_S * len(matches)
        agreement, best = max(
            ((reference.agreement(view, each.pose), each) for each in matches),
            key=lambda tried: tried[0].score + tried[1].fit / 4,
        )
        weakest = float(np.linalg.eigvalsh(best.information[:2, :2])[0])
        return PoseHypothesis(best.pose, agreement, 1 / math.sqrt(max(weakest, 1e-6)))


def _is_decisive(found: GlobalMatch, surfels: int) -> bool:
    """Whether a global match leads the runner-up by enough of the scan's `surfels` to be trusted.

    More are needed the more the map contradicts the scan.
    """
    misfit = found.agreement.mapped - found.agreement.score
    needed = MIN_DISTINGUISHING_SURFELS + SURFELS_PER_MISFIT * misfit
    return found.is_unique and found.margin * surfels > needed
