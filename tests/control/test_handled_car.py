"""A car that is armed in someone's hands, or on a stand, must learn nothing that outlasts that."""

import math

import pytest

from jitney.control.actuator import Actuator
from jitney.core.geometry import Pose
from jitney.core.messages import Attitude, DriveCommand, SeenMotion, StateEstimate
from jitney.files.settings import load_config

STEP_S = 0.02


def state_at(time, pitch_deg=0.0, speed=0.0, **more):
    attitude = Attitude(time, math.radians(pitch_deg), 0.0, 0.0, 0.0)
    return StateEstimate(time, Pose(), Pose(), speed, 0.0, attitude=attitude, **more)


def test_hill_hold_lets_go_when_the_car_is_set_down_level_where_no_motion_shows():
    actuator, speeds = Actuator(load_config("f1tenth")), []
    for time in (step * STEP_S for step in range(250)):
        speeds.append(actuator.drive(DriveCommand(time), state_at(time, 15 * (time < 2))).speed)
    assert speeds[90] > 0 and not any(speeds[150:])


@pytest.mark.parametrize(("vehicle", "wanted"), [("f1tenth", -0.1), ("burger", 0.05)])
def test_a_car_that_was_carried_nose_up_drives_off_as_it_is_told(vehicle, wanted):
    actuator, distance = Actuator(load_config(vehicle)), 0.0
    for step in range(201):
        time = step * STEP_S
        speed = 0.2 * (1.2 < time < 2.5)
        if step % 5 == 0:
            seen = SeenMotion(time - 0.05, speed, 0.0, distance)
        state = state_at(time, 15 * (time < 3), speed, seen=seen)
        output = actuator.drive(DriveCommand(time, wanted * (step == 200)), state)
        distance += speed * STEP_S
    assert output.speed == pytest.approx(wanted, abs=0.03)


def test_kicks_on_a_stand_are_not_learnt_as_the_break_away():
    actuator, kicks = Actuator(load_config("f1tenth")), []
    for time in (step * STEP_S for step in range(150)):
        state = state_at(time, seen=SeenMotion(time, 0.0, 0.0, 0.0), is_stalled=time > 0.9)
        kicks.append(actuator.drive(DriveCommand(time, 0.3), state).speed)
    for time in (step * STEP_S for step in range(150, 300)):
        actuator.rest(time, state_at(time))
    state = state_at(6.0, seen=SeenMotion(6.0, 0.0, 0.0, 0.0))
    assert max(kicks) > 1 and actuator.drive(DriveCommand(6.0, 0.1), state).speed < 0.2
