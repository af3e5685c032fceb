"""Direct single shooting: an optimal control problem with finitely many unknowns.

The input is piecewise linear in time, u(t) = Σ cᵢ φᵢ(t). The hat functions φᵢ are made orthonormal
by the Cholesky factor of their mass matrix, so the energy is |c|². The states follow from fixed
steps of the classical Runge–Kutta method, and the problem becomes

    minimize |c|²   subject to   values(c) = goals.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from copy import copy
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice._core.times import as_times
from torchslice.control.boundary import BoundaryConditions, times_of
from torchslice.control.integration import runge_kutta
from torchslice.control.nonlinear.linearization import linearized_rollout
from torchslice.control.system import System


def _unit_hats(pieces: int, duration: float) -> Tensor:
    """The values at the knots of piecewise linear functions that are orthonormal on a leg."""
    mass = 4 * np.eye(pieces + 1) + np.eye(pieces + 1, k=1) + np.eye(pieces + 1, k=-1)
    mass[0, 0] = mass[-1, -1] = 2
    return torch.from_numpy(np.linalg.inv(np.linalg.cholesky(mass * duration / pieces / 6)).T)


class Adjoints(NamedTuple):
    """A rollout of R rows over K pieces, and the derivatives of its p boundary values."""

    coefficients: Tensor
    values: Tensor  # (R, p)
    jacobian: Tensor  # (R, p, coefficients)
    states: Tensor  # (R, K, n), at the start of each piece
    of_states: Tensor  # (R, K, p, n)
    of_inputs: Tensor  # (R, K, p, 2 m), at the two ends of each piece


class Shooting(Stored):
    """An input is its `count` coefficients, whose squared length is its energy.

    It is linear between knots, which cut each leg into `pieces`, and may jump between legs.

    Attributes:
        units: The size of each boundary value, against which a miss is judged.
        amplitude: About the length of the coefficients that the goals will need.
        shares: How much of that each input `(m,)` may take before the plant's response to it is
            far from linear. A robot may drive a kilometre, but turn only a radian or two.
    """

    units: Tensor
    amplitude: float

    def __init__(
        self, system: System, conditions: BoundaryConditions, pieces: Sequence[int], substeps: int
    ) -> None:
        self.system, self.conditions, self.pieces, self.substeps = (
            system,
            conditions,
            list(pieces),
            substeps,
        )
        legs = list(zip(pairwise([system.plan_start, *times_of(conditions)]), pieces, strict=True))
        # The time of a boundary condition is a knot of both of its legs.
        self.knots = np.concatenate(
            [np.linspace(*span, count + 1) for span, count in legs]
        ).tolist()
        with torch.inference_mode(False):  # rollouts are differentiated in every mode
            self.hats = torch.block_diag(*(_unit_hats(count, b - a) for (a, b), count in legs))
        self._unhats = self.hats.inverse()
        self.shares = torch.ones(system.input_dimension, dtype=torch.float64, device="cpu")
        self.count = len(self.knots) * system.input_dimension

    def coefficient_shares(self, like: Tensor) -> Tensor:
        return self.shares.repeat(len(self.knots)).to(like)

    def refined(self, factor: int) -> Shooting:
        """The same inputs, with `factor` times as many steps in a rollout."""
        finer = copy(self)
        finer.substeps *= factor
        return finer

    @property
    def times(self) -> Tensor:
        """Those of a rollout's states."""
        ends = [t for piece in range(len(self.knots) - 1) for t in self._cuts(piece)[1:]]
        return as_times([self.knots[0], *ends])

    def _cuts(self, piece: int) -> list[float]:
        start, end = self.knots[piece : piece + 2]
        steps = range(self.substeps * (start < end))
        return [*(start + (end - start) * k / self.substeps for k in steps), end]

    def at_knots(self, coefficients: Tensor) -> Tensor:
        """The inputs at the knots, `(knots, ..., m)`."""
        shaped = coefficients.unflatten(-1, (len(self.knots), -1)).movedim(-2, 0)
        return torch.tensordot(self.hats.to(shaped), shaped, 1)

    def coefficients(self, at_knots: Tensor) -> Tensor:
        """The inverse of `at_knots`."""
        shaped = torch.tensordot(self._unhats.to(at_knots), at_knots, 1)
        return shaped.movedim(0, -2).flatten(-2)

    def fitted(self, control: Callable[[float], Tensor]) -> Tensor:
        """The coefficients of the input that equals `control` at the knots."""
        # The end of a leg is a knot twice, once for each side of it.
        pairs = pairwise([*self.knots, math.inf])
        times = [t * (1 - 1e-14 * (t == following)) for t, following in pairs]
        return self.coefficients(torch.stack([control(t) for t in times]))

    def between(self, at_knots: Tensor, t: float) -> Tensor:
        knot = min(bisect_right(self.knots, t), len(self.knots) - 1) - 1
        start, end = self.knots[knot : knot + 2]
        return at_knots[knot].lerp(at_knots[knot + 1], (t - start) / (end - start))

    def inputs(self, coefficients: Tensor) -> Tensor:
        """The inputs at `times`, `(Q, ..., m)`."""
        at_knots = self.at_knots(coefficients)
        return torch.stack([self.between(at_knots, t) for t in self.times.tolist()])

    def across(self, piece: int, x: Tensor, first: Tensor, last: Tensor) -> list[Tensor]:
        """The states after each step of a piece, whose input goes from `first` to `last`."""
        halves, states = 2 * self.substeps, [x]
        inputs = [first, *(first.lerp(last, k / halves) for k in range(1, halves)), last]
        for k, span in enumerate(pairwise(self._cuts(piece))):
            states.append(runge_kutta(self.system.velocity, *span, states[-1], inputs[2 * k :]))
        return states[1:]

    def _path(self, starts: Tensor, coefficients: Tensor) -> list[Tensor]:
        states = [starts]
        for piece, ends in enumerate(pairwise(self.at_knots(coefficients).unbind())):
            states += self.across(piece, states[-1], *ends)
        return states

    def rollout(self, starts: Tensor, coefficients: Tensor) -> Tensor:
        """The states at `times`, `(Q, ..., n)`."""
        return torch.stack(self._path(starts, coefficients))

    def values_of(self, states: Tensor | Sequence[Tensor]) -> Tensor:
        """The values of a rollout at the boundary conditions, `(..., p)`."""
        return self._values_at(states, np.cumsum(self.pieces) * self.substeps)

    def values_at_knots(self, states: Sequence[Tensor]) -> Tensor:
        return self._values_at(states, self._last_knots())

    def _last_knots(self) -> np.ndarray:
        return np.cumsum(np.add(self.pieces, 1)) - 1

    def _values_at(self, states: Tensor | Sequence[Tensor], indices: np.ndarray) -> Tensor:
        pairs = zip(self.conditions, indices.tolist(), strict=True)
        return torch.cat([condition.of(states[k]) for condition, k in pairs], -1)

    def reached(self, starts: Tensor, coefficients: Tensor) -> Tensor:
        return self.values_of(self._path(starts, coefficients))

    def linearize(
        self,
        starts: Tensor,
        coefficients: Tensor,
        correction: Callable[[int, Tensor], Tensor] | None = None,
    ) -> Adjoints:
        """The rollout of flat rows, and the derivatives of its boundary values.

        `correction(piece, x)` is a feedback from a piece's first state to its last input.
        """
        inputs, pieces = list(self.at_knots(coefficients.detach())), len(self.knots) - 1

        def ends(piece: int, x: Tensor) -> Tensor:
            if correction is not None:
                inputs[piece + 1] = inputs[piece + 1] + correction(piece, x)
            return torch.cat(inputs[piece : piece + 2], -1)

        def step(piece: int, x: Tensor, u: Tensor) -> Tensor:
            return [x.clone(), *self.across(piece, x, *u.chunk(2, -1))][-1]

        states, A, B = linearized_rollout(step, starts, pieces, ends)
        # How the boundary values depend directly on the state at each knot.
        unit = torch.eye(starts.shape[-1]).to(starts)
        last_knots = dict(zip(self._last_knots().tolist(), self.conditions, strict=True))
        blocks = {knot: condition.of(unit).T for knot, condition in last_knots.items()}
        direct = {
            knot: torch.cat([block * (other == knot) for other, block in blocks.items()])
            for knot in blocks
        }
        of_states, of_inputs = [direct[pieces]], []
        for piece in reversed(range(pieces)):
            of_inputs.append(of_states[-1] @ B[piece])
            of_states.append(of_states[-1] @ A[piece] + direct.get(piece, 0))
        by_piece = torch.stack(of_inputs[::-1], 1)
        jacobian = torch.einsum("rkpm,kb->rpbm", by_knot(by_piece), self.hats.to(starts))
        return Adjoints(
            coefficients if correction is None else self.coefficients(torch.stack(inputs)),
            self.values_at_knots(states),
            jacobian.flatten(-2),
            torch.stack(states[:-1], 1),
            torch.stack(of_states[:0:-1], 1),
            by_piece,
        )

    def sensitivities(self, starts: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Flat rows' states at `times` `(Q, R, n)`, with their Jacobian `(Q, R, n, count)`."""
        spans = [
            span for piece in range(len(self.knots) - 1) for span in pairwise(self._cuts(piece))
        ]
        at_knots = self.at_knots(torch.eye(self.count).to(coefficients))
        # From the coefficients to the inputs at each step's two ends, read from inside the step.
        maps = [
            torch.cat([self.between(at_knots, t) for t in (start, math.nextafter(end, start))], -1)
            for start, end in spans
        ]

        def step(k: int, x: Tensor, u: Tensor) -> Tensor:
            first, last = u.chunk(2, -1)
            return runge_kutta(
                self.system.velocity, *spans[k], x, [first, (first + last) / 2, last]
            )

        rollout = linearized_rollout(step, starts, len(spans), lambda k, _: coefficients @ maps[k])
        slopes = [starts.new_zeros(*starts.shape, self.count)]
        for A, B, of_coefficients in zip(rollout.A, rollout.B, maps, strict=True):
            slopes.append(torch.baddbmm(B @ of_coefficients.T, A, slopes[-1]))
        return torch.stack(rollout.states), torch.stack(slopes)


def by_knot(by_piece: Tensor) -> Tensor:
    """From derivatives in the inputs at both ends of each piece to those in each knot's input."""
    first, last = by_piece.chunk(2, -1)
    pad = torch.nn.functional.pad
    return pad(first, (0, 0, 0, 0, 0, 1)) + pad(last, (0, 0, 0, 0, 1, 0))
