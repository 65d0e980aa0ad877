"""Pure pursuit, with the course's own curvature fed forward so that it does not cut corners."""

import math

import numpy as np

from jitney.control.controller import Situation, Steering
from jitney.control.course import Course, point_at
from jitney.geometry import Pose, clipped, moved
from jitney.kernels import Table, helper, kernel
from jitney.vehicle import LAG_S, Vehicle

LOOK_AHEAD = 0.5  # for a vehicle up to a metre long
LOOK_AHEAD_S = 0.2
STEERING_LEAD_S = 0.05


class Pursuit:
    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle = vehicle
        self._look_ahead = LOOK_AHEAD * max(vehicle.outline.front + vehicle.outline.rear, 1.0)

    def steer(self, situation: Situation) -> Steering:
        vehicle, (pose, rates, along, course, _) = self._vehicle, situation
        speed = abs(rates.speed)
        lead = speed * (STEERING_LEAD_S if vehicle.steered else LAG_S)
        ahead = self._look_ahead + LOOK_AHEAD_S * speed
        curvature, trajectory = _pursue(course, pose, along, ahead, lead)
        _, _, allowed = point_at(course, along + speed * LAG_S)
        slowest, fastest = speed - vehicle.coasting * LAG_S, speed + vehicle.acceleration * LAG_S
        wanted = course.direction * min(max(allowed, slowest), fastest)
        return Steering(wanted, vehicle.turn_for(wanted, curvature), trajectory)


@kernel
def _pursue(
    course: Course, pose: Pose, along: float, ahead: float, lead: float
) -> tuple[float, Table]:
    """Steer by how the arc to the target differs from the one that a car on the course sees."""
    target, ideal = point_at(course, along + ahead)[0], point_at(course, along)[0]
    curvature = point_at(course, along + lead)[1] + _arc_to(pose, target) - _arc_to(ideal, target)
    trajectory = np.empty((5, 3))
    for i in range(5):
        travel = course.direction * ahead * i / 4
        trajectory[i, 0], trajectory[i, 1], trajectory[i, 2] = moved(
            pose, travel, travel * curvature
        )
    return clipped(curvature, -20.0, 20.0), trajectory


@helper
def _arc_to(pose: Pose, target: Pose) -> float:
    dx, dy = target.x - pose.x, target.y - pose.y
    return 2 * (math.cos(pose.yaw) * dy - math.sin(pose.yaw) * dx) / max(dx * dx + dy * dy, 1e-4)
