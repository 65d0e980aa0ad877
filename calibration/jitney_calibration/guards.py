"""Collision checks for calibration: at first all round, and later the car's own guard."""

import math
from dataclasses import replace

import numpy as np

from jitney.config import Config
from jitney.core.messages import (
    BoardReport,
    CommandedMotion,
    DriveCommand,
    Scan,
    SpeedAndTurn,
    StateEstimate,
)
from jitney.core.vehicle import Vehicle
from jitney.safety.collision_guard import CRAWL_SPEED, CollisionGuard
from jitney.safety.obstacle_memory import ObstacleMemory
from jitney_calibration.clear_area import ClearArea

MARGIN = 0.05  # metres left over after a stop
MIN_COASTING = 0.3  # m/s², for a car that has not yet shown how it stops
REMEDY = "Clear more floor, and keep people away"


class AllRoundGuard:
    """A collision check for a car whose forward direction is not yet known.

    It demands room to stop in every direction.
    """

    def __init__(self, area: ClearArea, known: Config) -> None:
        self._area = area
        self._vehicle = replace(Vehicle.from_config(known), coasting=MIN_COASTING)

    def stop_reason(
        self,
        scan: Scan,
        state: StateEstimate,
        requested: SpeedAndTurn,
        coasting: float,
        board: BoardReport,
    ) -> str:
        """Why the car must stop, or "" if the nearest return is beyond its stopping distance."""
        nearest = self._area.nearest_range(scan)
        if nearest > self._area.body_radius + MARGIN + self._vehicle.stopping_distance(state.speed):
            return ""
        return f"the guard stopped the car, with something {nearest:.1f} m from its lidar. {REMEDY}"

    def speed_limit(self, direction: float) -> float:
        """No limit, as this guard knows of no blind sectors."""
        return math.inf


class PathGuard:
    """A collision check along the car's path, by the `CollisionGuard` of normal driving.

    It needs the lidar's mount, and the directions of the steering and throttle, to be known.
    """

    def __init__(self, area: ClearArea, known: Config) -> None:
        self._area, self._config = area, known
        self._obstacles = ObstacleMemory(known, heeds_shadows=False)  # slowing would spoil a step
        vehicle = Vehicle.from_config(known)
        # The limits of car.toml are what is being measured.
        self._vehicle = replace(vehicle, max_speed=30.0, max_turn=1.0 if vehicle.steered else 3.0)
        self._raw: Scan | None = None
        self._scan: Scan

    def stop_reason(
        self,
        scan: Scan,
        state: StateEstimate,
        requested: SpeedAndTurn,
        coasting: float,
        board: BoardReport,
    ) -> str:
        """Why the car must stop, or "" if the collision guard would allow the requested motion.

        `scan` is raw, in the lidar's frame. `coasting` is the deceleration at neutral, in m/s².
        """
        if scan is not self._raw:
            self._raw, self._scan = scan, self._in_car_frame(self._area.self_filtered(scan))
        self._obstacles.update(state, self._scan)
        if not requested.speed and (self._vehicle.steered or not requested.turn):
            return ""
        vehicle = replace(self._vehicle, coasting=max(coasting, MIN_COASTING))
        guard = CollisionGuard(vehicle, self._obstacles)
        guard.board_holds_steering = board.holds_steering
        if requested.speed * state.speed >= 0:
            return _collision_reason(guard, state, requested)
        # Straight from one direction into the other: it must have room to stop, and then to go.
        stopping = _collision_reason(
            guard, state, SpeedAndTurn(0.0, requested.turn if vehicle.steered else 0.0)
        )
        return stopping or _collision_reason(guard, replace(state, speed=0.0), requested)

    def speed_limit(self, direction: float) -> float:
        """The speed limit in m/s, forward or in reverse by the sign of `direction`.

        It is `CRAWL_SPEED` if the lidar has a blind sector that way, and otherwise infinite.
        """
        return CRAWL_SPEED if self._obstacles.has_blind_sector_towards(direction) else math.inf

    def _in_car_frame(self, scan: Scan) -> Scan:
        """Convert a scan from the lidar's frame to the car's, by the lidar's measured mount."""
        x, y, yaw = self._config.lidar_mount
        angles = yaw + (-scan.angles if self._config.lidar.upside_down else scan.angles)
        return Scan(scan.times, (angles + np.pi) % math.tau - np.pi, scan.ranges, (x, y))


def _collision_reason(guard: CollisionGuard, state: StateEstimate, requested: SpeedAndTurn) -> str:
    """Why `guard` would brake, or cut the requested speed or turn by over a tenth; or else ""."""
    steady = SpeedAndTurn(state.speed, requested.turn)
    asked = DriveCommand(state.time, requested.speed, requested.turn)
    commanded = CommandedMotion(
        steady, steady, state.speed, 0.0, requested.turn, (-math.inf, math.inf)
    )
    given, why = guard.check(state.time, asked, state, commanded, "")
    is_whole = abs(given.speed) >= 0.9 * abs(requested.speed) and abs(given.turn) >= 0.9 * abs(
        requested.turn
    )
    if is_whole and not given.braking:
        return ""
    return f"the guard stopped the car, as {why or 'something is in the way'}. {REMEDY}"
