"""Path constraints slack(t, x, u) ≥ 0: the base classes, and the checks of their arguments."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchslice._core.arrays import as_float64, as_list
from torchslice._core.checks import check_no_gradient, check_positive
from torchslice._core.pickling import Stored
from torchslice.constraints.gauge import Gauge, checked_slack, own_gradients


class Constraint(Stored, ABC):
    """Something that must hold for every particle at every time. A subclass defines `slack`.

    Attributes:
        lipschitz: A bound on the slope of `slack` in [x, u, t], if you know one. The verdict is
            then a proof; otherwise it estimates the slope from gradients on a fine grid.
        during: The first and the last time at which it must hold, if not at all times.
    """

    lipschitz: float | None = None
    during: tuple[float, float] | None = None

    @abstractmethod
    def slack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """The room left `(P,)`, negative if broken, for times `(P,)`, states and inputs."""

    def clip(self, u: Tensor) -> Tensor:
        """What a policy returns in place of `u`. A limit on the input alone defines this."""
        return u

    def applies_within(self, start: float, end: float) -> bool:
        """Whether it must hold for some of a step, or at `start` if the step has no length."""
        first, last = checked_during(self.during) or (-math.inf, math.inf)
        rounding = 1e-9 * (end - start)
        return first <= end - rounding and start + rounding <= last

    def gauge(self, states: int, inputs: int) -> Gauge:
        """The planner's view of this constraint, for a system of that size."""

        def slacks(values: Tensor) -> Tensor:
            x, u, t = values.reshape(-1, values.shape[-1]).split([states, inputs, 1], -1)
            t = t if during is None else t.clamp(*during)  # At other times it may be infinite.
            slack = checked_slack(self.slack, f"{type(self).__name__}.slack", t[:, 0], x, u)
            return slack.reshape(*values.shape[:-1], 1)

        if self.lipschitz is not None:
            check_positive(self.lipschitz, f"{type(self).__name__}.lipschitz")
        columns = list(range(states + inputs + 1))
        during = checked_during(self.during)
        return Gauge(repr(self), columns, slacks, lipschitz=self.lipschitz, during=during)

    def __repr__(self) -> str:
        return type(self).__name__


class OnColumns(Constraint):
    """A constraint that reads only some states, or only the input."""

    states: list[int] | None = None

    def slack(self, t: Tensor, x: Tensor, u: Tensor) -> Tensor:
        gauge = self._own_gauge(x.shape[-1], u.shape[-1])
        return self._when_it_applies(t, gauge.slack(torch.cat([x, u], -1)[..., gauge.columns]))

    def gauge(self, states: int, inputs: int) -> Gauge:
        # A subclass that redefines `slack` may lose the convexity and the slope that ours declares.
        if type(self).slack is not OnColumns.slack:
            return super().gauge(states, inputs)
        return replace(self._own_gauge(states, inputs), during=self.during)

    def _when_it_applies(self, t: Tensor, slack: Tensor) -> Tensor:
        if self.during is None:
            return slack
        t = torch.as_tensor(t, device=slack.device)
        return slack.where((self.during[0] <= t) & (t <= self.during[1]), math.inf)

    @abstractmethod
    def _own_gauge(self, states: int, inputs: int) -> Gauge: ...

    def _columns(self, states: int, width: int | None = None, leading: bool = False) -> list[int]:
        """The indices of the states that it reads, among `states` in all. There must be `width`.

        If the user named none, they are all the states, or with `leading` the first `width`.
        """
        columns = self.states or list(range(width if leading and width else states))
        if not all(-states <= column < states for column in columns):
            raise ValueError(
                f"{self!r} reads the states {columns}, but the system has only {states}, "
                "counted from 0."
            )
        columns = [column % states for column in columns]
        if len(set(columns)) < len(columns):
            raise ValueError(f"{self!r} names a state twice.")
        if width is not None and len(columns) != width:
            raise ValueError(
                f"{self!r} has {width} coordinates, but reads {len(columns)} states. "
                f"Say which it is for, such as states={list(range(width))}."
            )
        return columns

    def _spelled(self, name: str, *arguments: Any) -> str:
        """The constructor call by which messages name this constraint."""
        states = [] if self.states is None else [f"states={self.states}"]
        during = [] if self.during is None else ["during=({:g}, {:g})".format(*self.during)]
        return f"{name}({', '.join([*map(spelled, arguments), *states, *during])})"


