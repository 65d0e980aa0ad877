"""Smoothing by shortcuts: gentler arcs replace stretches of the path wherever they cost less."""

import math

import numpy as np
from numpy.typing import NDArray

from jitney.geometry import Pose
from jitney.kernels import Indices, Table, helper, kernel
from jitney.planning.arcs import Scene, arcs_cost, cut_up, free_cost, poses_along, wall_cost
from jitney.planning.curves import reeds_shepp, spin_and_go
from jitney.work import Work

SPANS = (2, 4, 7, 12, 20, 33)  # in pieces
RADII = (6.0, 2.5, 1.0, 0.0)  # of the tightest; 0 is a spin
PASSES = (1.0, 1.7)  # each one's pieces, in steps of the search
PIECE_S = 6e-5


def smooth(scene: Scene, arcs: Table, step: float, moving: float) -> Work[Table]:
    for stride in PASSES:
        pieces = cut_up(arcs, stride * step, 1.0)
        arcs = _shortcut(scene, pieces, moving)
        if (yield len(pieces) * PIECE_S):
            break
    return arcs


@kernel
def _shortcut(scene: Scene, pieces: Table, moving: float) -> Table:
    """The cheapest chain of pieces and shortcuts, by dynamic programming over their joints."""
    rules, poses = scene.rules, poses_along(scene.ends.start, pieces)
    cost, source = np.zeros(len(poses)), np.zeros(len(poses), np.int64)
    ways, counts = np.zeros((len(poses), 5, 2)), np.ones(len(poses), np.int64)
    ways[0, 0, 0] = moving
    trial = np.empty((5, 2))
    for end in range(1, len(poses)):
        goal = Pose(poses[end, 0], poses[end, 1], poses[end, 2])
        for span in (1, *SPANS):
            first = max(end - span, 0)
            start = Pose(poses[first, 0], poses[first, 1], poses[first, 2])
            before = ways[first, counts[first] - 1, 0], ways[first, counts[first] - 1, 1]
            if span == 1:
                distance, turn = pieces[first, 0], pieces[first, 1]
                # Cut up differently, the same way may now just miss the margin. It still stands.
                near_walls = min(wall_cost(scene, start, distance, turn), rules.wall_cost)
                cost[end] = cost[first] + free_cost(rules, before, distance, turn) + near_walls
                source[end], ways[end, 0, 0], ways[end, 0, 1] = first, distance, turn
                continue
            for scale in RADII:
                if cost[first] + math.hypot(goal.x - start.x, goal.y - start.y) >= cost[end]:
                    break
                if scale > 0:
                    count = reeds_shepp(rules, start, goal, scale * rules.radius, before, trial)
                else:
                    count = spin_and_go(start, goal, False, trial) if rules.spins else 0
                limit = cost[end] - cost[first]
                its_cost = arcs_cost(scene, start, before, trial[:count], limit)
                if count and its_cost < limit:
                    cost[end], source[end], counts[end] = cost[first] + its_cost, first, count
                    for i in range(count):
                        ways[end, i, 0], ways[end, i, 1] = trial[i, 0], trial[i, 1]
    return _chain(ways, counts, source)


@helper
def _chain(ways: NDArray[np.float64], counts: Indices, source: Indices) -> Table:
    arcs = np.empty((5 * len(ways), 2))
    end, at = len(ways) - 1, len(arcs)
    while end > 0:
        for i in range(counts[end] - 1, -1, -1):
            at -= 1
            arcs[at, 0], arcs[at, 1] = ways[end, i, 0], ways[end, i, 1]
        end = source[end]
    return arcs[at:]
