"""How much a map stretches the grain of a picture, judged on a sample of its flat patches."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchslice.color.tensors import as_mask, to_unit

_PATCH = 16  # pixels a side
_MOST_PATCHES_A_SIDE = 64  # bounds the time on a large picture
_FLATTEST = 0.3  # the share of patches that count; a larger one would take texture for grain
_INVISIBLE = 0.25 / 255  # as fine as rounding to 8 bits


def grain_growth(recolor: Callable[[Tensor], Tensor], image: Tensor, mask: Tensor | None) -> float:
    """The factor by which fine detail grows in the flattest 30 % of `image` (3 or 4, H, W).

    Only patches that are visible and selected throughout count; with none, the factor is 1.
    """
    if min(image.shape[-2:]) < _PATCH:
        return 1.0
    patches, mask = _patches(image), as_mask(mask, image, "mask")
    planes = patches[:, 3:] if mask is None else torch.cat([patches[:, 3:], _patches(mask)], dim=1)
    colors = patches[(planes > 0.5).flatten(1).all(1), :3]
    if len(colors) == 0:
        return 1.0
    before, flattest = _detail(colors).topk(max(int(_FLATTEST * len(colors)), 1), largest=False)
    after = _detail(recolor(colors[flattest]))
    return float((after.mean() / before.mean().clamp(min=_INVISIBLE**2)).sqrt())


def _patches(image: Tensor) -> Tensor:
    down, across = (max(_PATCH, side // _MOST_PATCHES_A_SIDE) for side in image.shape[-2:])
    return (
        to_unit(image.unfold(1, _PATCH, down).unfold(2, _PATCH, across))
        .flatten(1, 2)
        .swapaxes(0, 1)
    )


def _detail(patches: Tensor) -> Tensor:
    """Each patch's mean square difference from its 5 × 5 means."""
    return (patches[..., 2:-2, 2:-2] - avg_pool2d(patches, 5, 1)).square().mean((1, 2, 3))
