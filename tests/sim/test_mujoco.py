"""The MuJoCo vehicle in open loop: it must do what car.toml says, and obey flaws and faults."""

import math
import sys

import numpy as np
import pytest

from jitney.config.presets import PRESETS
from jitney.core.errors import InputError
from jitney.core.geometry import Pose
from jitney.files.settings import load_config
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.mujoco_body import MujocoBody
from jitney_tools.sim.scenery import Ramp, Scenery

START = Pose(1.0, 2.0, 0.5)


class Vehicle:
    def __init__(self, preset="f1tenth", degrees=0, throttle=None, exact=True, **flaws):
        self.config, self.time = load_config(preset, {"throttle": throttle or {}}), 0.0
        scenery = Scenery((Ramp(-5, 5, degrees),) if degrees else ())
        random = np.random.default_rng(0)
        self.body = MujocoBody(self.config, START, 0.0, random, exact, Flaws(**flaws), scenery)

    def hold(self, seconds, throttle_us, steering_us=1500):
        """Return the speed at each step."""
        first_us, speeds = (
            steering_us if self.config.vehicle.kind == "ackermann" else throttle_us,
            [],
        )
        for _ in range(round(100 * seconds)):
            self.time += 0.01
            self.body.step(self.time, (first_us, throttle_us))
            speeds.append(self.body.speed)
        return speeds


@pytest.mark.parametrize("softness", [0, 3])
@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_reaches_its_speed_and_comes_to_a_true_standstill(preset, softness):
    vehicle = Vehicle(preset, softness=softness)
    speed = vehicle.config.throttle.full_speed * (280 - 65) / (500 - 65)
    assert vehicle.hold(2.5, 1780)[-1] == pytest.approx(speed, rel=0.03)
    assert vehicle.hold(4, 1500)[-1] == 0 and vehicle.body.yaw_rate == 0
    assert math.hypot(*vehicle.body.specific_force) == pytest.approx(9.81)


@pytest.mark.parametrize(
    ("reverse", "pulse_us", "slowing", "ends_backwards"),
    [
        ("instant", 1500, 1, False),
        ("instant", 1300, 3, True),
        ("double-tap", 1300, 3, False),
        ("crawl", 1500, 3, False),
    ],
)
def test_it_speeds_up_and_stops_as_its_esc_should(reverse, pulse_us, slowing, ends_backwards):
    vehicle = Vehicle(throttle={"reverse": reverse})
    speeds = vehicle.hold(2, 1780)
    assert (speeds[59] - speeds[19]) / 0.4 == pytest.approx(2, rel=0.05)
    speeds = vehicle.hold(2.5, pulse_us)
    assert (speeds[14] - speeds[44]) / 0.3 == pytest.approx(slowing, rel=0.05)
    assert (speeds[-1] < -1) == ends_backwards


@pytest.mark.parametrize("way", [1, -1])
def test_it_steers_to_its_lock_and_coasts_alike_both_ways(way):
    vehicle = Vehicle(steering_play_deg=2)
    speeds = vehicle.hold(2, 1500 + way * 130, steering_us=1000)
    curvature = vehicle.body.yaw_rate / vehicle.body.speed
    assert curvature == pytest.approx(math.tan(math.radians(24)) / 0.33, rel=0.07)
    rolled = sum(vehicle.hold(2, 1500, steering_us=1000)) / 100 - 0.06 * speeds[-1]
    assert abs(rolled) == pytest.approx(speeds[-1] ** 2 / 2, rel=0.1)


def test_a_sticky_motor_needs_more_to_start_and_then_cannot_crawl():
    vehicle = Vehicle(stiction_us=50, least_speed=0.7)
    assert vehicle.hold(1, 1610)[-1] == 0
    vehicle.hold(0.3, 1620)
    assert vehicle.hold(1, 1570)[-1] == pytest.approx(0.7, abs=0.02)


def test_eccentric_wheels_ripple_the_speed():
    round_, eccentric = (np.std(Vehicle(wheel_runout_mm=mm).hold(4, 1600)[100:]) for mm in (0, 0.9))
    assert eccentric > 2 * round_


@pytest.mark.parametrize("preset", ["f1tenth", "burger"])
def test_it_starts_just_at_its_pose_on_a_ramp_and_rolls_down_only_a_steep_one(preset):
    gentle, steep = Vehicle(preset, degrees=3), Vehicle(preset, degrees=10)
    assert gentle.body.pose == steep.body.pose == START
    gentle.hold(3, 1500)
    assert gentle.body.pose == pytest.approx(START, abs=0.002)
    height, pitch, _ = gentle.body.attitude_at(gentle.time)
    assert height == pytest.approx(6 * math.tan(math.radians(3)), abs=0.003)
    assert math.degrees(pitch) == pytest.approx(3 * math.cos(START.yaw), abs=0.4)
    assert steep.hold(1, 1500)[-1] < -0.2


def test_it_can_be_caught_lifted_put_down_and_left_with_no_power():
    vehicle = Vehicle()
    body = vehicle.body
    vehicle.hold(1, 1700)
    body.caught = True
    assert abs(vehicle.hold(1, 1700)[-1]) < 0.005 and body.wheel_speed > 1
    body.caught, body.lifted, yaw = False, 1.0, body.pose.yaw
    vehicle.hold(1, 1500)
    assert (body.pose.yaw - yaw, body.angular_velocity[2]) == pytest.approx((1, 1), abs=0.01)
    body.lifted, body.powered = None, False
    body.put_down_at(Pose(7, 8, -3))
    vehicle.hold(1, 1700)
    assert body.pose == pytest.approx((7, 8, -3), abs=0.001)


def test_a_drive_can_ask_for_a_speed_and_a_turn():
    body = Vehicle("burger").body
    for step in range(1, 200):
        body.step_towards(step / 100, 0.15, 0.8)
    assert (body.speed, body.yaw_rate) == pytest.approx((0.15, 0.8), rel=0.1)


def test_a_seed_always_gives_the_same_run():
    first, second = (Vehicle(exact=False).hold(1, 1700, 1300) for _ in range(2))
    assert first == second != Vehicle().hold(1, 1700, 1300)


def test_it_says_how_to_install_mujoco(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(InputError, match="pip install mujoco"):
        Vehicle()
