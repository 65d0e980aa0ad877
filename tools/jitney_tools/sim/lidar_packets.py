"""A lidar's measurements, and their packing into bytes. Written apart from the car's decoder."""

import math
import struct
from typing import NamedTuple

import numpy as np

from jitney.core.geometry import Pose
from jitney.core.kernels import Bytes, Matrix, kernel, kernel_helper, no_alloc_helper
from jitney.localization.deskew import pose_at
from jitney_tools.sim.scenery import ray_to_floor
from jitney_tools.sim.world import Ray, RaycastScene, cast_ray

STANDARD, EXPRESS, ULTRA, DENSE = 0x81, 0x82, 0x84, 0x85
PACKET_BYTES = {STANDARD: 5, EXPRESS: 84, ULTRA: 132, DENSE: 84}
BATCH_SAMPLES = {STANDARD: 8, EXPRESS: 32, ULTRA: 96, DENSE: 40}
NEAREST, FARTHEST = 0.15, 12.0  # an A1's range, in metres
NOISE_SHARE, LEAST_NOISE = 0.005, 0.005  # a deviation: of the range, and in metres
EXPRESS_CORRECTION_EIGHTHS = 56
ULTRA_SQUINT_DEG, ULTRA_BESIDE = 8.0, 0.024
BESIDE_THE_AXIS_DEG = {EXPRESS: 7.0, ULTRA: 7.5}  # for a wall some metres off


class ScanPlane(NamedTuple):
    """The plane that the beam sweeps: the lidar's height, and the angles of its nose and left."""

    z: float = 0.15
    pitch: float = 0.0  # up
    roll: float = 0.0  # up


class SampleBatch(NamedTuple):
    """A run of evenly spaced samples. Degrees are clockwise, as the lidar counts them."""

    time: float
    period_s: float
    degrees: float
    step_deg: float
    reply_type: int
    mount: Pose
    sense: float  # -1 if it is the right way up
    to_grid: Pose
    loss: float
    first_plane: ScanPlane = ScanPlane()  # at the first sample
    last_plane: ScanPlane = ScanPlane()
    floor_echo: float = 1.0


@kernel
def measure(batch: SampleBatch, scene: RaycastScene, trail: Matrix, dice: Matrix) -> Matrix:
    """Ray-cast a batch from the moving car, with range noise and lost returns.

    Returns (N, 2): degrees, and millimetres (0 for no return). `trail` has the car's true poses,
    and `dice`, (N, 2), a normal and a uniform random number for each sample.
    """
    samples, mount = np.zeros((len(dice), 2)), batch.mount
    squint_deg, beside = _beam_geometry(batch.reply_type)
    for k in range(len(dice)):
        car = pose_at(trail, batch.time + k * batch.period_s)
        samples[k, 0] = batch.degrees + k * batch.step_deg
        bearing = mount.yaw + batch.sense * math.radians(samples[k, 0] - squint_deg)
        ahead = mount.x - batch.sense * beside * math.sin(bearing)
        left = mount.y + batch.sense * beside * math.cos(bearing)
        x = car.x + math.cos(car.yaw) * ahead - math.sin(car.yaw) * left
        y = car.y + math.sin(car.yaw) * ahead + math.cos(car.yaw) * left
        plane = _plane_at(batch, k / max(len(dice) - 1, 1))
        along, echo = _cast_beam(batch, scene, Pose(x, y, car.yaw), plane, bearing)
        metres = math.hypot(along, beside)
        if NEAREST <= metres < FARTHEST and dice[k, 1] >= 1 - echo * (1 - batch.loss):
            noise = dice[k, 0] * max(NOISE_SHARE * metres, LEAST_NOISE)
            samples[k, 1] = round(1000 * (metres + noise))
    return samples


@no_alloc_helper
def _plane_at(batch: SampleBatch, share: float) -> ScanPlane:
    """The scan plane when this share of the batch has been taken."""
    first, last = batch.first_plane, batch.last_plane
    return ScanPlane(
        first.z + share * (last.z - first.z),
        first.pitch + share * (last.pitch - first.pitch),
        first.roll + share * (last.roll - first.roll),
    )


