"""Small scenes, and ways to run the car and the command in them."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jitney.car import Car
from jitney.core.geometry import Pose
from jitney.core.messages import Goal
from jitney.core.vehicle import Vehicle
from jitney.files.places import Places
from jitney.files.settings import load_config
from jitney.planning.costmap import Costmap
from jitney_tools.sim import lidar_packets
from jitney_tools.sim.faults import Fault
from jitney_tools.sim.floors import floor
from jitney_tools.sim.network import LinkPlan
from jitney_tools.sim.rig import Parts
from jitney_tools.sim.scenario import RobotPlan, Scenario
from jitney_tools.sim.scenery import Scenery
from jitney_tools.sim.simulation import Simulation

JITNEY = [sys.executable, "-m", "jitney_tools"]
PATIENCE_S = 120  # for what is sure to happen; it only ends a hang, however busy the computer is
ON_THE_MAP = "--map", "map.yaml", "--start", "1,3,0"
ROOM = floor(14, 6, [(3, 5, 4, 6), (8, 0, 8.5, 0.8), (11, 5.2, 12.5, 6)])
RING = floor(
    26,
    16,
    [
        *[(2.5, 2.5, 23.5, 13.5), (5, 0, 5.6, 0.4), (9, 2.1, 11, 2.5), (16, 0, 16.3, 0.5)],
        *[(20, 2.2, 20.5, 2.5), (25.5, 5, 26, 7), (23.5, 10, 23.9, 10.6), (18, 15.5, 19.5, 16)],
        *[(12, 13.5, 12.4, 14), (6, 15.6, 6.9, 16), (0, 9, 0.5, 9.4), (2.1, 5, 2.5, 6.5)],
    ],
)
RING_CORNERS = [(1.25, 1.25), (24.75, 1.25), (24.75, 14.75), (1.25, 14.75)]
CAR = Vehicle.from_config(load_config("f1tenth"))
ROVER = {"vehicle": {"kind": "differential", "length": 0.42, "width": 0.33, "rear_overhang": 0.21}}


def pose(x, y, yaw=0.0):
    return Pose(float(x), float(y), float(yaw))


def scene(
    goals=(),
    grid=ROOM,
    start=(1, 3, 0),
    settings=None,
    actual=None,
    faults=(),
    knows_map=True,
    seed=0,
    walkers=(),
    slowdown=1.0,
    vehicle="f1tenth",
    folder=None,
    paced=False,
    link=None,
    safe_points=(),
    scenery=None,
    **parts,
):
    """Return a simulation of one car, not yet started.

    `settings` are car.toml's tables, and `actual` says where the hardware differs from them.
    """
    config = load_config(vehicle, settings or {})
    hardware = load_config(vehicle, settings or {}, actual or {})
    goals = tuple(Goal(*goal) for goal in goals)
    robot = RobotPlan("car", config, hardware, pose(*start), goals, knows_map, Parts(**parts))
    faults = tuple(Fault("car", *fault) for fault in faults)
    happenings = 90.0, walkers, faults, slowdown, Places(safe_points=safe_points)
    link = None if link is None else LinkPlan(**link)
    scenario = Scenario(grid, (robot,), *happenings, link, scenery or Scenery())
    return Simulation(scenario, seed, paced, folder)


def told(simulation, start, grid=None, graph=None):
    """Give its car a start and a map of its own, which need not be the true ones."""
    robot = simulation.robots[0]
    robot.car = Car(robot.plan.config, robot.car.runtime, robot.ports, start, grid, None, graph)
    return simulation


def driven(*arguments, **options):
    """Run a `scene` to its end, and return the robot."""
    with scene(*arguments, **options) as simulation:
        simulation.run()
    return simulation.robots[0]


def assert_arrived(robot):
    """Assert that it reached its last goal with no collision and no crash of a task."""
    assert not any(timing.crashes for timing in robot.car.runtime.timings.values())
    assert not robot.touched
    assert robot.has_arrived, robot.statuses


def add_block(simulation, left, bottom, right, top, present=True):
    """Add or remove a box in the true world alone. The car's map does not change."""
    corners = simulation.world.grid.lattice.world_to_cells(
        np.array([[left, bottom], [right, top]], float)
    )
    (first, low), (last, high) = corners.round().astype(int)
    simulation.world.walls[low:high, first:last] = present


def alter_samples(monkeypatch, change):
    """Make the lidar report `change(degrees, true_millimetres)`, with angles in its own frame."""
    measure = lidar_packets.measure

    def altered(*arguments):
        samples = measure(*arguments)
        samples[:, 1] = change(*samples.T)
        return samples

    monkeypatch.setattr(lidar_packets, "measure", altered)


def collected(topic):
    """Return a list that receives every message published on `topic` from now on."""
    messages = []
    topic.listen(messages.append)
    return messages


def walls_of(grid, keep_out=None):
    """Return the planners' clearance field for a map."""
    return Costmap(grid, keep_out).snapshot_covering([grid.origin]).clearance()


def files_in(folder):
    """The contents of each file, but for those in subfolders."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def on_a_thread(function, *arguments, **options):
    """Call `function` on another thread, as Playwright keeps an event loop on the main one."""
    with ThreadPoolExecutor() as pool:
        return pool.submit(function, *arguments, **options).result()


def wait_until(condition):
    """Poll `condition` in real time until it holds, and fail if it never does."""
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def let_pass(seconds, now):
    """Wait until the emulated clock `now` has moved on by `seconds`."""
    end = now() + seconds
    wait_until(lambda: now() >= end)


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        return udp.getsockname()[1]


def jitney(*arguments, status=0, **options):
    """Run the command as a process, and check its exit status and that it gave no traceback."""
    command = [*JITNEY, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == status, done.stderr + done.stdout[-500:]
    assert "Traceback" not in done.stderr
    return done


def jitney_json(*arguments, **options):
    return json.loads(jitney(*arguments, "--json", **options).stdout)
