"""Surfels: small patches of wall, each a point with the direction that it faces.

A scan becomes rows of x, y, normal x, normal y and weight. A surfel map averages them in a voxel
grid that wraps round, so it never grows, and forgets what it has not seen for a while.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from jitney.core.geometry import Pose
from jitney.core.kernels import Matrix, kernel, kernel_helper, no_alloc_helper

# Rows, columns, two slots (a thin wall has two faces), and the fields below.
SurfelMap = Annotated[NDArray[np.float32], "float32", 4]
X, Y, NX, NY, WEIGHT, EXPIRY = range(6)

CELL_SIZE = 0.1  # metres: a voxel. Smaller keeps more detail, but averages less noise
SIDE_CELLS = 512  # so the map wraps round after 51.2 m
DOWNSAMPLE_SPACING = 0.05  # metres: closer returns are averaged, so near walls do not dominate
NORMAL_RADIUS = 0.2  # metres each way, at least, over which a normal is fitted, to average noise
# Points may turn a corner if they scatter about their line by more than noise would: these metres,
# and this share of the line's distance.
CORNER_SCATTER, CORNER_SCATTER_SHARE = 0.015, 0.009
FACE_ROUGHNESS_SHARE = 0.05  # of their variance, under which some of them are one straight face
FACE_DOUBT = 0.25  # the share that such a face is still given, as its few points may be chance
SAME_FACE_COSINE = 0.5  # normals within 60° are of one face, and not of a wall's two sides
MAX_WEIGHT = 20.0  # beyond it a surfel keeps following what it sees, slowly


def empty_map() -> SurfelMap:
    return np.zeros((SIDE_CELLS, SIDE_CELLS, 2, 6), np.float32)


class SurfelSubmap:
    """A reusable voxel map of surfels (wall points with normals), to run ICP against.

    Clearing it costs nothing, as that only advances `now` past every surfel's expiry.
    """

    def __init__(self) -> None:
        self.table, self.now = empty_map(), 0.0

    def clear(self) -> None:
        self.now += 1

    def add(self, surfels: Matrix, pose: Pose) -> None:
        """Merge in a scan's (N, 5) surfels, taken from `pose`, until the next `clear`."""
        add_surfels(self.table, np.asarray(surfels, np.float64), pose, self.now, self.now + 1)


@kernel
def scan_surfels(points: Matrix, lidar_x: float, lidar_y: float) -> Matrix:
    """Downsample a scan and estimate its normals: (N, 2) points in sweep order to (M, 5) surfels.

    Normals face the lidar, and far or rough surfels weigh less. A return that stands alone shows no
    direction, and is dropped.
    """
    thin = _downsampled(points)
    surfels = np.empty((len(thin), 5))
    count = 0
    for i in range(len(thin)):
        x, y = thin[i, 0], thin[i, 1]
        distance = math.hypot(x - lidar_x, y - lidar_y)
        first, last = _neighbor_span(thin, i, NORMAL_RADIUS + 0.02 * distance)
        if last - first < 2:
            first, last = _grazing_neighbor_span(thin, i, distance)
        if last == first:
            continue
        nx, ny, roughness = _face_normal(thin, i, first, last, (x - lidar_x, y - lidar_y))
        if nx * (lidar_x - x) + ny * (lidar_y - y) < 0:
            nx, ny = -nx, -ny
        variance = 0.02**2 + (0.003 * distance) ** 2 + roughness
        surfels[count, X], surfels[count, Y], surfels[count, NX], surfels[count, NY] = x, y, nx, ny
        surfels[count, WEIGHT] = 0.02**2 / variance
        count += 1
    return surfels[:count]


@kernel
def add_surfels(table: SurfelMap, surfels: Matrix, pose: Pose, now: float, expiry: float) -> None:
    """Merge a scan's surfels, taken from `pose`, into a surfel map by weighted average.

    They last until `expiry`. It and `now` are on any scale that only grows, such as the distance
    travelled.
    """
    for i in range(len(surfels)):
        x, y, nx, ny = transformed_surfel(surfels, i, pose, math.cos(pose.yaw), math.sin(pose.yaw))
        cell = table[cell_of(y) % SIDE_CELLS, cell_of(x) % SIDE_CELLS]
        slot = cell[0] if cell[0, EXPIRY] <= cell[1, EXPIRY] else cell[1]
        had = 0.0
        for other in (cell[0], cell[1]):
            here = other[EXPIRY] > now and abs(other[X] - x) + abs(other[Y] - y) < 3 * CELL_SIZE
            if here and other[NX] * nx + other[NY] * ny > SAME_FACE_COSINE:
                slot, had = other, other[WEIGHT]
        share = surfels[i, WEIGHT] / (had + surfels[i, WEIGHT])
        nx, ny = slot[NX] + share * (nx - slot[NX]), slot[NY] + share * (ny - slot[NY])
        slot[X] += share * (x - slot[X])
        slot[Y] += share * (y - slot[Y])
        slot[NX], slot[NY] = nx / math.hypot(nx, ny), ny / math.hypot(nx, ny)
        slot[WEIGHT], slot[EXPIRY] = min(had + surfels[i, WEIGHT], MAX_WEIGHT), expiry


