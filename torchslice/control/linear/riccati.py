"""The backward Riccati recursion of minimum-energy control under boundary conditions.

This is the sweep method of linear-quadratic control, in its inverse (Gramian) form. At any time,
the conditions that lie ahead are met at the least energy by u = Bᵀ Fᵀ μ, where the multipliers μ
solve

    F x + M μ = E (values, 1).

Going back over a span with transition matrix Φ, Gramian W and drift offset d,

    F ← F Φ,    M ← M + F W Fᵀ,    E ← E − [0, F d],

and each condition adds its rows when its time is reached. P = Fᵀ M⁻¹ F solves the usual Riccati
equation, but is infinite at a condition, while these matrices stay finite.

Any invertible matrix may multiply the rows. They are brought back to unit size after each cell, an
interval too short for much growth, so that nothing grows like exp(λT) for an unstable plant.
"""

from __future__ import annotations

import math
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice._core.pickling import Stored, stored_tuple
from torchslice.control import linalg
from torchslice.control.boundary import BoundaryConditions, times_of, widths
from torchslice.control.linear.propagators.chebyshev import Times, locate

if TYPE_CHECKING:
    from torchslice.control.linear.frozen import FrozenSystem

# How much a mode may grow in one cell. More would mean fewer cells, and fewer digits kept.
_MOST_GROWTH = 100.0
_MOST_CELLS = 8192  # each is one step of a Python loop, so this bounds the time
# A unit move that costs more than this keeps under four digits.
_MOST_COST = 1e13


@stored_tuple
class Rows(NamedTuple):
    """F `(..., p, n)`, M `(..., p, p)` and E `(..., p, p + 1)`, for p boundary values in all."""

    F: Tensor
    M: Tensor
    E: Tensor

    def before(self, transition: Tensor, gramian: Tensor, offset: Tensor) -> Rows:
        """The rows at the start of a span, from those at its end."""
        constant = torch.nn.functional.pad(self.F @ offset, (self.E.shape[-1] - 1, 0))
        return Rows(self.F @ transition, self.M + self.F @ gramian @ self.F.mT, self.E - constant)


def cell_edges(plant: FrozenSystem, edges: Times) -> Times:
    """`edges`, subdivided until no mode grows more than a hundredfold in a cell."""
    propagator = plant.propagator
    # Where A varies, a mode may grow and shrink again, so look inside the cell too.
    fractions = np.linspace(0, 1, 2 if len(propagator.edges) == 2 else 9)[1:]
    start, end = edges[:-1], edges[1:]
    while True:
        risky = propagator.rate * (end - start) > math.log(_MOST_GROWTH)
        start, end = start[risky], end[risky]
        if not len(start):
            return edges
        inner = start[:, None] + (end - start)[:, None] * fractions
        firsts = np.c_[np.broadcast_to(start[:, None], inner.shape), inner[:, :-1]]
        lasts = np.c_[inner, np.broadcast_to(end[:, None], inner.shape)[:, 1:]]
        with torch.no_grad():
            transitions = propagator.transition(firsts.ravel(), lasts.ravel())
        overflows = ~transitions.isfinite().all(-1).all(-1)
        growth = linalg.growth_rate(transitions.masked_fill(overflows[:, None, None], 0))
        middle = plant.snap((start + end) / 2)
        grows = (overflows | (growth > _MOST_GROWTH)).view(len(start), -1).any(1).numpy()
        split = grows & (start < middle) & (middle < end)
        edges = np.union1d(edges, middle[split])
        if len(edges) > _MOST_CELLS:
            raise ValueError(
                f"The plant grows a hundredfold more than {_MOST_CELLS // 2} times over its "
                "horizon, which is the limit. Shorten the horizon, or stabilize A with a feedback."
            )
        start, end = np.r_[start[split], middle[split]], np.r_[middle[split], end[split]]


def _state_scale(transitions: Tensor, gramians: Tensor) -> Tensor:
    """A unit for each state: its squared reach for a unit of energy, with any growth taken out."""
    total = largest = gramians[0]
    shrunk = transitions / linalg.growth_rate(transitions).clamp_min(1)[:, None, None]
    for cell in range(1, len(gramians)):
        total = shrunk[cell] @ total @ shrunk[cell].mT + gramians[cell]
        largest = torch.maximum(largest, total)
    return torch.where(largest.diagonal() > 0, largest.diagonal(), 1.0)


