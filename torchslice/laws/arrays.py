"""A user's points as a floating tensor, in a precision that keeps them apart."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchslice._core.arrays import as_tensor, typed_entries
from torchslice._core.numerics import has_values

__all__ = ["as_points", "as_tensor"]

# Python floats take the default dtype if that rounds them by at most this fraction of their
# column's range. A smaller fraction would send more lists to float64, which is slower.
_HARMLESS_ROUNDING = 1e-6
_FULL = torch.float32, torch.float64


def as_points(value: Any, name: str) -> Tensor:
    """`value` as a float32 or float64 tensor `(..., N, n)`."""
    if isinstance(value, Tensor) and value.dtype in _FULL and value.ndim > 1:
        return value
    if isinstance(value, torch.distributions.Distribution):
        raise ValueError(
            f"{name} must be particles, got a {type(value).__name__}. "
            f"Draw some first, with {name}.sample((count,))."
        )
    points = as_tensor(value, name)
    if points.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., N, n), got {tuple(points.shape)}. "
            "Use x[:, None] for N one-dimensional points, or x[None] for one point."
        )
    if not points.is_floating_point():
        wide = points.element_size() > 2 and has_values(points) and points.numel() > 0
        # Past 2²⁴, float32 would round neighbouring integers together.
        if wide and points.double().abs().max() > 2**24:
            return points.double()
        points = points.to(torch.get_default_dtype())
    elif points.dtype == torch.float64 and _may_narrow(value) and _survives_rounding(points):
        points = points.to(torch.get_default_dtype())
    return points if points.element_size() >= 4 else points.float()


def _may_narrow(value: Any) -> bool:
    """Whether `value` is nested lists with no float64 tensor, array or NumPy scalar in them."""
    dtypes = (str(getattr(entry, "dtype", "")) for entry in typed_entries(value))
    return isinstance(value, list | tuple) and not any("float64" in dtype for dtype in dtypes)


def _survives_rounding(points: Tensor) -> bool:
    """Whether float32 keeps every coordinate to within a harmless part of its column's range."""
    if not (has_values(points) and points.numel()):
        return True
    ranges = points.amax(-2, keepdim=True) - points.amin(-2, keepdim=True)
    allowed = _HARMLESS_ROUNDING * torch.where(ranges > 0, ranges, 1)
    return not ((points.float() - points).abs() > allowed).any()