@no_alloc_helper
def cell_of(coordinate: float) -> int:
    """The row or column of the surfel map for a coordinate in metres, before it is wrapped."""
    return math.floor(coordinate / CELL_SIZE)


@no_alloc_helper
def transformed_surfel(
    surfels: Matrix, i: int, pose: Pose, cos: float, sin: float
) -> tuple[float, float, float, float]:
    """Surfel `i`'s x, y and normal, moved by a pose whose yaw has this cosine and sine."""
    x, y, nx, ny = surfels[i, X], surfels[i, Y], surfels[i, NX], surfels[i, NY]
    return (
        pose.x + cos * x - sin * y,
        pose.y + sin * x + cos * y,
        cos * nx - sin * ny,
        sin * nx + cos * ny,
    )


@no_alloc_helper
def fitted_normal(points: Matrix) -> tuple[float, float, float]:
    """The unit normal of the total least-squares line through points, and their variance off it."""
    sum_x = sum_y = xx = xy = yy = 0.0
    count = len(points)
    for i in range(count):
        x, y = points[i, 0] - points[0, 0], points[i, 1] - points[0, 1]
        sum_x, sum_y, xx, xy, yy = sum_x + x, sum_y + y, xx + x * x, xy + x * y, yy + y * y
    xx, xy, yy = xx - sum_x**2 / count, xy - sum_x * sum_y / count, yy - sum_y**2 / count
    along = math.atan2(2 * xy, xx - yy) / 2
    across = (xx + yy - math.hypot(xx - yy, 2 * xy)) / 2
    return -math.sin(along), math.cos(along), max(across, 0.0) / count


@no_alloc_helper
def _face_normal(
    points: Matrix, i: int, first: int, last: int, beam: tuple[float, float]
) -> tuple[float, float, float]:
    """The normal and roughness at point `i`, fitted to the points from `first` to `last`.

    Near a corner, it is fitted to the longest run of them that holds `i` and is far straighter.
    Else a door's frame would be blurred into its wall, and a corridor may show nothing more.
    `beam` is the vector from the lidar to the point.
    """
    whole = fitted_normal(points[first : last + 1])
    depth = whole[0] * beam[0] + whole[1] * beam[1]  # as noise lies along the beam
    if whole[2] < CORNER_SCATTER**2 + (CORNER_SCATTER_SHARE * depth) ** 2:
        return whole
    for count in range(last - first, 2, -1):
        for start in range(max(first, i - count + 1), min(i, last - count + 1) + 1):
            part = fitted_normal(points[start : start + count])
            if part[2] < FACE_ROUGHNESS_SHARE * whole[2]:
                return part[0], part[1], FACE_DOUBT * whole[2]
    return whole


@kernel_helper
def _downsampled(points: Matrix) -> Matrix:
    """Replace each run of points within `DOWNSAMPLE_SPACING` of its first by their mean."""
    thin = np.empty_like(points)
    count = first = 0
    while first < len(points):
        end, x, y = first, 0.0, 0.0
        while end < len(points) and _distance_between(points, first, end) < DOWNSAMPLE_SPACING:
            x, y, end = x + points[end, 0], y + points[end, 1], end + 1
        if end > first:  # else it is not a number
            thin[count, 0], thin[count, 1] = x / (end - first), y / (end - first)
            count += 1
        first = max(end, first + 1)
    return thin[:count]


@no_alloc_helper
def _neighbor_span(points: Matrix, i: int, radius: float) -> tuple[int, int]:
    """The first and last index of the unbroken run of points within `radius` of point `i`."""
    first = last = i
    while first > 0 and _distance_between(points, i, first - 1) < radius:
        first -= 1
    while last + 1 < len(points) and _distance_between(points, i, last + 1) < radius:
        last += 1
    return first, last


@no_alloc_helper
def _grazing_neighbor_span(points: Matrix, i: int, distance: float) -> tuple[int, int]:
    """The first and last index to fit point `i`'s normal to, when it has few close neighbours.

    Those are the points either side of it if the three are in line, as on a wall seen at a grazing
    angle. `distance` is its range from the lidar.
    """
    if 0 < i < len(points) - 1 and _distance_between(points, i - 1, i + 1) < 0.4 * distance:
        _, _, roughness = fitted_normal(points[i - 1 : i + 2])
        if roughness < 0.01**2:
            return i - 1, i + 1
    return _neighbor_span(points, i, NORMAL_RADIUS)


@no_alloc_helper
def _distance_between(points: Matrix, i: int, j: int) -> float:
    return math.sqrt((points[i, 0] - points[j, 0]) ** 2 + (points[i, 1] - points[j, 1]) ** 2)
