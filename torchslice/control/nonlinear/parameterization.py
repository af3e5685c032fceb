"""The trajectory parameterization of a nonlinear plant, by successive linearization.

The coefficients are those of the shooting transcription. About the present input, the states are
linear in them, and steps are projected on the null space of the boundary values' Jacobian J:

    x(c) ≈ x(c₀) + S (I − J⁺ J) (c − c₀).

After each round of a constrained search, `restore` projects back on the boundary values and
linearizes again. As in a trust region, a step that the model did not predict is shortened, and a
proximal term |c − c₀|² is made heavier. So it is after a step that turns back on the one before:
the model lacks the curvature of the dynamics, and without that term a search would oscillate.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice.control.motion import Motion
from torchslice.control.nonlinear.guesses import nodes_along, through
from torchslice.control.nonlinear.motion import ShootingMotion
from torchslice.control.nonlinear.program import Program
from torchslice.control.nonlinear.projection import project, project_finely
from torchslice.control.nonlinear.transcription import Shooting
from torchslice.control.parameterization import AffineMap, Parameterization

_FEWEST_STEPS = 48  # between which the states are interpolated; more are truer, and slower
# A step is kept if the states differ from their prediction by less than this share of the step.
_PREDICTED = 0.4
# The proximal term's pull is what is left of the Lagrangian's gradient. The search has come to rest
# when that is below this share of the energy's gradient.
_STATIONARY = 0.05
# The proximal weight, beside the energy's 1, at first and at most. A heavier one has fewer steps
# refused, and needs more rounds.
_FIRST_DAMPING, _MOST_DAMPING = 0.5, 1e4
# A refused step is tried so many times, a third as long each time. Each try costs a projection.
_TRIES = 4
# An error of the states that always passes, in their ranges, and the miss of the boundary values
# that never does, in their units. The first lets a tiny step pass, whose error is numerical.
_UNSEEN, _MISSED = 1e-4, 1e-6
# A route is fitted in so many rounds, at this stiffness. A stiffer fit would come nearer in each,
# but leave the linearization.
_FIT_ROUNDS, _FIT_STIFFNESS = 5, 1e3


class ShootingParameterization(Parameterization):
    def __init__(self, motion: Any, knots: int, guess: Motion | None = None) -> None:
        coarse = motion.shooting
        factor = max(1, round(knots / sum(coarse.pieces)))
        pieces = [factor * each for each in coarse.pieces]
        substeps = math.ceil(max(2 * coarse.substeps / factor, _FEWEST_STEPS / sum(pieces)))
        shooting = Shooting(coarse.system, coarse.conditions, pieces, substeps, coarse.knots)
        self.shooting = shooting = shooting.scaled(coarse.scales)
        self._program, self._is_stationary = Program(shooting), False
        # The place of each knot among the shooting's times.
        self._knots = np.cumsum([0, *(np.diff(shooting.knots) > 0)]) * substeps
        super().__init__(motion, sum(pieces))
        self.breakpoints = tuple(shooting.knots)
        self._starts, self._values = motion.starts.flatten(0, -2), motion.values.flatten(0, -2)
        self._values_shape = motion.values.shape
        self.start = shooting.fitted(motion.control).flatten(0, -2)
        self._damping = torch.full_like(self.start[:, :1], _FIRST_DAMPING)
        self._last_steps = torch.zeros_like(self.start)
        if guess is not None:
            nodes = through(shooting, nodes_along(shooting, guess), self._starts, self._values)
            self.warm = shooting.coefficients_of(project(self._program, nodes))
        self._linearize(self.start if self.warm is None else self.warm)

    def motion(self, coefficients: Tensor) -> Motion:
        starts, values = self.original.starts, self._values.view(self._values_shape)
        nodes = project_finely(
            self._program, self._predicted(slice(None), coefficients - self._anchor)
        )
        motion = ShootingMotion(self.shooting, starts, values, nodes)
        motion.is_stationary = self._is_stationary
        return motion

    def _predicted(self, rows: Tensor | slice, steps: Tensor) -> Tensor:
        """The nodes of some rows after these steps from the anchor, to first order."""
        moves = torch.einsum("rd,rdqn->rqn", steps, self._response[:, :, self._knots][rows])
        inputs = self.shooting.at_knots(self._anchor[rows] + steps).transpose(0, 1)
        nodes = torch.cat([self._states[rows][:, self._knots] + moves, inputs], -1)
        return through(self.shooting, nodes, self._starts[rows], self._values[rows])

    def cost(self, coefficients: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
        """With a proximal term that pulls toward where the linearization holds."""
        value, gradient = super().cost(coefficients, masses)
        pull, slope = super().cost(coefficients - self._anchor, self._damping)
        return value + pull, gradient + slope

    def fit_paths(self, columns: list[int], paths: Tensor) -> Tensor:
        for _ in range(_FIT_ROUNDS):
            self.restore(self.at(columns, self.nodes).fit(paths, _FIT_STIFFNESS))
        self._damping.fill_(_FIRST_DAMPING)
        return self._anchor

    def restore(self, coefficients: Tensor) -> Tensor:
        steps = ((coefficients - self._anchor)[:, None] @ self._null_space)[:, 0]
        settled, shooting = self._anchor.clone(), self.shooting
        rows = torch.arange(len(steps), device=steps.device)
        units = (self._states.amax((0, 1)) - self._states.amin((0, 1))).clamp_min(1e-12)
        self._is_stationary = bool((self._damping * steps).norm() <= _STATIONARY * settled.norm())
        turns_back = (steps * self._last_steps).sum(1, True) < 0
        heavier = 2 * self._damping.clamp(_FIRST_DAMPING, _MOST_DAMPING)
        self._damping, self._last_steps = heavier.where(turns_back, self._damping / 2), steps
        for _ in range(_TRIES):
            starts, values = self._starts[rows], self._values[rows]
            nodes = project(self._program, self._predicted(rows, steps[rows]))
            tried = shooting.coefficients_of(nodes)
            states = shooting.rollout(starts, tried)
            miss = (shooting.wrapped(shooting.values_of(states) - values) / shooting.units).norm(
                dim=-1
            )
            moves = (states.transpose(0, 1) - self._states[rows]) / units
            predicted = torch.einsum("rd,rdqn->rqn", steps[rows], self._response[rows]) / units
            error, size = ((moves - predicted).abs().amax((1, 2)), predicted.abs().amax((1, 2)))
            is_good = (error <= _PREDICTED * size + _UNSEEN) & (miss < _MISSED)
            settled[rows[is_good]] = tried[is_good]
            if not len(rows := rows[~is_good]):
                break
            steps[rows] /= 3
            self._damping[rows] = 4 * self._damping[rows].clamp(_FIRST_DAMPING, _MOST_DAMPING)
        self._linearize(settled)
        return settled

    def _linearize(self, coefficients: Tensor) -> None:
        shooting, self._anchor = self.shooting, coefficients
        states, slopes = shooting.sensitivities(self._starts, coefficients)
        unit, slopes = torch.eye(shooting.count).to(coefficients), slopes.mT
        jacobian = shooting.values_of(slopes) / shooting.units
        self._null_space = unit - jacobian @ torch.linalg.pinv(jacobian, rtol=1e-6)
        self._states = states.transpose(0, 1)
        self._response = torch.einsum("rde,qren->rdqn", self._null_space, slopes)
        self._maps.clear()

    def _rows(self, times: Tensor) -> tuple[Tensor, Tensor]:
        shooting, anchor, steps = self.shooting, self._anchor, self.shooting.times
        after = torch.searchsorted(steps, times).clamp(1, len(steps) - 1)
        fractions = ((times - steps[after - 1]) / steps.diff()[after - 1]).to(anchor)[:, None]
        states, response = (
            each[..., after - 1, :].lerp(each[..., after, :], fractions)
            for each in (self._states, self._response)
        )
        at_knots = shooting.at_knots(torch.eye(shooting.count).to(anchor))
        hats = torch.stack([shooting.between(at_knots, t) for t in times.tolist()], 1)
        inputs = torch.tensordot(anchor, hats, 1)
        response = torch.cat([response, torch.tensordot(self._null_space, hats, 1)], -1)
        at_anchor = AffineMap(torch.zeros_like(response[:, 0]), response)(anchor)
        return torch.cat([states, inputs], -1) - at_anchor, response
