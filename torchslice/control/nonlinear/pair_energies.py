"""The energy that a nonlinear plant needs between any particle and any goal: solved, or estimated.

Along a known motion with coefficients c, the boundary values have the Jacobians J in the input and
Φ in the start. For a start and a goal that differ from that motion's by δx and δy, the linearized
problem has the least energy

    |W^(−1/2) (J c + δy − Φ δx)|²,    with the Gramian W = J Jᵀ.

That estimate tells which pairs are worth solving, and gives each its initial guess.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice.control.nonlinear.augmented_lagrangian import descend
from torchslice.control.nonlinear.forward_pass import attempt
from torchslice.control.nonlinear.multistart import search
from torchslice.control.nonlinear.optimum import ShootingMotion, optimal_motion

# The estimated energies of a block's pairs, and a function from some of them to their guesses.
Estimate = tuple[NDArray, Callable[[NDArray, NDArray], Tensor]]


class PairEnergies:
    """Rows count through the flattened batch. Goal j is the last boundary value of row j."""

    def __init__(self, motion: ShootingMotion) -> None:
        self.motion, self.shooting = motion, motion.shooting
        self.width = len(motion.boundary_conditions[-1].states)
        self.starts, self.values, self.own = (
            each.detach().flatten(0, -2)
            for each in (motion.starts, motion.values, motion.coefficients)
        )
        self._inputs: dict[tuple[int, int], Tensor] = {}

    @torch.no_grad()
    def solve(self, rows: NDArray, goals: NDArray, guesses: Tensor | None) -> NDArray:
        """The energy of each pair, or infinity. With no guesses, each has a multistart."""
        problem = self.shooting, self.starts[rows], self._values_of(rows, goals)
        if guesses is None:
            # The input through any earlier keyframes is kept as the centre of the guesses.
            legs = np.add(self.shooting.pieces, 1)
            centres = self.own[rows].clone()
            centres[:, self.shooting.count * legs[:-1].sum() // legs.sum() :] = 0
            found = search(*problem, centres)
        else:
            found = descend(*problem, guesses)
        pairs = zip(rows.tolist(), goals.tolist(), strict=True)
        self._inputs |= zip(pairs, found.coefficients, strict=True)
        return found.costs.cpu().numpy()

    @torch.no_grad()
    def estimator(self, order: NDArray) -> Callable[[NDArray], Iterator[Estimate]]:
        """Linearize along the motions that take row i to goal `order[i]`.

        For a block of rows, the result gives two estimates of every pair: from the motion of its
        particle, and from the motion to its goal.
        """
        now, values = self._coefficients(order), self._values_of(slice(None), order)
        trial, units = (
            attempt(self.shooting, self.starts, values, now),
            self.shooting.units[:, None],
        )
        of_input, of_start = trial.jacobian * units, trial.of_states[:, 0] * units
        gramian = of_input @ of_input.mT
        ridge = 1e-6 * gramian.diagonal(dim1=-2, dim2=-1).mean(0).diag() + 1e-300
        whitening = torch.linalg.inv_ex(torch.linalg.cholesky_ex(gramian + ridge).L).inverse
        reach, holders = whitening @ of_input, np.argsort(order)

        def estimate(block: NDArray, seen_from: NDArray) -> Estimate:
            rows, goals = np.broadcast_arrays(block[:, None], block)
            moved = _times(of_start[seen_from], self.starts[rows] - self.starts[seen_from])
            misses = self._values_of(rows, goals) - values[seen_from] - moved
            change = _times(whitening[seen_from], misses)
            pushes = change + _times(reach[seen_from], now[seen_from])

            def guesses(i: NDArray, j: NDArray) -> Tensor:
                source = np.broadcast_to(seen_from, rows.shape)[i, j]
                return now[source] + _times(reach[source].mT, change[i, j])

            return pushes.square().sum(-1).cpu().numpy(), guesses

        return lambda block: (
            estimate(block, seen_from) for seen_from in (block[:, None], holders[block][None])
        )

    def motion_for(self, order: NDArray, values: Tensor) -> ShootingMotion:
        """The motion of the pairing `order`, whose boundary values are `values`."""
        guesses = self._coefficients(order).view(self.motion.coefficients.shape)
        return optimal_motion(self.shooting, self.motion.starts, values, guesses)

    def _values_of(self, rows: NDArray | slice, goals: NDArray) -> Tensor:
        values, width = self.values, self.width
        return torch.cat([values[rows, :-width], values[goals, -width:]], -1)

    def _coefficients(self, order: NDArray) -> Tensor:
        pairs = enumerate(order.tolist())
        return torch.stack([self._inputs.get(pair, self.own[pair[0]]) for pair in pairs])


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    # Unlike `each_times`, this forms no copy of a matrix for each pair that shares it.
    return torch.einsum("...ij,...j->...i", matrices, vectors)
