"""A map, a pose graph and a trajectory from the scans of a log."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jitney.geometry import Pose
from jitney.grid import Grid
from jitney.messages import Cloud
from jitney.slam.closing import GraphBuilder
from jitney.slam.graph import Graph
from jitney.slam.logged import Tracked
from jitney.slam.occupancy import OccupancyGrid, check_extent
from jitney.slam.odometry import Fix, is_a_stride
from jitney.slam.refining import Sample, refined
from jitney.slam.tracking import MapTracker
from jitney.work import finish

DRAW_AT_REST_S = 2.0


class Mapped(NamedTuple):
    grid: Grid
    trajectory: list[tuple[float, Pose]]
    graph: Graph
    closures: int


class LogMapper:
    def __init__(self, scans: Iterable[Tracked], source: object = "the log") -> None:
        self._stamps: list[tuple[float, Pose]] = []
        self._samples: list[Sample] = []
        self._drawn: dict[int, Fix] = {}
        drawn_at = -np.inf
        for number, (stamp, fix, at_stamp) in enumerate(scans):
            surfels: Any = fix.surfels.astype(np.float32)
            self._stamps.append((stamp, at_stamp))
            self._samples.append(Sample(fix.cloud.pose, fix.covariance, surfels, fix.keyframe))
            if fix.keyframe or (fix.is_sound and fix.cloud.time - drawn_at > DRAW_AT_REST_S):
                self._drawn[number], drawn_at = replace(fix, surfels=surfels), fix.cloud.time
        check_extent(np.array([sample.odometry for sample in self._samples]), source)

    def by_odometry(self) -> Mapped:
        return self._mapped([sample.odometry for sample in self._samples], Graph(), [], 0)

    def with_loops_closed(self, old: Graph, on_progress: Callable[[float], None]) -> Mapped | None:
        """Extending `old`, unless that is empty. None if the log never shows a place on it."""
        first, start = self._foothold(old) if len(old) else (0, Pose())
        if start is None:
            return None
        graph, closures, count = old, 0, len(self._samples)
        footings: dict[int, tuple[int, Pose]] = {}
        nodes: dict[int, int] = {}  # the scan that each new node was made of
        for numbers in (range(first, count), range(first, -1, -1))[: 1 + (first > 0)]:
            start = graph.pose(footings[first][0]).then(footings[first][1]) if footings else start
            builder, last = GraphBuilder(graph, start), None
            for number in numbers:
                pose = self._samples[number].odometry
                if last is None or (number in self._drawn and is_a_stride(last, pose)):
                    finish(builder.add(self._fix(number)))
                    nodes.setdefault(len(builder.graph) - 1, number)
                    on_progress(len(footings) / count / 2)
                    last = pose
                footings[number] = (
                    builder.footing.node,
                    builder.footing.offset.then(last.step_to(pose)),
                )
            finish(builder.settle())
            graph, closures = builder.graph, closures + builder.closures
        guesses = [graph.pose(node).then(offset) for _, (node, offset) in sorted(footings.items())]
        poses, old = [], Graph(old.keyframes, graph.poses[: len(old)])
        for pose in refined(self._samples, guesses, old):
            poses.append(pose)
            on_progress((1 + len(poses) / count) / 2)
        placed = np.array(
            [*old.poses, *(poses[nodes[node]] for node in range(len(old), len(graph)))]
        )
        return self._mapped(poses, graph.at(placed), old.clouds(), closures)

    def _foothold(self, old: Graph) -> tuple[int, Pose | None]:
        """The first scan that shows where on the old map the log is, and its pose there."""
        tracker = MapTracker(OccupancyGrid(old.clouds()).grid(), None)
        for number in self._drawn:
            tracker.take_and_search(self._fix(number))
            if not tracker.doubt:
                return number, tracker.frame.then(self._samples[number].odometry)
        return 0, None

    def _fix(self, number: int) -> Fix:
        fix = self._drawn[number]
        return replace(fix, surfels=fix.surfels.astype(np.float64))

    def _mapped(
        self, poses: list[Pose], graph: Graph, older: Iterable[Cloud], closures: int
    ) -> Mapped:
        drawing = OccupancyGrid(older)
        for number, fix in self._drawn.items():
            drawing.add(replace(fix.cloud, pose=poses[number]))
        trajectory = [
            (stamp, pose.then(step))
            for (stamp, step), pose in zip(self._stamps, poses, strict=True)
        ]
        return Mapped(drawing.grid(), trajectory, graph, closures)
