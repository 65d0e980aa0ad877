"""Scans from ROS bags, each with the wheel odometry and the lidar's mount if the bag has them."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from jitney.errors import InputError
from jitney.files.containers import Message, read_messages
from jitney.geometry import Pose
from jitney.messages import LoggedScan, Scan
from jitney.trail import pose_at

SCAN = "sensor_msgs/msg/LaserScan"
ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
BASE_FRAMES = ("base_link", "base_footprint")
LONGEST_RANGE = 200.0


def read_scans(
    path: Path, topic: str | None, on_progress: Callable[[float], None]
) -> Iterator[LoggedScan]:
    """Raises EOFError where the bag breaks off."""
    files = _files(path)
    survey = _Survey(files)
    chosen = _choose_topic(path, survey.scan_topics, topic) if survey.scan_topics else None
    for number, file in enumerate(files):
        for message in read_messages(file):
            if message.topic == chosen and message.kind == SCAN:
                on_progress((number + message.progress) / len(files))
                laser = _decoded(message)
                if len(laser.ranges) > 1:
                    stamp = _seconds(laser.header.stamp)
                    scan = _scan(laser, survey.mount(laser.header.frame_id))
                    yield LoggedScan(stamp, scan, survey.wheels_at(stamp))


class _Survey:
    """A first pass, for what must be known before the first scan can be used."""

    def __init__(self, files: list[Path]) -> None:
        self.scan_topics: set[str] = set()
        self._links: dict[str, tuple[str, NDArray[np.float64]]] = {}
        odometry: dict[str, list[tuple[float, ...]]] = {}
        with suppress(EOFError):
            for message in (message for file in files for message in read_messages(file)):
                if message.kind == SCAN:
                    self.scan_topics.add(message.topic)
                elif message.kind == ODOMETRY:
                    odometry.setdefault(message.topic, []).append(_odometry(_decoded(message)))
                elif message.kind in (TRANSFORMS, "tf/msg/tfMessage"):
                    self._learn_links(_decoded(message._replace(kind=TRANSFORMS)))
        topic = min(odometry, key=lambda name: (not name.endswith("odom"), len(name)), default="")
        rows = np.array(odometry.get(topic, [])).reshape(-1, 4)
        rows = rows[(np.abs(rows) < 1e12).all(axis=1)]
        self._wheels = rows[np.argsort(rows[:, 0], kind="stable")]
        self._wheels[:, 3] = np.unwrap(self._wheels[:, 3])
        self._stamps = self._wheels[:, 0].copy()

    def wheels_at(self, stamp: float) -> Pose | None:
        after = int(np.searchsorted(self._stamps, stamp))
        near = self._wheels[max(after - 1, 0) : after + 1]
        if not len(near) or np.abs(near[:, 0] - stamp).min() > 0.5:
            return None
        return pose_at(near, stamp)

    def mount(self, frame: str) -> NDArray[np.float64]:
        """The frame's place on the robot as a 4 by 4 matrix; the identity if nothing says."""
        frame, matrix = frame.lstrip("/"), np.eye(4)
        for _ in self._links:
            if frame in BASE_FRAMES or frame not in self._links:
                break
            frame, link = self._links[frame]
            matrix = link @ matrix
        return matrix if frame in BASE_FRAMES and np.isfinite(matrix).all() else np.eye(4)

    def _learn_links(self, transforms: Any) -> None:
        for link in transforms.transforms:
            child = link.child_frame_id.lstrip("/")
            if child not in self._links:
                matrix = _matrix(link.transform.translation, link.transform.rotation)
                self._links[child] = link.header.frame_id.lstrip("/"), matrix


def _files(path: Path) -> list[Path]:
    folder = path.parent if path.name == "metadata.yaml" else path
    if not folder.is_dir():
        return [path]
    files = [*folder.glob("*.mcap"), *folder.glob("*.db3")]
    if not files:
        raise InputError(
            f"{folder} holds no .mcap or .db3 file. Give a ROS 2 bag's folder; if its files end "
            "in .zstd, unpack them first with `zstd -d`."
        )
    return sorted(files, key=lambda file: [int(n) for n in re.findall(r"\d+", file.name)])


def _choose_topic(path: Path, topics: set[str], wanted: str | None) -> str:
    if wanted is None and len(topics) == 1:
        return next(iter(topics))
    for topic in topics:
        if topic.lstrip("/") == (wanted or "scan").lstrip("/"):
            return topic
    problem = f"has no scans on {wanted}" if wanted else "has several scan topics"
    raise InputError(f"{path} {problem}. Choose one with --topic: {', '.join(sorted(topics))}.")


def _decoded(message: Message) -> Any:
    try:
        if message.ros1:
            return _types(ros1=True).deserialize_ros1(message.data, message.kind)
        data = message.data
        if data.startswith(b"\x28\xb5\x2f\xfd"):  # recorded with --compression-mode message
            data = zstandard.decompress(data)
        return _types(ros1=False).deserialize_cdr(data, message.kind)
    except Exception as error:  # rosbags' generated readers raise whatever the damage leads to
        raise EOFError from error


@functools.cache
def _types(ros1: bool) -> Any:
    types = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if TRANSFORMS not in types.types:
        types.register(
            get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS)
        )
    return types


def _scan(laser: Any, mount: NDArray[np.float64]) -> Scan:
    beams = np.arange(len(laser.ranges), dtype=np.float64)
    with np.errstate(invalid="ignore"):
        ranges = np.array(laser.ranges, np.float64)
        own = laser.angle_min + beams * laser.angle_increment
        x, y = mount[:2, :2] @ np.array([np.cos(own), np.sin(own)])
    valid = (ranges >= laser.range_min) & (ranges < min(laser.range_max, LONGEST_RANGE))
    ranges[~(valid & np.isfinite(own))] = 0.0
    step_s = laser.time_increment if 0 < laser.time_increment * len(beams) < 0.5 else 0.0
    origin = float(mount[0, 3]), float(mount[1, 3])
    return Scan(beams * float(step_s), np.arctan2(y, x), ranges, origin)


def _odometry(message: Any) -> tuple[float, ...]:
    pose = message.pose.pose
    matrix = _matrix(pose.position, pose.orientation)
    yaw = math.atan2(matrix[1, 0], matrix[0, 0])
    return _seconds(message.header.stamp), pose.position.x, pose.position.y, yaw


def _matrix(translation: Any, quaternion: Any) -> NDArray[np.float64]:
    x, y, z, w = quaternion.x, quaternion.y, quaternion.z, quaternion.w
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), translation.x],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), translation.y],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), translation.z],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


def _seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec / 1e9)