@own_gradients()
def make_gauges(
    constraints: Sequence[Constraint], states: int, inputs: int, dtype: torch.dtype
) -> list[Gauge]:
    """The gauges by which a flight is judged, if the user gave its points in `dtype`."""
    precision = torch.finfo(dtype).eps
    return [replace(each.gauge(states, inputs), precision=precision) for each in constraints]


def spelled(value: Any) -> str:
    """A number or a vector as short text, for messages."""
    value = value.tolist() if isinstance(value, Tensor) else value
    if isinstance(value, list):
        return f"[{', '.join(map(spelled, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def checked_states(states: Any) -> list[int] | None:
    if states is None:
        return None
    listed = as_list(states, "states")
    if not listed or not all(isinstance(i, Integral) and not isinstance(i, bool) for i in listed):
        raise ValueError(f"states must be a list of indices, such as [0, 1], got {states!r}.")
    return [int(index) for index in listed]


def checked_during(during: Any) -> tuple[float, float] | None:
    """The ends of an interval of time. None, as either end, leaves that side open."""
    if during is None:
        return None
    expected = "a first and a later last time, such as (0, 8) or (5, None)"
    if isinstance(during, Sequence) and len(during) == 2:
        during = [math.inf if end is None else end for end in (during[0] or 0, during[1])]
    ends = as_float64(during, "during", expected=expected).tolist()
    if not (isinstance(ends, list) and len(ends) == 2 and isinstance(ends[0], float)):
        raise ValueError(f"during must be {expected}, got {during!r}.")
    if not ends[0] < ends[1]:
        raise ValueError(f"during must be {expected}, got {tuple(ends)}.")
    return ends[0], ends[1]


def checked_vector(value: Any, name: str, *, infinite: bool = False) -> Tensor:
    """A number or a vector, as a float64 copy on the CPU."""
    expected = f"a {'number' if infinite else 'finite number'} or a list of them"
    check_no_gradient(value, name)
    vector = as_float64(value, name, expected=expected).detach().clone()
    is_valid = ~vector.isnan() if infinite else vector.isfinite()
    if isinstance(value, bool) or vector.ndim > 1 or not vector.numel() or not is_valid.all():
        raise ValueError(f"{name} must be {expected}, got {value!r}.")
    return vector


def checked_corners(low: Any, high: Any) -> Tensor:
    """The corners of a box, `(2,)` or `(2, d)`. A side may be infinite."""
    ends = checked_vector(low, "low", infinite=True), checked_vector(high, "high", infinite=True)
    if ends[0].ndim and ends[1].ndim and len(ends[0]) != len(ends[1]):
        raise ValueError(f"low has {len(ends[0])} coordinates, but high has {len(ends[1])}.")
    corners = torch.stack(torch.broadcast_tensors(*ends))
    if not (corners[0] < corners[1]).all() or not corners.isfinite().any():
        raise ValueError(
            "low must be below high in every coordinate, and some side must be finite, got "
            f"{spelled(ends[0])} and {spelled(ends[1])}."
        )
    return corners


def checked_constraints(constraints: Any) -> list[Constraint]:
    listed = [constraints] if isinstance(constraints, Constraint) else constraints
    if not isinstance(listed, Sequence) or not all(isinstance(c, Constraint) for c in listed):
        raise ValueError(
            "constraints must be a list of torchslice.constraints objects, such as "
            f"[InputLimit(2.0), Separation(0.5)], got {constraints!r}."
        )
    return list(listed)
