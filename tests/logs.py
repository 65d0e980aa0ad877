"""Logs of a drive round a room, in each format, made from the true walls."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from jitney.files.logs import read_scans
from jitney.geometry import Pose, moved
from jitney.slam.graph import Graph
from jitney.slam.logged import track_log
from jitney.slam.mapping import LogMapper
from jitney_tools.sim import lidar_packets
from jitney_tools.sim.floors import floor
from jitney_tools.sim.world import World

WORLD = World(floor(8, 6, [(3, 5, 4, 6), (6, 0, 6.5, 0.8), (3.8, 2.8, 4.2, 3.4)]))
TRACK = [moved(Pose(4.0, 1.2, 0.0), 0.08 * step, 0.045 * step) for step in range(100)]
FIRST_STAMP = 1_700_000_000


def ranges_at(pose, first_deg, step_deg, count):
    sweep = lidar_packets.Sweep(
        0.0, 0.0, first_deg, step_deg, 0x81, Pose(), 1.0, WORLD.to_grid, 0.0
    )
    dice = np.random.default_rng(round(1000 * pose.yaw)).normal(size=(count, 2)) * (1, 0)
    return (
        lidar_packets.measure(sweep, WORLD.sights(None), np.array([[0, *pose]]), dice)[:, 1] / 1000
    )


def mapped(path, use_wheels=True, old=None):
    mapper = LogMapper(track_log(read_scans(path), use_wheels), path)
    return mapper.with_loops_closed(old or Graph(), lambda _: None)


def carmen():
    lines = ["# a comment", "PARAM robot_width 0.4 0 host 0"]
    for number, pose in enumerate(TRACK):
        ranges = " ".join(f"{metres:.2f}" for metres in ranges_at(pose, -90.0, 1.0, 180))
        wheels = f"{1.05 * pose.x:.4f} {1.05 * pose.y:.4f} {pose.yaw:.4f}"
        lines.append(f"FLASER 180 {ranges} {wheels} {wheels} {FIRST_STAMP + number / 10} host 0")
    return "\n".join(lines) + "\n"


def write_bag(path, storage=None, topics=("/scan",), sense=1):
    """ROS 1 unless `storage` names a ROS 2 plugin. With `sense` -1 it runs from +pi to -pi."""
    types = get_typestore(Stores.ROS2_HUMBLE if storage else Stores.ROS1_NOETIC)
    kind, made = "sensor_msgs/msg/LaserScan", types.types
    writer = rosbag1.Writer(path)
    if storage:
        writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    with writer:
        connections = [writer.add_connection(topic, kind, typestore=types) for topic in topics]
        for number, pose in enumerate(TRACK):
            stamp_ns = FIRST_STAMP * 10**9 + number * 10**8
            stamp = made["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9))
            header = made["std_msgs/msg/Header"](*([] if storage else [number]), stamp, "laser")
            ranges = ranges_at(pose, -180.0 * sense, float(sense), 360).astype(np.float32)
            angles = -np.pi * sense, np.pi * sense, np.radians(sense)
            scan = made[kind](header, *angles, 0.0, 0.1, 0.1, 12.0, ranges, ranges[:0])
            data = (types.serialize_cdr if storage else types.serialize_ros1)(scan, kind)
            for connection in connections:
                writer.write(connection, stamp_ns, data)
    return path
