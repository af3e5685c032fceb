"""Small tensor helpers that keep gradients finite and precision full."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

# A float32 time may miss the float64 one that it stands for by this fraction.
TIME_ROUNDING = 2e-7


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root, with value and gradient 0 wherever `value` is not positive. NaN stays."""
    flat = value <= 0
    return torch.where(flat, 0, torch.where(flat, 1, value).sqrt())


def safe_divide(numerator: Tensor, denominator: Tensor, fallback: float = 0.0) -> Tensor:
    """The quotient, or `fallback` with zero gradient wherever `denominator` is 0."""
    zero = denominator == 0
    return torch.where(zero, fallback, numerator / torch.where(zero, 1, denominator))


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Turn autocast off: a half-precision projection would scramble the ranks."""
    if device.type == "meta" or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)
