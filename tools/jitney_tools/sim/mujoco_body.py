"""A vehicle's physics by MuJoCo: a second opinion, with no equations from the car or `body.py`."""

import math
from types import ModuleType

import numpy as np
from numpy.random import Generator

from jitney.config import Config
from jitney.core.errors import InputError
from jitney.core.geometry import Pose
from jitney.core.kernels import Matrix
from jitney_tools.sim.body_state import GRAVITY, BodyState, DeadTime
from jitney_tools.sim.flaws import Flaws
from jitney_tools.sim.mujoco_esc import OPEN_CIRCUIT, Bridge, Esc
from jitney_tools.sim.mujoco_model import (
    INERTIA,
    LINKAGE_LAG_S,
    MASS,
    TIMESTEP_S,
    Layout,
    model_xml,
)
from jitney_tools.sim.scenery import Scenery

PLANAR = [0, 1, 3]  # the joints of the pose's x, y and yaw
HOLDING_FORCE = 40.0 * MASS  # newtons, on a vehicle that is caught or in someone's hands
SETTLING_S = 1.0  # on its springs, after it is put down
# The floor under each tyre, in metres: its RMS height, the length of a bump, and between samples.
ROUGHNESS, BUMP_LENGTH, BUMP_SPACING = 0.00015, 0.06, 0.001
# Nothing is computed once the chassis and motors have been so slow, in m/s or rad/s, for so long.
REST_SPEED, REST_S = 0.003, 0.1


def import_mujoco() -> ModuleType:
    """Import the optional package. Raises InputError if it is not installed."""
    try:
        import mujoco
    except ImportError as error:
        raise InputError("this physics needs MuJoCo: run `pip install mujoco`") from error
    module: ModuleType = mujoco
    return module


