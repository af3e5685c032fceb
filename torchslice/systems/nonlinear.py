"""The plant ẋ = f(t, x, u)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchslice._core.arrays import as_list
from torchslice._core.checks import check_count, check_horizon, check_positive
from torchslice._core.devices import send
from torchslice._core.pickling import Stored
from torchslice.control.boundary import whole_state
from torchslice.control.motion import Motion, returned
from torchslice.control.nonlinear.solver import ShootingSolver
from torchslice.control.system import System
from torchslice.systems.presets import Pendulum, Unicycle

_MOST_KNOTS = 512


class NonlinearSnapshot(Stored, System):
    """A `NonlinearSystem` with float64 copies of its module's weights."""

    is_shot = True
    angles: tuple[int, ...] = ()
    _needs_device_time = False

    def __init__(self, system: NonlinearSystem, horizon: float) -> None:
        self.original, self.f, self.horizon, self.knots = system, system.f, horizon, system.knots
        self.state_dimension, self.input_dimension = system.state_dimension, system.input_dimension
        self.angles = system.angles
        self.weights, tracked = {}, torch.is_grad_enabled()
        if isinstance(self.f, nn.Module):
            for name, value in chain(self.f.named_parameters(), self.f.named_buffers()):
                dtype = torch.float64 if value.is_floating_point() else value.dtype
                # Shooting differentiates through them, even for a caller in inference mode.
                with torch.inference_mode(False), torch.set_grad_enabled(tracked):
                    self.weights[name] = value.to(dtype, copy=True)

    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        try:
            value = self._call(torch.tensor(t, dtype=torch.float64, device="cpu"), x, u)
        except (RuntimeError, IndexError, TypeError) as error:
            raise ValueError(
                f"f(t, x, u) failed on float64 tensors x {tuple(x.shape)} and u {tuple(u.shape)}: "
                f"{error} It must use torch operations and index the last dimension, as in "
                "x[..., 0]. Pass a float32 module as f itself, or convert it with .double()."
            ) from error
        if isinstance(value, Tensor) and value.shape == x.shape and value.dtype == x.dtype:
            return value
        return returned(value, x.shape, "f(t, x, u)")

    def _call(self, t: Tensor, x: Tensor, u: Tensor) -> Any:
        """t stays on the host, where f can read it with no wait, unless f needs it beside x."""
        f = partial(_with_weights, self.original.f, self.weights) if self.weights else self.f
        if not self._needs_device_time:
            try:
                return f(t, x, u)
            except RuntimeError:
                if x.is_cpu:
                    raise
        value = f(send(t, x.device), x, u)
        self._needs_device_time = True
        return value

    def connect(self, starts: Tensor, goals: Tensor) -> Motion:
        return self.through(starts, whole_state(self.horizon, self.state_dimension), goals)

    def state_error(self, x: Tensor, reference: Tensor) -> Tensor:
        errors = list((x - reference).unbind(-1))
        for state in self.angles:
            errors[state] = (errors[state] + math.pi) % math.tau - math.pi
        return torch.stack(errors, -1)

    def trajectory_solver(self) -> ShootingSolver:
        return ShootingSolver(self, self.knots)

    def stretched(self, factor: float) -> System:
        return NonlinearSnapshot(self.original, self.horizon * factor)


def _with_weights(module: nn.Module, weights: dict[str, Tensor], *arguments: Tensor) -> Any:
    return torch.func.functional_call(module, weights, arguments)


class NonlinearSystem(Stored, nn.Module, System):
    """The dynamics ẋ = f(t, x, u) on [0, T]. A plan's energy is a local optimum.

    Args:
        f: A torch function or module. It gets a scalar tensor t, float64 states `(..., n)` and
            inputs `(..., m)`, returns `(..., n)`, and treats each particle by itself.
        dimension: n.
        inputs: m.
        horizon: T.
        knots: How many linear pieces the input has, between any two keyframes. By default there
            are 12, and more for a plant that is fast for its horizon.
        angles: The states that are equal modulo 2π. A policy takes them in any range.
    """

    angles: tuple[int, ...] = ()

    def __init__(
        self,
        f: Callable[[Tensor, Tensor, Tensor], Tensor],
        dimension: int,
        inputs: int,
        horizon: float = 1.0,
        *,
        knots: int | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        super().__init__()
        if not callable(f):
            raise ValueError(f"f must be a function or module f(t, x, u), got {type(f).__name__}.")
        self.f: Any = f
        self.horizon = check_horizon(horizon)
        self.state_dimension = check_count(dimension, "dimension")
        self.input_dimension = check_count(inputs, "inputs")
        self.knots = None if knots is None else check_count(knots, "knots")
        if (self.knots or 0) > _MOST_KNOTS:
            raise ValueError(f"knots may be at most {_MOST_KNOTS}, got {knots}.")
        listed = (check_count(each, "Each of angles", 0) for each in as_list(angles, "angles"))
        self.angles = tuple(sorted(set(listed)))
        if self.angles and self.angles[-1] >= dimension:
            raise ValueError(
                f"angles must list states, counted from 0 to {dimension - 1}, got {angles!r}."
            )

    @classmethod
    def unicycle(
        cls, horizon: float = 1.0, *, knots: int | None = None, angles: Sequence[int] = ()
    ) -> Self:
        """The states are x, y and the heading. The inputs are the speed and the rate of turn."""
        return cls(Unicycle(), 3, 2, horizon, knots=knots, angles=angles)

    @classmethod
    def pendulum(
        cls,
        horizon: float = 1.0,
        *,
        gravity: float = 9.81,
        length: float = 1.0,
        damping: float = 0.0,
        knots: int | None = None,
        angles: Sequence[int] = (),
    ) -> Self:
        """θ̈ = u − (gravity/length) sin θ − damping θ̇. The states are θ (π is upright) and θ̇."""
        stiffness = check_positive(gravity, "gravity", or_zero=True) / check_positive(
            length, "length"
        )
        f = Pendulum(stiffness, check_positive(damping, "damping", or_zero=True))
        return cls(f, 2, 1, horizon, knots=knots, angles=angles)

    def snapshot(self) -> NonlinearSnapshot:
        return NonlinearSnapshot(self, self.horizon)

    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        return self.snapshot().velocity(float(t), x.double(), u.double())

    def connect(self, starts: Tensor, goals: Tensor) -> Motion:
        return self.snapshot().connect(starts, goals)

    def extra_repr(self) -> str:
        return (
            f"states={self.state_dimension}, inputs={self.input_dimension}, horizon={self.horizon}"
        )
