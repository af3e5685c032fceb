"""The maps of ROS's map server: a YAML file that names a picture, and places it in the world.

A pixel's shade s, from 0 to 1, is the mean of its stored colours. Its occupancy is 1 − s, or s with
`negate`; in the `raw` mode it is 255 s percent. A cell is a wall above `occupied_thresh`, free
below `free_thresh`, and unknown between them. `origin` is the pose of the lower left corner.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from torchslice.constraints.grid import MAX_CELLS, check_cell_count
from torchslice.files.config import choice, integer, list_of, number, positive, text
from torchslice.files.image import read_raster
from torchslice.files.image_decoders import UnsupportedImage
from torchslice.files.text import fold
from torchslice.files.yaml_tree import read_tree

_KEYS: dict[str, Callable[[yaml.Node], Any]] = {
    "image": text,
    "resolution": positive,
    "origin": list_of(number),
    "negate": lambda node: integer(0, 1, "true", "false")(node) in (1, "true"),
    "occupied_thresh": number,
    "free_thresh": number,
    "mode": choice("trinary", "scale", "raw"),
}
# The grey in which ROS saves an unknown cell. Nav2 has saved it beside a `free_thresh` of 0.25, by
# which it would be free.
_UNKNOWN_GREY = 205
# Mapping leaves a wide unknown margin, which is cropped, so a picture may be larger than a grid.
_MOST_PIXELS = 8192**2
_ROUNDING = 1e-6  # of a cell


class Metadata(NamedTuple):
    image: Path
    resolution: float
    origin: list[float]
    negate: bool
    occupied_thresh: float
    free_thresh: float
    mode: str = "trinary"


def read_metadata(path: Path) -> Metadata:
    """Other keys are passed over, as ROS does, since tools add their own."""
    root, given = read_tree(path), {}
    for name, node in root.value if isinstance(root, yaml.MappingNode) else []:
        if (key := fold(str(name.value))) in _KEYS:
            try:
                if key in given:
                    raise ValueError("it is given twice")
                given[key] = _KEYS[key](node)
            except ValueError as error:
                line = node.start_mark.line + 1
                raise ValueError(f"{path}, line {line}: {key}: {error}") from None
    if missing := [key for key in _KEYS if key not in given and key != "mode"]:
        raise ValueError(f"{path} lacks {', '.join(missing)}, which a ROS map must give")
    metadata = Metadata(**given | {"image": path.parent / given["image"]})
    if len(metadata.origin) != 3:
        raise ValueError(f"{path}: origin must be [x, y, yaw], got {metadata.origin}")
    if not 0 <= metadata.free_thresh <= metadata.occupied_thresh <= 1:
        raise ValueError(
            f"{path}: free_thresh and occupied_thresh must rise from 0 to 1, such as 0.196 and "
            f"0.65, got {metadata.free_thresh:g} and {metadata.occupied_thresh:g}"
        )
    return metadata


def read_grid(path: Path, unknown: str) -> tuple[np.ndarray, float, tuple[float, float]]:
    """The walls along the world's axes, the side of a cell, and the corner of cell [0, 0]."""
    metadata = read_metadata(path)
    is_free = _free_pixels(metadata, unknown)[::-1].T
    if not is_free.any():
        raise ValueError(f"{path} has no free cell; check its `negate`, `mode` and thresholds")
    # All beyond the free cells is wall, of which one cell is kept.
    spans = [np.flatnonzero(is_free.any(axis)) for axis in (1, 0)]
    kept = [slice(max(span[0] - 1, 0), span[-1] + 2) for span in spans]
    walls, cell, (x, y, yaw) = ~is_free[tuple(kept)], metadata.resolution, metadata.origin
    _check_grid(walls.shape, f"the free part of {path}")
    turn = np.array([[math.cos(yaw), -math.sin(yaw)], [math.sin(yaw), math.cos(yaw)]])
    corner = turn @ [each.start for each in kept]
    walls, side, shift = _turned(walls, turn, path) if yaw else (walls, 1.0, np.zeros(2))
    left, bottom = (cell * (corner + shift)).tolist()
    return walls, cell * side, (x + left, y + bottom)


def _free_pixels(metadata: Metadata, unknown: str) -> np.ndarray:
    raster = read_raster(metadata.image, _check_size)
    if raster.space == "cmyk":
        raise ValueError(f"{metadata.image} is in CMYK; save it in grey or RGB")
    # Each possible sum of a pixel's colours is judged once, which spares a large map's memory.
    top = np.iinfo(raster.colors.dtype).max
    white = top * raster.colors.shape[2]
    shades = np.arange(white + 1) / white
    greys = (255 * shades).round()
    if metadata.mode == "raw":
        occupancies, is_unknown = greys / 100, greys > 100
    else:
        occupancies = shades if metadata.negate else 1 - shades
        is_unknown = (greys == _UNKNOWN_GREY) & (metadata.mode == "trinary" and not metadata.negate)
    if unknown == "free":
        passes = is_unknown | (occupancies <= metadata.occupied_thresh)
    else:
        passes = ~is_unknown & (occupancies < metadata.free_thresh)
    is_free = passes[raster.colors.sum(-1, dtype=np.min_scalar_type(white))]
    if raster.alpha is not None:  # what is not opaque is unknown
        is_free[raster.alpha < top] = unknown == "free"
    return is_free


def _check_size(width: int, height: int) -> None:
    if width * height > _MOST_PIXELS:
        raise UnsupportedImage(
            f"has {width:,} × {height:,} pixels, over the limit of {_MOST_PIXELS:,} for a ROS map; "
            "scale it down, and make `resolution` larger"
        )


def _check_grid(shape: tuple[int, ...], name: str) -> None:
    try:
        check_cell_count(shape, name)
    except ValueError as error:
        raise ValueError(str(error).replace("`cell`", "`resolution`")) from None


def _turned(
    walls: np.ndarray, turn: np.ndarray, path: Path
) -> tuple[np.ndarray, float, np.ndarray]:
    """A turned grid, drawn again along the axes; and its cell's side and its corner, in old cells.

    A new cell is free only if every old cell under its bounding box is, so walls can only grow.
    Quarter turns are exact. Other turns use cells of half the side if they fit, to lose less room.
    """
    corners = np.array(list(product(*((0, count) for count in walls.shape)))) @ turn.T
    low, size, spread = corners.min(0), np.ptp(corners, axis=0), np.abs(turn[0]).sum()
    side = 0.5 if spread > 1 + _ROUNDING and 4 * size.prod() <= MAX_CELLS[2] else 1.0
    counts = np.ceil(size / side - _ROUNDING).astype(int)
    _check_grid(tuple(counts), f"{path}, once turned by its yaw,")
    x, y = np.ix_(*(low[axis] + side * (np.arange(counts[axis]) + 0.5) for axis in (0, 1)))
    # The box is under two old cells wide, so three points along each axis meet all that it covers.
    offsets = np.array([-1, 0, 1]) * (side * spread / 2 - _ROUNDING)
    columns, rows = (
        [
            np.floor(x * along[0] + y * along[1] + by).clip(-1, count).astype(np.int32) + 1
            for by in offsets
        ]
        for along, count in zip(turn.T, walls.shape, strict=True)
    )
    walled = np.pad(walls, 1, constant_values=True)
    return np.any([walled[i, j] for i, j in product(columns, rows)], axis=0), side, low
