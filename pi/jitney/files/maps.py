"""Maps as ROS saves them: a YAML file beside a picture."""

import logging
import math
from pathlib import Path, PureWindowsPath
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray
from PIL import Image

from jitney.errors import InputError
from jitney.files.settings import convert, read_yaml
from jitney.files.text import open_input, replacing, write_text
from jitney.geometry import Pose
from jitney.grid import FREE, OCCUPIED, UNKNOWN, Grid
from jitney.kernels import Cells

log = logging.getLogger(__name__)

WALL_GREY, UNKNOWN_GREY, FREE_GREY = 0, 205, 254
PICTURE_SUFFIXES = (".pgm", ".png", ".bmp")
LARGEST_MEGAPIXELS = 400
Image.MAX_IMAGE_PIXELS = None  # Pillow's own limit is below the size of real maps
Share = Annotated[float, Meta(ge=0, le=1)]


class _Description(Struct):
    image: str
    resolution: Annotated[float, Meta(ge=0.001, le=10)]
    origin: tuple[float, float, float]
    negate: bool = False
    occupied_thresh: Share = 0.65
    free_thresh: Share = 0.196
    mode: Literal["trinary", "scale", "raw"] = "trinary"

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, self.origin[:2])) or math.isinf(self.origin[2]):
            raise ValueError("origin must be three numbers: x, y and yaw")
        if self.free_thresh > self.occupied_thresh:
            raise ValueError("free_thresh must be below occupied_thresh: swap them")


def read_map(path: Path) -> Grid:
    if path.suffix.lower() in PICTURE_SUFFIXES:
        raise InputError(f"{path} is only the map's picture. Give the .yaml file that names it.")
    description = convert(read_yaml(path), _Description, path)
    greys, opaque = _read_greys(_image_path(path, description.image))
    values = _values(description)
    saved_greys = {WALL_GREY, UNKNOWN_GREY, FREE_GREY}
    if values[UNKNOWN_GREY] == FREE:
        present = set(np.flatnonzero(Image.fromarray(greys).histogram()).tolist())
        if UNKNOWN_GREY in present and present <= saved_greys:
            log.warning("%s: grey 205 stays unknown, though free_thresh would make it free", path)
            values[UNKNOWN_GREY] = UNKNOWN
    cells = values[greys]
    if opaque is not None:
        cells[~opaque] = UNKNOWN
    x, y, yaw = description.origin
    origin = Pose(x, y, 0.0 if math.isnan(yaw) else yaw)  # some savers write nan for "none"
    return Grid(np.ascontiguousarray(cells[::-1]), description.resolution, origin)


def write_map(folder: Path, grid: Grid) -> None:
    """map.pgm and map.yaml. A cell is a wall or free by which is likelier."""
    greys = np.where(grid.cells >= 50, WALL_GREY, FREE_GREY).astype(np.uint8)
    greys[grid.cells == UNKNOWN] = UNKNOWN_GREY
    with replacing(folder / "map.pgm") as file:
        Image.fromarray(greys[::-1]).save(file, "PPM")
    x, y, yaw = grid.origin
    write_text(
        folder / "map.yaml",
        f"image: map.pgm\nmode: trinary\nresolution: {grid.resolution}\n"
        f"origin: [{x:.6f}, {y:.6f}, {yaw:.6f}]\n"
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n",
    )


def _image_path(description: Path, named: str) -> Path:
    stated = description.parent / named
    beside = description.parent / PureWindowsPath(named).name
    if stated.is_file():
        return stated
    if beside.is_file():
        log.warning("%s: there is no %s, so using %s", description, named, beside)
        return beside
    raise InputError(
        f"{description}: its image, {named}, is missing. Put it beside this file, or mend `image:`."
    )


def _read_greys(path: Path) -> tuple[NDArray[np.uint8], NDArray[np.bool_] | None]:
    """Each pixel's grey, which is the mean of its colours, and whether it is opaque."""
    try:
        with open_input(path) as file, Image.open(file) as image:
            if image.width * image.height > LARGEST_MEGAPIXELS * 10**6:
                raise InputError(
                    f"{path} has over {LARGEST_MEGAPIXELS} megapixels. Crop it or scale it down."
                )
            if image.mode.startswith("I"):
                return (np.asarray(image) // 257).astype(np.uint8), None
            if image.mode in ("1", "L") and not image.has_transparency_data:
                return np.asarray(image.convert("L")), None
            pixels = np.asarray(image.convert("RGBA"))
    except (OSError, ValueError, SyntaxError):
        raise InputError(
            f"{path} is damaged, or not a picture. Save it again as PGM, PNG or BMP."
        ) from None
    greys = (pixels[..., :3].sum(axis=2, dtype=np.uint16) + 1) // 3
    return greys.astype(np.uint8), pixels[..., 3] == 255


def _values(description: _Description) -> Cells:
    """The cell value for each of the 256 greys."""
    greys = np.arange(256)
    if description.mode == "raw":
        return np.where(greys <= OCCUPIED, greys, UNKNOWN).astype(np.int8)
    occupancy = greys / 255 if description.negate else 1 - greys / 255
    low, high = description.free_thresh, description.occupied_thresh
    values = np.full(256, UNKNOWN, np.int8)
    if description.mode == "scale" and high > low:
        values[:] = np.round(np.clip((occupancy - low) / (high - low), 0, 1) * OCCUPIED)
    values[occupancy <= low] = FREE
    values[occupancy >= high] = OCCUPIED
    return values
