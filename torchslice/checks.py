"""Input checks and warnings that every layer shares."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral

import torch
from torch import Tensor


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its target."""


class EnergyWarning(UserWarning):
    """A rollout spent far more energy than its displacement needs."""


def has_values(tensor: Tensor) -> bool:
    """Whether Python may read `tensor`: not while tracing or under torch.func, nor on `meta`."""
    return not (
        torch.compiler.is_compiling()
        or tensor.is_meta
        or torch._C._are_functorch_transforms_active()
    )


def check_finite(tensor: Tensor, name: str) -> None:
    """Refuse NaN and infinity. This waits for the device, so it does not belong inside a step."""
    # One sum is much cheaper than a mask, and is finite only if every entry is.
    if not has_values(tensor) or tensor.detach().sum().isfinite():
        return
    bad = (~tensor.isfinite()).nonzero()
    if len(bad):
        index = tuple(bad[0].tolist())
        kind = "NaN" if tensor[index].isnan() else "an infinite value"
        raise ValueError(
            f"{name} must be finite, but has {kind} at index {index} "
            f"({len(bad)} non-finite in all). Drop or fill those entries."
        )


def check_count(value: object, name: str, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)


def check_positive(value: float, name: str) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
