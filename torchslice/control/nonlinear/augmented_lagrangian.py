"""From a guess to a nearby minimum-energy input, by an augmented Lagrangian method.

For coefficients c, and the miss r(c) of the boundary values, every row descends

    L = |c|²/2 + μ·r + w |r|²/2

by damped BFGS steps in a trust region. The multipliers μ are updated whenever the row settles, and
the weight w rises if its miss does not fall. Holding r = 0 from the start, as SQP does, would
confine the steps to a narrow, curved valley.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchslice.control.linalg import each_times
from torchslice.control.nonlinear.forward_pass import Trial, attempt
from torchslice.control.nonlinear.transcription import Shooting

# A row that misses by less than this, in the shooting's units, has a cost that can be trusted.
_NEAR = 2e-3
_MET = 1e-7  # the miss at which a projection stops
# Rows are solved in chunks of about this many matrix entries, which bounds the memory.
_CHUNK_ENTRIES = 20_000_000
# At first, a miss of one unit weighs this many times a typical energy. More would arrive in
# fewer steps, but at a dearer local optimum.
_FIRST_WEIGHT = 30.0


class Found(NamedTuple):
    coefficients: Tensor
    misses: Tensor
    costs: Tensor  # infinite for a row that is not near its boundary values


class _Model(NamedTuple):
    inverse_hessian: Tensor
    radius: Tensor
    multipliers: Tensor  # μ
    weight: Tensor  # w


def _solve(matrices: Tensor, ridge: Tensor | float, vectors: Tensor) -> Tensor:
    floor = 1e-13 * matrices.diagonal(dim1=-2, dim2=-1).sum(-1) + 1e-200
    damped = matrices + (ridge + floor)[:, None].expand_as(vectors).diag_embed()
    return torch.linalg.solve_ex(damped, vectors).result


def stationary_multipliers(trial: Trial) -> Tensor:
    """μ, for which c + Jᵀμ is least. That is 0 at an optimum."""
    jacobian = trial.jacobian
    return -_solve(jacobian @ jacobian.mT, 0, each_times(jacobian, trial.coefficients))


def newton_step(trial: Trial, ridge: Tensor | float) -> Tensor:
    """The shortest change that removes the linearized miss, with Levenberg–Marquardt damping."""
    jacobian = trial.jacobian
    return -each_times(jacobian.mT, _solve(jacobian @ jacobian.mT, ridge, trial.residual))


def _step(trial: Trial, model: _Model) -> tuple[Tensor, Tensor]:
    """The step to the least of the model, and the multipliers there."""
    c, reach = trial.coefficients, trial.jacobian @ model.inverse_hessian
    wanted = trial.residual + model.multipliers / model.weight[:, None] - each_times(reach, c)
    multipliers = _solve(reach @ trial.jacobian.mT, 1 / model.weight, wanted)
    return -(c[:, None] @ model.inverse_hessian)[:, 0] - each_times(
        reach.mT, multipliers
    ), multipliers


def _updated(inverse: Tensor, step: Tensor, change: Tensor, valid: Tensor) -> Tensor:
    """BFGS with Powell's damping, which keeps the inverse Hessian positive definite."""
    image = (change[:, None] @ inverse)[:, 0]
    curvature, expected = vecdot(step, change), vecdot(change, image)
    share = torch.where(curvature < 0.2 * expected, 0.8 * expected / (expected - curvature), 1.0)
    step = image.lerp(step, share[:, None])
    curvature = vecdot(step, change)[:, None]
    other = ((1 + expected[:, None] / curvature) * step / 2 - image) / curvature
    pair = torch.stack([step, other], -1)
    pair = pair.where((valid & pair.isfinite().all(-1).all(-1))[:, None, None], 0)
    return inverse.baddbmm_(pair, pair.flip(-1).mT)


