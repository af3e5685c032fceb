"""Scale a shooting problem, and search it from several initial guesses (a multistart).

The problem is not convex, and at rest many plants are not controllable, so a descent from zero
input can stall. Each particle keeps the cheapest of several descents from smooth random inputs. In
a crowd only a few particles, the scouts, search so; the others start from the scouts that are most
like them.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchslice.control.boundary import BoundaryConditions, times_of
from torchslice.control.nonlinear.augmented_lagrangian import Found, descend
from torchslice.control.nonlinear.linearization import row_jacobians
from torchslice.control.nonlinear.transcription import Shooting
from torchslice.control.system import System

# Pieces of the input on a leg. More come nearer the true optimum, and cost time in proportion.
_FEWEST_PIECES, _MOST_PIECES = 12, 128
MOST_STEPS = 4096
_PROBES = 128  # the rows on which a problem is scaled
_SCOUTS = 48  # more would find more of the local optima, for a whole multistart each
# The lengths of the guesses, in amplitudes. Later lists are for the rows that have not arrived.
_GUESSES = [(0.0, 0.5, -0.5, 1.0), (0.0, 1.0, -1.0, 2.0, -2.0), (0.2, -0.2, 4.0, -4.0, 1.0)]


def probe_rows(*tensors: Tensor) -> list[Tensor]:
    """The same few rows of each, spread evenly over the flattened batch."""
    flat = [each.detach().flatten(0, -2) for each in tensors]
    return [each[:: -(-len(each) // _PROBES)] for each in flat]


def random_inputs(shooting: Shooting, like: Tensor, seed: int) -> Tensor:
    """Smooth inputs of up to unit energy for the rows of `like`, the same at each call."""
    knots, rng = np.array(shooting.knots), np.random.default_rng(seed)
    phases = (knots - knots[0]) / (knots[-1] - knots[0])
    orders = np.arange(3 + len(shooting.conditions))
    waves = torch.from_numpy(np.cos(np.pi * phases[:, None] * orders) / (1 + orders))
    amounts = rng.standard_normal((len(like), len(orders), shooting.system.input_dimension))
    inputs = (torch.linalg.solve(shooting.hats, waves) @ torch.from_numpy(amounts)).flatten(1)
    return (inputs / inputs.norm(dim=-1, keepdim=True)).to(like) * shooting.coefficient_shares(like)


@torch.no_grad()
def shooting_for(
    system: System, starts: Tensor, conditions: BoundaryConditions, pieces: int | None
) -> Shooting:
    """Knots that follow the plant's fastest motion near the starts, and steps that stay stable."""
    (x,) = probe_rows(starts)
    rest = x.new_zeros(len(x), system.input_dimension)
    _, slopes, _ = row_jacobians(partial(system.velocity, system.plan_start), x, rest)
    rate = float(torch.linalg.eigvals(slopes.nan_to_num(0, 0, 0).cpu()).abs().max())
    spans = [end - start for start, end in pairwise([system.plan_start, *times_of(conditions)])]
    counts = [
        pieces or min(max(_FEWEST_PIECES, math.ceil(1.5 * rate * span)), _MOST_PIECES)
        for span in spans
    ]
    substeps = max(
        math.ceil(rate * span / count) for span, count in zip(spans, counts, strict=True)
    )
    if substeps * sum(counts) > MOST_STEPS:
        raise ValueError(
            f"A NonlinearSystem may last at most {MOST_STEPS} of its fastest time constants, but "
            f"this one lasts {rate * sum(spans):.3g}. Shorten the horizon, or drop the fastest "
            "modes."
        )
    return Shooting(system, conditions, counts, max(substeps, 1))


def mean_gramian(jacobians: Tensor) -> Tensor:
    """A typical J Jᵀ, on which no one sensitive row has much sway. It is positive definite."""
    gramians = (jacobians @ jacobians.mT).nan_to_num(0, 0, 0)
    traces = gramians.diagonal(dim1=-2, dim2=-1).sum(-1)
    mean = (
        gramians * (3 * traces.median() / traces).nan_to_num(1).clamp_max(1)[:, None, None]
    ).mean(0)
    sizes = mean.diagonal()
    return mean + torch.where(sizes > 0, 1e-6 * sizes, 1e-12 * sizes.max() + 1e-100).diag()


def _column_medians(values: Tensor) -> Tensor:
    """Without NaN. CUDA refuses `nanmedian` along a dimension in deterministic mode."""
    return torch.stack([column.nanmedian() for column in values.unbind(-1)])


def _linear_limits(shooting: Shooting, starts: Tensor) -> Tensor:
    """For each input, the length of a change at which the response stops being nearly linear."""
    inputs = shooting.system.input_dimension
    if inputs == 1:
        return torch.ones_like(shooting.shares)
    lengths = 3.0 ** torch.arange(-8, 10).to(starts)
    base, change = (random_inputs(shooting, starts, seed) for seed in (1, 2))
    own = torch.eye(inputs).to(starts).repeat(1, len(shooting.knots))[:, None]
    changes = lengths[:, None, None, None] * own * change
    trials = base / 100 + torch.stack([changes, changes / 2, 0 * changes])
    full, half, none = shooting.reached(starts.expand(*trials.shape[:-1], -1), trials)
    # Each state is judged by itself, or the one that an input drives directly would hide the rest.
    curvatures = (full - 2 * half + none).abs().mean(-2)
    linear = (curvatures <= 0.3 * (full - none).abs().mean(-2) + 1e-12 * none.abs().mean(-2)).all(
        -1
    )
    return lengths[linear.cumprod(0).sum(0).clamp(1, len(lengths)) - 1].cpu()


