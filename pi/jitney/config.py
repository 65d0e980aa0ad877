"""car.toml, as types. Every key has a default, so a file holds only what differs."""

import ipaddress
import math
from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta, Struct

Size = Annotated[float, Meta(ge=0.02, le=20)]
Offset = Annotated[float, Meta(ge=-20, le=20)]
Speed = Annotated[float, Meta(ge=0.05, le=30)]
Degrees = Annotated[float, Meta(ge=-360, le=360)]
Pulse = Annotated[float, Meta(ge=800, le=2200)]
Volts = Annotated[float, Meta(ge=0, le=60)]
Pin = Annotated[int, Meta(ge=4, le=27)]  # a GPIO number; those below 4 are for I2C
Delay = Annotated[float, Meta(ge=0, le=0.5)]
Swing = Annotated[float, Meta(gt=0, le=700)]  # of a pulse
Slowing = Annotated[float, Meta(ge=0.1, le=10)]
Scale = Annotated[float, Meta(ge=0.5, le=2)]
Share = Annotated[float, Meta(ge=-0.5, le=0.5)]
Axes = tuple[Offset, Offset, Offset]
Points = tuple[tuple[float, float], ...]
FULL_THROTTLE_US = 500  # from neutral
PLANNERS = "hybrid", "astar", "theta", "rrt", "rrtstar", "voronoi", "lanes"
CONTROLLERS = "mpc", "pursuit", "stanley", "lqr", "band", "tree"
JOBS = "planning", "detection", "control"
Offloading = Literal["auto", "always", "never"]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a settings file, in which a mistyped key is an error."""


class VehicleConfig(Section, frozen=True):
    kind: Literal["ackermann", "differential"] = "ackermann"
    length: Size = 0.58
    width: Size = 0.31
    rear_overhang: Annotated[float, Meta(ge=0, le=20)] | None = None  # None: wheels in the middle
    wheelbase: Size = 0.33
    track: Size | None = None  # between a differential robot's wheels; None: its width
    max_steer_deg: Annotated[float, Meta(ge=5, le=60)] = 24.0
    max_speed: Speed = 0.5

    def __post_init__(self) -> None:
        if self.overhang >= self.length:
            raise ValueError("rear_overhang must be less than length: measure both again")

    @property
    def overhang(self) -> float:
        if self.rear_overhang is not None:
            return self.rear_overhang
        axles = self.wheelbase if self.kind == "ackermann" else 0.0
        return max(self.length - axles, 0.0) / 2


class LidarConfig(Section, frozen=True):
    port: str = "auto"
    driver: Literal["native", "roboticia"] = "native"
    baud: Literal["auto", 115200, 256000, 460800, 1000000] = "auto"
    mode: str = "auto"  # a name that the lidar lists, such as "Standard" or "Boost"
    x: Offset | None = None  # None: the middle of the outline
    y: Offset = 0.0
    yaw_deg: Degrees = 0.0
    upside_down: bool = False
    blocked_deg: tuple[tuple[Degrees, Degrees], ...] = ()  # anticlockwise from the car's nose
    delay_s: Annotated[float, Meta(ge=-0.05, le=0.15)] = 0.0  # how much later than the IMU it is


class ImuConfig(Section, frozen=True):
    enabled: bool = True
    bus: Annotated[int, Meta(ge=0, le=255)] = 1
    rate_hz: Annotated[int, Meta(ge=50, le=200)] = 50
    up: Axes | None = None  # in the chip's own axes
    gyro_bias: Axes | None = None
    gyro_noise: Annotated[float, Meta(ge=0, le=0.1)] = 0.002
    gyro_scale: Scale | None = None  # its reading over the truth, about `up`
    accelerometer_bias: Axes = (0.0, 0.0, 0.0)
    accelerometer_scale: tuple[Scale, Scale, Scale] = (1.0, 1.0, 1.0)
    accelerometer_skew: tuple[Share, Share, Share] = (0.0, 0.0, 0.0)  # x in y, x in z, y in z

    def __post_init__(self) -> None:
        if self.up and not 0.9 < math.hypot(*self.up) < 1.1:
            raise ValueError("up must have a length of 1: leave it out, or calibrate the IMU")

    @property
    def accelerometer_gains(self) -> list[list[float]]:
        """A reading is this matrix times the truth, plus the bias."""
        (x, y, z), (xy, xz, yz) = self.accelerometer_scale, self.accelerometer_skew
        return [[x, 0.0, 0.0], [y * xy, y, 0.0], [z * xz, z * yz, z]]


class BoardConfig(Section, frozen=True):
    port: str = "auto"
    receiver: Literal["auto", "three-channel", "none"] = "auto"
    metres_per_tick: Annotated[float, Meta(ge=0, le=0.1)] = 0.0  # of a wheel sensor; 0: none


class BatteryConfig(Section, frozen=True):
    low_volts: Volts = 0.0
    empty_volts: Volts = 0.0

    def __post_init__(self) -> None:
        if 0 < self.low_volts < self.empty_volts:
            raise ValueError("low_volts must be above empty_volts: swap them")


class PanelConfig(Section, frozen=True):
    stop_pin: Pin | None = None
    arm_pin: Pin | None = None
    led_pin: Pin | None = None
    buzzer_pin: Pin | None = None

    def __post_init__(self) -> None:
        if len(set(self.pins)) < len(self.pins):
            raise ValueError("two parts have the same pin: give each its own")

    @property
    def pins(self) -> list[int]:
        pins = self.stop_pin, self.arm_pin, self.led_pin, self.buzzer_pin
        return [pin for pin in pins if pin is not None]


class RcConfig(Section, frozen=True):
    steering_us: tuple[Pulse, Pulse, Pulse] | None = None  # full left, at rest, full right
    throttle_us: tuple[Pulse, Pulse, Pulse] | None = None  # full reverse, at rest, full forward
    radio_off: Literal["silent", "third-silent", "neutral", "hold", "preset"] = "silent"


class SteeringConfig(Section, frozen=True):
    neutral_us: Pulse = 1500.0
    travel_us: Annotated[float, Meta(ge=100, le=700)] = 500.0  # from neutral to max_steer_deg
    inverted: bool = False
    left_us: tuple[Swing, ...] = ()  # in place of travel_us: at even steps up to max_steer_deg
    right_us: tuple[Swing, ...] = ()
    rate: Annotated[float, Meta(ge=0.2, le=30)] = 3.2  # of the front wheels
    delay_s: Delay = 0.06
    balance: Share = 0.0  # a differential robot's right side is faster by this, its left slower

    def __post_init__(self) -> None:
        if not (_rises(self.left_us) and _rises(self.right_us)):
            raise ValueError("left_us and right_us must each rise: correct them, or leave them out")

    @property
    def curve(self) -> Points:
        """Shares of max_steer_deg to the right, each with its swing from neutral."""
        left, right = (side or (self.travel_us,) for side in (self.left_us, self.right_us))
        lefts = [(-step / len(left), -swing) for step, swing in enumerate(left, 1)]
        rights = [(step / len(right), swing) for step, swing in enumerate(right, 1)]
        return *reversed(lefts), (0.0, 0.0), *rights

    def pulse_us(self, swing_to_the_right: float) -> float:
        return self.neutral_us + (-swing_to_the_right if self.inverted else swing_to_the_right)


class ThrottleConfig(Section, frozen=True):
    neutral_us: Pulse = 1500.0
    inverted: bool = False
    forward_start_us: Pulse | None = None  # None: 65 above neutral
    reverse_start_us: Pulse | None = None  # None: 45 below neutral
    reverse: Literal["instant", "double-tap"] = "instant"
    full_speed: Speed = 4.0  # at 500 from neutral
    forward_speeds: tuple[tuple[Swing, float], ...] = ()  # µs beyond the start, and the speed
    reverse_speeds: tuple[tuple[Swing, float], ...] = ()
    coasting: Slowing = 1.0  # m/s² at neutral: the worst braking
    braking: Slowing = 3.0
    speeding_up: Slowing = 2.0
    delay_s: Delay = 0.06
    lag_s: Annotated[float, Meta(ge=0.02, le=1)] = 0.15

    def __post_init__(self) -> None:
        if not all(0 <= band <= 300 for band in self.dead_band_us):
            raise ValueError(
                "forward_start_us must lie up to 300 above neutral_us, and reverse_start_us up to "
                "300 below it; if the car then runs backwards, set inverted = true"
            )
        for points in (self.forward_speeds, self.reverse_speeds):
            if not all(_rises((0.0, *column, math.inf)) for column in zip(*points, strict=True)):
                raise ValueError(
                    "the pulses and speeds in forward_speeds and reverse_speeds must rise: "
                    "correct them, or leave them out"
                )

    @property
    def dead_band_us(self) -> tuple[float, float]:
        """How far from neutral the wheels begin to turn, forward and in reverse."""
        forward, reverse = self.forward_start_us, self.reverse_start_us
        bands = (
            65.0 if forward is None else forward - self.neutral_us,
            45.0 if reverse is None else self.neutral_us - reverse,
        )
        # With an inverted ESC the measured pulses lie on the other sides of neutral.
        return (abs(bands[0]), abs(bands[1])) if self.inverted else bands

    def curve(self, forward: bool) -> Points:
        """Swings from neutral, each with its speed: from the start to full throttle."""
        band = self.dead_band_us[not forward]
        measured = [
            (band + beyond, speed)
            for beyond, speed in (self.forward_speeds if forward else self.reverse_speeds)
            if band + beyond < FULL_THROTTLE_US and speed < self.full_speed
        ]
        return (band, 0.0), *measured, (FULL_THROTTLE_US, self.full_speed)


def _rises(values: tuple[float, ...]) -> bool:
    return all(first < second for first, second in pairwise(values))


class CalibratedConfig(Section, frozen=True):
    """The day on which each step of `jitney calibrate` last ran."""

    lidar: str = ""
    throttle: str = ""
    steering: str = ""
    imu: str = ""
    rc: str = ""
    model: str = ""


class DrivingConfig(Section, frozen=True):
    planner: str = "hybrid"
    controller: str = "mpc"
    tasks: tuple[str, ...] = ()
    pace: Speed | None = None  # None: as fast as it may
    predict: bool = True

    def __post_init__(self) -> None:
        names = [(self.planner, PLANNERS), (self.controller, CONTROLLERS)]
        for name, built_in in (*names, *((task, ()) for task in self.tasks)):
            if name not in built_in and ".py:" not in name:
                choices = ", ".join([*built_in, "FILE.py:NAME"])
                raise ValueError(f"there is no {name!r}. Choose from: {choices}")

    @property
    def plugins(self) -> list[str]:
        return [name for name in (self.planner, self.controller, *self.tasks) if ".py:" in name]


class PlanningConfig(Section, frozen=True):
    """For `astar`. Costs are in metres."""

    neighbours: Literal[4, 8] = 8
    turn_cost: Annotated[float, Meta(ge=0, le=100)] = 0.0
    zigzag_cost: Annotated[float, Meta(ge=0, le=100)] = 0.0  # for a turn just after another


class DashboardConfig(Section, frozen=True):
    host: Annotated[str, Meta(pattern=r"^[\w.:-]{1,63}\Z")] = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 8470
    camera: bool = False


class RecordingConfig(Section, frozen=True):
    enabled: bool = True
    folder: Annotated[str, Meta(pattern=r"^[^\x00]+$")] = "recordings"
    budget_mb: Annotated[float, Meta(ge=1, le=1e7)] = 2000.0


class UplinkConfig(Section, frozen=True):
    offload: Offloading = "auto"
    on_loss: Literal["continue", "safe_point", "stop"] = "continue"
    credentials: Annotated[str, Meta(pattern=r"^[^\x00]*$")] = ""  # with none, there is no uplink
    edge: str = ""  # HOST:PORT, if not that of the credentials
    over: Literal["modem", "any"] = "modem"
    modem_port: str = "auto"
    planning: Offloading | None = None  # None: as `offload`
    detection: Offloading | None = None
    control: Offloading | None = None
    buffer: Annotated[int, Meta(ge=4, le=1000)] = 10  # waypoints, a metre apart

    @property
    def by_job(self) -> dict[str, str]:
        return {job: getattr(self, job) or self.offload for job in JOBS}


def endpoint(address: str) -> tuple[str, int]:
    """Names are not looked up, as that could hold the car up."""
    host, _, port = address.strip().rpartition(":")
    try:
        if not 0 < int(port) < 65536:
            raise ValueError
        return str(ipaddress.ip_address(host.strip("[]"))), int(port)
    except ValueError:
        raise ValueError(
            f"{address[:60]!r} is no IP address and port: write 10.0.0.2:8473"
        ) from None


class FleetConfig(Section, frozen=True):
    coordination: Literal["none", "dmpc", "negotiate", "formation"] = "none"
    planner: Literal["mpc", "sampling"] = "mpc"
    rank: Annotated[int, Meta(ge=0, le=200)] = 0  # in a formation; 0 leads
    shape: Literal["triangle", "line"] = "triangle"
    spacing: Size = 1.0
    offset: tuple[Offset, Offset] | None = None  # in place of the shape
    peers: Annotated[tuple[str, ...], Meta(max_length=200)] = ()  # to talk with no edge
    listen: str = "0.0.0.0:8474"
    name: Annotated[str, Meta(pattern=r"^(\w[\w .-]{0,63})?\Z")] = ""
    key_file: Annotated[str, Meta(pattern=r"^[^\x00]*$")] = ""

    def __post_init__(self) -> None:
        for address in (self.listen, *self.peers):
            endpoint(address)
        if self.peers and self.coordination == "dmpc":
            raise ValueError("dmpc talks through the edge: leave out peers")
        if self.is_direct and not (self.name and self.key_file):
            raise ValueError("with peers, a robot needs a name and a key_file: set both")

    @property
    def is_direct(self) -> bool:
        return bool(self.peers) and self.coordination != "none"


class PoseConfig(Section, frozen=True):
    source: Literal["lidar", "external"] = "lidar"
    listen: str = "0.0.0.0:8473"
    name: str = ""  # that the tracker gives this robot
    delay_s: Delay = 0.03

    def __post_init__(self) -> None:
        endpoint(self.listen)


class Config(Section, frozen=True):
    version: Literal[1] = 1
    vehicle: VehicleConfig = VehicleConfig()
    lidar: LidarConfig = LidarConfig()
    imu: ImuConfig = ImuConfig()
    board: BoardConfig = BoardConfig()
    battery: BatteryConfig = BatteryConfig()
    panel: PanelConfig = PanelConfig()
    rc: RcConfig = RcConfig()
    steering: SteeringConfig = SteeringConfig()
    throttle: ThrottleConfig = ThrottleConfig()
    driving: DrivingConfig = DrivingConfig()
    planning: PlanningConfig = PlanningConfig()
    dashboard: DashboardConfig = DashboardConfig()
    recording: RecordingConfig = RecordingConfig()
    uplink: UplinkConfig = UplinkConfig()
    fleet: FleetConfig = FleetConfig()
    pose: PoseConfig = PoseConfig()
    calibrated: CalibratedConfig = CalibratedConfig()

    def __post_init__(self) -> None:
        negotiates = self.fleet.is_direct and self.fleet.coordination == "negotiate"
        if negotiates and self.uplink.on_loss != "continue":
            raise ValueError("with [fleet] peers it cannot heed [uplink] on_loss: leave out one")
        if self.vehicle.kind == "differential" and self.throttle.reverse == "double-tap":
            raise ValueError(
                'a differential robot needs motor drivers with [throttle] reverse = "instant"'
            )
        if self.vehicle.kind == "differential" and self.board.metres_per_tick:
            raise ValueError("a wheel sensor is only for steered cars: leave out metres_per_tick")

    @property
    def left_inverted(self) -> bool:
        """A differential robot's left motor: [steering] inverted says it is mounted mirrored."""
        return self.throttle.inverted != self.steering.inverted

    @property
    def lidar_mount(self) -> tuple[float, float, float]:
        """The lidar's x, y and yaw on the car."""
        middle = self.vehicle.length / 2 - self.vehicle.overhang
        x = middle if self.lidar.x is None else self.lidar.x
        return x, self.lidar.y, math.radians(self.lidar.yaw_deg)
