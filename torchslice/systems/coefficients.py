"""Read A and B, in any of the forms a user may give them."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchslice._core.arrays import as_tensor
from torchslice.control.linear.propagators.chebyshev import Times


def as_matrix(value: Any, name: str) -> Tensor:
    """A floating tensor that shares the value's memory and graph where it can."""
    expected = "a matrix of real numbers, or a function of time that returns one"
    device = None if isinstance(value, Tensor) else "cpu"
    tensor = as_tensor(value, name, expected=expected, device=device)
    return tensor if tensor.is_floating_point() else tensor.double()


def evaluate(coefficient: Any, name: str, times: Times, *, whole: bool = False) -> Tensor:
    """A float64 CPU copy of the matrix at each time. A number is 1×1, and a vector a column.

    With `whole`, the times are numbers of steps, which a plain function gets as ints.
    """
    if callable(coefficient):
        with torch.autocast("cpu", enabled=False):
            matrices = [
                as_matrix(_call(coefficient, time, whole), f"{name}({'k' if whole else 't'})")
                for time in torch.tensor(times, dtype=torch.float64, device="cpu")
            ]
    else:
        matrices = [as_matrix(coefficient, name)]
    shapes = {tuple(matrix.shape) for matrix in matrices}
    if len(shapes) > 1 or matrices[0].ndim > 2 or matrices[0].numel() == 0:
        raise ValueError(
            f"{name} must be one matrix, not empty and of the same shape at all times, got shape "
            f"{' and '.join(map(str, sorted(shapes)))}."
        )
    values = torch.stack([matrix.to("cpu", torch.float64) for matrix in matrices])
    values = values.reshape(*values.shape, *[1] * (3 - values.ndim))
    return checked_values(values, name, times)


def checked_drift(values: Tensor, states: int) -> Tensor:
    if values.shape[1:] != (states, 1):
        raise ValueError(
            f"drift must be a vector with one entry for each of the {states} states, got shape "
            f"{tuple(values.squeeze(-1).shape[1:])}."
        )
    return values


def checked_values(values: Tensor, name: str, times: Times) -> Tensor:
    """One finite matrix for each time."""
    finite = np.isfinite(values.detach().numpy()).all((1, 2))
    if not finite.all():
        raise ValueError(
            f"{name} must be finite, got NaN or infinity at t = {times[finite.argmin()]:.6g}."
        )
    return values.expand(len(times), -1, -1)


def _call(function: Callable[[Any], Any], time: Tensor, whole: bool) -> Any:
    if not isinstance(function, nn.Module):
        return function(int(time) if whole else time)
    weights = next(chain(function.parameters(), function.buffers()), time)
    try:
        return function(time.to(weights.device))
    except RuntimeError:
        if weights.dtype != torch.float32:
            raise
    # Float32 layers refuse a float64 time. Round it down, to stay inside the horizon.
    rounded = time.float()
    if rounded.double() > time:
        rounded = rounded.nextafter(torch.zeros_like(rounded))
    return function(rounded.to(weights.device))
