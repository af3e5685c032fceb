"""A linear plant's minimum-energy motion through whole states at given times.

Such waypoints cut the problem into segments that are independent. With a segment's transition
matrix Φ, Gramian W = L Lᵀ and drift offset d, the trip from xₖ to xₖ₊₁ has

    the displacement z = L⁻¹ (xₖ₊₁ − Φ xₖ − d),    the energy |z|²,    the last costate λ = L⁻ᵀ z,

and the input u(t) = Bᵀ Φ(tₖ₊₁, t)ᵀ λ. For a double integrator this is the cubic Hermite spline. The
work is linear in the waypoints, where the Riccati recursion would take their fourth power.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchslice._core.devices import send
from torchslice._core.times import as_times
from torchslice.control.linalg import apply, is_singular, symmetrized
from torchslice.control.linear.frozen import FrozenSystem
from torchslice.control.linear.propagators.chebyshev import Times, locate
from torchslice.control.motion import Motion

_VALUES_AT_ONCE = 1 << 18  # states that `follow` makes in one product, which bounds its memory


class Segments:
    """The matrices of the K segments between `edges`.

    Attributes:
        displacement: `(K, n, 2 n)`, from a segment's two waypoints to z, apart from the drift.
    """

    def __init__(self, plant: FrozenSystem, edges: Times) -> None:
        self.plant, self.edges = plant, edges
        transitions, gramians, self._offsets = plant.affine_span(edges[:-1], edges[1:])
        roots, failed = torch.linalg.cholesky_ex(symmetrized(gramians))
        if (is_stuck := (failed > 0) | is_singular(gramians)).any():
            first = int(is_stuck.nonzero()[0])
            raise ValueError(
                f"The system is not controllable on [{edges[first]:g}, {edges[first + 1]:g}], so "
                "its paths cannot be bent there. Put more time between the keyframes, or give it "
                "an input that reaches every state at all times."
            )
        unit = torch.eye(plant.state_dimension).to(roots).expand_as(roots)
        self._whitening = torch.linalg.solve_triangular(roots, unit, upper=False)
        self.displacement = self._whitening @ torch.cat([-transitions, unit], -1)
        self._costates = self._whitening.mT @ self.displacement

    def states(self, times: Times) -> tuple[np.ndarray, Tensor]:
        """Each time's segment, and the map `(Q, n, 2 n)` from its two waypoints to the state."""
        own = locate(self.edges, times)
        transitions, pushes, _ = _state_maps(self.plant, self.edges, times, own)
        kept = torch.nn.functional.pad(transitions, (0, transitions.shape[-1]))
        return own, kept + pushes @ self._costates[own]

    def inputs(self, times: Times) -> tuple[np.ndarray, Tensor]:
        """Likewise for the input, `(Q, m, 2 n)`."""
        own, maps = _input_maps(self.plant, self.edges, times)
        return own, maps @ self._costates[own]

    def motion(self, original: Motion, waypoints: Tensor) -> WaypointMotion:
        """The motion through `waypoints` `(K + 1, ..., N, n)`, for the goals of `original`."""
        ends = torch.cat([waypoints[:-1], waypoints[1:]], -1)
        drifts = self._whitening.mT @ self._whitening @ self._offsets
        costates = _each(torch.cat([self._costates, -drifts], -1), _with_ones(ends))
        return WaypointMotion(original, self.plant, self.edges, waypoints, costates)


class WaypointMotion(Motion):
    """It passes given states at every edge, but its feedback aims only at the goals."""

    def __init__(
        self,
        original: Motion,
        plant: FrozenSystem,
        edges: Times,
        waypoints: Tensor,
        costates: Tensor,
    ) -> None:
        conditions, jumps = original.boundary_conditions, edges[1:-1].tolist()
        super().__init__(original.system, original.starts, breakpoints=jumps, pins=conditions)
        self.plant, self.edges, self.waypoints, self.costates = plant, edges, waypoints, costates

    def control(self, t: float) -> Tensor:
        own, maps = _input_maps(self.plant, self.edges, np.array([t]))
        return apply(maps[0], self.costates[own[0]])

    def controls(self, times: Tensor) -> Tensor:
        own, maps = _input_maps(self.plant, self.edges, times.numpy())
        return _each(maps, _rows(self.costates, own))

    def state(self, t: float) -> Tensor:
        return self.states(as_times([t]))[0]

    def states(self, times: Tensor) -> Tensor:
        # A time on an edge reads that waypoint itself, so that the goals are met exactly.
        passed = (self.edges.searchsorted(times.numpy(), "right") - 1).clip(0)
        maps = torch.cat(_state_maps(self.plant, self.edges, times.numpy(), passed), -1)
        own = passed.clip(max=len(self.costates) - 1)
        data = torch.cat([_rows(self.waypoints, passed), _rows(self.costates, own)], -1)
        return _each(maps, _with_ones(data))

    def follow(self, times: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        grid, propagator = times.numpy(), self.plant.propagator
        cuts = np.union1d(grid, self.edges[self.edges < grid[-1]])
        own = locate(self.edges, cuts[:-1])
        carried = propagator.transition(cuts[1:], self.edges[own + 1])
        costs = carried @ propagator.span(cuts[:-1], cuts[1:])[1] @ carried.mT
        pieces = (
            torch.linalg.vecdot(apply(cost, self.costates[k]), self.costates[k])
            for cost, k in zip(costs, own.tolist(), strict=True)
        )
        counts = iter(np.diff(cuts.searchsorted(grid)).tolist())
        for part in times[1:].split(max(1, _VALUES_AT_ONCE // self.starts.numel())):
            for x in self.states(part):
                yield x, torch.stack(list(islice(pieces, next(counts)))).sum(0)


def _state_maps(
    plant: FrozenSystem, edges: Times, times: Times, passed: np.ndarray
) -> tuple[Tensor, Tensor, Tensor]:
    """What the waypoint that was `passed`, the costate and the drift each add to the states."""
    transitions, gramians, offsets = plant.affine_span(edges[passed], times)
    ends = edges[(passed + 1).clip(max=len(edges) - 1)]
    return transitions, gramians @ plant.propagator.transition(times, ends).mT, offsets


def _input_maps(plant: FrozenSystem, edges: Times, times: Times) -> tuple[np.ndarray, Tensor]:
    """Each time's segment, and the map from its costate to the input."""
    own = locate(edges, plant.snap(times))
    return own, plant.reach(times, edges[own + 1]).mT


def _rows(values: Tensor, indices: np.ndarray) -> Tensor:
    return values.index_select(0, send(torch.from_numpy(indices), values.device))


def _with_ones(rows: Tensor) -> Tensor:
    return torch.nn.functional.pad(rows, (0, 1), value=1.0)


def _each(maps: Tensor, rows: Tensor) -> Tensor:
    """Each of the matrices `(Q, a, b)` times its own rows `(Q, ..., b)`."""
    return (rows.flatten(1, -2) @ send(maps, rows.device).mT).view(*rows.shape[:-1], -1)
