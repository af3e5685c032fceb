"""Optimal transport over a linear system (Chen, Georgiou and Pavon, 2017).

Let Φ be the transition matrix, W the reachability Gramian over [0, T], and LᵀL = W⁻¹. The cheapest
input from x to y costs |L y − L Φ(T, 0) x|², so the least energy between two laws is the squared
Wasserstein distance between their images under those two maps. `coupling` finds that exactly.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal
from torch.nn.utils.rnn import pad_sequence

from torchslice._core.checks import check_count, check_positive
from torchslice._core.shards import Shards
from torchslice.baselines.coupling import couple_clouds, couple_gaussians
from torchslice.baselines.noisy import noisy_energy
from torchslice.control.boundary import BoundaryCondition, BoundaryConditions, whole_state
from torchslice.gaussian.pair import read_gaussians
from torchslice.laws.cloud import Cloud, as_cloud
from torchslice.laws.targets import Keyframes, checked_frames
from torchslice.systems import Motion, Sensor, System, as_system

_MAX_PAIRS = 50_000_000
_MAX_ITERATIONS = 100_000_000
_BYTES_PER_PAIR = 41


class _Plan(NamedTuple):
    """Rows that move together. For Gaussians, see `_linear_rows`."""

    motion: Motion  # of the rows (..., P, n)
    costs: Tensor  # (..., P)
    masses: Tensor | None  # (..., P), or None for Gaussians
    like: Tensor  # has the results' dtype and device


def minimum_energy(
    source: Any,
    target: Any,
    system: Any = None,
    *,
    noise: float = 0.0,
    sensor: Sensor | None = None,
    times: int | Tensor | None = None,
    max_pairs: int = _MAX_PAIRS,
    max_iterations: int = _MAX_ITERATIONS,
) -> Tensor:
    """The least ∫ E|u|² dt of any input that takes `source` to `target`, of shape `(...)`.

    Args:
        source: Points `(..., N, n)`, a `Cloud`, or a `MultivariateNormal`.
        target: Points `(..., M, n)` or a `Cloud`, or a `Marginal` of them; a
            `MultivariateNormal` if the source is one.
        system: The dynamics; None is ẋ = u on [0, 1].
        noise: As in a `StochasticRollout`. Both laws must then be Gaussian.
        sensor: Under noise, all that the feedback may know after the start. This has no gradient.
        times: Those of the sensor's readings, between which the input is held; 200 steps if None.
        max_pairs: Clouds with a larger N·M are refused. A pair takes about 41 bytes.
        max_iterations: POT's cap. Reaching it is an error.

    >>> minimum_energy(torch.tensor([[0.0], [1.0]]), torch.tensor([[3.0], [2.0]]))
    tensor(4.)
    """
    if sensor is None and times is not None:
        raise ValueError("times are those of a sensor's readings. Pass sensor=, or leave them out.")
    if check_positive(noise, "noise", or_zero=True) > 0:
        return noisy_energy(source, target, as_system(system), noise, sensor, times)
    if sensor is not None:
        raise ValueError("With no noise the states are known, so leave sensor out, or give noise.")
    plan = _plan(source, target, as_system(system), max_pairs, max_iterations)
    return (plan.costs if plan.masses is None else plan.masses * plan.costs).sum(-1).to(plan.like)


def displacement_interpolation(
    source: Any,
    target: Any,
    system: Any = None,
    times: int | Tensor = 60,
    *,
    max_pairs: int = _MAX_PAIRS,
    max_iterations: int = _MAX_ITERATIONS,
) -> Cloud | MultivariateNormal:
    """The law along the path of least energy, with time as its first batch dimension.

    `times` is a step count or a grid; the rest is as in `minimum_energy`. Clouds give a `Cloud`
    with points `(K+1, ..., P, n)`, one for each pair in the optimal plan, in the source's order.
    With equal sizes and weights, P = N. Gaussians give a `MultivariateNormal`.

    >>> path = displacement_interpolation(torch.zeros(1, 1), torch.tensor([[2.0]]), times=2)
    >>> path.points.flatten()
    tensor([0., 1., 2.])
    """
    system = as_system(system)
    grid = system.grid(times)
    plan = _plan(source, target, system, max_pairs, max_iterations)
    rows = torch.stack([plan.motion.starts, *(x for x, _ in plan.motion.follow(grid))])
    if plan.masses is not None:
        return Cloud(rows.to(plan.like), plan.masses)
    rows = _linear_rows(rows)
    # QR gives the Cholesky factor without squaring the condition number.
    triangle = torch.linalg.qr(rows[..., 1:, :]).R.mT
    factor = triangle * triangle.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
    return MultivariateNormal(rows[..., 0, :].to(plan.like), scale_tril=factor.to(plan.like))


def _plan(source: Any, target: Any, system: System, max_pairs: int, max_iterations: int) -> _Plan:
    check_count(max_pairs, "max_pairs")
    check_count(max_iterations, "max_iterations")
    system.require_exact_metric("The exact baseline")
    system = system.snapshot()
    if isinstance(source, Distribution):
        return _plan_gaussians(source, target, system)
    if isinstance(target, Keyframes):
        raise ValueError(
            "The exact baseline takes no Keyframes, which pair more than two laws. If they fix "
            "whole states, add up the minimum from each to the next."
        )
    start, ((_, states, goal, is_paired, *_),) = checked_frames(source, target, Shards())
    if is_paired:
        raise ValueError(
            "The exact baseline chooses the pairing, so it takes no Paired. Use ts.steer."
        )
    if not isinstance(goal, Cloud):
        # This says how to turn a distribution into particles.
        goal = as_cloud(getattr(target, "law", target), "target")
    conditions = (BoundaryCondition(system.horizon, states),)
    like = start.points
    batch, pairs = like.shape[:-2], start.size * goal.size
    if pairs > max_pairs:
        raise ValueError(
            f"Exact transport between {start.size:,} and {goal.size:,} points needs about "
            f"{pairs * _BYTES_PER_PAIR / 1e9:.3g} GB of memory: {pairs:,} pairs is more than "
            f"max_pairs={max_pairs:,}. Compare on a subsample, or raise max_pairs."
        )
    x, y = (_each(cloud.points, batch, 2) for cloud in (start, goal))
    a, b = (_each(cloud.probabilities.detach(), batch, 1) for cloud in (start, goal))
    z0, z1 = _normalized(system, conditions, x, y)
    plans = []
    for index in range(len(x)):
        i, j, masses = couple_clouds(z0[index], z1[index], (a[index], b[index]), max_iterations)
        plans.append((x[index, i], y[index, j], masses))
    padded = (pad_sequence(list(part), batch_first=True) for part in zip(*plans, strict=True))
    starts, goals, masses = (part.reshape(batch + part.shape[1:]) for part in padded)
    return _connected(system, conditions, starts, goals, masses, like)


def _plan_gaussians(source: Any, target: Any, system: System) -> _Plan:
    start, goal, like = read_gaussians(source, target)
    x, y = (
        torch.cat(
            [law.mean[..., None], torch.linalg.cholesky(law.covariance), 0 * law.mean[..., None]],
            -1,
        ).mT
        for law in (start, goal)
    )
    conditions = whole_state(system.horizon, x.shape[-1])
    z0, z1 = (_linear_rows(z)[..., 1:, :].mT for z in _normalized(system, conditions, x, y))
    turned = couple_gaussians(z0, z1).mT @ y[..., 1:-1, :]
    goals = torch.cat([y[..., :1, :], turned, y[..., -1:, :]], -2)
    return _connected(system, conditions, x, goals, None, like)


def _linear_rows(rows: Tensor) -> Tensor:
    """A Gaussian moves as its mean, the columns of a covariance factor, and the origin.

    This gives the mean, and the columns without the drift, which is what moves the origin.
    """
    return torch.cat([rows[..., :1, :], rows[..., 1:-1, :] - rows[..., -1:, :]], -2)


def _connected(
    system: System,
    conditions: BoundaryConditions,
    starts: Tensor,
    goals: Tensor,
    masses: Tensor | None,
    like: Tensor,
) -> _Plan:
    displacements = system.displacements(starts, conditions, goals)
    costs = (_linear_rows(displacements) if masses is None else displacements).square().sum(-1)
    return _Plan(system.through(starts, conditions, goals), costs, masses, like)


def _each(tensor: Tensor, batch: torch.Size, kept: int) -> Tensor:
    """One float64 CPU problem per row of a flattened batch."""
    shape = tensor.shape[-kept:]
    return tensor.to("cpu", torch.float64).expand(batch + shape).reshape(-1, *shape)


def _normalized(
    system: System, conditions: BoundaryConditions, starts: Tensor, ends: Tensor
) -> tuple[Tensor, Tensor]:
    system.require_dimension(starts.shape[-1])
    leg = system.leg(starts, conditions, starts[..., :0])
    return leg.normalize(leg.coast(starts)), leg.normalize(ends)
