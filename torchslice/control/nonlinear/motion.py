"""The motion of a nonlinear plant under the piecewise linear input that shooting found.

Its states come from a fresh adaptive integration from the starts, and not from the solver's nodes,
so whether a particle arrives never rests on the solver's own word. Once that has given the states
at the knots, the times in between are integrated for all the pieces at once.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice.control.integration import integrate
from torchslice.control.motion import Motion
from torchslice.control.nonlinear.sqp import Found
from torchslice.control.nonlinear.transcription import Shooting


class ShootingMotion(Motion):
    """An input that is linear between the knots of `shooting`, and is meant to meet `values`.

    Attributes:
        nodes: The flat rows' states and inputs at the knots, as the solver left them.
        found: What the search found within the limits, from which a pairing goes on.
        is_cut_short: Whether the search spent its whole budget.
    """

    shooting: Shooting
    nodes: Tensor | None = None
    found: Found | None = None
    is_cut_short = False
    _knot_states: Tensor | None = None

    def __init__(
        self,
        shooting: Shooting,
        starts: Tensor,
        values: Tensor,
        nodes: Tensor,
        shift: Tensor | float = 0.0,
    ) -> None:
        super().__init__(
            shooting.system, starts, breakpoints=shooting.knots, pins=shooting.conditions
        )
        self.shooting, self.values, self.nodes = shooting, values, nodes
        # `shift` is zero, and carries any gradients.
        self.coefficients = (shooting.coefficients_of(nodes) + shift).view(*starts.shape[:-1], -1)
        self._at_knots = shooting.at_knots(self.coefficients)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "found": None, "_knot_states": None}

    def control(self, t: float) -> Tensor:
        return self.shooting.between(self._at_knots, t)

    def follow(self, times: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        if not self._is_parallel():
            return self._replay(times)
        cuts = np.union1d(times.numpy(), np.clip(self.shooting.knots, *times[[0, -1]].tolist()))
        first, last = self._inputs_across(cuts[:-1], cuts[1:])
        # The mean of |u|² over a span on which u is linear.
        powers = (first * (first + last) + last.square()).sum(-1) / 3
        parts = (powers.movedim(0, -1) * torch.from_numpy(np.diff(cuts)).to(powers)).tensor_split(
            cuts.searchsorted(times.numpy()[1:-1]).tolist(), -1
        )
        return zip(self.states(times[1:]), (each.sum(-1) for each in parts), strict=True)

    def _replay(self, times: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The adaptive integration, whose advice on a failure is not for a `NonlinearSystem`."""
        try:
            yield from super().follow(times)
        except ValueError as error:
            if not isinstance(error.__cause__, AssertionError):
                raise
            raise ValueError(
                f"{str(error).partition(':')[0]}: under the planned input the states blow up, or f "
                "is too steep. If the plant is unstable, shorten the horizon, or put a stabilizing "
                "feedback into f, since that input is open loop. If f takes a root near 0, smooth "
                "it, as in x / (x**2 + 1e-6) ** 0.25."
            ) from error

    def _is_parallel(self) -> bool:
        """Whether all the pieces can be integrated in one call, with no gradients to record."""
        x, u = self.starts.flatten(0, -2), self._at_knots[0].flatten(0, -2)
        if self.shooting.system.reads_time(x, u):
            return False
        probe = self.system.velocity(self.system.plan_start, x[:1], u[:1])
        return not (probe.requires_grad or x.requires_grad or u.requires_grad)

    def _inputs_across(self, begins: NDArray, ends: NDArray) -> list[Tensor]:
        """At the two ends of spans that each lie within one piece."""
        return [self.controls(torch.from_numpy(t)) for t in (begins, np.nextafter(ends, 0))]

    def states(self, times: Tensor) -> Tensor:
        if not self._is_parallel():
            return super().states(times)
        knots = np.array(self.shooting.knots)
        if self._knot_states is None:
            distinct, places = np.unique(knots, return_inverse=True)
            later = (x for x, _ in self._replay(torch.from_numpy(distinct)))
            self._knot_states = torch.stack([self.starts.double(), *later])[places]
        wanted = times.numpy().clip(knots[0], knots[-1])
        pieces = knots.searchsorted(wanted, "right") - 1
        # The first times of all the pieces are reached together, then the second, and so on.
        ranks = np.arange(len(wanted)) - pieces.searchsorted(pieces)
        states = self._knot_states[pieces]
        begins = np.where(ranks > 0, np.roll(wanted, 1), knots[pieces])
        for rank in range(ranks.max() + 1):
            chosen = np.flatnonzero(ranks == rank)
            states[chosen] = states[chosen - (rank > 0)]
            if len(chosen := chosen[wanted[chosen] > begins[chosen]]):
                states[chosen] = self._together(states[chosen], begins[chosen], wanted[chosen])
        return states

    @torch.no_grad()
    def _together(self, x: Tensor, begins: NDArray, ends: NDArray) -> Tensor:
        """Integrate several spans, each within one piece, on a shared clock from 0 to 1."""
        first, last = self._inputs_across(begins, ends)
        lengths = torch.from_numpy(ends - begins).to(x).view(-1, *[1] * (x.ndim - 1))

        def slope(clock: float, x: Tensor) -> Tensor:
            rows = x.flatten(0, -2), first.lerp(last, clock).flatten(0, -2)
            return lengths * self.system.velocity(self.system.plan_start, *rows).view(x.shape)

        return integrate(slope, x, 0.0, 1.0, (), self.system.horizon / (ends - begins).max())
