"""A few thousand colours that stand for all the visible pixels of any number of images.

They are chosen by systematic resampling along a Z-order (Morton) curve through the colour cube.
Every region of the cube gets its share almost exactly, which a random sample would not give.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchslice.color.tensors import ImageLike, as_images, as_mask, to_unit

# Larger sizes catch rarer colours. The first costs time in the fit, and the others in reading.
PALETTE_SIZE = 4096
_PIXELS_READ = 2**17  # of each image
_POOL_SIZE = 2**17  # colours carried from one image to the next

# A 10-bit number with two zeros after each bit, to interleave three of them.
_SPREAD = np.array([int(f"{number:b}", 8) for number in range(1024)])


def palette(
    images: ImageLike | Iterable[ImageLike], mask: ImageLike | None, names: tuple[str, str]
) -> Tensor:
    """Equally weighted sRGB colours (PALETTE_SIZE, 3); a pixel counts by its alpha and its mask.

    `names` are those of the two arguments, for messages. Images are visited once, one at a time.
    """
    colors, weights = np.empty((0, 3), np.float32), np.empty(0)
    for image, image_mask in _each_image(images, mask, names):
        if len(colors) > 2 * _POOL_SIZE:
            colors = _stratify(colors, weights, _POOL_SIZE)
            weights = np.full(_POOL_SIZE, weights.sum() / _POOL_SIZE)
        new_colors, new_weights = _visible_pixels(image, image_mask)
        colors, weights = np.concatenate([colors, new_colors]), np.append(weights, new_weights)
    if len(colors) == 0:
        raise ValueError(
            f"{names[0]} has no visible pixel: all are transparent"
            + ("" if mask is None else f" or left out by {names[1]}, where white selects")
        )
    return torch.from_numpy(_stratify(colors, weights, PALETTE_SIZE))


def _each_image(
    images: ImageLike | Iterable[ImageLike], mask: ImageLike | None, names: tuple[str, str]
) -> Iterator[tuple[Tensor, Tensor | None]]:
    several = isinstance(images, Iterable) and not isinstance(images, ImageLike | str)
    empty = True
    for each in images if several else [images]:
        empty = False
        batch = as_images(each, names[0]).detach()  # type: ignore[arg-type]
        masks = as_mask(mask, batch, names[1])
        for index in np.ndindex(batch.shape[:-3]):
            yield batch[index], None if masks is None else masks[index].detach()
    if empty:
        raise ValueError(f"{names[0]} must hold at least one image, got none")


def _visible_pixels(image: Tensor, mask: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """Colours (n, 3) and weights (n,) that add up to the visible area of `image` (C, H, W)."""
    planes = [*image[3:], *(() if mask is None else mask)]
    count, visible = image[0].numel(), None
    if planes:
        visible = np.flatnonzero(np.all([(plane != 0).cpu().numpy() for plane in planes], axis=0))
        count = len(visible)
    chosen = np.arange(min(count, _PIXELS_READ))
    if count > _PIXELS_READ:
        # One pixel from each run, at a random place so that no pattern in the image aliases.
        jitter = np.random.default_rng(0).random(_PIXELS_READ)
        chosen = ((chosen + jitter) * (count / _PIXELS_READ)).astype(np.int64).clip(max=count - 1)
    flat = chosen if visible is None else visible[chosen]
    rows, columns = map(torch.from_numpy, np.divmod(flat, image.shape[-1]))

    def read(levels: Tensor) -> np.ndarray:
        # torch 2.6 cannot index uint16.
        signed = levels.view(torch.int16) if levels.dtype == torch.uint16 else levels
        return (
            to_unit(signed[..., rows, columns].view(levels.dtype)).clamp(0, 1).float().cpu().numpy()
        )

    weights = np.full(len(flat), count / max(len(flat), 1))
    for plane in planes:
        weights *= read(plane)
    return read(image[:3]).T[weights > 0], weights[weights > 0]


def _stratify(colors: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Take `count` colours at equal steps of cumulative weight along the Z-order curve."""
    red, green, blue = _SPREAD[(colors.T * 1023 + 0.5).astype(np.intp)]
    order = np.argsort(4 * green + 2 * red + blue)
    mass = np.cumsum(weights[order])
    return colors[order[np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1])]]
