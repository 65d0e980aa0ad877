"""A planner, a controller and a task of your own. In car.toml:

[driving]
planner = "plugins.py:straight_there"
controller = "plugins.py:Carrot"
tasks = ["plugins.py:odometer"]
"""

import numpy as np

from jitney.car import Car
from jitney.control.controller import Situation, Steering
from jitney.control.course import point_at
from jitney.messages import Health
from jitney.planning.clearance import Clearance
from jitney.planning.planner import Plan, Request, plan, route_along
from jitney.runtime.topics import Topic
from jitney.vehicle import Vehicle
from jitney.work import Work


def straight_there(walls: Clearance, request: Request) -> Work[Plan]:
    """A straight line if the goal is dead ahead and the way is clear; else the usual planner."""
    ahead, left, _ = request.start.step_to(request.goal.pose)
    if ahead > 0 and abs(left) < 0.1 and request.goal.yaw is None and not request.checkpoints:
        route = route_along(walls, request.vehicle, request.start, np.array([[ahead, 0.0]]))
        if route.gaps.min() > 0.1:
            return Plan(route)
    return (yield from plan(walls, request))


class Carrot:
    """Steers at a point 0.6 m along the course, at a walking pace."""

    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle = vehicle

    def steer(self, situation: Situation) -> Steering:
        pose, _, along, course, _ = situation
        carrot = point_at(course, along + 0.6)[0]
        ahead, left, _ = pose.step_to(carrot)
        speed = course.direction * min(point_at(course, along)[2], 0.8)
        turn = self._vehicle.turn_for(speed, 2 * left / (ahead**2 + left**2))
        return Steering(speed, turn, np.array([pose, carrot]))


async def odometer(car: Car) -> None:
    """Shows the distance driven among the dashboard's devices."""
    health = car.health_topics["odometer"] = Topic(Health(True, "0 m"))
    metres = 0.0
    while True:
        await car.runtime.sleep(0.1)
        if state := car.topics.state.latest:
            metres += 0.1 * abs(state.speed)
            health.update(Health(True, f"{metres:.0f} m"))
