"""The sliced optimal transport feedback of Ito and Dong, for particles with ẋ = v:

    v(t, x) = −λ(t) g(x),        g(x) = mean over θ of (θᵀx − T_θ(θᵀx)) θ.

T_θ is the monotone map from the particles' projection on the unit direction θ to the target's.
g is the Wasserstein gradient of SW₂²/2, so the law descends the sliced distance. Each direction
costs one sort, where exact transport would solve an assignment at every step.

A velocity that is held for a time h overshoots if λ h exceeds the full step 1/λ_max(mean θθᵀ).
When h is known, a `Gain` is limited to that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchslice import gains
from torchslice._core.checks import check_horizon, check_positive
from torchslice._core.devices import send
from torchslice._core.numerics import has_values
from torchslice._core.pickling import Stored
from torchslice._core.times import as_time, grid_end, time_grid
from torchslice.laws.arrays import as_tensor
from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.pairs import checked_pair
from torchslice.laws.reading import Law, as_law, read_law
from torchslice.laws.tables import Names, column_names
from torchslice.slicing.discrepancy import Discrepancy, SlicedDiscrepancy, as_discrepancy
from torchslice.slicing.slicer import Draw
from torchslice.systems import System, as_system


class SlicedControllerLayer(Stored, nn.Module):
    """The velocity −λ(t) g(x) that steers particles to a target (Ito and Dong, section 3.1).

    One direction gives the paper's randomized controller, and many give its averaged feedback.

    Args:
        discrepancy: Gives g. The default is `SlicedDiscrepancy()`.
        gain: One of `torchslice.gains`, or a module with `forward(t)` or `forward(t, context)`.
            The default is `gains.DimensionScaled()`, or `gains.FrontLoaded()` if the directions
            are adaptive.
        horizon: The time of arrival. None means 1, or whatever a rollout supplies.

    >>> SlicedControllerLayer()(0.5, torch.zeros(1, 1), torch.ones(1, 1))
    tensor([[2.]])
    """

    def __init__(
        self,
        discrepancy: SlicedDiscrepancy | None = None,
        gain: Callable[..., Any] | None = None,
        *,
        horizon: float | None = None,
    ) -> None:
        super().__init__()
        self.discrepancy = as_discrepancy(discrepancy)
        if not (gain is None or callable(gain)) or isinstance(gain, type):
            raise ValueError(
                f"gain must be a module, such as gains.RemainingTime() or gains.Constant(2.0), "
                f"got {gain!r}."
            )
        default = gains.FrontLoaded if self.discrepancy.slicer.adaptive else gains.DimensionScaled
        self.gain = default() if gain is None else gain
        self.horizon = None if horizon is None else check_horizon(horizon)

    def forward(
        self, t: float | Tensor, x: Any, target: Any, *, step: float | None = None
    ) -> Tensor:
        """The velocity `(..., N, n)` at a time before the horizon.

        If you will hold it for a time `step`, say so, and the gain is limited as in a rollout.
        """
        time, end = as_time(t), self._end()
        if time.is_cpu and has_values(time) and not 0 <= time < end:
            raise ValueError(
                f"t must lie in [0, {end:g}), got {time.item():g}. The gain has no value from the "
                "horizon on; pass a later horizon= to SlicedControllerLayer."
            )
        if step is not None and _is_readable(step):
            check_positive(step, "step")
        return self._feedback(time, x, target, None, step)

    def bind(self, target: Any, *, weights: Tensor | None = None) -> BoundController:
        """A module `f(t, x)` for torchdiffeq, with directions drawn once and then held still.

        `weights` are those of the particles that the solver will pass. Adaptive directions
        hold only their random numbers still, and follow `x`.
        """
        return BoundController(self, target, weights)

    def system_for(self, system: Any, times: int | Tensor) -> System:
        """The system to steer over `times`, whose horizon the controller must not contradict."""
        system = as_system(system, self.horizon or max(1.0, grid_end(times)))
        if self.horizon not in (None, system.horizon):
            raise ValueError(
                f"The controller's horizon is {self.horizon:g} but the system's is "
                f"{system.horizon:g}. Leave the controller's unset."
            )
        time_grid(times, system.horizon)
        return system

    def _end(self) -> float:
        return math.inf if isinstance(self.gain, gains.Constant) else self.horizon or 1.0

    def _feedback(
        self, time: Tensor, x: Any, target: Any, directions: Tensor | None, step: float | None
    ) -> Tensor:
        discrepancy = self.discrepancy
        problem = discrepancy.problem(*checked_pair(x, target, discrepancy.shards, values=False))
        points = problem.source.points
        if directions is None:
            draw = discrepancy.slicer.draw(points, discrepancy.shards, step=step is not None)
        else:
            draw = Draw(send(directions, points.device).to(points.dtype), math.nan)
        # A solver may look past the horizon, where the control has ended and the gain is undefined.
        running = time < self._end()
        draw = discrepancy.adapted(problem, draw)
        out = discrepancy.measure(problem, points, draw)
        limit = None if step is None else draw.full_step / step
        return (
            self.velocity(torch.where(running, time, 0), out, self.horizon or 1.0, limit) * running
        )

    def velocity(
        self, time: Tensor, out: Discrepancy, horizon: float, limit: Tensor | float | None
    ) -> Tensor:
        """−λ g for a field that is already measured, where a `Gain` gives at most `limit`."""
        context = gains.GainContext(
            out.field.shape[-1], horizon, out.squared_distance, lambda: out.dissipation
        )
        rate = gains.evaluate(self.gain, time, context)
        if limit is not None and isinstance(self.gain, gains.Gain):
            rate = _limited(rate, limit, out.field.device)
        if rate.ndim:
            rate = send(rate, out.field.device).to(out.field.dtype)[..., None, None]
        return out.field * -rate


def _is_readable(value: object) -> bool:
    """Whether Python can look at `value` without a wait, and without fixing it in a graph."""
    return not torch.compiler.is_compiling() and getattr(value, "is_cpu", True)


def _limited(rate: Tensor, limit: Tensor | float, device: torch.device) -> Tensor:
    """min(rate, limit), on `device` if the two are on different ones."""
    if isinstance(limit, Tensor) and rate.device != limit.device:
        rate, limit = send(rate, device), send(limit, device)
    # The default gain equals the limit in its last step. The margin keeps rounding from choosing
    # the limit there, which would cut off the gain's gradient.
    return torch.where(rate > limit * (1 + 1e-9), limit, rate)


def as_controller(value: SlicedControllerLayer | None) -> SlicedControllerLayer:
    if not isinstance(value, SlicedControllerLayer | None):
        raise ValueError(
            f"controller must be a SlicedControllerLayer or None, got {type(value).__name__}. "
            "Use SlicedControllerLayer(discrepancy, gain)."
        )
    return SlicedControllerLayer() if value is None else value


class BoundController(Stored, nn.Module):
    """A controller with its target and directions fixed. From the horizon on, it returns 0."""

    directions: Tensor | None
    source_weights: Tensor | None
    columns: Names | None = None

    def __init__(
        self, controller: SlicedControllerLayer, target: Any, weights: Tensor | None
    ) -> None:
        super().__init__()
        self.controller = controller
        slicer, shards = controller.discrepancy.slicer, controller.discrepancy.shards
        law = as_law(target, "target") if shards.group is None else read_law(target, "target")
        self.is_cloud = isinstance(law, Cloud)
        self.columns = column_names(law)
        for name in ("points", "weights") if self.is_cloud else vars(law):
            self.register_buffer(name, getattr(law, name))
        like = (law.points if isinstance(law, Cloud) else law.means).double()
        held = None if slicer.fixed is not None else slicer.draw(like, shards).directions
        self.register_buffer("directions", held)
        if weights is not None:
            weights = as_tensor(weights, "weights")
            weights = Cloud(like.new_empty(*weights.shape, 1), weights).weights
        self.register_buffer("source_weights", weights)

    def _target(self) -> Law:
        buffers: dict[str, Any] = self._buffers
        if self.is_cloud:
            cloud = unchecked_cloud(buffers["points"], buffers["weights"])
            cloud.columns = self.columns
            return cloud
        return GaussianMixture(buffers["weights"], buffers["means"], buffers["covariances"])

    def parameters(self, recurse: bool = True) -> Iterator[Any]:
        """Also yields the buffers that need gradients, as odeint_adjoint looks only here."""
        yield from super().parameters(recurse)
        yield from (buffer for buffer in self.buffers(recurse) if buffer.requires_grad)

    def forward(self, t: float | Tensor, x: Tensor) -> Tensor:
        weights = self.source_weights
        if weights is not None and weights.shape[-1:] != x.shape[-2:-1]:
            raise ValueError(
                f"This controller was bound with {weights.shape[-1]} weights, "
                f"but x has shape {tuple(x.shape)}. Give one weight for each particle."
            )
        source = x if weights is None else unchecked_cloud(x, weights)
        return self.controller._feedback(as_time(t), source, self._target(), self.directions, None)
