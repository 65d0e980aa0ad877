"""The cells of the lines that a route may cross although a map shows them, as they may be ramps."""

import math

import numpy as np

from jitney.core.geometry import transform_points
from jitney.core.grid import CellBox, CellLattice
from jitney.core.kernels import Matrix
from jitney.core.messages import PointCloud

HALF_WIDTH = 0.2  # metres, which covers how thickly a line is drawn
INSET = 0.1  # metres left at each end, where the line meets a real wall


def open_cells(cloud: PointCloud, lattice: CellLattice) -> Matrix:
    """(N, 2) cell coordinates that cover a strip along each of a cloud's `open_lines`."""
    spacing, strips = 0.7 * lattice.resolution, [np.empty(0, complex)]
    for first_x, first_y, last_x, last_y in cloud.open_lines.tolist():
        first, span = complex(first_x, first_y), complex(last_x - first_x, last_y - first_y)
        along = np.arange(INSET, abs(span) - INSET, spacing)
        across = np.linspace(-HALF_WIDTH, HALF_WIDTH, math.ceil(2 * HALF_WIDTH / spacing) + 1)
        strips.append(first + span / abs(span) * np.add.outer(along, 1j * across).ravel())
    points = np.concatenate(strips).view(np.float64).reshape(-1, 2)
    return lattice.world_to_cells(transform_points(cloud.pose, points))


def erase_cells(array: np.ndarray, box: CellBox, cells: Matrix) -> None:
    """Zero those of the (N, 2) `cells` that lie within `box`, in the `array` that covers it."""
    columns, rows = (np.floor(cells).astype(int) - (box.left, box.bottom)).T
    inside = (columns >= 0) & (columns < array.shape[1]) & (rows >= 0) & (rows < array.shape[0])
    array[rows[inside], columns[inside]] = 0
