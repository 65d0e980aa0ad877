"""Checks of what is plugged into the Pi. None of them moves the car or changes a setting."""

from collections.abc import Iterator

import msgspec
import numpy as np

from jitney.config import Config
from jitney.core.errors import InputError
from jitney.drivers.discovery import BOARD_IDS, candidate_ports, describe_unsupported_board
from jitney.drivers.drive.pwm_board import protocol
from jitney.drivers.drive.pwm_board.driver import PwmBoard
from jitney.drivers.drive.pwm_board.protocol import Telemetry
from jitney.parts import drive_class
from jitney.runtime.ports import Ports
from jitney_calibration.radio import transmitter_advice
from jitney_calibration.tilt import levelling_advice
from jitney_tools.firmware.link import BoardIdentity, Link, connected
from jitney_tools.setup.diagnostic import Diagnostic, from_driver_text
from jitney_tools.setup.sensor_probe import SensorProbe

MIN_SCAN_RATE_HZ = 4.5  # a lidar that turns more slowly may have a slipping belt or weak power
MIN_RETURN_SHARE = 0.2  # of its beams; with fewer, it is likely covered or out of doors
GPIO_REMEDY = (
    "Run `sudo adduser $USER gpio` and log in again. A Pi 5 also needs "
    "`sudo apt install swig liblgpio-dev python3-dev gcc`, then `pip install 'lgpio>=0.2'`."
)


def check_lidar(sensors: SensorProbe) -> Diagnostic:
    """Checks that the lidar works, turns fast enough, and gets enough returns."""
    if not sensors.lidar.working:
        return from_driver_text("lidar", "failed", sensors.lidar.text)
    rate = 1 / np.median([scan.time - scan.times[0] for scan in sensors.scans])
    returns = np.median([np.mean(scan.ranges > 0) for scan in sensors.scans])
    found = f"{sensors.lidar.text}; {rate:.1f} turns a second, {returns:.0%} returns"
    if rate < MIN_SCAN_RATE_HZ:
        return Diagnostic(
            "lidar", "warning", found, "It turns slowly: check its belt and USB power."
        )
    if returns < MIN_RETURN_SHARE:
        return Diagnostic("lidar", "warning", found, "It sees little: uncover it, or go indoors.")
    return Diagnostic("lidar", "ok", found)


def check_imu(config: Config, sensors: SensorProbe) -> Diagnostic:
    """Warns if an IMU is enabled but not working. The car can drive without one."""
    if sensors.imu.working or not config.imu.enabled:
        return Diagnostic("IMU", "ok", sensors.imu.text)
    return from_driver_text("IMU", "warning", sensors.imu.text)


def find_board(
    config: Config, ports: Ports, lidar_port: str
) -> tuple[str, BoardIdentity, Telemetry | None] | str:
    """Probes the likely serial ports for the motor board, leaving out the lidar's.

    Returns its port, identity and latest telemetry, or else a message that says what is wrong.
    """
    unsupported = describe_unsupported_board(ports.serial_devices(), config.board.port)
    if unsupported and config.board.port != "auto":
        return unsupported
    trouble = "no motor board is plugged in: check its cable"
    for device in candidate_ports(ports, config.board.port, BOARD_IDS):
        if device == lidar_port:
            continue
        try:
            with connected(device) as connection:
                link = Link(connection)
                if identity := link.identify():
                    link.wait(0.2)
                    return device, identity, link.telemetry
            trouble = f"no firmware answers on {device}: run `jitney flash`"
        except InputError as error:
            trouble = str(error).removesuffix(".")
    return unsupported or trouble


def check_board(config: Config, ports: Ports, lidar_port: str) -> Iterator[Diagnostic]:
    """Checks that the motor board answers with current firmware and settings, then its inputs."""
    if drive_class(config) is not PwmBoard:  # it must not be sent the PWM board's hello
        found = f"a {config.board.model} drive is not checked here"
        yield Diagnostic("motor board", "warning", found, "`jitney run` shows its health.")
        return
    board = find_board(config, ports, lidar_port)
    if isinstance(board, str):
        yield from_driver_text("motor board", "failed", board)
        return
    device, identity, telemetry = board
    found = f"{identity.kind} on {device}, firmware {identity.firmware}"
    if not identity.is_current:
        remedy = f"This Jitney has firmware {protocol.FIRMWARE}. Run `jitney flash`."
        yield Diagnostic("motor board", "failed", found, remedy)
    elif identity.settings != protocol.board_settings(config):
        found += "; the settings that it uses with no Pi are not those of car.toml"
        yield Diagnostic(
            "motor board", "warning", found, "`jitney run` or `jitney flash` stores them."
        )
    else:
        yield Diagnostic("motor board", "ok", found)
    if telemetry and identity.is_current:
        yield from _check_board_inputs(config, telemetry)


