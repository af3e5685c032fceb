"""Images and masks as tensors: their checks, and their scale."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice._core.arrays import as_tensor

ImageLike = Tensor | np.ndarray

_WHITE = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}
_ROUNDING = 1e-3  # how far floats may stray outside [0, 1]


def as_images(value: ImageLike, name: str) -> Tensor:
    """Validate images (..., C, H, W), and return them as RGB or RGBA."""
    images = _as_levels(value, name)
    if images.dtype == torch.bool:
        raise ValueError(f"{name} must be uint8, uint16 or floating point, got bool")
    shape = tuple(images.shape)
    if images.ndim < 3 or shape[-3] > 4:
        remedy = (
            "add the channel dimension with [None]"
            if images.ndim < 3
            else "if the channels come last, use .movedim(-1, -3)"
        )
        raise ValueError(
            f"{name} must have shape (..., C, H, W) with 1 to 4 channels, got {shape}; {remedy}"
        )
    if shape[-3] < 3:
        grey, alpha = images[..., :1, :, :], images[..., 1:, :, :]
        return torch.cat([grey, grey, grey, alpha], dim=-3)
    return images


def as_mask(value: ImageLike | None, images: Tensor, name: str) -> Tensor | None:
    """Validate a mask, and return it as (..., 1, H, W), with the batch shape of `images`."""
    if value is None:
        return None
    mask = _as_levels(value, name).to(images.device)
    if mask.dtype == torch.uint8 and mask.max() == 1:
        mask = mask.bool()
    shape = (*images.shape[:-3], 1, *images.shape[-2:])
    fits = all(got in (1, wanted) for got, wanted in zip(mask.shape[::-1], shape[::-1]))  # noqa: B905
    if not fits or mask.ndim > len(shape) or mask.shape[-2:] != shape[-2:]:
        raise ValueError(
            f"{name} must have shape {shape[-2:]} or {shape} to match its image, "
            f"got {tuple(mask.shape)}"
        )
    return mask.expand(shape)


def to_unit(levels: Tensor) -> Tensor:
    """Floats in [0, 1], of at least single precision."""
    if levels.is_floating_point():
        return levels.to(torch.promote_types(levels.dtype, torch.float32))
    return levels.to(torch.float32) / _WHITE[levels.dtype]


def from_unit(values: Tensor, dtype: torch.dtype) -> Tensor:
    return (values if dtype.is_floating_point else (values * _WHITE[dtype]).round()).to(dtype)


def _as_levels(value: ImageLike, name: str) -> Tensor:
    if isinstance(value, np.ndarray):
        if value.dtype == np.uint16:  # which the reader would widen, and so lose its scale
            value = as_tensor(value.view(np.int16), name, device="cpu").view(torch.uint16)
        else:
            value = as_tensor(value, name, device="cpu")
    if not isinstance(value, Tensor):
        raise ValueError(
            f"{name} must be a tensor, got {type(value).__name__}; "
            "torchslice.color.read_image reads a file into one"
        )
    if value.numel() == 0:
        raise ValueError(f"{name} has no pixels: its shape is {tuple(value.shape)}")
    if value.is_floating_point():
        low, high = (0, 0) if value.is_meta else map(float, value.detach().aminmax())
        if not -_ROUNDING <= low <= high <= 1 + _ROUNDING:
            raise ValueError(
                f"{name} must lie in [0, 1], got values from {low:g} to {high:g}; "
                "divide by 255, undo any normalization, or clamp"
            )
    elif value.dtype not in _WHITE:
        raise ValueError(
            f"{name} must be uint8, uint16 or floating point in [0, 1], got {value.dtype}"
        )
    return value
