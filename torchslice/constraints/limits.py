"""Convex limits on the input and on the states: Euclidean balls and boxes.

A ball has the slack limit − |v|. A box has one face for each finite side, vᵢ − lowᵢ or
highᵢ − vᵢ. All are concave, so on a Bézier curve none falls below its least value at the
control points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchslice._core.devices import send
from torchslice.constraints.base import (
    OnColumns,
    checked_corners,
    checked_during,
    checked_states,
    checked_vector,
    spelled,
)
from torchslice.constraints.gauge import Gauge
from torchslice.control.nonlinear.limits import Limits


class InputLimit(OnColumns):
    """|u| ≤ limit. A vector bounds each input by itself.

    >>> InputLimit(1.0).clip(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    def __init__(self, limit: Any, *, during: Any = None) -> None:
        self.limit, self.during = _checked_limit(limit), checked_during(during)

    def clip(self, u: Tensor) -> Tensor:
        # A few roundings short, so that the result is inside in its own precision.
        limit = send(self.limit, u.device).to(u.dtype) * (1 - 4 * torch.finfo(u.dtype).eps)
        if limit.ndim:
            return u.clamp(-limit, limit)
        return u * (limit / u.norm(dim=-1, keepdim=True).clamp_min(limit))

    def _own_gauge(self, states: int, inputs: int) -> Gauge:
        if self.limit.ndim and len(self.limit) != inputs:
            raise ValueError(
                f"{self!r} has {len(self.limit)} entries, but the system has {inputs} inputs."
            )
        return _limit_gauge(repr(self), list(range(states, states + inputs)), self.limit)

    def __repr__(self) -> str:
        return self._spelled("InputLimit", self.limit)


class InputBounds(OnColumns):
    """low ≤ u ≤ high in each input, as for a rotor that can only push. None leaves a side open.

    >>> InputBounds(0, [5, 2]).clip(torch.tensor([-1.0, 3.0]))
    tensor([0., 2.])
    """

    def __init__(self, low: Any = None, high: Any = None, *, during: Any = None) -> None:
        self.during = checked_during(during)
        self.low, self.high = checked_corners(
            -math.inf if low is None else low, math.inf if high is None else high
        )

    def clip(self, u: Tensor) -> Tensor:
        low, high = (side.to(u.dtype) for side in (self.low, self.high))
        # Each side is rounded inward, so that the result is inside in its own precision.
        low, high = (
            low.where(low >= self.low, low.nextafter(high)),
            high.where(high <= self.high, high.nextafter(low)),
        )
        return u.clamp(send(low, u.device), send(high, u.device))

    def _own_gauge(self, states: int, inputs: int) -> Gauge:
        if self.low.ndim and len(self.low) != inputs:
            raise ValueError(
                f"{self!r} has {len(self.low)} entries, but the system has {inputs} inputs."
            )
        # Its size, against which the planner keeps a margin, is half of its least width.
        half = float((self.high - self.low).min()) / 2
        columns = list(range(states, states + inputs))
        return _box_gauge(
            repr(self), columns, self.low, self.high, half if half < math.inf else None
        )

    def __repr__(self) -> str:
        return self._spelled("InputBounds", self.low, self.high)


class StateLimit(OnColumns):
    """A limit on the norm of some states, such as a speed. A vector bounds each by itself."""

    def __init__(self, limit: Any, states: Any = None, *, during: Any = None) -> None:
        self.limit, self.states = _checked_limit(limit), checked_states(states)
        self.during = checked_during(during)

    def _own_gauge(self, states: int, inputs: int) -> Gauge:
        columns = self._columns(states, len(self.limit) if self.limit.ndim else None)
        return _limit_gauge(repr(self), columns, self.limit)

    def __repr__(self) -> str:
        return self._spelled("StateLimit", self.limit)


class Bounds(OnColumns):
    """low ≤ x ≤ high in each of some states: an arena or a floor. None leaves a side open."""

    def __init__(
        self, low: Any = None, high: Any = None, states: Any = None, *, during: Any = None
    ) -> None:
        self.low, self.high = checked_corners(
            -math.inf if low is None else low, math.inf if high is None else high
        )
        self.states, self.during = checked_states(states), checked_during(during)

    def _own_gauge(self, states: int, inputs: int) -> Gauge:
        columns = self._columns(states, len(self.low) if self.low.ndim else None)
        return _box_gauge(repr(self), columns, self.low, self.high)

    def __repr__(self) -> str:
        return self._spelled("Bounds", self.low, self.high)


def convex_limits(gauges: Sequence[Gauge], width: int) -> Limits | None:
    """The boxes and balls among these gauges, over the `width` columns of [x, u]."""
    parts = []
    for gauge in gauges:
        if gauge.kind != "point" or gauge.shape != "concave" or max(gauge.columns) >= width:
            continue
        zeros = torch.zeros(width, dtype=torch.float64, device="cpu")
        if gauge.extent is not None:
            low, high = zeros - math.inf, zeros + math.inf
            low[gauge.columns], high[gauge.columns] = gauge.extent
            parts.append(Limits.box(low, high))
        elif gauge.size is not None:
            zeros[gauge.columns] = 1
            parts.append(Limits.ball(zeros, gauge.size))
    return Limits(*map(torch.cat, zip(*parts, strict=True))) if parts else None


def _checked_limit(limit: Any) -> Tensor:
    vector = checked_vector(limit, "limit", infinite=True)
    if not ((vector > 0).all() and vector.isfinite().any()):
        raise ValueError(f"limit must be positive, and finite somewhere, got {spelled(vector)}.")
    return vector


def _limit_gauge(name: str, columns: list[int], limit: Tensor) -> Gauge:
    if limit.ndim:
        return _box_gauge(name, columns, -limit, limit, float(limit.min()))
    size = float(limit)
    return Gauge(name, columns, partial(_inside_ball, size), "point", "concave", 1.0, size)


def _inside_ball(radius: float, values: Tensor) -> Tensor:
    return radius - values.norm(dim=-1, keepdim=True)


def _box_gauge(
    name: str, columns: list[int], low: Tensor, high: Tensor, size: float | None = None
) -> Gauge:
    """One face for each finite side. A column that is open on both sides is not read."""
    corners = torch.stack([low.expand(len(columns)), high.expand(len(columns))])
    is_closed = corners.isfinite().any(0)
    columns = [column for column, closed in zip(columns, is_closed, strict=True) if closed]
    corners = corners[:, is_closed]
    sides, axes = corners.isfinite().nonzero().T
    signs, levels = 1.0 - 2 * sides.double(), corners[sides, axes]

    def slacks(values: Tensor) -> Tensor:
        return (values[..., axes.to(values.device)] - levels.to(values)) * signs.to(values)

    return Gauge(name, columns, slacks, "point", "concave", 1.0, size, corners)
