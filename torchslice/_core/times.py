"""Time grids."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice._core.arrays import as_float64
from torchslice._core.checks import check_count, check_no_gradient
from torchslice._core.numerics import TIME_ROUNDING, check_finite

DEFAULT_STEPS = 60
# Beyond twice this many holds, a policy models the later ones as longer than they are. More would
# cost time and memory at its first call, for gains that barely change.
_EXACT_HOLDS = 2048
_GAUSS_RULE = np.transpose(np.polynomial.legendre.leggauss(4)).tolist()


def read_times(times: Any) -> int | Tensor:
    """A step count, or a float64 grid on the CPU that starts at 0 and increases."""
    if isinstance(times, Number | str | None):
        return check_count(times, "times")
    check_no_gradient(times, "times")
    grid = as_float64(times, "times").detach().clone()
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


def grid_end(times: int | Tensor) -> float:
    """The end of what `read_times` returned; 1 for a step count."""
    return 1.0 if isinstance(times, int) else times[-1].item()


def mean_over_step(
    function: Callable[[float], Tensor],
    t: float,
    step: float | None,
    end: float,
    breakpoints: Sequence[float] = (),
) -> Tensor:
    """The mean over [t, t + step] of a function that is 0 after `end`; with no step, its value."""
    if step is None:
        return function(t)
    last = min(t + step, end)
    cuts = [t, *sorted(time for time in breakpoints if t < time < last), last]
    terms = [
        function(start + (stop - start) * (node + 1) / 2) * (weight * (stop - start) / (2 * step))
        for start, stop in pairwise(cuts)
        for node, weight in _GAUSS_RULE
    ]
    return torch.stack(terms).sum(0)


def clock_slack(horizon: float, step: float) -> float:
    """How far a clock that adds up its steps may be from the time that it means."""
    return min(4 * TIME_ROUNDING * horizon, 1e-3 * step)


def hold_times(t: float, step: float, stops: Sequence[float]) -> tuple[np.ndarray, int]:
    """The edges of the holds from `t` to the last of `stops`, and how many of them are exact.

    A hold is cut short at each stop.
    """
    end, count = stops[-1], math.ceil((stops[-1] - t) / step)
    exact = count if count <= 2 * _EXACT_HOLDS else _EXACT_HOLDS
    times = t + step * np.arange(1, exact + 1)
    if exact < count:
        times = np.r_[times, np.linspace(times[-1], end, _EXACT_HOLDS)[1:]]
    apart = np.abs(times[:, None] - np.array(stops)).min(1) > clock_slack(end, step)
    edges = np.union1d(times[apart & (times < end)], [t, *(stop for stop in stops if stop > t)])
    return edges, int((edges[:-1] < t + step * (exact - 0.5)).sum()) if exact < count else len(
        edges
    ) - 1


def step_at(times: Sequence[float], t: float | Tensor) -> tuple[int, float]:
    """The step that holds `t`, and `t` as a float. The grid's end belongs to the last step."""
    time = float(t)
    if not times[0] * (1 - TIME_ROUNDING) <= time <= times[-1] * (1 + TIME_ROUNDING):
        raise ValueError(f"t must lie in [{times[0]:g}, {times[-1]:g}], got {time:g}.")
    time = max(time, times[0])
    return min(bisect_right(times, time), len(times) - 1) - 1, min(time, times[-1])


def as_time(t: float | Tensor) -> Tensor:
    if isinstance(t, float):
        # The compiler can leave a summand open, but would fix the argument of `torch.tensor`.
        return torch.zeros((), dtype=torch.float64, device="cpu") + t
    time = t.double() if isinstance(t, Tensor) else as_float64(t, "t")
    if time.numel() != 1:
        raise ValueError(f"t must be a single time, got shape {tuple(time.shape)}.")
    return time.reshape(())


def as_times(times: Sequence[float]) -> Tensor:
    """Times are kept in float64 on the CPU, wherever the particles are."""
    return torch.tensor(times, dtype=torch.float64, device="cpu")
