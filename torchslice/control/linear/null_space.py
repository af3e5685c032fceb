"""A null-space basis for a linear plant: the changes of input that move no boundary value.

Take waypoints at the boundary conditions and at even times between them. Each state that is free
at a waypoint spans one direction of the null space: the minimum-energy input that moves it alone.
For a double integrator these are the cubic Hermite splines. A QR factorization makes them
orthonormal in energy, and they are orthogonal to the minimum-energy input u₀, so

    u = u₀ + Σ cᵢ uᵢ    costs    ∫|u₀|² dt + |c|².

The boundary conditions then hold for every c, and all the particles share one basis. If u₀ is
instead an input that a stage has set, |c|² is the squared distance from that input.

In that basis a push at one time bends the whole path, which suits a few obstacles. In a corridor,
walls push at all times, and the search's condition number grows as a high power of the knots. There
the basis is made orthonormal in the Sobolev norm ∫ |u|² + ρ |x|² dt, in which a push stays local.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchslice._core.times import as_times
from torchslice.control.linalg import apply, is_singular
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.propagators.chebyshev import Times
from torchslice.control.linear.riccati import cell_edges
from torchslice.control.linear.waypoints import Segments
from torchslice.control.motion import Motion
from torchslice.control.parameterization import Parameterization
from torchslice.control.sampling import sample


class NullSpaceBasis:
    """`count` basis inputs, for about `knots` waypoints. They jump at `breakpoints`.

    On a leg that has any of the `preferred` times, those are the waypoints.

    Attributes:
        energy: The matrix of the energy in the coefficients, or None while that is the identity.
    """

    energy: Tensor | None = None

    def __init__(self, motion: Motion, knots: int = 8, preferred: Sequence[float] = ()) -> None:
        self.motion, n = motion, motion.starts.shape[-1]
        plant = motion.system.linear("A null-space basis").matrices(n)
        self._segments = Segments(plant, _waypoint_times(motion, plant, knots, preferred))
        times, given = self._segments.edges.tolist(), dict(motion.boundary_conditions)
        self.breakpoints = times[1:-1]
        free = [
            n * knot + state
            for knot, time in enumerate(times[1:], 1)
            for state in range(n)
            if state not in given.get(time, ())
        ]
        self.count = len(free)
        unit = torch.eye(n * len(times), dtype=torch.float64, device="cpu")
        self._to_waypoints = unit[:, free]
        self._orthonormalize(self._displacements())

    def localize(self, columns: list[int], duration: float) -> None:
        """Change the basis, so that a push on these states bends a path for about `duration`."""
        plant, edges = self._segments.plant, self._segments.edges
        ends = edges[edges.searchsorted([edges[0] + duration]).clip(1, len(edges) - 1)]
        reach = plant.propagator.span(edges[:1], ends)[1][0].diagonal()[columns].mean()
        # At this ρ, being displaced for that long costs as much as getting there.
        weights = torch.from_numpy(np.gradient(edges) / (ends - edges[0])) / reach
        moves = self._to_waypoints.unflatten(0, (len(edges), -1))[:, columns]
        moves = (moves * weights.sqrt()[:, None, None]).flatten(0, 1)
        self._orthonormalize(torch.cat([torch.eye(self.count).to(moves), moves]))
        displacements = self._displacements()
        self.energy = _flushed(displacements.mT @ displacements)

    def states(self, times: Tensor) -> Tensor:
        """What each basis input adds to the states, `(Q, n, count)`."""
        return self._spread(*self._segments.states(times.numpy()))

    def inputs(self, times: Tensor) -> Tensor:
        """What each adds to the input, `(Q, m, count)`."""
        return self._spread(*self._segments.inputs(times.numpy()))

    def nearest(self, guess: Motion) -> Tensor:
        """The amounts `(..., N, count)` with which the input is nearest to another motion's."""
        segments = self._segments
        times = as_times(segments.edges.tolist())
        changes = (guess.states(times) - self.motion.states(times)).movedim(0, -2)
        ends = torch.cat([changes[..., :-1, :], changes[..., 1:, :]], -1)
        displaced = torch.einsum("kab,...kb->...ka", segments.displacement.to(ends), ends)
        projection = self._displacements().mT
        if self.energy is not None:
            projection = torch.linalg.solve(self.energy, projection)
        return apply(projection, displaced.flatten(-2))

    def added(self, coefficients: Tensor) -> Motion:
        """The motion with these amounts `(..., N, count)` of each basis input."""
        motion, edges = self.motion, self._segments.edges
        if not motion.is_least_energy:

            def control(t: float) -> Tensor:
                inputs = self.inputs(as_times([t]))
                return motion.control(t) + apply(inputs[0], coefficients)

            return motion.with_input(control, [*motion.breakpoints, *self.breakpoints])
        changes = apply(self._to_waypoints, coefficients).unflatten(-1, (len(edges), -1))
        waypoints = motion.states(as_times(edges.tolist())) + changes.movedim(-2, 0)
        return self._segments.motion(motion, waypoints)

    def _displacements(self) -> Tensor:
        """Each basis input's displacements on all the segments, `(K n, count)`."""
        local = self._segments.displacement
        return self._spread(np.arange(len(local)), local).flatten(0, 1)

    def _orthonormalize(self, images: Tensor) -> None:
        """Change to a basis whose `images` are orthonormal."""
        # Any such basis serves, so none of this needs a gradient.
        triangle = torch.linalg.qr(images.detach(), mode="r").R
        self._to_waypoints = _flushed(
            torch.linalg.solve_triangular(triangle, self._to_waypoints, upper=True, left=False)
        )

    def _spread(self, segments: np.ndarray, maps: Tensor) -> Tensor:
        """From maps of the two waypoints of these segments to maps of the coefficients."""
        n, spread = maps.shape[-1] // 2, maps.new_empty(*maps.shape[:-1], self.count)
        firsts = np.flatnonzero(np.diff(segments, prepend=-1)).tolist()
        for first, last in zip(firsts, [*firsts[1:], len(segments)], strict=True):
            row = n * segments[first]
            spread[first:last] = maps[first:last] @ self._to_waypoints[row : row + 2 * n]
        return spread


