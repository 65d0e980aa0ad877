"""The growing occupancy grid: for each cell, how many rays ended in it and how many passed."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from jitney.grid import UNKNOWN, Box, Canvas, Grid, Lattice, bounds, ray_steps
from jitney.kernels import Cells, Table, kernel
from jitney.messages import Cloud

Counts = Annotated[NDArray[np.uint16], "uint16", 3]
HITS, PASSES = 0, 1
HIT_WEIGHT = 4  # rays graze walls and slip past table legs, so a hit says more than a pass
FULL_COUNT = 1000  # at which a cell's counts are halved, so that it can still change
LONGEST_RAY = 25.0  # farther out, a small error in yaw smears a wall


class OccupancyGrid:
    def __init__(self) -> None:
        self.lattice = Lattice()
        self._counts = Canvas(np.uint16, depth=(2,))
        self._seen: Box | None = None

    @property
    def box(self) -> Box:
        """All that has been seen, with a little border."""
        return (self._seen or Box(0, 0, 1, 1)).grown(10)

    def add(self, cloud: Cloud) -> None:
        rays = self.lattice.in_cells(cloud.rays())
        rays = rays[np.hypot(*(rays - rays[0]).T) < LONGEST_RAY / self.lattice.resolution]
        self._seen = bounds(rays).union(self._seen) if self._seen else bounds(rays)
        places = self._counts.hold(rays)
        _count_rays(self._counts.array, places)

    def crop(self, box: Box) -> Cells:
        return _occupancy(self._counts.crop(box))

    def grid(self) -> Grid:
        return Grid(self.crop(self.box), self.lattice.resolution, self.lattice.corner(self.box))


@kernel
def _count_rays(counts: Counts, rays: Table) -> None:
    x0, y0 = rays[0, 0], rays[0, 1]
    for i in range(1, len(rays)):
        steps, dx, dy = ray_steps(x0, y0, rays[i, 0], rays[i, 1])
        for step in range(steps + 1):
            hit = step == steps
            x, y = (rays[i, 0], rays[i, 1]) if hit else (x0 + step * dx, y0 + step * dy)
            row, column = int(y), int(x)
            counts[row, column, HITS if hit else PASSES] += 1
            if counts[row, column, HITS] + counts[row, column, PASSES] >= FULL_COUNT:
                counts[row, column, HITS] //= 2
                counts[row, column, PASSES] //= 2


@kernel
def _occupancy(counts: Counts) -> Cells:
    cells = np.empty(counts.shape[:2], np.int8)
    for row in range(counts.shape[0]):
        for column in range(counts.shape[1]):
            hits = HIT_WEIGHT * float(counts[row, column, HITS])
            total = hits + counts[row, column, PASSES]
            cells[row, column] = round(100 * hits / total) if total else UNKNOWN
    return cells
