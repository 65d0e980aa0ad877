"""What a recording says of a run, read from its topics."""

import json
import logging
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jitney.files.containers import read_messages
from jitney.geometry import Pose, distance_from_line
from jitney.grid import Grid
from jitney.recording import ros

log = logging.getLogger(__name__)
TOPICS = (
    "/tf",
    "/odom",
    "/cmd_vel",
    "/plan",
    "/map",
    "/status",
    "/goal",
    "/jitney/timing",
    "/jitney/uplink",
)


class Moment(NamedTuple):
    t: float
    x: float
    y: float
    yaw: float
    speed: float
    yaw_rate: float
    commanded_speed: float
    commanded_yaw_rate: float
    off_route: float  # NaN with no route
    status: str
    goal: str


@dataclass
class Run:
    moments: list[Moment] = field(default_factory=list)
    grid: Grid | None = None
    timing: dict[str, dict[str, float]] = field(default_factory=dict)
    uplink: list[tuple[float, str, str]] = field(default_factory=list)


def read_run(parts: list[Path]) -> Run:
    run, latest, began = Run(), dict[str, Any](), math.nan
    route = np.empty(0, complex)
    for part in parts:
        try:
            for each in (each for each in read_messages(part) if each.topic in TOPICS):
                latest[each.topic] = message = ros.types().deserialize_cdr(each.data, each.kind)
                if each.topic == "/plan":
                    points = (stamped.pose.position for stamped in message.poses)
                    route = np.array([complex(point.x, point.y) for point in points])
                elif each.topic == "/jitney/uplink":
                    what, news = json.loads(message.data)
                    run.uplink.append((run.moments[-1].t if run.moments else 0.0, what, news))
                elif each.topic == "/cmd_vel":  # the last of each moment's three
                    stamp = latest["/odom"].header.stamp
                    time = stamp.sec + stamp.nanosec / 1e9
                    began = began if run.moments else time
                    run.moments.append(_moment(time - began, latest, route))
        except EOFError:
            log.warning("%s is cut short or damaged: using what it holds", part)
    if message := latest.get("/map"):
        info, origin = message.info, message.info.origin
        cells = message.data.reshape(info.height, info.width)
        run.grid = Grid(
            cells, round(info.resolution, 6), _pose(origin.position, origin.orientation)
        )
    if message := latest.get("/jitney/timing"):
        run.timing = json.loads(message.data)
    return run


def _moment(time: float, latest: dict[str, Any], route: Any) -> Moment:
    links = (each.transform for each in latest["/tf"].transforms)
    drift, odometry = (_pose(link.translation, link.rotation) for link in links)
    pose, measured, commanded = (
        drift.then(odometry),
        latest["/odom"].twist.twist,
        latest["/cmd_vel"],
    )
    rates = measured.linear.x, measured.angular.z, commanded.linear.x, commanded.angular.z
    status, goal = (latest[topic].data if topic in latest else "" for topic in ("/status", "/goal"))
    off_route = math.nan
    if len(route) > 1:
        # A new route begins where the car is about to be, so draw it a little way back.
        line = np.append(route[0] - 2 * (route[1] - route[0]), route)
        off_route = distance_from_line(line, complex(pose.x, pose.y))
    return Moment(time, *pose, *rates, off_route, status, goal)


def _pose(place: Any, turned: Any) -> Pose:
    return Pose(place.x, place.y, 2 * math.atan2(turned.z, turned.w))
