"""Two tasks on the way to the guard: keeping the costmap, and following the route."""

import functools
from dataclasses import replace

from jitney.control.course import sight_distance
from jitney.control.follower import CONTROLLERS, Follower
from jitney.driving.topics import Topics
from jitney.messages import Cloud, Command
from jitney.orders import Steer
from jitney.planning.costmap import Costmap
from jitney.plugins import resolve
from jitney.runtime.supervisor import Supervisor
from jitney.vehicle import Vehicle

HAND_SPEED = 1.0
HAND_SILENCE_S = 0.25


async def keep_costmap(
    runtime: Supervisor, topics: Topics, vehicle: Vehicle, costmap: Costmap
) -> None:
    radius = sight_distance(vehicle) + vehicle.outline.reach + 0.75
    seen: Cloud | None = None
    while True:
        await runtime.tick(or_on=topics.cloud)
        cloud, state = topics.cloud.latest, topics.state.latest
        if cloud is None or cloud is seen:
            continue
        seen = cloud
        if state and not state.doubt:
            costmap.see(cloud)
        topics.walls.publish(costmap.near(cloud.pose, radius).clearance())


async def follow_route(runtime: Supervisor, topics: Topics, vehicle: Vehicle) -> None:
    controllers = functools.cache(lambda name: resolve(name, CONTROLLERS)(vehicle))
    follower: Follower | None = None
    while True:
        await runtime.tick(or_on=topics.scan)
        route, state, walls = topics.route.latest, topics.state.latest, topics.walls.latest
        now, expected, hand = runtime.now, topics.expected.latest, topics.hand.latest
        command = Command(now, 0.0, expected.turn if vehicle.steered else 0.0)
        if hand:
            held = now - hand.time < HAND_SILENCE_S and (hand.speed or hand.turn)
            command = replace(hand, time=now) if held else replace(command, braking=True)
        elif route and state and walls:
            controller = controllers(topics.driving.latest.controller)
            if follower is None or follower.route is not route:
                follower = Follower(vehicle, controller, route)
            follower.controller = controller
            rates = follower.step(now, state, expected, walls)
            topics.following.publish(follower.following)
            command = Command(now, rates.speed, rates.turn)
        topics.command.publish(command)


def by_hand(now: float, order: Steer, vehicle: Vehicle) -> Command:
    speed = order.forward * min(vehicle.max_speed, HAND_SPEED)
    return Command(now, speed, order.left * vehicle.max_turn)
