"""Occupancy grid mapping: for each cell, the recent evidence for and against a wall.

The evidence is a small integer that stands for clamped log-odds. It is bounded, so what has been
moved away fades however long it stood there.
"""

import math
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from jitney.core.errors import InputError
from jitney.core.grid import (
    FREE,
    OCCUPIED,
    UNKNOWN,
    CellBox,
    CellLattice,
    Grid,
    GrowingArray,
    bounding_box,
    ray_steps,
)
from jitney.core.kernels import Int8Grid, Matrix, kernel, no_alloc_helper
from jitney.core.messages import PointCloud

EvidenceCells = Annotated[NDArray[np.int8], "int8", 3]
EVIDENCE, LAST_SCAN = 0, 1  # a scan counts once in a cell, however many of its rays meet it
HIT, MISS = 2, -1  # rays slip past table legs, so a hit says more than a miss
MIN_EVIDENCE, MAX_EVIDENCE = -5, 8  # so 3 hits always make a wall, and 8 misses clear one
STRAY_DEPTH_CELLS = 3  # behind a wall, in which range noise leaves false hits
MAX_RAY_LENGTH = 25.0  # metres: farther out, a small error in yaw smears a wall
GRAZING_SINE = 0.5  # below it a ray runs through the cells of the wall that it ends on
FLOOR_RAY_SHARE = 0.92  # of a ray to the floor, that shows free space
MAX_AREA_KM2 = 1.0  # 400 megapixels
RETURN_S = 3e-7  # the cost as `Work` of casting one ray


def check_extent(poses: Matrix, source: object) -> None:
    """Raise an `InputError` naming `source` if a map seen from these poses would be too large."""
    width, height = np.ptp(poses[:, :2], axis=0) + 2 * MAX_RAY_LENGTH
    if not width * height < MAX_AREA_KM2 * 1e6:
        raise InputError(
            f"{source} spans {width:.0f} by {height:.0f} m, and a map may cover "
            f"{MAX_AREA_KM2:g} km². Map the place in parts."
        )


class OccupancyGrid:
    """An occupancy grid that grows to hold the scans that are ray-cast into it."""

    def __init__(self, clouds: Iterable[PointCloud] = ()) -> None:
        self.lattice = CellLattice()
        self._evidence = GrowingArray(np.int8, depth=(2,))
        self._seen: CellBox | None = None
        self._scans = 0
        for cloud in clouds:
            self.add(cloud)

    @property
    def box(self) -> CellBox:
        """The bounding box of all the cells that have been seen, padded by ten cells."""
        return (self._seen or CellBox(0, 0, 1, 1)).padded(10)

    def add(self, cloud: PointCloud) -> None:
        """Ray-cast one scan into the grid. The cloud's pose is on the map."""
        self._scans += 1
        places = self._cells_of(cloud.rays())
        _cast_rays(self._evidence.array, places, 1 + self._scans % 127)
        if len(cloud.floor):
            places = self._cells_of(cloud.floor_rays())
            _cast_floor_rays(self._evidence.array, places, 1 + self._scans % 127)

    def _cells_of(self, rays: Matrix) -> Matrix:
        """Grow the grid to hold the rays that are not too long, and give them in its cells."""
        rays = self.lattice.world_to_cells(rays)
        rays = rays[np.hypot(*(rays - rays[0]).T) < MAX_RAY_LENGTH / self.lattice.resolution]
        self._seen = bounding_box(rays).union(self._seen) if self._seen else bounding_box(rays)
        return self._evidence.grow_to_fit(rays)

    def crop(self, box: CellBox) -> Int8Grid:
        """A copy of the cells in a box, each as free, occupied or unknown."""
        return _occupancy(self._evidence.crop(box))

    def grid(self) -> Grid:
        """A snapshot of the whole map."""
        box = self.box  # once, as another thread may be drawing
        return Grid(self.crop(box), self.lattice.resolution, self.lattice.origin_of(box))


