"""Slowing where someone could step out of a shadow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jitney.control.blind_corners import LEAST_SPEED, BlindCornerLimit
from jitney.control.reference_path import SPEED, make_reference_path
from jitney.planning.planner import route_along
from jitney_tools.sim.floors import floor
from jitney_tools.sim.scenario import WalkerPlan
from tests.support import CAR, pose, scene, walls_of


def speeds_past(*boxes):
    """The speeds along y = 3 from x = 3.5, before and after slowing for these boxes' corners."""
    walls = walls_of(floor(12, 7.5, boxes))
    route = route_along(walls, CAR, pose(3.5, 3), np.array([[7.0, 0.0]]))
    path = make_reference_path(CAR, route, 0, walls)
    before = path.rows[:, SPEED].copy()
    BlindCornerLimit(CAR).slow_down(0.0, path, walls)
    return before, path.rows[:, SPEED]


@settings(max_examples=12)
@given(st.floats(0.5, 0.8))
def test_it_slows_for_a_near_corner_and_never_to_a_stop(aside):
    before, after = speeds_past((1, 3 + aside, 6, 7.5))
    assert np.all(after <= before) and np.all(after >= np.minimum(before, LEAST_SPEED))
    assert after[before > 1.5].min() < 1


@pytest.mark.parametrize(
    "boxes",
    [
        [(1, 3.6, 12, 7.5)],  # a plain wall
        [(1, 3.6, 6, 7.5), (6.3, 3.6, 12, 7.5)],  # a slot that no one fits in
        [(5.8, 3.6, 6, 3.8)],  # a post
        [(1, 5.5, 6, 7.5)],  # a far corner
    ],
)
def test_it_does_not_slow_where_no_one_could_step_out(boxes):
    assert np.array_equal(*speeds_past(*boxes))


@pytest.mark.sweep(quick=["1.3-*", "2.3-False"])
@pytest.mark.parametrize("knows_map", [True, False])
@pytest.mark.parametrize("seconds_away", [1.3, 1.45, 1.7, 1.85, 2.0, 2.15, 2.3, 2.45])
def test_someone_who_steps_out_of_a_doorway_is_not_touched(seconds_away, knows_map):
    grid = floor(11, 7.5, [(3, 3.6, 6, 7.5), (7, 3.6, 9, 7.5), (9, 0, 9.5, 0.5)])
    walkers = (WalkerPlan(((6.45, 7.2), (6.45, 0.4)), 1.5),)
    with scene([(9, 3, 0)], grid, (1.5, 3, 0), knows_map=knows_map, walkers=walkers) as simulation:
        (person,), body = simulation._walkers, simulation.robots[0].rig.body
        person._along = person._velocity = 0.0
        person.step(0.0)
        simulation._place_walkers()
        simulation.begin()
        assert simulation.advance(9, lambda: body.pose.x > 3.2)
        person._along, person._velocity = 4.2 - 1.5 * seconds_away, 1.5
        assert simulation.advance(15, lambda: body.pose.x > 7)
    assert not simulation.robots[0].touched
