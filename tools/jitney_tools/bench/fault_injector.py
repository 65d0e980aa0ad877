"""Injects the fault campaign's faults during a drive, and arms the car again as an owner would."""

import math
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from numpy.random import Generator

from jitney.core.geometry import Pose, distance_to_polyline
from jitney.core.messages import MissionOutcome
from jitney.core.orders import Arm
from jitney_tools.sim.faults import AT_REST, Fault, FaultKind
from jitney_tools.sim.floors import random_free_poses
from jitney_tools.sim.simulation import Simulation

STEP_S = 0.04
ARM_AFTER_S = 1.0  # at rest, and after the last fault
BRAKE_US, TOUCH_US = 150, 200  # stick travel for braking and for steering; either is a takeover
BRAKE_ABOVE_SPEED = 0.3  # m/s; slower than this, the person takes over by steering
BEND_RAD_S = 0.3  # the yaw rate above which a fault is counted as being in a bend


class PlannedFault(NamedTuple):
    """A fault to inject `after_s` after the car has gone the share `progress` of its way.

    It lasts for `for_s` seconds.
    """

    kind: str
    progress: float  # the share of the way to the goal at which it is due
    after_s: float
    for_s: float


class FaultInjector:
    """Steps a simulation of one car, injecting the planned faults and rearming after them."""

    def __init__(self, simulation: Simulation, plan: list[PlannedFault], random: Generator) -> None:
        self.injected: list[Fault] = []
        self.in_bends = 0
        self.armed_at: list[float] = [0.0]
        self._simulation, self._robot, self._random = simulation, simulation.robots[0], random
        self._plan, self._due = plan, list[tuple[float, PlannedFault]]()
        self._travelled, self._last_pose = 0.0, self._robot.plan.start
        self._busy_at = self._was_armed_at = 0.0
        self._sticks_held_until: float | None = None
        if any(each.kind in ("rc_takeover", "radio_lost") for each in plan):
            self._robot.rig.board.inputs.rc_us = AT_REST

    def run(self) -> None:
        """Simulate until the mission has ended and no fault is left, or the time is up."""
        simulation = self._simulation
        while simulation.time < simulation.scenario.timeout_s and not self._is_done():
            simulation.advance(STEP_S)
            self._inject_due_faults()
            self._release_sticks()
            self._rearm_when_clear()

    def _is_under_way(self) -> bool:
        """Whether the car's mission has yet to end."""
        return self._robot.car.topics.progress.latest.outcome is MissionOutcome.UNDER_WAY

    def _is_done(self) -> bool:
        """Whether the mission has ended, and the car has stood free of faults for a while."""
        return not self._is_under_way() and self._simulation.time - self._busy_at > ARM_AFTER_S

    def _inject_due_faults(self) -> None:
        """Schedule the faults whose point on the way is reached, and inject those now due."""
        now, progress = self._simulation.time, self._progress()
        self._due += [
            (now + each.after_s, each) for each in self._plan if each.progress <= progress
        ]
        self._plan = [each for each in self._plan if each.progress > progress]
        for at_s, each in self._due:
            if at_s <= now and self._is_under_way():
                self._inject(each)
        self._due = [(at_s, each) for at_s, each in self._due if at_s > now]

    def _progress(self) -> float:
        """Update the distance travelled, and return it as a share of the whole way to the goal."""
        pose, following = self._robot.rig.body.pose, self._robot.car.topics.route_progress.latest
        if (step := pose.distance_to(self._last_pose)) < 0.2:  # longer is a kidnapping
            self._travelled += step
        self._last_pose = pose
        left = pose.distance_to(self._robot.plan.goals[-1].pose)
        if following:
            distances = following.route.distances
            left = max(left, float(distances[-1] - distances[following.index]))
        return self._travelled / (self._travelled + left)

    def _inject(self, planned: PlannedFault) -> None:
        """Start one fault now. An RC takeover is left out if it is not possible."""
        body, now = self._robot.rig.body, self._simulation.time
        if planned.kind == "rc_takeover" and not self._can_take_over():
            return
        self.in_bends += abs(body.yaw_rate) > BEND_RAD_S and abs(body.speed) > BRAKE_ABOVE_SPEED
        to = self._kidnap_pose() if planned.kind == "carried" else None
        fault = Fault("car", cast(FaultKind, planned.kind), now, planned.for_s, to)
        self.injected.append(fault)
        if fault.kind == "rc_takeover":
            self._take_over()
        else:
            self._simulation.schedule(fault, self._robot)

    def _can_take_over(self) -> bool:
        """Whether the car is armed, and the transmitter is on with its sticks at rest."""
        is_radio_on = self._robot.rig.board.inputs.rc_us == AT_REST
        return is_radio_on and self._robot.car.topics.status.latest.armed

    def _take_over(self) -> None:
        """Imitate a person's RC takeover: by braking if the car moves, or else by steering.

        The manual says to brake. If a person steered a fast car, a collision would not be the
        car's.
        """
        inputs, speed = self._robot.rig.board.inputs, self._robot.rig.body.speed
        if abs(speed) > BRAKE_ABOVE_SPEED:
            inputs.rc_us = 1500, round(1500 - math.copysign(BRAKE_US, speed)), 1500
        else:
            inputs.rc_us = 1500 + TOUCH_US, 1500, 1500
        self._sticks_held_until = self._simulation.time + 0.07

    def _release_sticks(self) -> None:
        """Centre the sticks after a takeover, once the car has been braked."""
        until, rig = self._sticks_held_until, self._robot.rig
        if until is None or self._simulation.time < until:
            return
        braking_against = 1500 - rig.board.inputs.rc_us[1]
        if braking_against * rig.body.speed <= 0 or abs(rig.body.speed) < BRAKE_ABOVE_SPEED:
            self._sticks_held_until = None
            if rig.board.inputs.rc_us[0]:
                rig.board.inputs.rc_us = AT_REST

    def _kidnap_pose(self) -> Pose:
        """Choose where to carry the car to, clear of walls, posts and walkers' routes.

        A car that has no map can relocalise only where it has been.
        """
        robot, world = self._robot, self._simulation.world
        if robot.plan.knows_map:
            places = random_free_poses(world.grid, 6, 0.6, self._random)
        else:
            places = [Pose(*row[1:]) for row in self._random.permutation(robot.truth).tolist()]
            places = [p for p in places[:40] if world.wall_gap(p, robot.rig.footprint, 0.3) >= 0.3]
        routes = [walker.route for walker in self._simulation.scenario.walkers]
        posts = [Pose(*post.at) for post in world.scenery.posts]
        places = [p for p in places if all(p.distance_to(post) > 0.8 for post in posts)]
        return next((p for p in places if distance_to_routes(p, routes) > 1.0), robot.plan.start)

    def _rearm_when_clear(self) -> None:
        """Arm the car as an owner would, once it stands and nothing is wrong with it any more."""
        now, car, body = self._simulation.time, self._robot.car, self._robot.rig.body
        is_faulty = self._due or any(now <= f.at_s + f.for_s for f in self.injected)
        if is_faulty or max(abs(body.speed), abs(body.yaw_rate)) > 0.005:
            self._busy_at = now
        if car.topics.status.latest.armed:
            self._was_armed_at = now
        has_waited = now - max(self._busy_at, self._was_armed_at) > ARM_AFTER_S
        if has_waited and not self._is_done() and not car.waiting_for():
            self.armed_at.append(now)
            self._busy_at = now
            car.order(Arm())


def distance_to_routes(pose: Pose, routes: list[tuple[tuple[float, float], ...]]) -> float:
    """Return the distance in metres from `pose` to the nearest of the polylines, or infinity."""
    legs = (np.array([complex(*a), complex(*b)]) for route in routes for a, b in pairwise(route))
    return min(
        (distance_to_polyline(leg, complex(pose.x, pose.y)) for leg in legs), default=math.inf
    )