def _waypoint_times(
    motion: Motion, plant: FrozenSystem, knots: int, preferred: Sequence[float]
) -> Times:
    first, least = motion.system.plan_start, _shortest_segment(plant)
    times = [first]
    for end, _ in motion.boundary_conditions:
        span = end - times[-1]
        count = max(
            round(knots * span / (motion.system.horizon - first)),
            # Across a segment on which a mode grows much, rounding would grow with it.
            len(cell_edges(plant, np.array([times[-1], end]))) - 1,
        )
        count = min(count, int(span / least + 1e-9)) if least else count
        inner = np.linspace(times[-1], end, max(count, 1) + 1)[1:-1]
        # A waypoint just after the start would make the basis ill conditioned.
        earliest = times[-1] + max(least * (1 - 1e-9), 1e-2 * span / knots)
        inner = np.array([time for time in preferred if earliest <= time < end] or inner)
        times += [*plant.snap(inner).tolist(), end]
    return np.array(times) if least else cell_edges(plant, np.array(times))


def _shortest_segment(plant: FrozenSystem) -> float:
    """The time in which a discrete plant can reach every state from any step; else 0."""
    if not plant.is_discrete:
        return 0.0
    edges, most = plant.propagator.edges, max(plant.state_dimension - plant.input_dimension, 0) + 1
    for steps in range(1, min(most, len(edges))):
        if not is_singular(plant.propagator.span(edges[:-steps], edges[steps:])[1]).any():
            return steps * edges[1]
    return most * edges[1]


def _flushed(matrix: Tensor) -> Tensor:
    """Without the tiny numbers that would become subnormal, and slow a matrix product tenfold."""
    return matrix.where(matrix.abs() > 1e-30 * matrix.abs().sum(), 0)


class NullSpaceParameterization(Parameterization):
    """All particles share one `NullSpaceBasis`, so the whole swarm is one matrix product."""

    def __init__(self, motion: Motion, knots: int, guess: Motion | None = None) -> None:
        # With the guess's own waypoints, the basis holds the guess exactly.
        self.basis = NullSpaceBasis(motion, knots, () if guess is None else guess.breakpoints)
        super().__init__(motion, knots if guess is None else len(self.basis.breakpoints) + 1)
        self.breakpoints, self._guess = tuple(self.basis.breakpoints), guess
        rows = motion.starts[..., 0].numel()
        self.start = motion.starts.new_zeros(rows, self.basis.count, dtype=torch.float64)
        self.warm = None if guess is None else self.basis.nearest(guess).view_as(self.start)
        self._energy: Tensor | None = None

    def localize(self, columns: list[int], duration: float) -> None:
        self.basis.localize(columns, duration)
        self._maps.clear()
        self._energy = None if self.basis.energy is None else self.basis.energy.to(self.start)
        if self._guess is not None:
            self.warm = self.basis.nearest(self._guess).view_as(self.start)

    def energy_gradient(self, coefficients: Tensor) -> Tensor:
        return coefficients if self._energy is None else coefficients @ self._energy

    def motion(self, coefficients: Tensor) -> Motion:
        return self.basis.added(coefficients.reshape(*self.original.starts.shape[:-1], -1))

    def _rows(self, times: Tensor) -> tuple[Tensor, Tensor]:
        response = torch.cat([self.basis.states(times), self.basis.inputs(times)], 1)
        return sample(self.original, times).transpose(0, 1), response.movedim(-1, 0).to(self.start)
