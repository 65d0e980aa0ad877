"""A vehicle and its floor as a MuJoCo model (MJCF), generated from car.toml.

A steered car has four sprung wheels, which one motor drives through viscous differentials. A
differential robot has a motor on each of two wheels, and a caster. What car.toml does not give is
scaled from a 1:10 car.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from jitney.config import Config
from jitney.core.geometry import Pose
from jitney_tools.sim.body_state import GRAVITY
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.scenery import Scenery

TIMESTEP_S = 0.0025
MASS = 3.8  # kg. Every force is in proportion to it, so it serves for a vehicle of any size
UNSPRUNG, ROTATING = 0.12, 0.15  # shares of it: the wheels' mass, and the drivetrain's inertia
INERTIA = MASS * (1 + ROTATING)  # kg, which the motors accelerate
GRIP = 0.9
# The springs' natural frequencies in rad/s, at a size of 1. The last is that of the tyres alone.
CAR_SPRINGS, ROBOT_SPRINGS, STIFFEST = 25.0, 45.0, 90.0
DAMPING_RATIO = 0.5
TRAVEL = 0.02  # metres of each spring either way, at a size of 1
CASTER_LOAD = 0.3  # the share of a differential robot's weight
DIFFERENTIAL_DRAG = 0.4  # m/s² for each m/s between two wheels, so that one in the air cannot race
TRAIL = 0.1  # of a front tyre behind its kingpin, in radii: cornering loads the linkage
LINKAGE_COMPLIANCE = 0.004  # radians that it yields for each m/s² sideways, which is understeer
LINKAGE_LAG_S = 0.015
KINGPIN_FRICTION = 0.5  # m/s² sideways, above which the wheels are pushed across their play
FLOOR_REACH = 2000.0  # metres of floor round the start, where there are ramps
# Nearly rigid, as MuJoCo's friction otherwise creeps under a steady load.
DRY_FRICTION = 'solreffriction="0.01 1" solimpfriction="0.9999 0.9999 0.001"'


class Wheel(NamedTuple):
    """A wheel at `x` and `y` from the pose, and the share of the weight that it bears."""

    name: str
    x: float
    y: float
    load: float
    is_driven: bool = True
    is_steered: bool = False


class Layout(NamedTuple):
    """Where a vehicle's wheels and mass are. `size` is 1 for a 1:10 car."""

    wheels: tuple[Wheel, ...]
    motors: tuple[tuple[Wheel, ...], ...]  # the wheels that each drives
    radius: float
    size: float
    springs_rad_s: float

    @classmethod
    def of(cls, config: Config) -> "Layout":
        vehicle = config.vehicle
        if vehicle.kind == "ackermann":
            track, base = 0.85 * vehicle.width, vehicle.wheelbase
            wheels = tuple(
                Wheel(f"{axle}_{side}", x, y, 0.25, is_steered=x > 0)
                for axle, x in (("front", base), ("rear", 0.0))
                for side, y in (("left", track / 2), ("right", -track / 2))
            )
            return cls(wheels, (wheels,), 0.2 * track, min(base / 0.33, track / 0.26), CAR_SPRINGS)
        track, load = vehicle.track or vehicle.width, (1 - CASTER_LOAD) / 2
        longer_end = max(-vehicle.overhang, vehicle.length - vehicle.overhang, key=abs)
        left, right = Wheel("left", 0.0, track / 2, load), Wheel("right", 0.0, -track / 2, load)
        caster = Wheel("caster", 0.85 * longer_end, 0.0, CASTER_LOAD, is_driven=False)
        size = min(abs(caster.x) / 0.2, track / 0.26)
        return cls((left, right, caster), ((left,), (right,)), 0.2 * track, size, ROBOT_SPRINGS)


