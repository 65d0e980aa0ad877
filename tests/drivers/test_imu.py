import threading
from unittest.mock import Mock

import numpy as np
import pytest

from jitney.drivers.hardware import HardwarePorts
from jitney.drivers.imu.chips import find_chip
from jitney_tools.sim.imu import BNO055, ImuModel
from tests.support import assert_arrived, driven, scene

TURN_ABOUT = [(5, 1.5, 3.1)]


def gyro_errors(simulation):
    robot, errors = simulation.robots[0], []
    robot.car.topics.gyro.listen(
        lambda gyro: errors.append(gyro.yaw_rate - robot.rig.body.yaw_rate)
    )
    with simulation:
        simulation.run()
    assert_arrived(robot)
    return np.abs(errors)


@pytest.mark.parametrize(
    "model",
    [
        *(ImuModel(identity) for identity in (0x68, 0x70, 0x72, 0x98, BNO055)),
        ImuModel(up=(0.0, 0.0, -1.0)),
        ImuModel(up=(0.6, -0.8, 0.0)),
        ImuModel(BNO055, top_bit_errors=0.02),
        ImuModel(errors_under_throttle=0.02),
    ],
)
def test_the_yaw_rate_is_true_with_no_bias_or_spikes(model):
    errors = gyro_errors(scene(TURN_ABOUT, imu=model))
    assert len(errors) > 150
    assert np.median(errors) < 0.005
    assert errors.max() < 0.03


def test_a_reset_in_mid_drive_is_noticed_and_mended():
    simulation = scene(TURN_ABOUT, faults=[("imu_reset", 1.5)])
    assert gyro_errors(simulation).max() < 0.03
    assert simulation.robots[0].car.health()["imu"].working


@pytest.mark.parametrize(("model", "words"), [(None, "no IMU"), (ImuModel(0x12), "unknown chip")])
def test_the_car_drives_without_one(model, words):
    robot = driven(TURN_ABOUT, imu=model, knows_map=False)
    assert_arrived(robot)
    assert words in robot.car.health()["imu"].text


def test_a_stuck_bus_does_not_hold_up_its_caller(monkeypatch):
    freed = threading.Event()
    monkeypatch.setattr("smbus2.SMBus", lambda _: Mock(read_i2c_block_data=lambda *_: freed.wait()))
    try:
        with pytest.raises(TimeoutError):
            find_chip(HardwarePorts(), 1)
    finally:
        freed.set()
