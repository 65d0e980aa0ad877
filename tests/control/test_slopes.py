"""Slopes: keeping slow on them, holding still, and setting off again."""

import pytest

from jitney.core.messages import Goal, Mode
from jitney.core.orders import Go
from jitney_tools.bench.held_stick import approach_run
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.floors import floor
from jitney_tools.sim.scenery import Ramp, Scenery
from tests.support import assert_arrived, collected, driven, scene

PASSAGE = floor(12, 3, [(x, y, x + 0.4, y + 0.4) for x in (2, 4, 6, 8, 10) for y in (0, 2.6)])


def on_a_ramp(degrees, goal_x, settings=None, **flaws):
    ramp, flaws = Scenery((Ramp(2.5, 11.0, degrees),)), Flaws(floor_echo=0.0, **flaws)
    return scene([(goal_x, 1.5)], PASSAGE, (1, 1.5, 0), settings, scenery=ramp, flaws=flaws)


def arrive(simulation):
    """Drive until the mission is over. Returns the robot, and the top speed on the way."""
    robot, speeds = simulation.robots[0], []

    def has_ended():
        speeds.append(abs(robot.rig.body.speed))
        return robot.car.topics.status.latest.mode in (Mode.ARMED, Mode.FAULT)

    simulation.advance(0.5)
    assert simulation.advance(20, has_ended) and not robot.touched
    return robot, max(speeds)


@pytest.mark.parametrize(
    ("degrees", "settings", "flaws"),
    [
        (8, {}, {}),
        (-8, {}, {}),
        (8, {"imu": {"enabled": False}}, {}),
        (-8, {"throttle": {"reverse": "double-tap"}}, {}),
        (8, {}, {"least_speed": 0.7}),
    ],
)
def test_it_holds_still_warns_and_sets_off_again(degrees, settings, flaws):
    with on_a_ramp(degrees, 5, settings, **flaws) as simulation:
        simulation.begin()
        robot, _ = arrive(simulation)
        assert not simulation.advance(5, lambda: abs(robot.rig.body.pose.x - 5) > 0.25)
        assert "rolls unless it is armed" in robot.statuses[-1][1].reason
        robot.car.order(Go((Goal(6.5, 1.5),)))
        arrive(simulation)
    assert robot.rig.body.pose.x == pytest.approx(6.5, abs=0.25)
    assert all(status.mode is not Mode.FAULT for _, status in robot.statuses)


def test_a_slow_car_keeps_to_its_top_speed_downhill():
    with on_a_ramp(-8, 5, {"vehicle": {"max_speed": 0.5}}) as simulation:
        simulation.begin()
        assert arrive(simulation)[1] < 0.6


@pytest.mark.parametrize("degrees", [3, -3])
def test_it_slows_on_a_gentle_slope(degrees):
    with on_a_ramp(degrees, 10) as simulation:
        body = simulation.robots[0].rig.body
        simulation.begin()
        assert simulation.advance(10, lambda: body.pose.x > 6)
        assert 0.7 < body.speed < 1.15


def test_it_does_not_go_down_a_slope_that_its_brake_cannot_hold():
    with on_a_ramp(-8, 10, {"throttle": {"braking": 1.5}}) as simulation:
        reasons = collected(simulation.robots[0].car.topics.guard_reason)
        simulation.begin()
        simulation.advance(4)
    assert any("too steep" in reason for reason in reasons)


def test_soft_springs_are_not_taken_for_a_slope():
    robot = driven([(12, 3)], flaws=Flaws(softness=4, floor_echo=0.0))
    assert_arrived(robot)
    assert robot.truth[-1][0] < 9.5


def test_a_stick_held_at_a_box_downhill_leaves_room_for_the_hold_to_take():
    result = approach_run(238)
    assert not result.touched and result.least_gap < 0.5