def model_xml(config: Config, layout: Layout, flaws: Flaws, scenery: Scenery, start: Pose) -> str:
    """The whole model. Its first six joints are the pose's x, y, height, yaw, pitch and roll.

    The actuators are the motors, each commanded by its speed with no load in m/s, and then the
    steering of each front wheel. The one sensor is the velocity of the IMU, amidships.
    """
    vehicle, sprung = config.vehicle, MASS * (1 - UNSPRUNG)
    middle, height = sum(wheel.x * wheel.load for wheel in layout.wheels), 0.08 * layout.size
    x2, y2, z2 = (sprung * side**2 / 12 for side in (vehicle.length, vehicle.width, 1.5 * height))
    motors = [_motor(number, config, layout) for number in range(len(layout.motors))]
    stiffness = _linkage_stiffness(layout)
    servos = [
        f'<position joint="{wheel.name}_steer" kp="{stiffness}" kv="{stiffness * LINKAGE_LAG_S}"/>'
        for wheel in layout.wheels
        if wheel.is_steered
    ]
    return f"""
    <mujoco>
      <compiler angle="radian"/>
      <option timestep="{TIMESTEP_S}" gravity="0 0 {-GRAVITY}" integrator="implicitfast"
              cone="elliptic" impratio="10" tolerance="1e-6">
        <flag island="disable"/>
      </option>
      <default>
        <geom contype="0" conaffinity="1" solref="0.01 1"/>
        <joint solreflimit="0.01 1" {DRY_FRICTION}/>
      </default>
      <worldbody>
        {_floor(scenery, start)}
        <body name="chassis">
          <joint type="slide" axis="1 0 0"/>
          <joint type="slide" axis="0 1 0"/>
          <joint type="slide" axis="0 0 1"/>
          <joint axis="0 0 1"/>
          <joint axis="0 -1 0"/>
          <joint axis="1 0 0"/>
          <inertial pos="{middle} 0 {height}" mass="{sprung}"
                    diaginertia="{y2 + z2} {x2 + z2} {x2 + y2}"/>
          <site name="imu" pos="{middle} 0 {1.5 * height}"/>
          {"".join(_wheel(wheel, layout, flaws) for wheel in layout.wheels)}
        </body>
      </worldbody>
      <tendon>{"".join(shaft for shaft, _ in motors)}{_differentials(layout)}</tendon>
      <equality>{_tie_rod(flaws) if servos else ""}</equality>
      <actuator>{"".join(motor for _, motor in motors)}{"".join(servos)}</actuator>
      <sensor><framelinvel objtype="site" objname="imu"/></sensor>
    </mujoco>"""


def _floor(scenery: Scenery, start: Pose) -> str:
    """A plane, or else a thick slab under each straight piece of the floor's profile."""
    if not scenery.ramps:
        return '<geom type="plane" size="0 0 1"/>'
    ends = {x for ramp in scenery.ramps for x in (ramp.from_x, ramp.to_x)}
    ends |= {start.x - FLOOR_REACH, start.x + FLOOR_REACH}
    slabs = []
    for (x0, z0), (x1, z1) in pairwise((x, scenery.floor_height(x)) for x in sorted(ends)):
        angle, half = math.atan2(z1 - z0, x1 - x0), math.hypot(x1 - x0, z1 - z0) / 2
        x, z = (x0 + x1) / 2 + math.sin(angle), (z0 + z1) / 2 - math.cos(angle)
        slabs.append(
            f'<geom type="box" size="{half} {FLOOR_REACH} 1" pos="{x} {start.y} {z}" '
            f'euler="0 {-angle} 0"/>'
        )
    return "".join(slabs)