class MujocoBody(BodyState):
    """A sprung vehicle on tyres, with DC motors behind their ESCs, and a steering servo.

    `config` is the hardware's. Unless `exact`, the battery's voltage and the steering's ratio
    differ a little from it.
    """

    def __init__(
        self,
        config: Config,
        start: Pose,
        now: float,
        random: Generator,
        exact: bool,
        flaws: Flaws,
        scenery: Scenery,
    ) -> None:
        super().__init__(start, now)
        self._mujoco = mujoco = import_mujoco()
        self._config, self._time, self._scenery = config, now, scenery
        self._layout = layout = Layout.of(config)
        self._model = mujoco.MjModel.from_xml_string(
            model_xml(config, layout, flaws, scenery, start)
        )
        self._data = mujoco.MjData(self._model)
        voltage = 1.0 if exact else float(random.uniform(0.9, 1.1))
        self._steering_ratio = 1.0 if exact else float(random.uniform(0.95, 1.05))
        self._is_steered = config.vehicle.kind == "ackermann"
        self._escs = _escs(config, flaws, voltage)
        self._shares, self._swings = np.array(config.steering.curve).T.copy()
        # The linkage's own lag is part of the delay that car.toml gives.
        servo_delay_s = config.steering.delay_s - LINKAGE_LAG_S
        self._servo_input: DeadTime[float | None] = DeadTime(servo_delay_s, now, None)
        self._pulses = DeadTime(config.throttle.delay_s, now, (0, 0))
        self._speeds = DeadTime(config.throttle.delay_s, now, ((0.0, 0.0), False))
        self._tyre_radii = layout.radius + _bumps(random, len(layout.wheels))
        self._tyres = slice(self._model.ngeom - len(layout.wheels), None)
        self._model.geom_rbound[self._tyres] = self._tyre_radii.max()
        self._contact_dimensions = self._model.geom_condim.copy()
        self._travelled = self._at_rest_s = 0.0
        self._inputs: object = None
        self._imu_velocity = np.zeros(3)
        for wheel in layout.wheels:
            if wheel.is_driven:
                self._data.joint(f"{wheel.name}_spin").qpos = random.uniform(0, math.tau)
        self._settle_at(start)
        self.record(now, *self._attitude)

    def step(self, now: float, pulses: tuple[int, int]) -> None:
        dt, steering = now - self._time, self._config.steering
        delayed = self._pulses.after(now, dt, pulses)[-len(self._escs) :]
        bridges = [
            esc.on_pulse(pulse_us, speed)
            for esc, pulse_us, speed in zip(self._escs, delayed, self._motor_speeds, strict=True)
        ]
        angle = None
        if self._is_steered and pulses[0]:
            swing = (pulses[0] - steering.neutral_us) * (-1 if steering.inverted else 1)
            rightwards = float(np.interp(swing, self._swings, self._shares))
            angle = -rightwards * math.radians(self._config.vehicle.max_steer_deg)
        self._advance(now, bridges, angle)

    def step_towards(self, now: float, speed: float, turn: float, braking: bool = False) -> None:
        lock = math.radians(self._config.vehicle.max_steer_deg)
        spread = 0.0 if self._is_steered else turn * self._layout.wheels[0].y
        wanted = (speed - spread, speed + spread), braking
        speeds, braking = self._speeds.after(now, now - self._time, wanted)
        bridges = [
            esc.on_speed(speeds[side], self._motor_speeds[side], braking)
            for side, esc in enumerate(self._escs)
        ]
        self._advance(now, bridges, min(max(turn, -lock), lock) if self._is_steered else None)

    def put_down_at(self, pose: Pose) -> None:
        super().put_down_at(pose)
        self._settle_at(pose)

    def _advance(self, now: float, bridges: list[Bridge], servo_angle: float | None) -> None:
        """Run the physics up to `now`. With no `servo_angle` the servo stays where it is."""
        dt = now - self._time
        steps = round(dt / TIMESTEP_S)
        self._time += steps * TIMESTEP_S
        if (servo_angle := self._servo_input.after(now, dt, servo_angle)) is not None:
            most = self._config.steering.rate * dt
            self.steer += min(max(self._steering_ratio * servo_angle - self.steer, -most), most)
        if not self.powered:
            bridges = [OPEN_CIRCUIT] * len(bridges)
        self.driven = any(bridge.voltage for bridge in bridges)
        is_held = self.caught or self.lifted is not None
        if (inputs := (bridges, self.steer, is_held)) != self._inputs:
            self._apply(*inputs)
        if self.lifted:
            self._data.qpos[3] += self.lifted * dt
            self._at_rest_s = 0.0
        if steps > 0 and self._at_rest_s < REST_S:
            self._simulate(steps)
        self.record(now, *self._attitude)

    def _apply(self, bridges: list[Bridge], steer: float, is_held: bool) -> None:
        """Give MuJoCo new inputs. A vehicle that is held has no grip, so its wheels can spin."""
        model, controls = self._model, self._data.ctrl
        self._inputs, self._at_rest_s = (bridges, steer, is_held), 0.0
        inertia, tangent = INERTIA / len(bridges), math.tan(steer)
        for motor, (voltage, least, most) in enumerate(bridges):
            controls[motor] = voltage
            model.actuator_forcerange[motor] = inertia * least, inertia * most
        if self._is_steered:  # Ackermann's geometry: both front axles point at the turn's centre
            for servo, wheel in enumerate(self._layout.wheels[:2], len(bridges)):
                controls[servo] = math.atan2(wheel.x * tangent, wheel.x - wheel.y * tangent)
            model.eq_data[0, 0] = controls[1] - controls[2]
        if is_held != bool(model.dof_frictionloss[0]):
            model.dof_frictionloss[PLANAR] = HOLDING_FORCE if is_held else 0.0
            model.dof_frictionloss[3] *= self._layout.wheels[0].y
            model.geom_condim[:] = 1 if is_held else self._contact_dimensions

    def _simulate(self, steps: int) -> None:
        """Take that many of MuJoCo's steps over the floor's bumps, and read the new state."""
        data, dt = self._data, steps * TIMESTEP_S
        self._travelled += (abs(self.speed) + abs(self.yaw_rate) * self._layout.wheels[0].y) * dt
        sample = int(self._travelled / BUMP_SPACING) % len(self._tyre_radii)
        self._model.geom_size[self._tyres, 0] = self._tyre_radii[sample]
        self._mujoco.mj_step(self._model, data, steps)
        velocities = data.qvel[:6].tolist()
        self._read_state(velocities, dt)
        is_still = not self.lifted and max(map(abs, velocities + self._motor_speeds)) < REST_SPEED
        self._at_rest_s = self._at_rest_s + dt if is_still else 0.0
        if self._at_rest_s >= REST_S:
            self._stop_dead()

    def _read_state(self, velocities: list[float], dt: float) -> None:
        """Publish MuJoCo's state. The specific force is the mean over the last `dt`."""
        data = self._data
        x, y, height, yaw, pitch, roll = data.qpos[:6].tolist()
        vx, vy, vz, yaw_rate, pitch_rate, roll_rate = velocities
        self.pose, self._attitude = Pose(x, y, math.remainder(yaw, math.tau)), (height, pitch, roll)
        level_speed = vx * math.cos(yaw) + vy * math.sin(yaw)
        self.speed = level_speed * math.cos(pitch) + vz * math.sin(pitch)
        self.yaw_rate = yaw_rate + (self.lifted or 0.0)
        about_up = self.yaw_rate * math.cos(pitch)
        self.angular_velocity = (
            roll_rate + self.yaw_rate * math.sin(pitch),
            about_up * math.sin(roll) - pitch_rate * math.cos(roll),
            about_up * math.cos(roll) + pitch_rate * math.sin(roll),
        )
        force = (data.sensordata - self._imu_velocity) / dt
        force[2] += GRAVITY
        forward, left, up = (force @ data.site_xmat.reshape(3, 3)).tolist()
        self.specific_force, self._imu_velocity = (forward, left, up), data.sensordata.copy()
        self._motor_speeds: list[float] = data.actuator_velocity[: len(self._escs)].tolist()
        self.wheel_speed = sum(self._motor_speeds) / len(self._escs)

    def _stop_dead(self) -> None:
        """Take away what motion is left, and publish that state."""
        self._data.qvel[:] = 0.0
        self._mujoco.mj_forward(self._model, self._data)
        self._imu_velocity = np.zeros(3)
        self._read_state([0.0] * 6, TIMESTEP_S)

    def _settle_at(self, pose: Pose) -> None:
        """Hold the vehicle at `pose` until it rests on its springs."""
        data, floor = self._data, self._scenery.floor_height
        cos, sin = math.cos(pose.yaw), math.sin(pose.yaw)
        under = [floor(pose.x + wheel.x * cos - wheel.y * sin) for wheel in self._layout.wheels]
        data.qpos[:6], data.qvel[:] = (pose.x, pose.y, max(under), pose.yaw, 0.0, 0.0), 0.0
        self._model.geom_size[self._tyres, 0] = self._tyre_radii[0]
        self._travelled = 0.0
        self._apply([OPEN_CIRCUIT] * len(self._escs), self.steer, is_held=True)
        self._mujoco.mj_step(self._model, data, round(SETTLING_S / TIMESTEP_S))
        data.qpos[PLANAR] = pose
        self._stop_dead()


def _escs(config: Config, flaws: Flaws, gain: float) -> list[Esc]:
    """A steered car's one ESC, or a differential robot's left and right."""
    inverted, balance = config.throttle.inverted, config.steering.balance
    if config.vehicle.kind == "ackermann":
        return [Esc(config, flaws, gain, inverted)]
    left = Esc(config, flaws, gain * (1 - balance), config.left_inverted)
    return [left, Esc(config, flaws, gain * (1 + balance), inverted)]


def _bumps(random: Generator, tyres: int) -> Matrix:
    """The floor's height under each tyre at every `BUMP_SPACING`, as smooth noise that repeats."""
    samples = 2**14
    waves = np.fft.rfftfreq(samples, BUMP_SPACING)[:, None]  # in a metre
    spectrum = np.fft.rfft(random.normal(size=(samples, tyres)), axis=0)
    shape = np.fft.irfft(spectrum / (1 + (2 * BUMP_LENGTH * waves) ** 2), axis=0)
    heights: Matrix = ROUGHNESS * shape / shape.std()
    return heights