@no_alloc_helper
def _cast_beam(
    batch: SampleBatch, scene: RaycastScene, lidar: Pose, plane: ScanPlane, bearing: float
) -> tuple[float, float]:
    """A beam's range, and its chance of coming back. `bearing` is from the car's nose.

    `lidar` has the beam's origin and the car's yaw, on the map.
    """
    sine = math.sin(plane.pitch) * math.cos(bearing) + math.sin(plane.roll) * math.sin(bearing)
    cosine = math.sqrt(1 - sine**2)
    rise, heading, frame = sine / cosine, lidar.yaw + bearing, batch.to_grid
    to_floor = ray_to_floor(scene.floor, lidar.x, plane.z, math.cos(heading), rise)
    cos, sin = math.cos(frame.yaw), math.sin(frame.yaw)
    x, y = frame.x + cos * lidar.x - sin * lidar.y, frame.y + sin * lidar.x + cos * lidar.y
    ray = Ray(x, y, plane.z, frame.yaw + heading, rise)
    to_thing, echo = cast_ray(scene, ray, min(to_floor, FARTHEST))
    if to_floor < to_thing:
        return to_floor / cosine, batch.floor_echo
    return to_thing / cosine, echo


def encode_packet(batch: SampleBatch, samples: Matrix, first: bool) -> bytes:
    """Encode a batch's samples as RPLIDAR bytes. `first` marks the first packet of a stream.

    `samples` ends with one from the next packet, which the ultra capsule format needs.
    """
    if batch.reply_type == STANDARD:
        return b"".join(_node(degrees, batch.step_deg, mm) for degrees, mm in samples[:-1].tolist())
    millimetres = samples[:-1, 1].astype(np.uint16)
    if batch.reply_type == ULTRA:
        cabins = _ultra_cabins(samples).tobytes()
    elif batch.reply_type == DENSE:
        cabins = millimetres.astype("<u2").tobytes()
    else:
        top, nibble = divmod(EXPRESS_CORRECTION_EIGHTHS, 16)
        words = (millimetres << 2 | top).reshape(-1, 2).tolist()
        cabins = b"".join(struct.pack("<HHB", a, b, nibble * 0x11) for a, b in words)
    body = struct.pack("<H", round(batch.degrees * 64) % (360 * 64) | first << 15) + cabins
    check = int(np.bitwise_xor.reduce(np.frombuffer(body, np.uint8)))
    return bytes([0xA0 | check & 0xF, 0x50 | check >> 4]) + body


def _node(degrees: float, step_deg: float, millimetres: float) -> bytes:
    """One sample in the standard format's five bytes."""
    flags = (1 if degrees % 360 < step_deg else 2) | (15 << 2 if millimetres else 0)
    return struct.pack("<BHH", flags, int(degrees % 360 * 64) << 1 | 1, int(millimetres * 4))


@kernel_helper
def _beam_geometry(reply_type: int) -> tuple[float, float]:
    """The degrees from the encoded angle back to the beam, and the metres from the axis to it.

    A beam that leaves beside the axis hits at a bearing that depends on the range. The ultra format
    leaves that to its decoder.
    """
    if reply_type == ULTRA:
        return ULTRA_SQUINT_DEG, ULTRA_BESIDE
    return (EXPRESS_CORRECTION_EIGHTHS / 8 if reply_type == EXPRESS else 0.0), 0.0


@kernel
def _ultra_cabins(samples: Matrix) -> Bytes:
    """Encode 96 ranges, and the next capsule's first, as an ultra capsule's 32 cabins."""
    cabins = np.empty(128, np.uint8)
    for i in range(32):
        code, major, step = _ultra_code(int(samples[3 * i, 1]))
        _, next_major, next_step = _ultra_code(int(samples[3 * i + 3, 1]))
        if major == 0:
            major, step = next_major, next_step
        second = _ultra_steps(samples[3 * i + 1, 1], major, step)
        third = _ultra_steps(samples[3 * i + 2, 1], next_major, next_step)
        for byte in range(4):
            cabins[4 * i + byte] = (code | second << 12 | third << 22) >> (8 * byte) & 0xFF
    return cabins


@kernel_helper
def _ultra_code(millimetres: int) -> tuple[int, int, int]:
    """Compress a range for an RPLIDAR ultra capsule, whose resolution falls with distance.

    Returns the 12-bit code, the millimetres that it decodes to, and the resolution in millimetres.
    """
    for base, first, step in ((4096, 1792, 8), (2048, 1280, 4), (512, 512, 2)):
        if millimetres >= base:
            steps = (millimetres - base) // step
            return first + steps, base + steps * step, step
    return millimetres, millimetres, 1


@kernel_helper
def _ultra_steps(millimetres: float, major: int, step: int) -> int:
    """Encode a range as a signed 10-bit count of `step` mm from the range `major`.

    The code 511 means no return, or one too far from `major`.
    """
    steps = round((millimetres - major) / step)
    return steps & 0x3FF if millimetres > 0 and -512 < steps < 511 else 511
