"""Pitch and roll, from an IMU that is mounted any way round."""

import math

import numpy as np
import pytest

from jitney_tools.sim.floors import floor
from jitney_tools.sim.imu import ImuModel
from jitney_tools.sim.scenery import Ramp, Scenery
from tests.support import scene


@pytest.mark.parametrize(
    "imu", [ImuModel(), ImuModel(up=(0.6, 0.0, -0.8), yaw=-0.7)], ids=["level", "askew"]
)
def test_the_attitude_follows_a_slope_and_is_not_misled_by_speeding_up_or_turning(imu):
    scenery, errors, rolls = Scenery(ramps=(Ramp(3.0, 9.0, 5.0),)), [], []
    with scene([(6, 2), (7, 6)], floor(10, 8), (1, 1.5, 0), scenery=scenery, imu=imu) as simulation:
        robot = simulation.robots[0]

        def compare(state):
            if attitude := state.attitude:
                _, pitch, roll = robot.rig.body.attitude_at(attitude.time)
                errors.append(math.hypot(attitude.pitch - pitch, attitude.roll - roll))
                rolls.append(abs(roll))

        robot.car.topics.state.listen(compare)
        simulation.run()
    assert max(rolls) > math.radians(3)
    assert np.quantile(errors, 0.95) < math.radians(0.7)
