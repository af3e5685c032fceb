"""Colour transfer as a 3-D look-up table: the `ColorMap` module, and `recolor` for one call.

`palette` reduces both images to a few thousand colours, `fitting` finds the table between them, and
`lut` applies it. The fit thus costs little more for a large image, and one table serves a clip.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchslice._core.pickling import Stored
from torchslice._core.versions import COLOR_MAP
from torchslice.color.detail import recolor_keeping_detail
from torchslice.color.lut import identity, look_up, weaken
from torchslice.color.palette import palette
from torchslice.color.tensors import ImageLike, as_images, as_mask, from_unit, to_unit
from torchslice.color.tones import order_tones
from torchslice.files.cube import write_cube
from torchslice.files.output import PathLike, atomic_file

SMOOTHNESS = 0.5
_CHUNK = 2**17  # pixels held as floats at a time


class ColorMap(Stored, nn.Module):
    """A smooth function of colour that gives images the palette of a reference.

    Images are sRGB tensors ``(..., C, H, W)``: grey or RGB, with or without a last channel of
    alpha; uint8, uint16, or floats in [0, 1]. A mask is ``(H, W)`` or ``(..., 1, H, W)``: boolean,
    or on the scale of an image. The fit is deterministic.

    Attributes:
        residual: the fraction of the sliced sRGB distance that the fit left; None before it.
        smoothness: that of the fit; None before it, and in a map stored in format 1.

    >>> clip = torch.rand(5, 3, 16, 16)
    >>> reference = torch.rand(3, 16, 16) * 0.5
    >>> look = ColorMap().fit(clip, reference, smoothness=0.4)
    >>> look(clip).shape, look.residual < 0.1
    (torch.Size([5, 3, 16, 16]), True)
    """

    _table: Tensor
    smoothness: float | None = None

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_table", identity())
        self.residual: float | None = None

    def fit(
        self,
        source: ImageLike | Iterable[ImageLike],
        reference: ImageLike | Iterable[ImageLike],
        *,
        smoothness: float = SMOOTHNESS,
        mask: ImageLike | None = None,
        reference_mask: ImageLike | None = None,
    ) -> Self:
        """Fit one map from all the pixels of `source` to all those of `reference`.

        Each is an image, a batch, or an iterable of these in any sizes, which is read once.
        A pixel counts in proportion to its alpha and its mask.

        `smoothness` is from 0 to 1. The map moves no two colours more than ``1 / smoothness``
        times as far apart. At 0 it matches the palette as closely as it can, which may draw rings
        in a sky. At any smoothness, more light in gives no less light out.
        """
        from torchslice.color.fitting import fit_table  # SciPy is slow to load

        smoothness = _check_fraction(smoothness, "smoothness")
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            goal = palette(reference, reference_mask, ("reference", "reference_mask"))
            start = palette(source, mask, ("source", "mask"))
            table, self.residual = fit_table(start, goal, smoothness)
        self._table, self.smoothness = table.to(self._table), smoothness
        return self

    def forward(
        self,
        images: ImageLike,
        *,
        strength: float = 1.0,
        mask: ImageLike | None = None,
        keep_detail: bool = False,
    ) -> Tensor:
        """Recolour `images`, keeping their dtype, device and alpha. Grey comes back as RGB.

        `strength` is the fraction of its way in CIELAB that each colour moves. `mask` blends the
        result with the original. `keep_detail` filters the change, so that grain and JPEG blocks
        are not stretched; the result then depends on a pixel's neighbours too. Gradients reach both
        tensors, with the map held fixed.
        """
        images = as_images(images, "images")
        mask = as_mask(mask, images, "mask")
        table = self._table_at(strength).to(images.device)
        if keep_detail:
            return recolor_keeping_detail(table, images, mask)
        pixels = images.movedim(-3, -1).reshape(-1, images.shape[-3]).split(_CHUNK)
        shares = [None] * len(pixels) if mask is None else mask.reshape(-1, 1).split(_CHUNK)
        chunks = [_recolor_pixels(table, *each) for each in zip(pixels, shares, strict=True)]
        result = torch.cat(chunks).reshape(images.movedim(-3, -1).shape).movedim(-1, -3)
        return result.contiguous() if images.is_contiguous() else result

    def save_cube(self, path: PathLike, *, strength: float = 1.0) -> None:
        """Write the map as a 33-point .cube look-up table, from sRGB to sRGB."""
        table = self._table_at(strength).detach().float().cpu().numpy()
        with atomic_file(path) as staged:
            write_cube(staged, table)

    def _table_at(self, strength: float) -> Tensor:
        if self.residual is None:
            raise ValueError("this ColorMap is not fitted; call fit(source, reference) first")
        if _check_fraction(strength, "strength") == 1:
            return self._table
        table = weaken(self._table, strength)
        if self.smoothness is None:  # a map of format 1 keeps giving the pictures that it gave
            return table
        return order_tones(table)

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "version": COLOR_MAP.version,
            "residual": self.residual,
            "smoothness": self.smoothness,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.residual = None
        version = COLOR_MAP.check(state.get("version"), "This ColorMap state")
        needed = {"residual", "smoothness"} if version > 1 else {"residual"}
        if lacking := needed - state.keys():
            raise ValueError(f"This ColorMap state is damaged: it lacks {lacking}. Fit it again.")
        self.smoothness = None if version == 1 else state["smoothness"]
        self.residual = state["residual"]

    def extra_repr(self) -> str:
        return "not fitted" if self.residual is None else f"residual={self.residual:.3f}"


def _check_fraction(value: Any, name: str) -> float:
    try:
        if 0 <= value <= 1:
            return float(value)
    except (TypeError, RuntimeError):
        pass
    raise ValueError(f"{name} must be from 0 to 1, got {value!r}")


def _recolor_pixels(table: Tensor, pixels: Tensor, share: Tensor | None) -> Tensor:
    colors = to_unit(pixels[:, :3])
    mapped = look_up(table, colors).clamp(0, 1)
    if share is not None:
        mapped = colors.lerp(mapped, to_unit(share).to(colors.dtype))
    mapped = from_unit(mapped, pixels.dtype)
    return mapped if pixels.shape[1] == 3 else torch.cat([mapped, pixels[:, 3:]], dim=1)


def recolor(
    source: ImageLike,
    reference: ImageLike,
    *,
    strength: float = 1.0,
    smoothness: float = SMOOTHNESS,
    keep_detail: bool = False,
    mask: ImageLike | None = None,
    reference_mask: ImageLike | None = None,
) -> Tensor:
    """Give each image of `source` the colours of its `reference`; see `ColorMap` for the arguments.

    Batch dimensions broadcast, and each pair gets its own map. For the frames of a clip, which
    must share one, use `ColorMap`.

    >>> teal = torch.tensor([0, 128, 128], dtype=torch.uint8).view(3, 1, 1)
    >>> recolor(torch.randint(256, (3, 8, 8), dtype=torch.uint8), teal)[:, 0, 0].tolist()
    [0, 128, 128]
    """
    source, reference = as_images(source, "source"), as_images(reference, "reference")
    try:
        batch = np.broadcast_shapes(source.shape[:-3], reference.shape[:-3])
    except ValueError:
        raise ValueError(
            f"the batch shapes of source {tuple(source.shape[:-3])} and reference "
            f"{tuple(reference.shape[:-3])} must broadcast; ColorMap.fit pools them instead"
        ) from None
    source, reference = (each.expand(*batch, *each.shape[-3:]) for each in (source, reference))
    masks = as_mask(mask, source, "mask"), as_mask(reference_mask, reference, "reference_mask")
    results = []
    for index in np.ndindex(batch):
        inside, reference_inside = (None if each is None else each[index] for each in masks)
        look = ColorMap().fit(
            source[index],
            reference[index],
            smoothness=smoothness,
            mask=inside,
            reference_mask=reference_inside,
        )
        results.append(look(source[index], strength=strength, mask=inside, keep_detail=keep_detail))
    return torch.stack(results).reshape(source.shape)