def either(condition: Tensor, new: Trial, old: Trial) -> Trial:
    pairs = zip(new, old, strict=True)
    return Trial(*(a.where(condition.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


def _advance(
    old: Trial, new: Trial, model: _Model, step: Tensor, share: Tensor, multipliers: Tensor
) -> tuple[Trial, _Model]:
    """Keep each trial, of a `share` of the full step, that lowered the Lagrangian."""
    c, weight, length = old.coefficients, model.weight[:, None], step.norm(dim=-1)
    moved, size = new.coefficients - c, c.norm(dim=-1)
    slope = vecdot(c + each_times(old.jacobian.mT, model.multipliers + weight * old.residual), step)
    pulls = model.multipliers + weight * (new.residual + old.residual) / 2
    rise = vecdot(c + moved / 2, moved) + vecdot(pulls, new.residual - old.residual)
    ratio = rise / (slope * (1 - share / 2))
    finite = new.jacobian.isfinite().all(-1).all(-1) & rise.isfinite()
    taken = (ratio > 0.01) & finite
    radius = torch.where(ratio > 0.5, torch.maximum(model.radius, 2 * length), model.radius)
    change = moved + each_times((new.jacobian - old.jacobian).mT, multipliers)
    settled = taken & (share == 1) & (length < 0.1 * size)
    slow = settled & (new.residual.norm(dim=-1) > 0.25 * old.residual.norm(dim=-1))
    return either(taken, new, old), _Model(
        _updated(model.inverse_hessian, moved, change, finite & (length < 0.3 * size)),
        torch.where(taken, radius, length / 3),
        torch.where(settled[:, None], multipliers, model.multipliers),
        torch.where(slow, 4 * model.weight, model.weight),
    )


@torch.no_grad()
def descend(
    shooting: Shooting,
    starts: Tensor,
    values: Tensor,
    guesses: Tensor,
    accuracy: float = 2e-2,
    iterations: int = 40,
) -> Found:
    """For flat rows. One is done when its next step is below `accuracy` of its coefficients."""
    steps = len(shooting.times) * values.shape[-1] * starts.shape[-1]
    if len(starts) > (most := max(_CHUNK_ENTRIES // (shooting.count**2 + 16 * steps), 1)):
        chunks = zip(*(each.split(most) for each in (starts, values, guesses)), strict=True)
        parts = [descend(shooting, x, y, c, accuracy, iterations) for x, y, c in chunks]
        return Found(*map(torch.cat, zip(*parts, strict=True)))
    trial, ones = attempt(shooting, starts, values, guesses), torch.ones_like(starts[:, 0])
    model = _Model(
        (torch.ones_like(guesses) * shooting.coefficient_shares(guesses) ** 2).diag_embed(),
        ones * shooting.amplitude / 2,
        torch.zeros_like(values),
        ones * _FIRST_WEIGHT * shooting.amplitude**2,
    )
    result = Trial(*(each.clone() for each in trial))
    active = torch.arange(len(starts), device=starts.device)
    for _ in range(iterations):
        step, multipliers = _step(trial, model)
        size = trial.coefficients.norm(dim=-1) + 1e-3 * shooting.amplitude
        done = step.norm(dim=-1) <= accuracy * size
        done &= trial.residual.norm(dim=-1) <= accuracy / 20
        going = (~done & (model.radius > 1e-9 * size) & step.isfinite().all(-1)).nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(active):
            trial, model = trial.rows(going), _Model(*(t[going] for t in model))
            active, step, multipliers = active[going], step[going], multipliers[going]
        share = (model.radius / step.norm(dim=-1)).clamp_max(1)
        step = step * share[:, None]
        problem = shooting, starts[active], values[active]
        new = attempt(*problem, trial.coefficients + step, trial, model.weight)
        trial, model = _advance(trial, new, model, step, share, multipliers)
        for whole, part in zip(result[:3], trial, strict=False):
            whole[active] = part
    misses = result.residual.norm(dim=-1).nan_to_num(torch.inf, torch.inf)
    costs = (result.coefficients + newton_step(result, 0)).square().sum(-1)
    return Found(result.coefficients, misses, costs.where(misses < _NEAR, torch.inf))


@torch.no_grad()
def meet_values(shooting: Shooting, starts: Tensor, values: Tensor, guide: Trial) -> Trial:
    """Meet the boundary values by damped Newton steps from a trial, which may be coarser."""
    weight = torch.full_like(starts[:, 0], 1e3 * shooting.amplitude**2)
    trial = attempt(shooting, starts, values, guide.coefficients, guide, weight)
    trial = either(trial.residual.isfinite().all(-1), trial, guide)
    share = torch.ones_like(weight)
    for _ in range(16):
        miss = trial.residual.norm(dim=-1)
        if not len(rows := ((miss > _MET) & (share > 1e-2)).nonzero()[:, 0]):
            break
        old = trial.rows(rows)
        step = share[rows, None] * newton_step(old, (miss[rows] / shooting.amplitude) ** 2)
        problem = shooting, starts[rows], values[rows]
        new = attempt(*problem, old.coefficients + step, old, weight[rows])
        nearer = new.residual.norm(dim=-1) < miss[rows]
        share[rows] = (share[rows] * torch.where(nearer, 2, 0.25)).clamp_max(1)
        trial.put(rows, either(nearer, new, old))
    return trial


def project(shooting: Shooting, starts: Tensor, values: Tensor, c: Tensor) -> Tensor:
    """The nearest coefficients that meet the boundary values, on the shooting's own steps."""
    return meet_values(shooting, starts, values, attempt(shooting, starts, values, c)).coefficients
