"""Keeping the pose on a given map, from a given start.

Odometry runs as it does without a map. Each scan is then matched to the given map, which corrects
where the odometry frame lies on it. So a map that is out of date, or ends, costs only drift.
"""

import numpy as np

from jitney.geometry import Pose
from jitney.grid import OCCUPIED_FROM, Grid
from jitney.kernels import Cells, Table, helper, kernel
from jitney.slam.matching import match, match_widely
from jitney.slam.odometry import Fix
from jitney.slam.surfels import add_surfels, empty_map, fitted_normal

WINDOW = 20.0  # the map's walls are loaded this far round the car, and again after a third of it
POOR_FIT = 0.3
LOST_AFTER_SCANS = 24
START_SIGMA = (0.2, 0.2, 0.1)
# Small, so that the pose creeps towards the map's rather than jumping to it.
DRIFT_SIGMA = (0.003, 0.003, 0.0007)


class MapTracker:
    def __init__(self, grid: Grid, start: Pose) -> None:
        self.odometry_frame = start
        self._grid = grid
        self._walls = empty_map()
        self._loads = 0
        self._loaded_at = start
        self._load(start)
        self._found = False
        self._misfits = 0

    @property
    def doubt(self) -> str:
        if not self._found:
            return "the scan does not fit the map at the start pose: check --start and --map"
        if self._misfits >= LOST_AFTER_SCANS:
            return "the scan no longer fits the map"
        return ""

    def correct(self, fix: Fix) -> None:
        guess = self.odometry_frame.then(fix.cloud.pose)
        if guess.distance_to(self._loaded_at) > WINDOW / 3:
            self._load(guess)
        matcher, sigma = (match, DRIFT_SIGMA) if not self.doubt else (match_widely, START_SIGMA)
        found = matcher(self._walls, self._loads - 1.0, fix.surfels, guess, np.diag(sigma) ** 2)
        # It takes a better fit to find the place than to keep it.
        if found.fit < (1.5 * POOR_FIT if self.doubt else POOR_FIT):
            self._misfits += 1
            return
        self._found, self._misfits = True, 0
        self.odometry_frame = found.pose.then(fix.cloud.pose.inverse())

    def _load(self, centre: Pose) -> None:
        lattice = self._grid.lattice
        box = lattice.box_around([centre], WINDOW)
        faces = _wall_faces(self._grid.crop(box), lattice.resolution)
        # The count of loads serves as the surfels' clock, so that each load expires the last.
        add_surfels(self._walls, faces, lattice.corner(box), self._loads, self._loads + 1)
        self._loads += 1
        self._loaded_at = centre


@kernel
def _wall_faces(cells: Cells, resolution: float) -> Table:
    """A surfel on each side of an occupied cell that has no occupied neighbour."""
    faces = []
    nearby = np.empty((49, 2))
    for row in range(4, cells.shape[0] - 4):
        for column in range(4, cells.shape[1] - 4):
            if not _is_edge(cells, row, column):
                continue
            nx, ny, roughness = fitted_normal(_edges_near(cells, row, column, nearby))
            for dx, dy in ((1, 0), (-1, 0), (0, 1), (0, -1)):
                if cells[row + dy, column + dx] < OCCUPIED_FROM:
                    x, y = (column + 0.5 + dx / 2) * resolution, (row + 0.5 + dy / 2) * resolution
                    side = nx * dx + ny * dy
                    if roughness > 0.5:  # a corner or a blob
                        faces.append((x, y, float(dx), float(dy)))
                    elif abs(side) > 0.4:
                        faces.append((x, y, nx * np.sign(side), ny * np.sign(side)))
    surfels = np.ones((len(faces), 5))
    for i, face in enumerate(faces):
        for field in range(4):
            surfels[i, field] = face[field]
    return surfels


@helper
def _is_edge(cells: Cells, row: int, column: int) -> bool:
    if cells[row, column] < OCCUPIED_FROM:
        return False
    beside = min(cells[row, column - 1], cells[row, column + 1])
    return bool(min(beside, cells[row - 1, column], cells[row + 1, column]) < OCCUPIED_FROM)


@helper
def _edges_near(cells: Cells, row: int, column: int, nearby: Table) -> Table:
    count = 0
    for r in range(row - 3, row + 4):
        for c in range(column - 3, column + 4):
            if _is_edge(cells, r, c):
                nearby[count, 0], nearby[count, 1] = c, r
                count += 1
    return nearby[:count]
