"""From numbered samples to scans: when each was taken, and where on the car it points."""

import math
from collections import deque

import numpy as np

from jitney.config import Config
from jitney.geometry import Outline, Pose, outline_gap
from jitney.kernels import Table, Vector, kernel
from jitney.messages import Scan
from jitney.vehicle import Vehicle

PUBLISH_EVERY_DEG = 90.0  # so that the guard does not wait for a whole turn
LONGEST_TURN_S = 0.4
ARRIVALS_REMEMBERED, ARRIVALS_TO_SETTLE = 25, 6
PAUSE_S = 0.15
OWN_BODY = 0.02  # a return this deep inside the outline is a part of the car


class SampleClock:
    """Samples are evenly spaced, and bytes only ever come late: the earliest arrival is truest."""

    def __init__(self, period_s: float, wire_s: float) -> None:
        self._period_s = period_s
        self._wire_s = wire_s  # from a packet's last sample to its last byte
        self._starts: deque[float] = deque(maxlen=ARRIVALS_REMEMBERED)
        self._last = self._arrived_at = -math.inf

    def stamp(self, numbers: Vector, received: float, now: float) -> Vector | None:
        """None until it has settled. After a pause, bytes may be old, or missing uncounted."""
        if now - self._arrived_at > PAUSE_S:
            self._starts.clear()
        self._arrived_at = now
        self._starts.append(now - self._wire_s - received * self._period_s)
        if len(self._starts) < ARRIVALS_TO_SETTLE:
            return None
        times = np.maximum(min(self._starts) + numbers * self._period_s, self._last)
        self._last = float(times[-1])
        return times


class Sweeper:
    """Gives the last whole turn, each time that the lidar has turned by another quarter."""

    def __init__(self, config: Config) -> None:
        *origin, self._yaw = config.lidar_mount
        self._origin = origin[0], origin[1]
        self._sense = 1.0 if config.lidar.upside_down else -1.0
        self._blocked_deg, self._delay_s = config.lidar.blocked_deg, config.lidar.delay_s
        self._outline = Vehicle.from_config(config).outline
        self._batches: list[Table] = []
        self._turned = 0.0
        self._due: float | None = None

    def add(self, times: Vector, samples: Table) -> Scan | None:
        batch = _unwound(times, samples, self._turned)
        self._batches.append(batch)
        self._turned = float(batch[-1, 1])
        self._due = self._due or float(batch[0, 1]) + 360
        if self._turned < self._due:
            return None
        self._due += PUBLISH_EVERY_DEG * (1 + (self._turned - self._due) // PUBLISH_EVERY_DEG)
        rows = np.concatenate(self._batches)
        rows = rows[int(np.argmax(rows[:, 1] > self._turned - 360)) :]
        self._batches = [rows]
        return self._scan(rows) if rows[-1, 0] - rows[0, 0] < LONGEST_TURN_S else None

    def _scan(self, rows: Table) -> Scan:
        angles = (self._yaw + self._sense * np.radians(rows[:, 1]) + math.pi) % math.tau - math.pi
        ranges = rows[:, 2] / 1000
        for first, last in self._blocked_deg:
            ranges[(np.degrees(angles) - first) % 360 <= (last - first) % 360] = 0.0
        _drop_own_body(angles, ranges, Pose(*self._origin), self._outline)
        return Scan(rows[:, 0] - self._delay_s, angles, ranges, self._origin)


@kernel
def _drop_own_body(angles: Vector, ranges: Vector, lidar: Pose, outline: Outline) -> None:
    for i in range(len(ranges)):
        if ranges[i] < outline.front + outline.rear + outline.half_width:
            x, y = ranges[i] * math.cos(angles[i]), ranges[i] * math.sin(angles[i])
            if outline_gap(outline, lidar.x + x, lidar.y + y) < -OWN_BODY:
                ranges[i] = 0.0


@kernel
def _unwound(times: Vector, samples: Table, turned: float) -> Table:
    """Rows of time, degrees that count on past 360, and millimetres. Angles jitter backwards."""
    rows = np.empty((len(times), 3))
    for i in range(len(times)):
        turned += (samples[i, 1] - turned + 30) % 360 - 30
        rows[i, 0], rows[i, 1], rows[i, 2] = times[i], turned, samples[i, 2]
    return rows
