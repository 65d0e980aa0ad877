"""`jitney run`: check what was given, run the car on its hardware, and report."""

import asyncio
import errno
import os
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from jitney.car import Car
from jitney.config import Config
from jitney.dashboard.live import FARTHEST_UNMAPPED_GOAL, LiveCar
from jitney.drivers.discovery import BOARD_IDS, LIDAR_IDS, candidates, trouble
from jitney.drivers.hardware import HardwarePorts
from jitney.errors import InputError
from jitney.files.maps import read_map
from jitney.files.text import make_folder
from jitney.geometry import Pose
from jitney.grid import Grid
from jitney.messages import Goal
from jitney.orders import KeepOut
from jitney.planning.costmap import Costmap
from jitney.planning.planner import goal_trouble, start_trouble
from jitney.recording.recorder import Recorder
from jitney.runtime.clock import RealClock
from jitney.runtime.ports import Ports
from jitney.runtime.supervisor import Supervisor
from jitney.vehicle import Vehicle
from jitney_tools.cli.console import find_config, parse_goal, parse_pose, prepare_kernels, show
from jitney_tools.cli.drive import Drive
from jitney_tools.cli.map import save_map
from jitney_tools.cli.serving import dashboard
from jitney_tools.cli.terminal import stderr_on_a_thread
from jitney_tools.setup.systemd import power_off

RECORDING_NAME = "jitney-%Y-%m-%d-%H-%M-%S"


def run_car(
    config_name: str | None,
    map_file: Path | None,
    start_text: str,
    goal_texts: list[str],
    wait: bool,
    keep_out_file: Path | None,
    folder: Path | None,
    port: int | None,
    as_json: bool,
) -> int:
    config, config_name = find_config(config_name)
    start, goals = parse_pose("--start", start_text), tuple(map(parse_goal, goal_texts))
    grid, keep_out = (read_map(path) if path else None for path in (map_file, keep_out_file))
    ports = HardwarePorts()
    _check_ports(ports, config, config_name or "car.toml")
    if folder:
        make_folder(folder)
    prepare_kernels()
    if problem := place_trouble(config, grid, keep_out, start, goals):
        raise InputError(f"{map_file or '--goal'}: {problem}.")
    with asyncio.Runner() as runner:
        car = Car(config, Supervisor(RealClock(runner.get_loop())), ports, start, grid, keep_out)
        drive = Drive(car, goals, wait, has_arm_button=config.panel.arm_pin is not None)
        live = LiveCar(car, runner.get_loop(), Path("maps"), map_file)
        page = dashboard(live, config.dashboard, port, as_json, open_browser=False)
        with stderr_on_a_thread(), _recording(car), page:
            runner.run(drive.run(KeepOut(live.marks.keep_outs)))
    if folder:
        save_map(folder, car.map(), drive.track, "The car's map")
    state, arrived = car.topics.state.latest, drive.has_arrived
    result = {
        "arrived": arrived,
        "status": drive.ending,
        "pose": state and list(state.pose),
        "tasks": {name: timing.summary() for name, timing in car.runtime.timings.items()},
    }
    show(result, "Arrived." if arrived else f"Stopped ({drive.ending}).", as_json)
    if drive.powers_off:
        power_off()
    return int(bool(goals) and not arrived)


def _recording(car: Car) -> AbstractContextManager[None]:
    settings, began = car.config.recording, time.time()
    name = time.strftime(RECORDING_NAME, time.localtime(began))
    if not settings.enabled:
        return nullcontext()
    folder, epoch = Path(settings.folder).expanduser(), began - car.runtime.now
    # A Pi has no clock of its own, so the same date can come twice.
    while any(folder.glob(f"{name}-*")):
        began += 1
        name = time.strftime(RECORDING_NAME, time.localtime(began))
    recorder = Recorder(
        car, lambda part: folder / f"{name}-{part:04}.mcap", epoch, round(1e6 * settings.budget_mb)
    )
    car.health_topics["recording"] = recorder.health
    return recorder.writing_on_a_thread()


def _check_ports(ports: Ports, config: Config, source: str) -> None:
    spare = set()
    for name, port, usb_ids in (
        ("lidar", config.lidar.port, LIDAR_IDS),
        ("board", config.board.port, BOARD_IDS),
    ):
        found = candidates(ports, port, usb_ids)
        spare |= set(found)
        if not found or (name == "board" and len(spare) < 2):
            raise InputError(
                f"No port is left for the {name}. Plug it in, or set [{name}] port in {source}."
            )
        if not Path(found[0]).is_char_device():
            raise InputError(
                f"{source}: there is no serial port {port}. Plug the {name} in, "
                f'or set [{name}] port = "auto".'
            )
        if not os.access(found[0], os.R_OK | os.W_OK):
            raise InputError(trouble(found[0], OSError(errno.EACCES, "")) + ".")


def place_trouble(
    config: Config, grid: Grid | None, keep_out: Grid | None, start: Pose, goals: tuple[Goal, ...]
) -> str:
    if grid is None:
        far = [goal for goal in goals if start.distance_to(goal.pose) > FARTHEST_UNMAPPED_GOAL]
        return f"{far[0]} is over 200 m away: give a nearer goal, in metres" if far else ""
    vehicle = Vehicle.from_config(config)
    walls = Costmap(grid, keep_out).covering([start, *(goal.pose for goal in goals)]).clearance()
    troubles = [start_trouble(walls, vehicle, start)]
    troubles += [goal_trouble(walls, vehicle, goal, goal is not goals[-1]) for goal in goals]
    return next(filter(None, troubles), "")
