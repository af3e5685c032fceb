"""The sampled plant x⁺ = A x + B u + c."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchslice._core.checks import check_count, check_no_gradient, check_positive
from torchslice._core.times import DEFAULT_STEPS, clock_slack, read_times, time_grid
from torchslice.control.linalg import apply
from torchslice.control.linear.sampled import FrozenDiscreteSystem
from torchslice.control.motion import Motion
from torchslice.control.system import System
from torchslice.systems import coefficients
from torchslice.systems.matrices import MatrixSystem, state_space_matrices
from torchslice.systems.snapshot import LinearSnapshot

# The matrix entries of all the steps, which bounds the memory.
_MOST_ENTRIES = 20_000_000


class _InSteps(System):
    """The grids of a plant whose states exist only at its sample times."""

    sample_times: Tensor

    def grid(self, times: Any, *, waypoints: bool = False) -> Tensor:
        samples, times = self.sample_times, read_times(times)
        steps = len(samples) - 1
        if isinstance(times, int):
            if waypoints:
                # Algorithm 1 must be able to reach every state in each of its steps.
                steps_each = max(self.state_dimension - self.input_dimension + 1, 1)
                count = min(times, max(steps // steps_each, 1))
            else:
                count = steps if times == DEFAULT_STEPS else min(times, steps)
            return samples[torch.arange(count + 1, device="cpu") * steps // count]
        grid, period = time_grid(times, self.horizon), self.horizon / steps
        nearest = samples[(grid / period).round().long()]
        between = (grid - nearest).abs() > clock_slack(self.horizon, period)
        if between.any():
            raise ValueError(
                f"A DiscreteSystem has states only at multiples of its dt, {period:g}, but "
                f"{grid[between][0].item():.10g} is none. Use the time "
                f"{nearest[between][0].item():.10g}."
            )
        return nearest


class DiscreteSnapshot(_InSteps, LinearSnapshot):
    def __init__(self, frozen: FrozenDiscreteSystem) -> None:
        super().__init__(frozen)
        self.sample_times = torch.from_numpy(frozen.propagator.edges)

    def stretched(self, factor: float) -> LinearSnapshot | None:
        frozen, edges = self.frozen, self.frozen.propagator.edges
        A, B = frozen.propagator.drifts(edges[:-1]), frozen.propagator.inputs(edges[:-1]) * edges[1]
        drift = frozen.offsets(edges[:-1], edges[1:])
        if not all(each.allclose(each[0], rtol=1e-9, atol=0) for each in (A, B, drift)):
            return None
        steps = math.ceil((len(self.sample_times) - 1) * factor - 1e-9)
        return DiscreteSystem(A[0], B[0], steps, edges[1], drift=drift[0]).snapshot()

    def velocity(self, t: float, x: Tensor, u: Tensor) -> Tensor:
        raise ValueError(
            "A DiscreteSystem moves in steps, so it has no velocity to integrate. "
            "Pass the LinearSystem that it was sampled from."
        )

    def advance(self, motion: Motion, x: Tensor, start: float, end: float) -> tuple[Tensor, Tensor]:
        frozen, energy = self.frozen, x.new_zeros(x.shape[:-1])
        edges, (first, last) = frozen.propagator.edges, frozen.snap(np.array([start, end]))
        for now, then in pairwise(edges[(first <= edges) & (edges <= last)].tolist()):
            u, inputs = motion.control(now), frozen.propagator.inputs(np.array([now]))[0]
            x = self.propagate(x, now, then) + apply(inputs * (then - now), u)
            energy = energy + u.square().sum(-1) * (then - now)
        return x, energy


class DiscreteSystem(_InSteps, MatrixSystem):
    """The dynamics x⁺ = A x + B u + c, over `steps` steps of `dt`. The energy is Σ E|u|² dt.

    Args:
        A: The (n, n) matrix, in any form that `LinearSystem` takes. One that varies is a stack
            `(steps, n, n)`, or a function of the step's number k.
        B: The (n, m) input matrix, likewise.
        steps: How many inputs are applied. The horizon is `steps * dt`.
        dt: The sample period.
        drift: The vector c, a stack `(steps, n)`, or a function of k.

    >>> from torchslice import steer
    >>> path = steer(torch.zeros(1, 1), torch.ones(1, 1), DiscreteSystem(1, 1, steps=4))
    >>> path.states.flatten()
    tensor([0.0000, 0.2500, 0.5000, 0.7500, 1.0000])
    """

    def __init__(self, A: Any, B: Any, steps: int, dt: float = 1.0, *, drift: Any = None) -> None:
        super().__init__(A, B, drift)
        check_no_gradient(dt, "dt")
        self.steps, self.dt = check_count(steps, "steps"), check_positive(dt, "dt")
        self.state_dimension, self.input_dimension = self._each_step("B", 1).shape[1:]
        most = _MOST_ENTRIES // (self.state_dimension + self.input_dimension + 2) ** 2
        if self.steps > most:
            raise ValueError(
                f"A DiscreteSystem of this size may take at most {most:,} steps, got {steps:,}. "
                "Sample it less often."
            )
        self.horizon = self.steps * self.dt
        self.sample_times = (
            torch.arange(self.steps + 1, dtype=torch.float64, device="cpu") * self.dt
        )
        self._matrices()

    @classmethod
    def from_state_space(cls, sys: Any, steps: int) -> Self:
        """Copy A, B and dt from a discrete python-control or SciPy model. dt=True is taken as 1."""
        A, B, period = state_space_matrices(sys)
        if not period:
            raise ValueError(
                "sys must be in discrete time, got a continuous one. Sample it with "
                "LinearSystem.from_state_space(sys, horizon).sampled(steps)."
            )
        return cls(A, B, steps, float(period))

    def snapshot(self) -> DiscreteSnapshot:
        return DiscreteSnapshot(
            FrozenDiscreteSystem.of(self.sample_times.numpy(), *self._matrices())
        )

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, steps={self.steps}"

    def _matrices(self) -> tuple[Tensor, Tensor, Tensor | None]:
        A, B = (self._each_step(name, self.steps) for name in "AB")
        n, m = self.state_dimension, self.input_dimension
        if A.shape[1:] != (n, n) or B.shape[1:] != (n, m):
            raise ValueError(
                f"A must be (n, n) and B (n, m), with n = {n} and m = {m}, got "
                f"{tuple(A.shape[1:])} and {tuple(B.shape[1:])}."
            )
        if self.drift is None:
            return A, B, None
        return A, B, coefficients.checked_drift(self._each_step("drift", self.steps), n)

    def _each_step(self, name: str, count: int) -> Tensor:
        value, steps = getattr(self, name), np.arange(count, dtype=np.float64)
        if callable(value):
            return coefficients.evaluate(value, name, steps, whole=True)
        if name == "drift" and value.ndim == 2 and value.shape != (self.state_dimension, 1):
            value = value[..., None]
        if value.ndim != 3:
            return coefficients.evaluate(value, name, steps)
        if len(value) != self.steps:
            raise ValueError(
                f"A stack of {name} must have one entry for each of the {self.steps} steps, got "
                f"shape {tuple(getattr(self, name).shape)}."
            )
        return coefficients.checked_values(
            value[:count].to("cpu", torch.float64, copy=True), name, steps
        )