@kernel
def _cast_rays(counts: EvidenceCells, rays: Matrix, scan: int) -> None:
    """Count a hit where each ray ends, and a miss in the cells that it crosses.

    `rays` is the lidar's position and then each return, in cells. `scan` tags the cells, so that
    each counts once. A grazing ray does not clear the wall that it ends on.
    """
    for i in range(1, len(rays)):
        _add_evidence(counts, int(rays[i, 1]), int(rays[i, 0]), HIT, scan)
    x0, y0 = rays[0, 0], rays[0, 1]
    for i in range(1, len(rays)):
        steps, dx, dy = ray_steps(x0, y0, rays[i, 0], rays[i, 1])
        slant = _incidence_sine(rays, i)
        grazing_from = steps - 1.2 / max(slant, 0.03) if slant < GRAZING_SINE else steps
        for step in range(steps):
            row, column = int(y0 + step * dy), int(x0 + step * dx)
            if step < grazing_from or counts[row, column, EVIDENCE] <= 0:
                _add_evidence(counts, row, column, MISS, scan)
        if slant >= GRAZING_SINE:
            _erode_behind_wall(counts, rays[i, 0], rays[i, 1], dx, dy, scan)


@kernel
def _cast_floor_rays(counts: EvidenceCells, rays: Matrix, scan: int) -> None:
    """Count a miss in the cells that rays to the floor cross, but for the last of each ray.

    Those last cells are left alone, as the return may yet turn out to be a wall's.
    """
    x0, y0 = rays[0, 0], rays[0, 1]
    for i in range(1, len(rays)):
        steps, dx, dy = ray_steps(x0, y0, rays[i, 0], rays[i, 1])
        for step in range(int(FLOOR_RAY_SHARE * steps)):
            _add_evidence(counts, int(y0 + step * dy), int(x0 + step * dx), MISS, scan)


@no_alloc_helper
def _erode_behind_wall(
    counts: EvidenceCells, x: float, y: float, dx: float, dy: float, scan: int
) -> None:
    """Count a miss in weakly occupied cells just beyond a return, along its ray.

    No ray would otherwise clear what noise has put just behind a wall.
    """
    for step in range(1, STRAY_DEPTH_CELLS + 1):
        row, column = int(y + step * dy), int(x + step * dx)
        inside = 0 <= row < counts.shape[0] and 0 <= column < counts.shape[1]
        if inside and 0 < counts[row, column, EVIDENCE] < MAX_EVIDENCE:
            _add_evidence(counts, row, column, MISS, scan)
            if counts[row, column, EVIDENCE] == 0:
                counts[row, column, LAST_SCAN] = 0


@no_alloc_helper
def _add_evidence(counts: EvidenceCells, row: int, column: int, change: int, scan: int) -> None:
    """Add to a cell's evidence, within its bounds, unless this scan has already done so."""
    if counts[row, column, LAST_SCAN] != scan:
        counts[row, column, LAST_SCAN] = scan
        evidence = counts[row, column, EVIDENCE] + change
        counts[row, column, EVIDENCE] = min(max(evidence, MIN_EVIDENCE), MAX_EVIDENCE)


@no_alloc_helper
def _incidence_sine(rays: Matrix, i: int) -> float:
    """The sine of the angle at which ray `i` meets its wall, judged by the returns beside it."""
    before, after = max(i - 2, 1), min(i + 2, len(rays) - 1)
    wall_x, wall_y = rays[after, 0] - rays[before, 0], rays[after, 1] - rays[before, 1]
    x, y = rays[i, 0] - rays[0, 0], rays[i, 1] - rays[0, 1]
    lengths = math.sqrt((x * x + y * y) * (wall_x * wall_x + wall_y * wall_y))
    return float(abs(x * wall_y - y * wall_x) / lengths) if lengths > 0 else 1.0


@kernel
def _occupancy(counts: EvidenceCells) -> Int8Grid:
    """Threshold the evidence into free and occupied cells; those never seen are unknown."""
    cells = np.full(counts.shape[:2], UNKNOWN, np.int8)
    for row in range(counts.shape[0]):
        for column in range(counts.shape[1]):
            if counts[row, column, LAST_SCAN]:
                cells[row, column] = OCCUPIED if counts[row, column, EVIDENCE] > 0 else FREE
    return cells
