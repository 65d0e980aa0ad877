import numpy as np
import pytest

from jitney.dashboard import keeper
from jitney.dashboard.keeper import Keeper
from jitney.files.graphs import read_graph
from jitney.files.maps import read_map, write_map
from jitney.files.places import Places, read_places
from jitney.geometry import Pose
from jitney.messages import Goal
from jitney.orders import Go
from jitney_tools.sim.floors import floor
from tests.support import RING, RING_CORNERS, alter_samples, collected, scene, wait_until


def test_a_closed_loop_moves_the_car_its_goals_and_its_places_together(monkeypatch, tmp_path):
    """A short-sighted lidar that reads 4 cm long draws the ring half a metre out of true."""
    alter_samples(monkeypatch, lambda _, mm: np.where((mm > 0) & (mm < 3500), mm + 40, 0))
    start, goals = (*RING_CORNERS[0], 0), [*RING_CORNERS[1:], (1.25, 7)]
    with scene(goals, RING, start, knows_map=False) as simulation:
        robot = simulation.robots[0]
        car, topics, keeping = robot.car, robot.car.topics, Keeper(robot.car, None)
        shifts = collected(topics.shift)
        simulation.run()
        here, true = topics.state.latest.pose, robot.rig.body.pose
        assert not shifts
        assert here.distance_to(true) > 0.3
        keeping.mark(Places(places={"here": here[:2]}))
        car.order(Go((Goal(1.25, 3), Goal(12, 1.25), Goal(*here[:2]))))
        assert simulation.advance(30, lambda: bool(shifts))
        simulation.advance(0.2)
    keeping.save(tmp_path)
    assert not robot.touched
    assert robot.pose_errors[-1] < 0.15
    assert topics.progress.latest.remaining[-1].pose.distance_to(true) < 0.15
    assert Pose(*read_places(tmp_path / "map.yaml").places["here"]).distance_to(true) < 0.15


def test_the_map_is_saved_now_and_then(monkeypatch, tmp_path):
    monkeypatch.setattr(keeper, "SAVE_EVERY_S", 0.05)
    with (
        scene([(5, 3)], knows_map=False) as simulation,
        Keeper(simulation.robots[0].car, None).saving_now_and_then(tmp_path),
    ):
        simulation.run()
        wait_until((tmp_path / "map.yaml").exists)
        wait_until(lambda: read_graph(tmp_path / "map.yaml").poses[-1, 0] > 4)


@pytest.mark.parametrize("live", [{"knows_map": False}], indirect=True)
def test_neither_set_pose_nor_load_costs_the_map_that_was_made(live, tmp_path):
    keeping, out = live.source.keeper, tmp_path / "out"
    write_map(tmp_path / "maps" / "other", floor(3, 3))
    with keeping.saving_now_and_then(out):
        live.client.go((3, 3))
        live.client.wait()
        for marks in (Places(safe_points=((1.0, 1.0),)), Places()):
            keeping.mark(marks)
            keeping.save(out)
            assert read_places(out / "map.yaml") == marks
        live.client.do("locate", pose=[0, 0, 0])
        assert len(read_graph(out / "before-set-pose-1" / "map.yaml")) > 3
        live.client.do("load", name="other")
    assert keeping.output is None
    assert read_map(out / "map.yaml").cells.shape != floor(3, 3).cells.shape