def _wheel(wheel: Wheel, layout: Layout, flaws: Flaws) -> str:
    """A wheel on its spring, which is preloaded so that the chassis stands level at rest.

    The spring has an armature, as a light wheel on a stiff damper chatters at this time step.
    """
    name, radius, mass = wheel.name, layout.radius, MASS * UNSPRUNG * wheel.load
    borne = MASS * wheel.load - mass
    rad_s = min(layout.springs_rad_s / math.sqrt(layout.size * flaws.softness + 1e-9), STIFFEST)
    damping, travel = 2 * DAMPING_RATIO * rad_s * borne, TRAVEL * layout.size
    own = mass * radius**2 / 2
    rotor = MASS * ROTATING * radius**2 / sum(each.is_driven for each in layout.wheels) - own
    spin = f'<joint name="{name}_spin" axis="0 1 0" armature="{rotor}"/>'
    runout = flaws.wheel_runout_mm / 1000 if wheel.is_driven else 0.0
    return f"""
    <body pos="{wheel.x} {wheel.y} {radius}">
      <joint type="slide" axis="0 0 1" stiffness="{borne * rad_s**2}" damping="{damping}"
             springref="{-GRAVITY / rad_s**2}" range="{-travel} {travel}"
             armature="{2 * damping * TIMESTEP_S}"/>
      {_kingpin(name, layout, flaws) if wheel.is_steered else ""}
      {spin if wheel.is_driven else ""}
      <inertial pos="0 0 0" mass="{mass}" diaginertia="{own} {own} {own}"/>
      <geom name="{name}" size="{radius}" pos="{runout} 0 0" contype="1" conaffinity="0"
            priority="1" condim="{3 if wheel.is_driven else 1}" friction="{GRIP}"/>
    </body>"""


def _kingpin(name: str, layout: Layout, flaws: Flaws) -> str:
    """The hinge that the servo turns, and after it a loose one for any play."""
    trail, half_play = TRAIL * layout.radius, math.radians(flaws.steering_play_deg) / 2
    armature = _linkage_stiffness(layout) * (LINKAGE_LAG_S / 2) ** 2
    hinge = f'axis="0 0 1" pos="{trail} 0 0" armature="{armature}"'
    play = (
        f'<joint name="{name}_play" {hinge} range="{-half_play} {half_play}" '
        f'frictionloss="{MASS / 4 * KINGPIN_FRICTION * trail}"/>'
    )
    return f'<joint name="{name}_steer" {hinge}/>{play if half_play else ""}'


def _tie_rod(flaws: Flaws) -> str:
    """Ties the front wheels together. The first constraint's offset is Ackermann's difference."""
    return "".join(
        f'<joint joint1="front_left_{hinge}" joint2="front_right_{hinge}" '
        f'solref="{LINKAGE_LAG_S / 2} 1" solimp="0.999 0.999 0.001"/>'
        for hinge in (("steer", "play") if flaws.steering_play_deg else ("steer",))
    )


def _linkage_stiffness(layout: Layout) -> float:
    """Of one front wheel's steering, in N m for each radian."""
    return MASS / 4 * TRAIL * layout.radius / LINKAGE_COMPLIANCE


def _motor(number: int, config: Config, layout: Layout) -> tuple[str, str]:
    """A motor's shaft, which moves by the mean of its tyres' surfaces, and the motor itself.

    The shaft's dry friction gives `coasting`, and the back-EMF gives `lag_s`.
    """
    wheels, inertia = layout.motors[number], INERTIA / len(layout.motors)
    gear, throttle = layout.radius / len(wheels), config.throttle
    joints = "".join(f'<joint joint="{wheel.name}_spin" coef="{gear}"/>' for wheel in wheels)
    return (
        f'<fixed name="shaft{number}" frictionloss="{inertia * throttle.coasting}" {DRY_FRICTION}>'
        f"{joints}</fixed>",
        f'<velocity tendon="shaft{number}" kv="{inertia / throttle.lag_s}" forcerange="-1 1"/>',
    )


def _differentials(layout: Layout) -> str:
    """The viscous drag between the wheels that share a motor."""
    return "".join(
        f'<fixed damping="{MASS * DIFFERENTIAL_DRAG}">'
        f'<joint joint="{one.name}_spin" coef="{layout.radius}"/>'
        f'<joint joint="{other.name}_spin" coef="{-layout.radius}"/></fixed>'
        for wheels in layout.motors
        for one, other in pairwise(wheels)
    )
