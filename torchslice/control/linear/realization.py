"""Physical inputs that move the normalized state z = L Φ(T, t) x as the sliced feedback commands.

Since ż = C u with C = L Φ(T, t) B(t), a command c for a step of length h is realized either at
every instant, by the right inverse of C (section 5 of the paper), or over the whole step, by the
minimum-energy input of its local Gramian ∫ C Cᵀ dt (Algorithm 1). `realize` has the formulas.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice._core.numerics import TIME_ROUNDING
from torchslice._core.pickling import Stored
from torchslice.control import linalg
from torchslice.control.linear.frozen import FrozenSystem, checked_times
from torchslice.control.linear.propagators import chebyshev
from torchslice.control.linear.propagators.chebyshev import Times

KINDS = ("instantaneous", "finite_step", "planned")
# How much the round trip from z to x and back may magnify rounding.
_MOST_CANCELLATION = 1e10


@dataclass(frozen=True, eq=False)
class Realization(Stored):
    """The matrices that turn each step's command c into states, inputs and energy.

    Attributes:
        system: The system as it was when realized.
        times: The grid, (K+1,).
        normalizers: S, (K+1, n, n), with z_k = S_k x_k.
        transitions: Φ, (K, n, n).
        pushes: R, (K, n, n), with x_{k+1} = Φ_k x_k + R_k c_k.
        costs: E, (K, n, n), with ∫|u|² dt = c_kᵀ E_k c_k over step k.
        costates: P, (K, n, n), with u(t) = B(t)ᵀ Φ(t_{k+1}, t)ᵀ P_k c_k; None if instantaneous.
    """

    system: FrozenSystem
    times: Tensor
    normalizers: Tensor
    transitions: Tensor
    pushes: Tensor
    costs: Tensor
    costates: Tensor | None

    @property
    def target_normalizer(self) -> Tensor:
        """L, which normalizes the state at the horizon."""
        return self.system.target_normalizer

    def input_matrix(self, k: int, t: float | Tensor) -> Tensor:
        """The (m, n) matrix U of u(t) = U c_k, for t in step k."""
        start, end = self.times[k : k + 2].tolist()
        time = float(t)
        if not start - TIME_ROUNDING * end <= time <= end * (1 + TIME_ROUNDING):
            raise ValueError(f"t must lie in step {k}, [{start}, {end}], got {time}.")
        # B may jump at the end of the step, and what follows is the next step's.
        times = np.array([min(max(time, start), math.nextafter(end, start))])
        if self.costates is None:
            return right_inverse(self.system, times)[0] / (end - start)
        return self.system.reach(times, np.array([end]))[0].mT @ self.costates[k]

    def transformed_costs(self) -> Tensor:
        """The (K, n, n) matrices of each step's ∫|ż|² dt, as `costs` are of its ∫|u|² dt."""
        costates, grid = self.costates, self.times.numpy()
        if costates is None:
            identity = torch.eye(self.system.state_dimension, dtype=torch.float64, device="cpu")
            return identity / self.times.diff()[:, None, None]

        def velocity(times: Times) -> Tensor:
            step = chebyshev.locate(grid, times)
            reach = self.system.reach(times, grid[step + 1])
            return (self.normalizers[step + 1] @ reach) @ (reach.mT @ costates[step])

        return self.system.integrate_squares(velocity, grid, grid)


def realize(system: Any, times: Tensor, kind: str) -> Realization:
    """Prepare the steps of a `LinearSystem`, frozen or not, on a grid from 0 within its horizon.

    With C = L Φ(T, t) B(t), the kinds are:

    - "instantaneous": u = Cᵀ (C Cᵀ)⁻¹ c / h, so z moves by c at a constant velocity;
    - "finite_step": u = Cᵀ (∫ C Cᵀ dt)⁻¹ c, the cheapest input that moves z by c in the step;
    - "planned": u = Cᵀ c, the cheapest input that moves z by c over the whole horizon.
    """
    if kind not in KINDS:
        raise ValueError(f"realization must be one of {KINDS}, got {kind!r}.")
    frozen = system.frozen()
    grid = checked_times(times, "times", frozen.horizon)
    if grid.ndim != 1 or len(grid) < 2 or grid[0] != 0 or (np.diff(grid) <= 0).any():
        raise ValueError(f"times must start at 0 and increase, got {grid}.")
    normalizers = frozen.normalizer(grid)
    costates: Tensor | None
    if kind == "planned":
        transitions, gramians = frozen.propagator.span(grid[:-1], grid[1:])
        costates = normalizers[1:].mT
        pushes = gramians @ costates
        costs = normalizers[1:] @ pushes
    elif kind == "finite_step":
        transitions, gramians = frozen.controllable_spans(grid[:-1], grid[1:])
        pushes = denormalizers(normalizers[1:], grid[1:])
        costates = linalg.solve_positive(gramians, pushes)
        costs = pushes.mT @ costates
    else:
        frozen.require_full_actuation(
            'The "instantaneous" realization', 'Use "finite_step" or PlannedRollout.'
        )
        transitions = frozen.propagator.transition(grid[:-1], grid[1:])
        pushes, costates = denormalizers(normalizers, grid)[1:], None
        costs = chebyshev.integrate_squares(
            lambda t: right_inverse(frozen, t), grid, frozen.propagator.edges
        ) / torch.from_numpy(np.diff(grid) ** 2).view(-1, 1, 1)
    costs = linalg.symmetrized(costs)
    return Realization(
        frozen, torch.from_numpy(grid), normalizers, transitions, pushes, costs, costates
    )


def denormalizers(normalizers: Tensor, times: Times) -> Tensor:
    """The maps from z back to x, refusing a drift that makes them meaningless in float64."""
    inverses = torch.linalg.inv_ex(normalizers).inverse
    cancellation = (normalizers.abs() @ inverses.abs()).amax((1, 2))
    # Energies are squares of these entries.
    usable = (cancellation < _MOST_CANCELLATION) & (inverses.abs().amax((1, 2)) < 1e140)
    if not usable.all():
        raise ValueError(
            f"Φ(T, t) cannot be inverted in float64 at t = {times[~usable.numpy()][0]:.6g}: the "
            "drift all but erases a mode before the horizon, so moving it this early would take "
            "an astronomical input. Use PlannedRollout, or a shorter horizon."
        )
    return inverses


def right_inverse(system: FrozenSystem, times: Times) -> Tensor:
    """Cᵀ (C Cᵀ)⁻¹ at each time, as B⁺ (L Φ)⁻¹, which does not square Φ's condition number."""
    inputs, velocities = system.propagator.inputs(times), torch.linalg.inv(system.normalizer(times))
    if system.input_dimension == system.state_dimension:
        return torch.linalg.solve(inputs, velocities)
    basis, triangle = torch.linalg.qr(inputs.mT)
    return basis @ torch.linalg.solve_triangular(triangle.mT, velocities, upper=False)
