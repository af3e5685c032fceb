"""Time grids."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from torchslice.checks import check_count, check_finite
from torchslice.numerics import TIME_ROUNDING


def read_times(times: Any) -> int | Tensor:
    """A step count, or a float64 grid on the CPU that starts at 0 and increases."""
    if isinstance(times, Number | str | None):
        return check_count(times, "times")
    if isinstance(times, Tensor) and times.requires_grad:
        raise ValueError("Gradients do not reach times. Pass times.detach().")
    grid = torch.as_tensor(times, dtype=torch.float64, device="cpu").clone()
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError(
            "times must be a step count or a 1-D grid of two or more times, "
            f"got shape {tuple(grid.shape)}."
        )
    check_finite(grid, "times")
    if grid[0] != 0:
        raise ValueError(f"times must start at 0, got {grid[0].item():g}. Subtract that from it.")
    stalled = (grid.diff() <= 0).nonzero()
    if len(stalled):
        k = int(stalled[0])
        raise ValueError(
            f"times must strictly increase, but times[{k}] = {grid[k].item()} and times[{k + 1}] = "
            f"{grid[k + 1].item()}. Sort the grid, and build a fine one in float64."
        )
    return grid


def time_grid(times: Any, horizon: float) -> Tensor:
    """The float64 grid `(K + 1,)` for a step count or a tensor, ending by the horizon."""
    grid = read_times(times)
    if isinstance(grid, int):
        return horizon * (torch.arange(grid + 1, dtype=torch.float64, device="cpu") / grid)
    end = grid[-1].item()
    if end > horizon * (1 + TIME_ROUNDING) or grid[-2] >= horizon:
        raise ValueError(
            f"times ends at {end:g}, past the horizon {horizon:g}. "
            "Shorten the grid or lengthen the horizon."
        )
    if end > horizon or end == torch.tensor(horizon, dtype=torch.float32, device="cpu").item():
        grid[-1] = horizon
    return grid


def feedback_horizon(times: int | Tensor, controller: float | None, system: float | None) -> float:
    """The system's horizon, or else the controller's, or else the later of 1 and the grid's end."""
    if system is None:
        return controller or max(1.0, 1.0 if isinstance(times, int) else times[-1].item())
    if controller not in (None, system):
        raise ValueError(
            f"The controller's horizon is {controller:g} but the system's is {system:g}. "
            "Leave the controller's unset."
        )
    return system


def step_at(times: Sequence[float], t: float | Tensor) -> tuple[int, float]:
    """The step that holds `t`, and `t` as a float. The grid's end belongs to the last step."""
    time = float(t)
    if not 0 <= time <= times[-1] * (1 + TIME_ROUNDING):
        raise ValueError(f"t must lie in [0, {times[-1]:g}], got {time:g}.")
    return min(bisect_right(times, time), len(times) - 1) - 1, min(time, times[-1])
