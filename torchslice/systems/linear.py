"""The linear system ẋ = A(t) x + B(t) u + c(t)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchslice._core.checks import check_count, check_horizon
from torchslice.control.linear.frozen import FrozenSystem, Time, checked_times
from torchslice.control.linear.propagators.chebyshev import Times, nodes_between
from torchslice.control.linear.propagators.panels import sample_panels
from torchslice.control.linear.propagators.protocol import forcing_of, propagator_of
from torchslice.control.linear.sampled import sampled_matrices
from torchslice.control.system import System
from torchslice.systems import coefficients
from torchslice.systems.discrete import DiscreteSystem
from torchslice.systems.integrator import Integrator
from torchslice.systems.matrices import MatrixSystem, state_space_matrices
from torchslice.systems.snapshot import LinearSnapshot


class _Snapshot(NamedTuple):
    system: FrozenSystem
    times: Times
    matrices: tuple[Tensor, Tensor]  # A, and B with any drift as a last column, at those times


class LinearSystem(MatrixSystem):
    """The dynamics ẋ = A(t) x + B(t) u + c(t) on [0, T].

    Args:
        A: The (n, n) matrix: a tensor, parameter, array or nested list, or a function or module
            that takes a float64 scalar tensor t in [0, T] and returns one.
        B: The (n, m) input matrix, in any of the same forms.
        horizon: T.
        drift: The vector c, such as gravity, in any of the same forms.
        breakpoints: Times at which A or B jumps or bends. They are found without help, except
            around a pulse shorter than T/80.

    Results are float64, on the CPU, and differentiable in A and B. Methods take one time, or a
    tensor of times whose shape then leads the result's.

    >>> LinearSystem([[0, 1], [0, 0]], [[0], [1]]).gramian()
    tensor([[0.3333, 0.5000],
            [0.5000, 1.0000]], dtype=torch.float64)
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        horizon: float = 1.0,
        *,
        drift: Any = None,
        breakpoints: Sequence[float] = (),
    ) -> None:
        super().__init__(A, B, drift)
        self.horizon = check_horizon(horizon)
        self.breakpoints = checked_times(breakpoints, "breakpoints", self.horizon).ravel()
        inputs = coefficients.evaluate(self.B, "B", np.zeros(1))
        self.state_dimension, self.input_dimension = inputs.shape[1:]
        self.matrices(0.0)
        self._latest: _Snapshot | None = None

    @classmethod
    def integrator_chain(
        cls, order: int = 2, dimension: int = 1, horizon: float = 1.0, *, drift: Any = None
    ) -> Self:
        """The `order`-th derivative of a position in `dimension` dimensions is the input.

        The state lists all positions, then all velocities, and so on.
        """
        states = check_count(order, "order") * check_count(dimension, "dimension")
        inputs = np.eye(states, dimension, k=dimension - states)
        return cls(np.eye(states, k=dimension), inputs, horizon, drift=drift)

    @classmethod
    def from_state_space(cls, sys: Any, horizon: float = 1.0) -> Self:
        """Copy A and B from a continuous-time python-control or SciPy state-space model."""
        A, B, period = state_space_matrices(sys)
        if period:
            raise ValueError(
                f"system must be in continuous time, got a discrete one with dt={period}. "
                "Say how long it runs, with DiscreteSystem.from_state_space(sys, steps)."
            )
        return cls(A, B, horizon)

    def sampled(self, steps: int) -> DiscreteSystem:
        """The exact discrete plant under inputs that are held over `steps` equal steps."""
        edges = np.linspace(0, self.horizon, check_count(steps, "steps") + 1)
        edges = edges if self._varies() else edges[:2]
        A, B, drift = sampled_matrices(self.frozen(), edges[:-1], edges[1:])
        if not self._varies():
            A, B, drift = A[0], B[0], None if drift is None else drift[0]
        return DiscreteSystem(A, B, steps, self.horizon / steps, drift=drift)

    def matrices(self, t: Time) -> tuple[Tensor, Tensor]:
        """A(t) and B(t)."""
        times = checked_times(t, "t", self.horizon)
        A, B = self._evaluate(times.ravel())
        B = B[..., : self.input_dimension]
        return A.reshape(times.shape + A.shape[1:]), B.reshape(times.shape + B.shape[1:])

    def transition(self, t: Time, s: Time) -> Tensor:
        """Φ(t, s), which carries the unforced state at time s to time t."""
        return self.frozen().transition(t, s)

    def gramian(self, start: Time = 0.0, end: Time | None = None) -> Tensor:
        """W(start, end) = ∫ Φ(end, s) B Bᵀ Φ(end, s)ᵀ ds; by default G, the whole horizon's."""
        return self.frozen().gramian(start, end)

    def normalizer(self, t: Time) -> Tensor:
        """L Φ(T, t) with L = G^(−1/2): the map from x(t) to the normalized state z(t)."""
        return self.frozen().normalizer(t)

    def input_map(self, t: Time) -> Tensor:
        """The (n, m) matrix C = L Φ(T, t) B(t) of ż = C u."""
        return self.frozen().input_map(t)

    def tracking(self, t: Time, end: Time | None = None) -> tuple[Tensor, Tensor]:
        """Φ = Φ(end, t) and M = B(t)ᵀ Φᵀ W(t, end)⁻¹.

        u = M (goal − Φ x) is the feedback that reaches `goal` at time `end` with least energy.
        """
        return self.frozen().tracking(t, end)

    def actuation_bounds(self) -> tuple[Tensor, Tensor]:
        """(q₋, q₊), the extreme eigenvalues of C Cᵀ over [0, T]. q₋ is 0 if underactuated."""
        return self.frozen().actuation_bounds()

    def frozen(self) -> FrozenSystem:
        """A snapshot with the five methods above, for many queries in a row.

        A function may change between calls, so this system samples it again at every query.
        The snapshot does not.
        """
        if self._latest is not None and self._is_current(self._latest):
            return self._latest.system
        if self._varies():
            edges, A, B = sample_panels(self._evaluate, self.horizon, self.breakpoints.tolist())
            times = nodes_between(edges[:-1], edges[1:]).ravel()
        else:
            edges, times = np.array([0, self.horizon]), np.zeros(1)
            A, B = self._evaluate(times)
        if A.requires_grad or B.requires_grad:
            self._latest = None
            return self._freeze(edges, A, B)
        # What is kept must serve in every gradient mode: no graph, and no inference tensors.
        with torch.inference_mode(False):
            A, B = A.clone(), B.clone()
            system = self._freeze(edges, A, B)
            self._latest = _Snapshot(system, times, (A.flatten(0, -3), B.flatten(0, -3)))
        return system

    def snapshot(self) -> LinearSnapshot:
        return LinearSnapshot(self.frozen())

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_latest": None}

    def _varies(self) -> bool:
        return any(map(callable, (self.A, self.B, self.drift)))

    def _is_current(self, snapshot: _Snapshot) -> bool:
        if snapshot.system.horizon != self.horizon or self._varies() != (len(snapshot.times) > 1):
            return False
        pairs = zip(self._evaluate(snapshot.times), snapshot.matrices, strict=True)
        return all(not now.requires_grad and torch.equal(now, then) for now, then in pairs)

    def _freeze(self, edges: Times, A: Tensor, B: Tensor) -> FrozenSystem:
        B, drift = B.tensor_split([self.input_dimension], -1)
        forcing = None if self.drift is None else forcing_of(edges, A, drift)
        return FrozenSystem(propagator_of(edges, A, B), forcing)

    def _evaluate(self, times: Times) -> tuple[Tensor, Tensor]:
        A, B = coefficients.evaluate(self.A, "A", times), coefficients.evaluate(self.B, "B", times)
        n, m = self.state_dimension, self.input_dimension
        if A.shape[1:] != (n, n) or B.shape[1:] != (n, m):
            raise ValueError(
                f"A must be (n, n) and B (n, m), with the same shape at all times (n = {n}, "
                f"m = {m}), got {tuple(A.shape[1:])} and {tuple(B.shape[1:])} at t = {times[0]:g}."
            )
        if self.drift is None:
            return A, B
        drift = coefficients.checked_drift(coefficients.evaluate(self.drift, "drift", times), n)
        return A, torch.cat([B, drift], -1)


def as_system(value: Any, integrator_horizon: float = 1.0) -> System:
    """A `System` as it is, ẋ = u for None, or a continuous state-space model over the horizon 1."""
    if value is None:
        return Integrator(integrator_horizon)
    return value if isinstance(value, System) else LinearSystem.from_state_space(value)
