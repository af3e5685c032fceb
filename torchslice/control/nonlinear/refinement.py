"""Mesh refinement: meet the boundary values under the true dynamics.

A search integrates with few steps. Here the steps are halved, and Newton's method corrects the
input, until Richardson's estimate of the integration error is negligible.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.control.nonlinear.augmented_lagrangian import either, meet_values, newton_step
from torchslice.control.nonlinear.forward_pass import Trial, attempt
from torchslice.control.nonlinear.multistart import MOST_STEPS
from torchslice.control.nonlinear.transcription import Shooting

# The miss that the integration may leave, in the shooting's units.
_RESOLVED = 2e-6


@torch.no_grad()
def refine(shooting: Shooting, starts: Tensor, values: Tensor, coefficients: Tensor) -> Tensor:
    """The nearest coefficients that meet the boundary values, on steps that are fine enough."""
    trial, shooting = attempt(shooting, starts, values, coefficients), shooting.refined(2)
    trial = meet_values(shooting, starts, values, trial)
    result = trial.coefficients.clone()
    # A row that has not arrived would gain nothing.
    rows = (trial.residual.norm(dim=-1) < 1e-3).nonzero()[:, 0]
    trial = trial.rows(rows)
    while len(rows) and len(shooting.times) <= 2 * MOST_STEPS:
        shooting, x, goals = shooting.refined(2), starts[rows], values[rows]
        finer = _rerun(shooting, x, goals, trial, trial.coefficients)
        # The method is of fourth order, so halving its steps leaves a fifteenth of the change.
        errors = (finer.residual - trial.residual).norm(dim=-1) / 15
        for _ in range(2):
            if (finer.residual.norm(dim=-1) > _RESOLVED).any():
                new = _rerun(shooting, x, goals, finer, finer.coefficients + newton_step(finer, 0))
                finer = either(new.residual.norm(dim=-1) < finer.residual.norm(dim=-1), new, finer)
        if len(far := (~(finer.residual.norm(dim=-1) <= _RESOLVED)).nonzero()[:, 0]):
            finer.put(far, meet_values(shooting, x[far], goals[far], trial.rows(far)))
        result[rows] = finer.coefficients
        rough = (errors > _RESOLVED) & (finer.residual.norm(dim=-1) < 1e-3)
        rows, trial = rows[rough], finer.rows(rough)
    return result


def _rerun(
    shooting: Shooting, starts: Tensor, values: Tensor, old: Trial, coefficients: Tensor
) -> Trial:
    """A trial that keeps an old one's derivatives, at a fraction of the cost."""
    residual = (shooting.reached(starts, coefficients) - values) / shooting.units
    return old._replace(coefficients=coefficients.clone(), residual=residual)
