"""The fits and the files, with no car on the floor."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jitney.config import Config
from jitney.config.devices import ImuConfig
from jitney.core.errors import InputError
from jitney.core.geometry import Pose
from jitney.drivers.imu.bias import calibrated_acceleration
from jitney.files.settings import load_config, overlaid
from jitney_calibration import drift
from jitney_calibration.accelerometer import fit_readings
from jitney_calibration.accelerometer_table import read_readings
from jitney_calibration.config_file import ConfigFile
from jitney_calibration.dynamics import (
    DriveDynamics,
    _rate_limited,
    _with_backlash,
    simulate_drive,
    steady_state_speeds,
)
from jitney_calibration.recorded_drive import samples_from_recording
from jitney_calibration.results import RefusalError, ReportedValue
from jitney_calibration.samples import Samples, encode_samples, read_samples
from jitney_calibration.steps import check_same_car
from jitney_tools.sim.body import Body
from tests.support import assert_arrived, driven

FACES = 9.81 * np.vstack([np.eye(3), -np.eye(3)])
seeds = st.integers(0, 2**32)


@settings(max_examples=15)
@given(seeds, st.sampled_from([1 / 9.81, 1.0, 16384 / 9.81]), st.booleans())
def test_any_accelerometer_reads_gravity_once_fitted(seed, unit, on_a_box):
    random = np.random.default_rng(seed)
    bias, scale, skew = (random.uniform(-most, most, 3) for most in (0.8, 0.04, 0.01))
    gains = ImuConfig(accelerometer_scale=tuple(1 + scale), accelerometer_skew=tuple(skew))
    attitudes = FACES if on_a_box else np.vstack([FACES, random.normal(size=(8, 3))])
    attitudes = 9.81 * attitudes / np.linalg.norm(attitudes, axis=1)[:, None]
    rows = []
    for attitude in attitudes:
        rows += [attitude + random.normal(0, 0.02, (200, 3)), random.normal(0, 6, (90, 3))]
    result = fit_readings(unit * (np.vstack(rows) @ np.transpose(gains.accelerometer_gains) + bias))
    found = overlaid(Config(), result.settings).imu
    assert not result.rejection
    assert found.accelerometer_skew == pytest.approx(skew, abs=0.003)
    reading = gains.accelerometer_gains @ np.array([3.0, -4.0, 8.0]) + bias
    assert calibrated_acceleration(reading, found) == pytest.approx([3, -4, 8], abs=0.03)


@pytest.mark.parametrize("attitudes", [FACES[:5], FACES[[0, 1, 3, 4] * 2], FACES[:1]])
def test_too_few_attitudes_are_refused(attitudes):
    with pytest.raises(RefusalError, match="six sides"):
        fit_readings(np.repeat(attitudes, 150, axis=0))


@settings(max_examples=40)
@given(
    st.sampled_from(
        [
            "t,x,y,z",
            "Time (s),Acceleration x (m/s^2),Acceleration y (m/s^2),Acceleration z (m/s^2)",
            "gyr_x,AccX,AccY,AccZ",
            "x,ax,ay,az",
            "",
        ]
    ),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "My IMU, on 3 May\r\n\r\n"]),
)
def test_readings_as_people_save_them(tmp_path_factory, header, delimiter, encoding, title):
    lines = "\r\n".join([header, "0,1.5,-2,3e2", "1,4,5.25,-6", "Total,5,3,294"]).replace(
        ",", delimiter
    )
    path = tmp_path_factory.mktemp("readings") / "imu.csv"
    path.write_bytes(
        (title + lines.replace(".", "," if delimiter == ";" else ".")).encode(encoding)
    )
    assert read_readings(path).tolist() == [[1.5, -2, 300], [4, 5.25, -6]]


@given(st.text("xyz,;. \n-019e#", max_size=60))
def test_any_text_gives_readings_or_a_clear_error(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text(f"x,y,z\n{text}")
    try:
        assert np.isfinite(read_readings(path)).all()
    except InputError as error:
        assert "any.csv" in str(error)


@settings(max_examples=15)
@given(seeds, st.sampled_from(["instant", "double-tap"]))
def test_the_models_move_as_the_simulated_car_does(seed, reverse):
    random, config = (
        np.random.default_rng(seed),
        load_config("f1tenth", {"throttle": {"reverse": reverse}}),
    )
    pulses = np.repeat(random.choice([1350, 1420, 1500, 1600, 1700], (12, 2)), 40, axis=0)
    body, truth = Body(config, Pose(), 0.0, random, exact=True), []
    for step, pair in enumerate(pulses.tolist(), 1):
        body.step(step / 100, pair)
        truth.append((body.speed, body.steer))
    drive = DriveDynamics(0.15, 2.0, 1.0, 3.0, reverse == "double-tap", False)
    speeds = simulate_drive(steady_state_speeds(pulses[:, 1] - 1500.0, config), drive)
    angles = _rate_limited(np.radians(24) * (1500 - pulses[:, 0]) / 500, 3.2)
    assert np.abs(np.column_stack([speeds, angles])[10:-6] - truth[16:]).max() < 0.06


@given(seeds, st.floats(0, 0.2))
def test_wheels_move_only_when_the_servo_has_taken_up_their_backlash(seed, backlash):
    servo = np.random.default_rng(seed).normal(0, 0.03, 200).cumsum()
    wheels = _with_backlash(servo, backlash)
    slack = np.abs(servo - wheels)
    assert slack.max() <= backlash / 2 + 1e-12
    assert np.allclose(slack[1:][np.diff(wheels) != 0], backlash / 2)


def test_samples_from_before_the_floor_was_kept_are_read(tmp_path):
    tables = np.ones((9, 4)), np.ones((5, 3)), np.empty((0, 7)), np.empty((0, 4)), np.ones((360, 2))
    (path := tmp_path / "lidar.npz").write_bytes(
        encode_samples("lidar", Samples(Config(), *tables, {}))
    )
    with np.load(path) as stored:
        earlier = {name: stored[name] for name in stored if name != "floor"}
    np.savez(path, **earlier)
    assert read_samples(path, "lidar").floor.shape == (0, 2)


def test_a_drive_shows_what_has_drifted_and_only_that(tmp_path):
    lidar = {"lidar": {"x": 0.3, "yaw_deg": 100, "upside_down": True}}
    worn = {"steering": {"neutral_us": 1545}, "throttle": {"full_speed": 3.2}}
    goals = [(5, 1.5), (9, 4), (12, 2, 3)]
    robot = driven(goals, settings=lidar, actual=worn, folder=tmp_path, exact=True)
    assert_arrived(robot)
    with pytest.raises(InputError, match="turned another way"):
        samples_from_recording(tmp_path / "car.mcap", load_config("f1tenth"))
    result = drift.fit_samples(samples_from_recording(tmp_path / "car.mcap", robot.plan.config))
    assert not result.rejection
    assert result.settings == {
        "steering": {"neutral_us": pytest.approx(1545, abs=5)},
        "throttle": {"full_speed": pytest.approx(3.2, rel=0.04)},
    }
    again = drift.fit_samples(samples_from_recording(tmp_path / "car.mcap", robot.plan.actual))
    assert not again.settings


@given(st.data())
def test_damaged_samples_are_read_whole_or_refused(tmp_path_factory, data):
    tables = np.ones((9, 4)), np.ones((5, 3)), np.empty((0, 7)), np.empty((0, 4)), np.ones((360, 2))
    whole = bytearray(encode_samples("lidar", Samples(Config(), *tables, {"still": 1.0})))
    whole[data.draw(st.integers(0, len(whole) - 1))] ^= data.draw(st.integers(0, 255))
    (path := tmp_path_factory.getbasetemp() / "lidar.npz").write_bytes(whole)
    try:
        assert read_samples(path, "lidar").track.tolist() == tables[0].tolist()
    except InputError as error:
        assert "lidar.npz" in str(error)


def test_car_toml_keeps_its_comments_its_link_and_every_backup(tmp_path):
    real, link = tmp_path / "real.toml", tmp_path / "car.toml"
    text = "# my car\r\n[steering] # the new servo\r\nneutral_us = 1500 # by eye\r\n"
    real.write_bytes(before := text.encode("utf-16"))
    real.chmod(0o640)
    link.symlink_to(real)
    for neutral in (1520, 1530):
        file = ConfigFile(link)
        file.update({"steering": {"neutral_us": neutral}})
        file.update({"lidar": {"x": 0.1}})
    assert real.read_text().startswith(text.replace("\r", "").replace("1500", "1530"))
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    assert Path(f"{real}.1.bak").read_bytes() == before
    assert load_config(f"{real}.2.bak").steering.neutral_us == 1520
    with pytest.raises(RefusalError, match="cannot be saved"):
        file.update({"steering": {"neutral_us": 99}})
    assert load_config(link).steering.neutral_us == 1530
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize(
    ("value", "words"),
    [((1.23456, 0.012), "1.23 ± 0.01"), ((1602.4, 0.96), "1602 ± 1"), ((1602.4, 25), "1602 ± 25")],
)
def test_a_value_shows_as_many_digits_as_it_is_sure_of(value, words):
    assert str(ReportedValue("", *value)) == words


def test_a_slip_in_six_rows_is_refused():
    assert (
        "too unequal"
        in fit_readings(np.where(FACES == -9.81, [-9.81, -9.81, -6.8], FACES)).rejection
    )


def test_samples_of_another_car_are_refused():
    with pytest.raises(RefusalError, match="another kind"):
        check_same_car(Config(), load_config("burger"))
