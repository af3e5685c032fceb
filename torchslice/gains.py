"""Gain schedules λ(t) for the sliced feedback v = −λ(t) g(x).

With r the sliced distance SW₂ and D = E|g|² the dissipation, the feedback gives

    d(r²)/dt = −2 λ D = −2 λ χ r²/n,

where n is the dimension and the consistency χ = nD/r² lies in [0, 1]. Arriving by the horizon T
thus needs ∫λ to diverge there, and so every gain but `Constant` grows like 1/(T − t). The paper's
horizon is 1.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from itertools import chain
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchslice._core.arrays import as_float64
from torchslice._core.devices import send
from torchslice._core.numerics import safe_divide
from torchslice._core.pickling import Stored

__all__ = [
    "Constant",
    "DimensionScaled",
    "FrontLoaded",
    "Gain",
    "GainContext",
    "LinearDecay",
    "RemainingTime",
    "evaluate",
]


class GainContext:
    """What a gain may depend on besides the time. The tensors have the batch shape."""

    def __init__(
        self,
        dimension: int,
        horizon: float,
        squared_distance: Tensor,
        dissipation: Tensor | Callable[[], Tensor],
    ) -> None:
        self.dimension, self.horizon, self.squared_distance = dimension, horizon, squared_distance
        self._dissipation = dissipation

    @property
    def dissipation(self) -> Tensor:
        """D = E|g|², computed only for the gains that read it."""
        return self._dissipation() if callable(self._dissipation) else self._dissipation


class Gain(Stored, nn.Module):
    """The base of gains whose discrete steps a rollout limits, so that they cannot diverge.

    `forward(t, context)` gets a float64 scalar below the horizon and returns λ, as a scalar or with
    the batch shape.
    """

    def forward(self, t: Tensor, context: GainContext) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(t, context).")


class RemainingTime(Gain):
    """1/(T − t), the paper's. The gap shrinks only like (1 − t/T)^(1/n)."""

    def forward(self, t: Tensor, context: GainContext) -> Tensor:
        return 1 / (context.horizon - t)


class DimensionScaled(Gain):
    """n/(T − t), the default. It moves the mean in a straight line at constant speed."""

    def forward(self, t: Tensor, context: GainContext) -> Tensor:
        return context.dimension / (context.horizon - t)


class FrontLoaded(Gain):
    """3n/(T − t), the default with adaptive directions. A shift costs 1.8 times its least energy.

    The bulk of the move is made early, which leaves more steps for the fine shape.
    """

    def forward(self, t: Tensor, context: GainContext) -> Tensor:
        return 3 * context.dimension / (context.horizon - t)


class LinearDecay(Gain):
    """λ_SW = r²/(D (T − t)) = n/(χ (T − t)), under which r falls linearly (Theorem 2).

    Between finite clouds D can vanish while r does not, so χ counts as at least `min_consistency`.
    """

    def __init__(self, *, min_consistency: float = 1e-6) -> None:
        super().__init__()
        if not 0 < min_consistency <= 1:
            raise ValueError(f"min_consistency must lie in (0, 1], got {min_consistency!r}.")
        self.min_consistency = min_consistency

    def forward(self, t: Tensor, context: GainContext) -> Tensor:
        scaled = context.dimension * context.dissipation.double()
        consistency = safe_divide(scaled, context.squared_distance.double(), 1.0)
        remaining = context.horizon - t
        return context.dimension / (consistency.clamp_min(self.min_consistency) * remaining)


class Constant(Gain):
    """1/τ for a receding horizon τ, which never ends. A Parameter is learnable."""

    value: Tensor

    def __init__(self, value: float | Tensor) -> None:
        super().__init__()
        if isinstance(value, Real):
            value = torch.tensor(float(value), dtype=torch.float64, device="cpu")
        if not isinstance(value, Tensor) or not ((value >= 0) & (value < math.inf)).all():
            raise ValueError(f"A constant gain must be finite and not negative, got {value!r}.")
        if isinstance(value, nn.Parameter):
            self.value = value
        else:
            self.register_buffer("value", value.clone())

    def forward(self, t: Tensor, context: GainContext) -> Tensor:
        return self.value


def takes_context(gain: Callable[..., Any]) -> bool:
    """Whether `gain` is called as `gain(t, context)` and not `gain(t)`."""
    if isinstance(gain, Gain):
        return True
    function = gain.forward if isinstance(gain, nn.Module) else gain
    parameters = inspect.signature(function).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) > 1


def first_tensor(gain: Callable[..., Any]) -> Tensor | None:
    """A module's first floating parameter or buffer, which shows its dtype and its device."""
    if not isinstance(gain, nn.Module):
        return None
    own = [x for x in chain(gain.parameters(), gain.buffers()) if x.is_floating_point()]
    return own[0] if own else None


def evaluate(gain: Callable[..., Any], t: Tensor, context: GainContext) -> Tensor:
    """λ from a `Gain`, or from any module with `forward(t)` or `forward(t, context)`.

    A plain module gets `t` in the dtype and on the device of its own parameters.
    """
    if not isinstance(gain, Gain) and (own := first_tensor(gain)) is not None:
        t = send(t, own.device).to(own.dtype)
    value = gain(t, context) if takes_context(gain) else gain(t)
    if not isinstance(value, Tensor):
        value = as_float64(value, "A gain's value")
    batch = context.squared_distance.shape
    if value.numel() == 1:
        return value.reshape(())
    pairs = zip(reversed(value.shape), reversed(batch), strict=False)
    if value.ndim > len(batch) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ValueError(
            f"A gain must return a scalar or the batch shape {tuple(batch)}, "
            f"but {type(gain).__name__} returned shape {tuple(value.shape)}."
        )
    return value
