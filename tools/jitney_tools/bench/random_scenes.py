"""Floors and vehicles drawn at random, for the campaigns that look for a collision."""

import math

from numpy.random import Generator

from jitney.config.chassis import VehicleConfig
from jitney.config.presets import PRESETS
from jitney.core.geometry import Pose
from jitney.core.grid import Grid
from jitney.files.settings import Tables
from jitney_tools.sim.floors import ROVER, floor, random_free_poses

FAST_ROVER = {"kind": "differential", "length": 0.42, "width": 0.33, "max_speed": 2.0}
STEERED = [PRESETS["f1tenth"], PRESETS["trx4"], PRESETS["trx6"]]
DIFFERENTIAL = [{"vehicle": ROVER}, {"vehicle": FAST_ROVER}]
FLAW_CHANCE = 0.3  # of each, so that most cars have several
POST_CLEARANCE = 1.0  # metres from a start or a goal


def random_floor(random: Generator) -> Grid:
    """Draw two rooms with a door between, and furniture along their walls and in the open."""
    width, height = random.uniform(9, 15), random.uniform(5, 8)
    wall, door = random.uniform(0.4, 0.6) * width, random.uniform(0.5, height - 2)
    blocks = [(wall, 0.0, wall + 0.15, door), (wall, door + 1.5, wall + 0.15, height)]
    for x, y, across, along in random.uniform((0, 0, 0.1, 0.1), (width, height, 1, 1), (7, 4)):
        if abs(x + across / 2 - wall) > 2:
            blocks.append((x, y, x + across, y + along))
    return floor(width, height, blocks)


def random_vehicle(random: Generator) -> Tables:
    """Draw car.toml's tables: one of five bodies, with a suitable ESC and its own dynamics."""
    bodies: list[Tables] = [*STEERED, *DIFFERENTIAL]
    tables = bodies[random.integers(len(bodies))]
    escs = ["instant", "instant", "double-tap", "double-tap", "crawl"]
    throttle = {
        "reverse": str(random.choice(escs)) if tables in STEERED else "instant",
        "coasting": round(random.uniform(0.6, 1.5), 2),
        "delay_s": round(random.uniform(0.04, 0.15), 3),
        "lag_s": round(random.uniform(0.1, 0.25), 2),
        "speeding_up": round(random.uniform(1.5, 3.0), 1),
    }
    steering = {
        "delay_s": round(random.uniform(0.04, 0.1), 3),
        "rate": round(random.uniform(2.2, 5.0), 1),
    }
    return tables | {"throttle": tables.get("throttle", {}) | throttle, "steering": steering}


def random_flaws(vehicle: VehicleConfig, random: Generator) -> Tables:
    """Draw a robot's `flaws`: its lidar's height, its springs, and some of all the others."""
    crawls = (0.2, 0.5) if vehicle.kind == "ackermann" else (0.05, 0.2)  # of its top speed
    ranges = {
        "lidar_tilt_deg": (0.5, 3.0),
        "floor_echo": (0.2, 1.0),
        "lidar_turns_per_s": (5.5, 8.0),
        "ghosts": (0.001, 0.005),
        "sun": (0.01, 0.05),
        "least_speed": (crawls[0] * vehicle.max_speed, crawls[1] * vehicle.max_speed),
        "stiction_us": (20.0, 100.0),
        "steering_play_deg": (1.0, 4.0),
    }
    ranges = {name: span for name, span in ranges.items() if random.random() < FLAW_CHANCE}
    ranges |= {"lidar_height": (0.15, 0.2), "softness": (0.0, 2.0)}
    return {name: round(random.uniform(*span), 4) for name, span in ranges.items()}


def random_posts(grid: Grid, clear_of: list[Pose], random: Generator) -> list[Tables]:
    """Draw a scenario's `posts`: none, or up to five dark chair legs away from some poses."""
    if random.random() > FLAW_CHANCE:
        return []
    return [
        {"at": place[:2], "radius": 0.01, "echo": round(random.uniform(0.3, 0.6), 2)}
        for place in random_free_poses(grid, 5, 0.5, random)
        if min(map(place.distance_to, clear_of)) > POST_CLEARANCE
    ]


def random_ramps(start: Pose, goal: Pose, random: Generator) -> list[Tables]:
    """Draw a scenario's `ramps`: none, or one of 2 to 6° either way, begun before the goal.

    The car starts clear of it, as it is not armed at first.
    """
    way = goal.x - start.x
    if random.random() > FLAW_CHANCE or abs(way) < 2:
        return []
    near = start.x + math.copysign(random.uniform(1.0, abs(way) - 0.5), way)
    from_x, to_x = sorted((near, near + math.copysign(random.uniform(1.5, 4.0), way)))
    degrees = round(random.uniform(2, 6) * int(random.choice([-1, 1])), 1)
    return [{"from_x": from_x, "to_x": to_x, "degrees": degrees}]


def random_miscalibration(vehicle: Tables, random: Generator) -> Tables:
    """Draw how the real vehicle differs from its settings, as overrides of car.toml's tables.

    The errors are a few times those that calibration leaves. The simulator itself varies delays,
    lags and rates. A steered car that is configured for the default ESC may really have any kind.
    """
    reverse = vehicle["throttle"]["reverse"]
    if reverse == "instant" and vehicle["vehicle"].get("kind") != "differential":
        reverse = str(random.choice(["instant", "instant", "double-tap", "crawl"]))
    return {
        "throttle": {"reverse": reverse},
        "lidar": {"yaw_deg": random.uniform(-1.5, 1.5), "delay_s": random.uniform(0, 0.02)},
        "steering": {"neutral_us": round(1500 + random.uniform(-20, 20))},
    }