class RiccatiRecursion(Stored):
    """The rows at the end of every cell from `start` to the last condition.

    Those of a condition that has passed read μ = 0, so that all cells have rows of one shape.
    """

    def __init__(
        self,
        plant: FrozenSystem,
        conditions: BoundaryConditions,
        start: float = 0.0,
        scale: Tensor | None = None,
    ) -> None:
        self.plant, self.conditions = plant, conditions
        count, n = sum(widths(conditions)), plant.state_dimension
        given = np.union1d(start, [time for time in times_of(conditions) if time > start])
        self.edges = cell_edges(plant, given)
        self.grows = len(self.edges) > len(given)
        self.spans = plant.affine_span(self.edges[:-1], self.edges[1:])
        transitions, gramians, _ = (part.detach() for part in self.spans)
        self.scale = _state_scale(transitions, gramians) if scale is None else scale

        identity = torch.eye(max(count + 1, n), dtype=torch.float64, device="cpu")
        unit = identity[:count, :count]
        rows = Rows(unit.new_zeros(count, n), unit, unit.new_zeros(count, count + 1))
        firsts = dict(zip(times_of(conditions), accumulate([0, *widths(conditions)]), strict=False))
        given_states = {each.time: list(each.states) for each in conditions}
        ends, self.rescalings = [], list[Tensor]()
        for cell in reversed(range(len(self.edges) - 1)):
            if states := given_states.get(time := float(self.edges[cell + 1])):
                new = unit[:, firsts[time] : firsts[time] + len(states)]
                own = new @ new.mT
                demands = rows.E + torch.nn.functional.pad(own, (0, 1))
                rows = Rows(rows.F + new @ identity[states, :n], rows.M - own, demands)
            sizes = (rows.M + rows.F * self.scale @ rows.F.mT).detach()
            root, failed = torch.linalg.cholesky_ex(sizes)
            # Rows that depend on each other stay as they are, and `whitening` refuses them.
            rescaling = unit if failed else torch.linalg.solve_triangular(root, unit, upper=False)
            rows = Rows(rescaling @ rows.F, rescaling @ rows.M @ rescaling.mT, rescaling @ rows.E)
            ends.append(rows)
            self.rescalings.insert(0, rescaling)
            rows = rows.before(*(part[cell] for part in self.spans))
        self.first, self.ends = rows, Rows(*map(torch.stack, zip(*reversed(ends), strict=True)))

    def rows_at(self, times: Times) -> tuple[Rows, Tensor]:
        """The rows at each time, and F B `(Q, p, m)`, through which the input then moves them."""
        cells = locate(self.edges, times)
        ends, rows = self.edges[cells + 1], Rows(*(part[cells] for part in self.ends))
        spans = self.plant.affine_span(times, ends)
        return rows.before(*spans), rows.F @ self.plant.reach(times, ends)

    def whitening(self) -> Tensor | None:
        """R with R M Rᵀ = I at the start, or None if no input meets the conditions."""
        F, M, E = self.first
        root, failed = torch.linalg.cholesky_ex(linalg.symmetrized(M))
        if failed or linalg.is_singular(M):
            return None
        unit = torch.eye(len(M), dtype=torch.float64, device="cpu")
        whitening = torch.linalg.solve_triangular(root, unit, upper=False)
        costs = (whitening @ F).square() * self.scale
        # Keyframes close together are rightly dear, so only a lone condition is judged by cost.
        if len(self.conditions) == 1:
            goals = (whitening @ E[:, :-1]).square() * self.scale[list(self.conditions[0].states)]
            costs = torch.cat([costs, goals], -1)
        return whitening if costs.max() < _MOST_COST or not self.grows else None

    def refusal(self) -> ValueError:
        """Why there is no `whitening`."""
        if len(self.conditions) > 1:
            return ValueError(
                "The system is not controllable from one keyframe to the next: no input meets "
                "them all, or it is too large for float64. Put more time between the keyframes, "
                "or give fewer states with a Marginal."
            )
        (condition,) = self.conditions
        states, gramians = list(condition.states), self.spans[1].detach()
        direction = linalg.weakest_direction(gramians[-1][states][:, states])
        named = "state" if len(states) == self.plant.state_dimension else f"states {states}"
        return ValueError(
            f"The system is not controllable on [{self.edges[0]:g}, {condition.time:g}]: no input "
            f"moves the {named} along {direction}, or too weakly for float64. Add an input that "
            "reaches this direction, or leave it out of the state."
            + " A DiscreteSystem may need as many steps as it has states."
            * self.plant.is_discrete
        )
