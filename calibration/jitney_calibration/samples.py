"""The samples that a step gathers, which are all that its fit sees, and their .npz file."""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import numpy as np

from jitney.config import Config
from jitney.core.errors import InputError
from jitney.core.geometry import Pose, transform_points
from jitney.core.kernels import Matrix
from jitney.files.settings import convert
from jitney.files.text import open_input

VERSION = 1
DAMAGED = (
    *(ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error),
)
LARGEST_MB = 64  # unpacked, so that a damaged file cannot fill the memory
COLUMNS = {"track": 4, "pulses": 3, "imu": 7, "sticks": 4, "sight": 2, "floor": 2}


@dataclass(frozen=True, eq=False)
class Samples:
    """All that one calibration step recorded, from which its settings are fitted."""

    known: Config  # with all that had been found out by the end of the gathering
    track: Matrix  # t, x, y, yaw of the lidar, were it the right way up and on time
    pulses: Matrix  # t, and the board's two outputs from then on; 0 if they are not known
    imu: Matrix  # t, acceleration and angular rate, as the chip gives them
    sticks: Matrix  # t, steering, throttle, and how often the board has lost the radio
    sight: Matrix  # for each of the lidar's own degrees: see `return_share_bounds`
    marks: dict[str, float]  # when each part of the procedure ended
    floor: Matrix = field(default_factory=lambda: np.empty((0, 2)))  # see `find_floor`

    def car_trajectory(self) -> Matrix:
        """The car's (N, 4) time, x, y, yaw: the lidar's track, corrected for mount and delay."""
        lidar = self.known.lidar
        poses = car_poses(self.track[:, 1:], Pose(*self.known.lidar_mount), lidar.upside_down)
        return np.column_stack([self.track[:, 0] - lidar.delay_s, poses])


def car_poses(lidar_poses: Matrix, mount: Pose, upside_down: bool) -> Matrix:
    """Convert the lidar's (N, 3) poses to the car's, each relative to where it began."""
    x, y, yaw = (lidar_poses * ((1, -1, -1) if upside_down else 1)).T
    back = mount.inverse()
    place = x + 1j * y + np.exp(1j * yaw) * complex(back.x, back.y)
    return transform_points(mount, np.column_stack([place.real, place.imag, yaw + back.yaw]))


def between(rows: Matrix, start: float, end: float) -> Matrix:
    """The rows whose time, in the first column, is from `start` to `end`."""
    return rows[(rows[:, 0] >= start) & (rows[:, 0] <= end)]


def encode_samples(step: str, samples: Samples) -> bytes:
    """The bytes of the .npz file that holds a step's samples."""
    known = msgspec.to_builtins(samples.known)
    about = {"version": VERSION, "step": step, "known": known, "marks": samples.marks}
    tables = {name: getattr(samples, name) for name in COLUMNS}
    np.savez_compressed(file := io.BytesIO(), about=json.dumps(about), **tables)
    return file.getvalue()


def read_samples(path: Path, step: str) -> Samples:
    """Read a step's .npz file. One that is damaged, too new or for another step is an error."""
    try:
        with open_input(path) as file, np.load(file) as stored:
            if sum(member.file_size for member in stored.zip.infolist()) > LARGEST_MB * 2**20:
                raise InputError(f"{path} holds over {LARGEST_MB} MB. Give another file.")
            if stored.zip.testzip():
                raise zipfile.BadZipFile
            about = json.loads(str(stored["about"]))
            if about["version"] > VERSION:
                raise InputError(f"{path} was written by a later Jitney. Upgrade Jitney.")
            if about["step"] != step:
                raise InputError(f"{path} is for another step. Give {step}.npz.")
            tables = {
                name: np.asarray_chkfinite(stored[name], np.float64).reshape(-1, columns)
                for name, columns in COLUMNS.items()
                if name != "floor" or name in stored  # earlier versions wrote none
            }
            known = convert(about["known"], Config, path)
            return Samples(known, marks=dict(about["marks"]), **tables)
    except DAMAGED:
        raise InputError(
            f"{path} is damaged, or is not from `jitney calibrate`. Give {step}.npz."
        ) from None
