"""The planners, by name."""

from functools import partial

from jitney.planning import astar, lanes, rrt, rrtstar, theta, voronoi
from jitney.planning.planner import plan, plan_by
from jitney.planning.request import Planner

PLANNERS: dict[str, Planner] = {
    "hybrid": plan,
    "astar": partial(plan_by, astar.find),
    "theta": partial(plan_by, theta.find),
    "rrt": partial(plan_by, rrt.find),
    "rrtstar": partial(plan_by, rrtstar.find),
    "voronoi": partial(plan_by, voronoi.find),
    "lanes": partial(plan_by, lanes.find),
}
