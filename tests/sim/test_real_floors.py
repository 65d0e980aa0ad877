"""The simulator's ramps, posts, springs and flaws do what its page says."""

import math

import numpy as np
import pytest

from jitney.core.geometry import Pose
from jitney.files.settings import load_config
from jitney_tools.sim.body import Body
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.floors import floor
from jitney_tools.sim.results import report
from jitney_tools.sim.scenery import Box, Post, Ramp, Scenery
from tests.support import collected, scene

HALL = floor(30, 30)


def rolled(pulses, seconds, flaws=None, degrees=0.0):
    """A body after so many seconds of the same pulses, on a slope that rises along its way."""
    scenery, random = Scenery(ramps=(Ramp(-50.0, 50.0, degrees),)), np.random.default_rng(0)
    body = Body(load_config("f1tenth"), Pose(), 0.0, random, True, flaws or Flaws(), scenery)
    for step in range(1, round(100 * seconds)):
        body.step(step / 100, pulses)
    return body


def scans_at_rest(flaws=None, scenery=None, seconds=3.0):
    """The bearings and ranges of all that a car sees, which stands in the middle of a hall."""
    with scene((), HALL, (15, 15, 0), flaws=flaws or Flaws(), scenery=scenery) as simulation:
        scans = collected(simulation.robots[0].car.topics.scan)
        simulation.advance(3.0 + seconds)
    return (np.concatenate([getattr(s, key) for s in scans[::4]]) for key in ("angles", "ranges"))


def range_ahead(**options):
    angles, ranges = scans_at_rest(**options)
    return np.median(ranges[(np.abs(angles) < 0.02) & (ranges > 0)])


def test_gravity_rolls_a_car_only_where_it_outweighs_friction():
    assert rolled((1500, 1500), 2, degrees=3.0).speed == 0
    rolling = rolled((1500, 1500), 2, degrees=8.0)
    assert rolling.speed == pytest.approx(-2 * (9.81 * math.sin(math.radians(8)) - 1), abs=0.1)


def test_the_chassis_squats_and_the_accelerometer_feels_it():
    body = rolled((1500, 1900), 0.6)
    assert math.degrees(body.attitude_at(1.0)[1]) == pytest.approx(0.6, abs=0.15)
    assert body.specific_force[0] == pytest.approx(2.1, abs=0.9)
    assert rolled((1500, 1900), 0.6, Flaws(softness=0.0)).attitude_at(1.0)[1] == 0


def test_a_motor_with_flaws_cannot_crawl():
    assert rolled((1500, 1570), 2).speed < 0.1
    assert rolled((1500, 1570), 2, Flaws(least_speed=0.7)).speed == pytest.approx(0.7, abs=0.01)
    assert rolled((1500, 1660), 2, Flaws(stiction_us=100.0)).speed == 0
    assert rolled((1500, 1670), 2, Flaws(stiction_us=100.0)).speed > 0.9


def test_the_wheels_lag_the_servo_by_half_their_play():
    loose, tight = (rolled((1300, 1500), 1, Flaws(steering_play_deg=play)) for play in (4.0, 0.0))
    assert math.degrees(tight.steer - loose.steer) == pytest.approx(2)


def test_the_lidar_sees_the_floor_a_ramp_and_only_a_box_that_is_tall_enough():
    meets = 0.15 / math.tan(math.radians(3))
    assert range_ahead(flaws=Flaws(lidar_tilt_deg=3.0)) == pytest.approx(meets, rel=0.01)
    ramp = Ramp(17.165, 25.0, 3.0)
    assert range_ahead(scenery=Scenery((ramp,))) == pytest.approx(2 + meets, rel=0.01)
    boxes = Box((16.0, 15.0), (0.2, 1.0), 0.1), Box((16.765, 15.0), (0.2, 1.0), 0.25)
    assert range_ahead(scenery=Scenery(boxes=boxes)) == pytest.approx(1.5, rel=0.01)


def test_ghosts_and_dark_posts_come_in_their_shares():
    _, ranges = scans_at_rest(Flaws(ghosts=0.01))
    assert np.mean(ranges > 0) == pytest.approx(0.01, rel=0.4)
    posts = (Scenery(posts=(Post((17.0, 15.0), 0.5, echo),)) for echo in (0.5, 1.0))
    dark, bright = (np.count_nonzero([*scans_at_rest(scenery=each)][1]) for each in posts)
    assert 0.3 < dark / bright < 0.55


def test_a_touch_of_a_post_that_gives_no_echo_fails_the_run():
    with scene([(5, 3)], scenery=Scenery(posts=(Post((3.0, 3.0), 0.01, 0.0),))) as simulation:
        simulation.run()
    assert "a post" in simulation.robots[0].touched and not report(simulation)["passed"]
