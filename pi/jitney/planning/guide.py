"""The hybrid search's heuristic: what it costs a disc of the vehicle's width to reach the goal."""

import math
from typing import NamedTuple

import numpy as np

from jitney.geometry import Outline, Pose
from jitney.kernels import Field, helper, kernel
from jitney.planning.arcs import Scene, nearness_cost
from jitney.planning.heap import pop, push

DETOUR, DETOUR_SHARE = 10.0, 0.3  # it looks this much farther than the start


class Guide(NamedTuple):
    cost: Field  # infinite where the disc cannot be
    cell: float


@kernel
def make_guide(scene: Scene) -> tuple[Guide, int]:
    """Dijkstra from the goal, on coarser cells. Also gives how many cells it settled."""
    outline, ends = scene.rules.outline, scene.ends
    factor = max(int(0.7 * min(outline.half_width, 0.3) / scene.walls.resolution), 1)
    cell = factor * scene.walls.resolution
    toll = _tolls(scene, factor)
    rows, columns = toll.shape
    cost = np.full(toll.shape, np.inf, np.float32)
    heap, size = np.empty((4 * toll.size + 8, 2)), 0
    x, y = (ends.goal.x, ends.goal.y) if ends.any_yaw else _middle(outline, ends.goal)
    spread = cell + ends.any_yaw * (abs(outline.front - outline.rear) / 2 + ends.tolerance)
    for row in range(max(int((y - spread) / cell), 1), min(int((y + spread) / cell) + 1, rows - 1)):
        first, last = int((x - spread) / cell), int((x + spread) / cell)
        for column in range(max(first, 1), min(last + 1, columns - 1)):
            away = math.hypot((column + 0.5) * cell - x, (row + 0.5) * cell - y)
            if away <= spread and toll[row, column] < np.inf:
                cost[row, column] = away
                size = push(heap, size, float(cost[row, column]), row * columns + column)
    guide, limit, settled = Guide(cost, cell), math.inf, 0
    while size > 0 and heap[0, 0] < limit:
        reached, item, size = pop(heap, size)
        row, column = divmod(item, columns)
        if reached > cost[row, column]:
            continue
        settled += 1
        if settled % 256 == 0:
            limit = (1 + DETOUR_SHARE) * cost_to_go(guide, outline, ends.start) + DETOUR
        for r in range(row - 1, row + 2):
            for c in range(column - 1, column + 2):
                length = cell if r == row or c == column else cell * math.sqrt(2)
                onward = np.float32(reached + length * toll[r, c])
                if onward < cost[r, c]:
                    cost[r, c] = onward
                    size = push(heap, size, float(onward), r * columns + c)
    return guide, settled


@kernel
def cost_to_go(guide: Guide, outline: Outline, pose: Pose) -> float:
    """By way of the best of the four cells round the middle of the outline."""
    x, y = _middle(outline, pose)
    u, v = x / guide.cell - 0.5, y / guide.cell - 0.5
    best = math.inf
    if 0 <= v < guide.cost.shape[0] - 1 and 0 <= u < guide.cost.shape[1] - 1:
        for row in range(int(v), int(v) + 2):
            for column in range(int(u), int(u) + 2):
                away = guide.cell * math.sqrt((column - u) ** 2 + (row - v) ** 2)
                best = min(best, guide.cost[row, column] + away)
    return best


@helper
def _middle(outline: Outline, pose: Pose) -> tuple[float, float]:
    ahead = (outline.front - outline.rear) / 2
    return pose.x + ahead * math.cos(pose.yaw), pose.y + ahead * math.sin(pose.yaw)


@helper
def _tolls(scene: Scene, factor: int) -> Field:
    """The cost of a metre in each coarse cell, at its clearest point. The rim is closed."""
    rules, ends, distance = scene.rules, scene.ends, scene.walls.distance
    length, cell = rules.outline.front + rules.outline.rear, factor * scene.walls.resolution
    body = min(rules.outline.half_width, length / 2)
    toll = np.full((distance.shape[0] // factor, distance.shape[1] // factor), np.inf, np.float32)
    for row in range(1, toll.shape[0] - 1):
        for column in range(1, toll.shape[1] - 1):
            clearest = 0.0
            for r in range(row * factor, (row + 1) * factor):
                for c in range(column * factor, (column + 1) * factor):
                    clearest = max(clearest, distance[r, c])
            gap = clearest - body + scene.walls.resolution / 2
            if 0 <= gap < rules.margin:  # allowed only near a start or goal that is itself tight
                x, y = column * cell, row * cell
                from_start = math.hypot(x - ends.start.x, y - ends.start.y)
                from_goal = math.hypot(x - ends.goal.x, y - ends.goal.y)
                tight_start = from_start < 2 * length and ends.start_gap < rules.margin
                if not (tight_start or (from_goal < 2 * length and ends.goal_gap < rules.margin)):
                    continue
            if gap >= 0:
                toll[row, column] = 1 + nearness_cost(rules, gap - scene.walls.resolution)
    return toll
