"""A plain picture as a map: its dark pixels, or its light ones, are walls."""

from __future__ import annotations

import warnings

import numpy as np

from torchslice.constraints.grid import check_cell_count
from torchslice.files.image import read_picture
from torchslice.files.image_decoders import UnsupportedImage

_LUMA = [0.299, 0.587, 0.114]
# A free pixel is mid-grey if it is this much nearer to the walls' tone than the clearest one is. A
# ROS map's unknown grey is 0.19 nearer. Less would also count the noise of a JPEG or a scan.
_GREYER = 0.1
# The share of the free pixels that must be mid-grey for a warning. Less would warn of labels.
_MUCH_GREY = 0.005


def read_walls(path: str, walls: str, threshold: float | None) -> np.ndarray:
    """Cell [i, j] is the pixel i from the left and j from the bottom. Transparent ones are free."""
    pixels = read_picture(path, _check_size).pixels
    levels = pixels / np.float32(np.iinfo(pixels.dtype).max)
    greys, is_opaque = levels[..., :3] @ _LUMA, (levels[..., 3:] >= 0.5).all(-1)
    occupied = ((greys < (threshold or 0.5)) == (walls == "dark")) & is_opaque
    if occupied.all() or not occupied.any():
        raise ValueError(
            f"{'every' if occupied.all() else 'no'} pixel of {path} is {walls} and opaque, so it "
            "shows no walls to go round; set `threshold` or `walls`"
        )
    if threshold is None:
        clearness = np.where(is_opaque, greys if walls == "dark" else 1 - greys, 1)
        _warn_of_grey(path, clearness, ~occupied, greys)
    return occupied[::-1].T


def _check_size(width: int, height: int) -> None:
    try:
        check_cell_count((width, height), "a map that")
    except ValueError as error:
        raise UnsupportedImage(f"is {error}") from None


def _warn_of_grey(path: str, clearness: np.ndarray, is_free: np.ndarray, greys: np.ndarray) -> None:
    from scipy import ndimage

    is_grey = is_free & (clearness < clearness.max() - _GREYER)
    # The smoothed edge of a wall is grey too, but only a pixel wide.
    is_grey = ndimage.binary_opening(is_grey, np.ones((2, 2), bool))
    if (share := is_grey.sum() / is_free.sum()) >= _MUCH_GREY:
        warnings.warn(
            f"{path}: {100 * share:.1f} % of the free pixels are mid-grey, at a level of about "
            f"{np.median(greys[is_grey]):.2f}, and paths may cross them. If they are a ROS map's "
            "unknown cells, give its .yaml file as a `map`; otherwise set `threshold`",
            stacklevel=2,
        )
