"""Recolour a picture without stretching its grain, by the guided filter of He, Sun and Tang.

In each small window, the change d is replaced by its ridge regression on the source's colour x:

    d ≈ aᵀx + b,        a = (Cov(x, x) + ε I)⁻¹ Cov(x, d),        b = E d − aᵀ E x.

Across an edge that function follows the change. Where colours differ only by grain, well below
√ε, it is constant, so the grain comes through at its own size. The moments are taken on cells of a
few pixels and the coefficients interpolated, as in the fast guided filter.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchslice.color.lab import LUMINANCE
from torchslice.color.lut import identity, look_up
from torchslice.color.tensors import from_unit, to_unit

_CELL = 3  # pixels a side that share one set of moments; a window is 3 × 3 cells
_GRAIN = 32 / 255  # √ε: differences well below it are grain, and those well above are edges
_MARGIN = 3 * _CELL  # how far a pixel's influence reaches
_TILE = 384  # pixels a side held as floats at a time; whole cells, so that tiles leave no seam


def recolor_keeping_detail(table: Tensor, images: Tensor, mask: Tensor | None) -> Tensor:
    """Apply `table` to RGB or RGBA `images` (..., C, H, W), within `mask` (..., 1, H, W)."""
    *_, channels, height, width = images.shape
    frames = images.reshape(-1, channels, height, width)
    masks = None if mask is None else mask.reshape(-1, 1, height, width)
    hue_kept = _hue_kept(table)
    together = max(_TILE**2 // (height * width), 1)

    def tile(first: int, top: int, left: int) -> Tensor:
        above, beside = min(top, _MARGIN), min(left, _MARGIN)
        around = (
            slice(first, first + together),
            slice(None),
            slice(top - above, top + _TILE + _MARGIN),
            slice(left - beside, left + _TILE + _MARGIN),
        )
        share = None if masks is None else masks[around]
        done = _recolor_tile(table, hue_kept, frames[around], share)
        return done[..., above : above + _TILE, beside : beside + _TILE]

    def band(first: int, top: int) -> Tensor:
        return torch.cat([tile(first, top, left) for left in range(0, width, _TILE)], dim=-1)

    groups = [
        torch.cat([band(first, top) for top in range(0, height, _TILE)], dim=-2)
        for first in range(0, len(frames), together)
    ]
    return (groups[0] if len(groups) == 1 else torch.cat(groups)).reshape(images.shape)


def _recolor_tile(table: Tensor, hue_kept: Tensor, pixels: Tensor, mask: Tensor | None) -> Tensor:
    colors, alpha = to_unit(pixels[:, :3]).contiguous(), pixels[:, 3:]
    last = colors.movedim(1, -1)
    mapped = look_up(table, last.reshape(-1, 3)).reshape(last.shape).movedim(-1, 1)
    share = None if mask is None else to_unit(mask).to(colors.dtype)
    # Pixels that are hidden or left out must not tint their neighbours.
    weights = to_unit(alpha) if alpha.numel() else torch.ones_like(colors[:, :1])
    weights = weights if share is None else weights * share
    tone = _tone(colors)
    kept = tone + hue_kept * (colors - tone)
    result = (kept + _guided_filter(colors, mapped - kept, weights.clamp(min=0))).clamp(0, 1)
    result = result if share is None else colors.lerp(result, share)
    return torch.cat([from_unit(result, pixels.dtype), alpha], dim=1)


def _hue_kept(table: Tensor) -> Tensor:
    """How much of the variety of hue a table keeps. A map to grey must not get any back."""
    before, after = (
        (each - _tone(each)).flatten(2).var(2).sum()
        for each in (identity()[None].to(table.device), table[None].float())
    )
    return (after / before).sqrt().clamp(max=1)


def _tone(colors: Tensor) -> Tensor:
    red, green, blue = colors.split(1, dim=1)
    return red * LUMINANCE[0] + green * LUMINANCE[1] + blue * LUMINANCE[2]


def _guided_filter(colors: Tensor, change: Tensor, weights: Tensor) -> Tensor:
    """`change` (B, 3, H, W) without the grain of `colors`; `weights` is (B, 1, H, W)."""
    height, width = colors.shape[-2:]
    # Centred, since covariances are small differences of the sums below.
    whole = (0, -width % _CELL, 0, -height % _CELL)
    both, weights = pad(torch.cat([colors - 0.5, change], dim=1), whole), pad(weights, whole)
    guides, weighted = both[:, :3].split(1, dim=1), both * weights

    mass = _window(_cells(weights)) + 1e-12
    means = _window(_cells(weighted)) / mass
    products = torch.stack([_window(_cells(weighted * guide)) / mass for guide in guides], dim=1)
    covariance = products - means[:, :3, None] * means[:, None]
    gains = _regress(covariance[:, :, :3], covariance[:, :, 3:])  # (B, guide, change, h, w)
    offsets = means[:, 3:] - (gains * means[:, :3, None]).sum(1)

    def spread(values: Tensor) -> Tensor:
        mean = _window(values * mass) / _window(mass)
        return interpolate(mean, scale_factor=_CELL, mode="bilinear")

    filtered = spread(offsets)
    for gain, guide in zip(gains.unbind(1), guides, strict=True):
        filtered = filtered.addcmul(spread(gain), guide)
    return filtered[..., :height, :width]


def _cells(values: Tensor) -> Tensor:
    return avg_pool2d(values, _CELL)


def _window(cells: Tensor) -> Tensor:
    """Sums over each cell's 3 × 3 neighbourhood."""
    padded = pad(cells, (1, 1, 1, 1))
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def _regress(covariance: Tensor, cross: Tensor) -> Tensor:
    """Ridge regression for matrices (B, 3, 3, h, w), by Cramer's rule: `solve` would wait."""
    ridge = _GRAIN**2 * torch.eye(3, dtype=cross.dtype, device=cross.device)[..., None, None]
    rows = covariance + ridge
    adjugate = torch.linalg.cross(rows.roll(-1, 1), rows.roll(-2, 1), dim=2)
    determinant = (adjugate[:, 0] * rows[:, 0]).sum(1)[:, None, None]
    return (adjugate[:, :, :, None] * cross[:, None]).sum(2) / determinant