@torch.no_grad()
def calibrate(shooting: Shooting, starts: Tensor, values: Tensor) -> Shooting:
    """Set the amplitude and the units from trial inputs, and take steps that resolve them."""
    x, goals = probe_rows(starts, values)
    limits, amplitude = _linear_limits(shooting, x[:: -(-len(x) // 8)]), 1.0
    directions = random_inputs(shooting, x, 0)
    gaps = (goals - shooting.reached(x, 0 * directions)).nan_to_num(0, 0, 0)
    for attempt in range(8):
        _, reached, jacobians, *_ = shooting.linearize(x, amplitude / 2 * directions)
        if reached.isfinite().all(-1).double().mean() < 0.5:
            amplitude /= 30
            continue
        jacobians, previous = jacobians * shooting.coefficient_shares(x), amplitude
        needs = torch.linalg.vecdot(gaps, torch.linalg.solve(mean_gramian(jacobians), gaps.mT).mT)
        # The Gramian itself grows with the amplitude where the plant must move to be controllable.
        amplitude = (float(needs.mean().sqrt()) or amplitude) ** (2 / 3) * amplitude ** (1 / 3)
        shares = (4 * limits / amplitude).clamp_max(1)
        shares = shares / shares.max()
        shooting.shares = shares.where(shares < 0.2, 1)
        directions = random_inputs(shooting, x, 0)
        if attempt >= 2 and 0.5 < amplitude / previous < 2:
            break
    shooting.amplitude, trials = amplitude, amplitude / 2 * directions
    reached = shooting.reached(x, trials)
    sizes = torch.maximum(_column_medians((reached - goals).abs()), gaps.abs().mean(0))
    sizes = sizes.nan_to_num(0, 0, 0)
    shooting.units = torch.where(sizes > 0, sizes, sizes.max().clamp_min(1e-12))
    while 2 * len(shooting.times) <= MOST_STEPS:
        finer = shooting.refined(2).reached(x, trials)
        if not ((finer - reached) / shooting.units).norm(dim=-1).nanmedian() > 1e-2:
            break
        shooting, reached = shooting.refined(2), finer
    return shooting


@torch.no_grad()
def search(shooting: Shooting, starts: Tensor, values: Tensor, centres: Tensor) -> Found:
    """The best of several descents for each flat row, from guesses about its centre."""
    worst = torch.full_like(starts[:, 0], torch.inf)
    return _scattered(
        shooting, starts, values, centres, Found(centres.clone(), worst, worst.clone())
    )


@torch.no_grad()
def search_crowd(shooting: Shooting, starts: Tensor, values: Tensor, centres: Tensor) -> Found:
    """Like `search`, but most rows of a crowd begin from the inputs of a few that are like them."""
    if len(starts) <= 2 * _SCOUTS:
        return search(shooting, starts, values, centres)
    scouts = slice(None, None, len(starts) // _SCOUTS)
    found = search(shooting, starts[scouts], values[scouts], centres[scouts])
    tasks = torch.cat([starts, values], -1)
    tasks = ((tasks - tasks.mean(0)) / tasks.std(0)).nan_to_num(0, 0, 0)
    distances = torch.cdist(tasks, tasks[scouts]) + found.costs.isinf() * 1e6
    changes = (found.coefficients - centres[scouts])[distances.topk(2, largest=False).indices.T]
    best = _best_of(shooting, starts, values, centres + changes)
    return _scattered(shooting, starts, values, centres, best)


@torch.no_grad()
def search_near(shooting: Shooting, starts: Tensor, values: Tensor, guesses: Tensor) -> Found:
    """One descent from a warm start, and a multistart only for the rows that it does not serve."""
    return _scattered(shooting, starts, values, guesses, descend(shooting, starts, values, guesses))


def _scattered(
    shooting: Shooting, starts: Tensor, values: Tensor, centres: Tensor, best: Found
) -> Found:
    """Try random guesses for the rows that have not arrived."""
    for attempt, lengths in enumerate(_GUESSES):
        if not len(rows := best.costs.isinf().nonzero()[:, 0]):
            break
        # Lengths that differ only in sign share a shape, so that both ways round are tried.
        shapes = [
            length * random_inputs(shooting, starts[rows], int(100 * attempt + 10 * abs(length)))
            for length in lengths
        ]
        guesses = centres[rows] + shooting.amplitude * torch.stack(shapes)
        # A row that was only slow goes on from where it stopped.
        guesses[-1] = best.coefficients[rows].where(best.misses[rows, None].isfinite(), guesses[-1])
        for whole, part in zip(
            best, _best_of(shooting, starts[rows], values[rows], guesses), strict=True
        ):
            whole[rows] = part
    return best


def _best_of(shooting: Shooting, starts: Tensor, values: Tensor, guesses: Tensor) -> Found:
    """For each row the cheapest descent that arrived, or else the nearest."""
    count, rows = guesses.shape[:2]
    found = descend(
        shooting, starts.repeat(count, 1), values.repeat(count, 1), guesses.flatten(0, 1)
    )
    costs, misses = found.costs.view(count, rows), found.misses.view(count, rows)
    chosen = torch.where(costs.isfinite().any(0), costs.argmin(0), misses.argmin(0))
    return Found(
        *(part[chosen * rows + torch.arange(rows, device=chosen.device)] for part in found)
    )
