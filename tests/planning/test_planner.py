import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jitney.files.settings import load_config
from jitney.geometry import Pose, turn_between
from jitney.grid import UNKNOWN, Grid
from jitney.messages import Cloud, Goal
from jitney.planning.costmap import Costmap
from jitney.planning.planner import Request, plan
from jitney.slam.occupancy import OccupancyGrid
from jitney.vehicle import Vehicle
from jitney.work import finish
from jitney_tools.sim.floors import floor
from jitney_tools.sim.world import World
from tests.support import CAR, ROVER, pose, walls_of

DIFFERENTIAL = Vehicle.from_config(load_config("f1tenth", ROVER))
START = pose(1, 3)
SCENES = {
    "obstacles": ([(3, 2, 4, 4), (6, 3.5, 7, 6)], Goal(9, 3, 0.0)),
    "narrow passage": ([(4, 0, 6, 1), (4, 1.45, 6, 6)], Goal(9, 5, 1.5)),
    "trap": ([(3, 1, 7, 1.1), (3, 5, 7, 5.1), (7, 1, 7.1, 5.1)], Goal(8.5, 3)),
    "turn-about": ([(6, 0, 10, 2.6), (6, 3.4, 10, 6)], Goal(9, 3, 3.14)),
    "a step sideways": ([], Goal(1, 3.3, 0.0)),
    "already there": ([], Goal(1, 3, 0.0)),
}


def planned(grid, goal, vehicle=CAR, start=START, keep_out=None, hurry=False, **options):
    request = Request(vehicle, start, goal, **options)
    return finish(plan(walls_of(grid, keep_out), request), lambda: hurry)


def assert_drivable(route, grid, goal, vehicle=CAR, start=START):
    world, steps = World(grid), np.diff(route.poses, axis=0)
    assert route.pose(0) == start
    assert route.pose(-1).distance_to(goal.pose) < 0.03
    assert goal.yaw is None or abs(turn_between(route.pose(-1).yaw, goal.yaw)) < 1e-3
    assert all(world.wall_gap(route.pose(i), vehicle.outline, 0.1) > 0 for i in range(len(route)))
    along = (steps[:, 0] + 1j * steps[:, 1]) * np.exp(-1j * (route.poses[:-1, 2] + steps[:, 2] / 2))
    assert np.allclose(along, route.directions[1:] * np.abs(along), atol=1e-5)
    assert np.all(np.abs(along) <= 0.1)
    assert not vehicle.steered or np.all(
        np.abs(steps[:, 2]) <= 1.01 * CAR.max_curvature * abs(along)
    )


@pytest.mark.parametrize("vehicle", [CAR, DIFFERENTIAL])
@pytest.mark.parametrize("name", SCENES)
def test_each_kind_of_map(name, vehicle):
    blocks, goal = SCENES[name]
    grid = floor(10, 6, blocks)
    assert_drivable(planned(grid, goal, vehicle).route, grid, goal, vehicle)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([CAR, DIFFERENTIAL]), st.booleans())
def test_scattered_clutter(seed, vehicle, shortest):
    random = np.random.default_rng(seed)
    posts = random.uniform((2.2, 0), (7.8, 5.9), (25, 2))
    grid = floor(10, 6, [(x, y, x + 0.1, y + 0.1) for x, y in posts])
    goal = Goal(9, random.uniform(1, 5), random.uniform(-3, 3))
    assert_drivable(planned(grid, goal, vehicle, shortest=shortest).route, grid, goal, vehicle)


def test_a_turned_map_far_from_the_origin():
    plain, frame = floor(10, 6, SCENES["obstacles"][0]), Pose(4e9, -3e8, 2.0)
    grid = Grid(plain.cells, plain.resolution, frame.then(plain.origin))
    start, goal = frame.then(START), Goal(*frame.then(pose(9, 3)))
    route = planned(grid, goal, start=start).route
    assert route.pose(-1).distance_to(goal.pose) < 1e-3
    assert route.gaps.min() > 0.05


def test_shortest_reverses_where_the_usual_plan_turns_round():
    grid, start, goal = floor(20, 8), pose(18, 4), Goal(2, 4)
    assert planned(grid, goal, start=start).route.directions.mean() > 0.8
    assert planned(grid, goal, start=start, shortest=True).route.distances[-1] == pytest.approx(16)


def test_checkpoints_are_passed_in_order():
    checkpoints = Goal(5, 5), Goal(5, 1)
    route = planned(floor(10, 6), Goal(9, 3), checkpoints=checkpoints).route
    away = [np.hypot(*(route.poses[:, :2] - (point.x, point.y)).T) for point in checkpoints]
    assert max(away[0].min(), away[1].min()) <= 0.2
    assert away[0].argmin() < away[1].argmin()


@pytest.mark.parametrize(
    ("blocks", "options", "reason"),
    [
        ([(8.5, 2, 9.5, 4)], {}, "goal (9.00, 3.00) is in or against a wall"),
        ([(0.5, 2, 1.5, 4)], {}, "start is in a wall"),
        ([(5, 0, 5.1, 2.9), (5, 3.1, 5.1, 6)], {}, "closed or too narrow"),
        ([(5, 0, 5.1, 4)], {"hurry": True}, "time allowed"),
    ],
)
def test_it_says_why_it_found_nothing(blocks, options, reason):
    found = planned(floor(10, 6, blocks), Goal(9, 3), **options)
    assert found.route is None
    assert reason in found.reason


def test_keep_outs_and_the_unknown_parts_of_a_given_map_are_avoided():
    zone = floor(10, 6, [(4, 0, 6, 4)])
    unknown = Grid(np.where(zone.occupied, UNKNOWN, 0).astype(np.int8), 0.05, zone.origin)
    coarse = Grid(zone.cells[::10, ::10].copy(), 0.5, zone.origin)
    for found in (planned(floor(10, 6), Goal(9, 3), keep_out=coarse), planned(unknown, Goal(9, 3))):
        assert found.route.poses[:, 1].max() > 4.2


def test_live_obstacles_are_marked_cleared_by_rays_and_forgotten():
    costmap = Costmap(OccupancyGrid())

    def is_blocked_after(*points):
        costmap.see(Cloud(0.0, Pose(), (0.0, 0.0), np.array(points).reshape(-1, 2)))
        return costmap.near(Pose(), 4).clearance().gap(CAR.outline, pose(2, 0), 0.1) < 0

    assert is_blocked_after((2.02, 0.02))
    assert is_blocked_after((3.0, 0.03), (2.02, 0.02))  # a ray that grazes it
    assert not is_blocked_after((3.0, 0.03))
    assert is_blocked_after((2.02, 0.02))
    costmap.forget(pose(-2, 0), 1.0)
    assert is_blocked_after()
    costmap.forget()
    assert not is_blocked_after()
