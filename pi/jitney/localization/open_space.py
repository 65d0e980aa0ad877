"""Open space: the lidar works, but has next to nothing in range, so dead reckoning must do."""

from jitney.core.kernels import Matrix
from jitney.localization.icp import GOOD_FIT
from jitney.localization.surfels import WEIGHT

# Of a scan's surfels in all. That is 0.8 m of a near wall, or 8 m of one at the lidar's limit.
MIN_VIEW_WEIGHT = 15.0
MAX_OPEN_DISTANCE = 40.0  # metres, over which dead reckoning drifts by some metres
OPEN_TOO_FAR = (
    f"it has seen no wall for {MAX_OPEN_DISTANCE:.0f} m, and cannot tell where it is: "
    "drive it to one by radio, or carry it there"
)


def is_in_open_space(was_in_open_space: bool, surfels: Matrix, fit: float) -> bool:
    """Whether an uncovered lidar sees too little to go by, or has yet to match what it sees now.

    `fit` is the share of the scan's `surfels` that lie on the local map.
    """
    is_sparse = bool(surfels[:, WEIGHT].sum() < MIN_VIEW_WEIGHT)
    return is_sparse or (was_in_open_space and fit < GOOD_FIT)
