"""Two tasks on the way to the guard: keeping the costmap, and following the route."""

from jitney.config import Config
from jitney.control.course import sight_distance
from jitney.control.follower import CONTROLLERS, Follower
from jitney.driving.topics import Topics
from jitney.messages import Cloud, Command, Rates
from jitney.planning.costmap import Costmap
from jitney.runtime.supervisor import Supervisor
from jitney.vehicle import Vehicle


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


async def follow_route(runtime: Supervisor, topics: Topics, config: Config) -> None:
    vehicle = Vehicle.from_config(config)
    controller = CONTROLLERS[config.driving.controller](vehicle)
    follower: Follower | None = None
    while True:
        await runtime.tick(or_on=topics.scan)
        route, state, walls = topics.route.latest, topics.state.latest, topics.walls.latest
        expected = topics.expected.latest
        rates = Rates(0.0, expected.turn if vehicle.steered else 0.0)
        if route and state and walls:
            if follower is None or follower.route is not route:
                follower = Follower(vehicle, controller, route)
            rates = follower.step(runtime.now, state, expected, walls)
            topics.following.publish(follower.following)
        topics.command.publish(Command(runtime.now, rates.speed, rates.turn))
