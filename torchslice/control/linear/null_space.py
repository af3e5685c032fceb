"""A null-space basis for a linear plant: the changes of input that move no boundary value.

Take waypoints at the boundary conditions and at even times between them. Each state that is free
at a waypoint spans one direction of the null space: the minimum-energy input that moves it alone.
For a double integrator these are the cubic Hermite splines. A QR factorization makes them
orthonormal in energy, and they are orthogonal to the minimum-energy input u₀, so

    u = u₀ + Σ cᵢ uᵢ    costs    ∫|u₀|² dt + |c|².

The boundary conditions then hold for every c, and all the particles share one basis. If u₀ is
instead an input that a stage has set, |c|² is the squared distance from that input.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchslice._core.times import as_times
from torchslice.control.boundary import BoundaryCondition, times_of
from torchslice.control.linalg import apply
from torchslice.control.linear.least_energy import LeastEnergyMaps, LeastEnergyMotion, boundary_data
from torchslice.control.linear.riccati import RiccatiRecursion
from torchslice.control.motion import Motion
from torchslice.control.parameterization import Parameterization
from torchslice.control.sampling import sample


class NullSpaceBasis:
    """`count` basis inputs, for about `knots` waypoints. They jump at `breakpoints`.

    On a leg that has any of the `preferred` times, those are the waypoints.
    """

    def __init__(self, motion: Motion, knots: int = 8, preferred: Sequence[float] = ()) -> None:
        self.motion, n = motion, motion.starts.shape[-1]
        plant = motion.system.linear("A null-space basis").matrices(n)
        first, given = motion.system.plan_start, dict(motion.boundary_conditions)
        # A discrete plant needs some steps to reach every state.
        least = (n - plant.input_dimension + 1) * plant.propagator.edges[1] * plant.is_discrete
        times = [first]
        for end in given:
            span = end - times[-1]
            count = min(
                round(knots * span / (motion.system.horizon - first)),
                span / least + 1e-9 if least else knots,
            )
            inner = np.linspace(times[-1], end, max(int(count), 1) + 1)[1:-1]
            # A waypoint just after the start would make the basis ill conditioned.
            earliest = times[-1] + max(least * (1 - 1e-9), 1e-2 * span / knots)
            inner = np.array([time for time in preferred if earliest <= time < end] or inner)
            times += [*plant.snap(inner).tolist(), end]
        self.breakpoints = times[1:-1]
        waypoints = tuple(BoundaryCondition(time, tuple(range(n))) for time in times[1:])
        self._maps = LeastEnergyMaps(RiccatiRecursion(plant, waypoints, first))
        free = [
            n * knot + state
            for knot, time in enumerate(times[1:], 1)
            for state in range(n)
            if state not in given.get(time, ())
        ]
        self.count, displacement = len(free), self._maps.displacement
        # Any orthonormal basis serves, so none of this needs a gradient.
        triangle = torch.linalg.qr(displacement.detach()[:, free]).R
        unit = torch.eye(displacement.shape[-1], dtype=torch.float64, device="cpu")
        self._to_waypoints = torch.linalg.solve_triangular(
            triangle, unit[:, free], upper=True, left=False
        )

    def states(self, times: Tensor) -> Tensor:
        """What each basis input adds to the states, `(Q, n, count)`."""
        return self._maps.states(times.numpy()) @ self._to_waypoints

    def inputs(self, times: Tensor) -> Tensor:
        """What each adds to the input, `(Q, m, count)`."""
        return self._maps.inputs(times.numpy()) @ (self._maps.displacement @ self._to_waypoints)

    def nearest(self, guess: Motion) -> Tensor:
        """The amounts `(..., N, count)` with which the input is nearest to another motion's."""
        maps, motion = self._maps, self.motion
        times = as_times([motion.system.plan_start, *times_of(maps.riccati.conditions)])
        # The guess's displacement through the waypoints, projected on the orthonormal basis.
        first, *later = guess.states(times).unbind()
        displacements = apply(maps.displacement, boundary_data(first, *later))
        return apply((maps.displacement @ self._to_waypoints).mT, displacements)

    def added(self, coefficients: Tensor) -> Motion:
        """The motion with these amounts `(..., N, count)` of each basis input."""
        motion, n = self.motion, self.motion.starts.shape[-1]
        if not motion.is_least_energy:

            def control(t: float) -> Tensor:
                inputs = self.inputs(as_times([t]))
                return motion.control(t) + apply(inputs[0], coefficients)

            return motion.with_input(control, [*motion.breakpoints, *self.breakpoints])
        passed = motion.states(as_times(times_of(self._maps.riccati.conditions)))
        values = passed.movedim(0, -2).flatten(-2) + apply(self._to_waypoints[n:-1], coefficients)
        return WaypointMotion(motion, self._maps, values)


class WaypointMotion(LeastEnergyMotion):
    """It passes given states at every waypoint, but its feedback aims only at the goals."""

    is_least_energy = False

    def __init__(self, original: Motion, maps: LeastEnergyMaps, values: Tensor) -> None:
        super().__init__(original.system, maps, original.starts, values)
        self.boundary_conditions = original.boundary_conditions

    def feedback(self, t: float, x: Tensor, step: float | None) -> Tensor:
        return Motion.feedback(self, t, x, step)

    def transformed_energies(self, times: Tensor) -> Iterator[Tensor]:
        # The closed form integrates a matrix over all pairs of waypoints, which is far slower.
        return Motion.transformed_energies(self, times)


class NullSpaceParameterization(Parameterization):
    """All particles share one `NullSpaceBasis`, so the whole swarm is one matrix product."""

    def __init__(self, motion: Motion, knots: int, guess: Motion | None = None) -> None:
        # With the guess's own waypoints, the basis holds the guess exactly.
        self.basis = NullSpaceBasis(motion, knots, () if guess is None else guess.breakpoints)
        super().__init__(motion, knots if guess is None else len(self.basis.breakpoints) + 1)
        self.breakpoints = tuple(self.basis.breakpoints)
        rows = motion.starts[..., 0].numel()
        self.start = motion.starts.new_zeros(rows, self.basis.count, dtype=torch.float64)
        self.warm = None if guess is None else self.basis.nearest(guess).view_as(self.start)

    def motion(self, coefficients: Tensor) -> Motion:
        return self.basis.added(coefficients.reshape(*self.original.starts.shape[:-1], -1))

    def _rows(self, times: Tensor) -> tuple[Tensor, Tensor]:
        response = torch.cat([self.basis.states(times), self.basis.inputs(times)], 1)
        # Rounding leaves subnormal numbers in it, which make a matrix product ten times slower.
        response = response.where(response.abs() > 1e-30 * response.abs().sum(), 0)
        return sample(self.original, times).transpose(0, 1), response.movedim(-1, 0).to(self.start)
