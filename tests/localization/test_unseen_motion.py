"""Bare corridors and open halls, where the scans cannot show the car its own motion."""

import numpy as np
import pytest

from jitney.core.geometry import Pose
from jitney.core.messages import Goal, MissionOutcome
from jitney.core.orders import Go
from jitney.core.work import run_to_completion
from jitney.localization.hypothesis_test import Relocalizer
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.floors import floor
from tests.support import assert_arrived, driven, scene

CORRIDOR, IN_CORRIDOR = floor(40, 2), (8, 1, 0)
HALL, IN_HALL = floor(34, 34), (6, 7, 0.7)


def outcome_of(robot):
    return robot.car.topics.progress.latest.outcome


def assert_unsure(robot):
    assert outcome_of(robot) is MissionOutcome.FAILED
    assert "cannot tell that it has arrived" in robot.statuses[-1][1].reason
    assert abs(robot.rig.body.speed) < 0.01


@pytest.mark.parametrize("knows_map", [True, False])
def test_midway_along_a_bare_corridor_it_says_that_it_is_unsure(knows_map):
    with scene([(20, 1)], CORRIDOR, IN_CORRIDOR, knows_map=knows_map) as simulation:
        simulation.run()
        robot = simulation.robots[0]
        assert_unsure(robot)
        assert robot.pose_errors[-1] < 2 * robot.car.topics.state.latest.position_sigma < 2
        robot.car.order(Go((Goal(20, 1),)))  # asking again makes it no surer
        simulation.advance(4)
        assert_unsure(robot)


@pytest.mark.long
@pytest.mark.parametrize("distance", [4, 6])
def test_the_noise_of_one_far_wall_does_not_seem_to_show_motion_along_it(distance):
    with scene([(30, distance)], floor(50, 20), (20, distance, 0), seed=1) as simulation:
        simulation.run()
    assert_unsure(robot := simulation.robots[0])
    assert max(robot.pose_errors) < 1


@pytest.mark.long
def test_caught_with_no_imu_it_does_not_say_that_it_has_arrived():
    robot = driven([(24, 1)], CORRIDOR, IN_CORRIDOR, faults=[("caught", 4.5, 99)], imu=None)
    assert outcome_of(robot) is not MissionOutcome.ARRIVED


@pytest.mark.long
def test_under_an_overhead_tracker_it_is_sure():
    robot = driven([(20, 1)], CORRIDOR, IN_CORRIDOR, {"pose": {"source": "external"}})
    assert outcome_of(robot) is MissionOutcome.ARRIVED


def test_the_end_of_the_corridor_undoes_the_drift_with_no_fault():
    with scene([(35, 1)], CORRIDOR, IN_CORRIDOR) as simulation:
        robot = simulation.robots[0]
        simulation.begin()
        simulation.advance(20, lambda: robot.rig.body.pose.x > 24)
        robot.car.localization.backend.map_to_odom = Pose(-1.0, 0.0, 0.0).compose(
            robot.car.localization.backend.map_to_odom
        )
        simulation.advance(20, lambda: simulation.is_over)
    assert_arrived(robot)
    assert max(robot.pose_errors) > 0.6 and outcome_of(robot) is MissionOutcome.ARRIVED


@pytest.mark.long
def test_with_no_map_it_is_sure_again_back_where_it_began():
    grid = floor(40, 3, [(0, 0, 1, 0.5)])
    robot = driven([(20, 1.5), (3, 1.5)], grid, (3, 1.5, 0), knows_map=False)
    assert_arrived(robot)
    assert outcome_of(robot) is MissionOutcome.ARRIVED


@pytest.mark.sweep(quick=["plain"])
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="plain"),
        pytest.param({"imu": None}, id="no-imu"),
        pytest.param({"flaws": Flaws(lidar_tilt_deg=2)}, id="tilted"),
        pytest.param({"flaws": Flaws(lidar_tilt_deg=2), "imu": None}, id="tilted-no-imu"),
        pytest.param({"faults": [("lidar_silent", 9.0, 2.0)]}, id="silent"),
    ],
)
def test_it_crosses_a_hall_slowly(options):
    robot = driven([(29, 28)], HALL, IN_HALL, **options)
    assert_arrived(robot)
    assert outcome_of(robot) is MissionOutcome.ARRIVED
    truth = np.array(robot.truth)
    speeds = np.hypot(*np.diff(truth[:, 1:3], axis=0).T) / np.diff(truth[:, 0])
    assert speeds[np.abs(truth[1:, 1] - 18) < 2].max() < 1.2


def test_too_far_from_any_wall_it_stops_and_says_why(monkeypatch):
    monkeypatch.setattr("jitney.estimation.localization_manager.MAX_OPEN_DISTANCE", 3.0)
    with scene([(29, 28)], HALL, IN_HALL, knows_map=False) as simulation:
        simulation.begin()
        simulation.advance(11)
    (robot,) = simulation.robots
    assert [status.reason[:19] for _, status in robot.statuses] == ["", "it has seen no wall"]
    assert abs(robot.rig.body.speed) < 0.01


@pytest.mark.long
def test_with_no_imu_and_slack_steering_it_does_not_take_one_wall_for_another():
    actual, flaws = {"steering": {"neutral_us": 1520}}, Flaws(steering_play_deg=4)
    with scene(
        [(36, 34)], floor(40, 40), (3, 8, 0.7), None, actual, seed=8, imu=None, flaws=flaws
    ) as simulation:
        simulation.begin()
        robot = simulation.robots[0]
        assert simulation.advance(30, lambda: "lost its heading" in robot.statuses[-1][1].reason)


def wall(first, last, normal):
    """A view from the origin of one straight wall."""
    points = np.linspace(first, last, 60)
    return np.column_stack([points, np.tile([*normal, 1.0, 0.0, 0.0], (60, 1))])


def test_one_wall_corrects_the_distance_to_it_and_not_the_place_along_it():
    view, covariance = wall((5, -4), (5, 4), (-1, 0)), np.diag([1.0, 1.0, 0.04])
    fix = run_to_completion(Relocalizer(HALL).undo_drift(view, Pose(27.5, 17.0, 0.1), covariance))
    assert fix.pose == pytest.approx((29, 17, 0), abs=0.06)
    assert len(fix.held) == 2


def test_a_row_of_like_pillars_does_not_say_which_one_it_is():
    grid = floor(40, 2, [(x, 0, x + 0.2, 0.6) for x in range(2, 40, 2)])
    view = np.vstack([wall((-3, 1), (3, 1), (0, -1)), wall((1, -0.95), (1, -0.45), (-1, 0))[::4]])
    for sigma, held_along in ((1.0, 0), (0.2, 1)):
        covariance = np.diag([sigma**2, 0.0, 0.0])
        search = Relocalizer(grid).undo_drift(view, Pose(19.4, 1.0, 0.0), covariance)
        assert np.linalg.norm(run_to_completion(search).held[:, 0]) == pytest.approx(held_along)