def check_panel(config: Config, ports: Ports) -> Iterator[Diagnostic]:
    """Checks the GPIO pins of the car's buttons, LED and buzzer. No button may read as pressed."""
    panel = config.panel
    try:
        stop = panel.stop_pin is not None and ports.read_pin(panel.stop_pin)
        stuck = panel.arm_pin is not None and not ports.read_pin(panel.arm_pin)
        for pin in {panel.led_pin, panel.buzzer_pin} - {None}:
            ports.write_pin(pin or 0, False)
    except OSError as error:
        yield Diagnostic("panel", "failed", f"GPIO fails ({error.strerror})", GPIO_REMEDY)
        return
    if stop:
        remedy = f"Release it. It must join GPIO {panel.stop_pin} to ground when not pressed."
        yield Diagnostic(
            "panel", "failed", "the stop button is pressed, or its wire is cut", remedy
        )
    elif stuck:
        remedy = f"It must join GPIO {panel.arm_pin} to ground only while pressed."
        yield Diagnostic("panel", "warning", "the arm button is pressed", remedy)
    elif panel.pins:
        yield Diagnostic("panel", "ok", f"GPIO {', '.join(map(str, panel.pins))}")


def check_esc(config: Config) -> Iterator[Diagnostic]:
    """Warns if car.toml claims a double-tap ESC (brake, then reverse) that was never calibrated."""
    if config.throttle.reverse == "double-tap" and not config.calibrated.throttle:
        found = '"double-tap" was never measured: on any other ESC its brake is full reverse'
        remedy = "Run `jitney calibrate throttle`, or delete `reverse` from car.toml."
        yield Diagnostic("ESC", "warning", found, remedy)


def check_tilt(config: Config) -> Iterator[Diagnostic]:
    """Warns if calibration has found the lidar so tilted that it should be levelled."""
    lidar = config.lidar
    if advice := levelling_advice(lidar.tilt_deg or 0.0, lidar.roll_deg or 0.0, lidar.height):
        yield Diagnostic("lidar's tilt", "warning", f"it {advice[0]}", advice[1])


def check_calibration(config: Config) -> Iterator[Diagnostic]:
    """Warns of steps never calibrated, a tilted lidar, an unconfirmed ESC, and the transmitter."""
    absent = {"imu": not config.imu.enabled, "rc": config.board.receiver == "none", "model": True}
    days = msgspec.structs.asdict(config.calibrated)
    if never := [step for step, day in days.items() if not day and not absent.get(step)]:
        remedy = f"Run `jitney calibrate {never[0] if len(never) == 1 else 'all'}`."
        yield Diagnostic("calibration", "warning", f"never calibrated: {', '.join(never)}", remedy)
    else:
        yield Diagnostic("calibration", "ok", f"last on {max(days.values())}")
    yield from check_tilt(config)
    yield from check_esc(config)
    for note in transmitter_advice(config):
        yield Diagnostic("transmitter", "warning", note)


def _check_board_inputs(config: Config, telemetry: Telemetry) -> Iterator[Diagnostic]:
    """Checks the stop switch, RC receiver and battery voltage that the board reports."""
    if telemetry.reason == protocol.STOP_SWITCH:
        yield from_driver_text("stop switch", "failed", protocol.reason_text(telemetry.reason))
    sticks = f"{telemetry.rc_steering_us} and {telemetry.rc_throttle_us} µs"
    if telemetry.rc_steering_us and telemetry.rc_throttle_us:
        yield Diagnostic("receiver", "ok", sticks)
    elif config.board.receiver != "none":
        remedy = 'Switch the transmitter on, or if there is none, set [board] receiver = "none".'
        yield Diagnostic("receiver", "warning", "no pulses", remedy)
    volts = telemetry.battery_mv / 1000
    least = max(config.battery.low_volts, config.battery.empty_volts)
    if volts < least:
        yield Diagnostic(
            "battery", "warning", f"{volts:.1f} V", "Charge it, or check its sense wire."
        )
    elif least:
        yield Diagnostic("battery", "ok", f"{volts:.1f} V")
