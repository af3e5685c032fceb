"""Mesh refinement: make the transcription fine enough for the solution that it found.

A search runs on a coarse mesh, where steps are cheap. Its solution may then be wrong in three ways,
and each is mended by a warm descent:

- It profits from the error of the integration. The Runge–Kutta steps are halved.
- A state passes a limit between two knots. The limit is tightened by as much.
- The input needs corners that so few pieces cannot make. The pieces are halved.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice.control.nonlinear.guesses import resampled
from torchslice.control.nonlinear.multistart import search_near
from torchslice.control.nonlinear.program import Program, each_row, total
from torchslice.control.nonlinear.sqp import NEAR, WARM, Found, descend
from torchslice.control.nonlinear.transcription import Shooting

# The most pieces on a leg that are chosen for the user. Time grows in proportion.
MOST_PIECES = 128
# The violation that halving the steps may uncover. What is left is closed by a projection, which
# costs about that share of the energy.
_COARSE = 3e-5
# The steps are halved until there are this many on a piece, and this many in all. A solution that
# needs more is running toward a singularity of f, and would take any number.
_MOST_SUBSTEPS, _ENOUGH_STEPS = 16, 128
# The share of the energy that twice as many pieces must save, to be worth twice the time.
_WORTHWHILE = 0.02
_TRIAL = 24  # the steps in which they must show it; a gain that takes more is seldom large
# They are not even tried for an input whose corners hold less than this share of its energy.
_SMOOTH = 2e-3
# Nor are they tried for a row that has not arrived, unless its violation is below this.
_NEARLY = 1e-2


@torch.no_grad()
def settle(program: Program, starts: Tensor, values: Tensor, found: Found) -> Program:
    """Mend `found` in place, on the same knots. Returns the program with the steps that it took."""
    rows = found.costs.isfinite().nonzero()[:, 0]
    while len(rows) and _may_refine(program.shooting):
        finer = program.shooting.refined(2)
        errors = program.violation(finer.defects(found.nodes[rows]))
        if not len(rows := rows[~(errors < _COARSE)]):
            break
        program = Program(finer, program.limits)
        old = found.rows(rows)
        found.put(
            rows, search_near(program, starts[rows], values[rows], old.nodes, old.multipliers)
        )
        rows = rows[found.costs[rows].isfinite()]
    if len(rows := (found.costs.isfinite() & ~found.is_stationary).nonzero()[:, 0]):
        _descend_again(program, found, rows)
    _keep_limits_between_knots(program, found)
    return program


@torch.no_grad()
def adapt(program: Program, starts: Tensor, values: Tensor, found: Found) -> tuple[Program, Found]:
    """Halve the pieces of a settled solution, while that saves energy or lets more rows arrive."""
    while 2 * max(program.shooting.pieces) <= MOST_PIECES and _may_gain(program, found):
        finer, nodes, multipliers = _halved(program, found)
        arrived = found.costs.isfinite()
        softness = torch.full_like(found.costs, WARM).where(arrived, NEAR)
        other = descend(
            finer, nodes, softness, multipliers.where(each_row(arrived), 0), iterations=_TRIAL
        )
        # Settling can hardly lower the energy, so it is spared a mesh that has already lost.
        if not _is_better(other, found):
            break
        finer = settle(finer, starts, values, other)
        if not _is_better(other, found):
            break
        program, found = finer, other
    return program, found


def _is_better(new: Found, old: Found) -> bool:
    arrived = old.costs.isfinite()
    saves = new.costs[arrived].sum() < (1 - _WORTHWHILE) * old.costs[arrived].sum()
    return bool(saves | (new.costs.isfinite().sum() > arrived.sum()))


def _may_refine(shooting: Shooting) -> bool:
    return shooting.substeps < _MOST_SUBSTEPS or shooting.steps < _ENOUGH_STEPS


def _descend_again(program: Program, found: Found, rows: Tensor) -> None:
    found.put_arrived(rows, descend(program, found.nodes[rows], WARM, found.multipliers[rows]))


def _keep_limits_between_knots(program: Program, found: Found) -> None:
    """Only limits on states need this: a linear input keeps a convex limit that its ends keep."""
    if program.limits is None or not program.limits_states:
        return
    limits = program.limits
    rows, shooting = found.costs.isfinite().nonzero()[:, 0], program.shooting
    sampled = shooting.refined(max(12 // shooting.substeps, 1))
    for _ in range(4):
        states = torch.stack(sampled.within_pieces(found.nodes[rows]), 1)[:, :-1]
        points = torch.nn.functional.pad(states, (0, found.nodes.shape[-1] - program.n))
        slacks = program.limits.slacks(points)
        # A path may bulge between these samples by an eighth of their second difference.
        least = (slacks[:, 1:-1] - slacks.diff(2, 1).clamp_min(0) / 8).amin((1, 2))
        excess = (-least.minimum(slacks.amin((1, 2)))).clamp_min(0).nan_to_num(0)
        excess *= limits.reads[:, : program.n].any(1)
        if not len(rows := rows[(excess > 0).any(1)]):
            break
        # The new optimum leans on the limit again, so it gets half as much again to spare.
        limits = limits.tightened(1.5 * excess.amax(0))
        _descend_again(Program(shooting, limits), found, rows)


def _may_gain(program: Program, found: Found) -> bool:
    if not _may_refine(program.shooting):
        return False
    arrived = found.costs.isfinite()
    if (found.violations[~arrived] < _NEARLY).any() or (program.limits_states and arrived.any()):
        return True
    # Linear interpolation misses a curve by h (Δ²u)²/120 in squared norm, on a piece of length h.
    bends = found.nodes[arrived][..., program.n :].diff(2, 1)
    lengths = program.durations[1:].minimum(program.durations[:-1])
    return bool(total(lengths * bends.square()).sum() / 120 > _SMOOTH * found.costs[arrived].sum())


def _halved(program: Program, found: Found) -> tuple[Program, Tensor, Tensor]:
    """The same paths and multipliers on twice as many pieces."""
    old, n = program.shooting, program.n
    pieces, substeps = [2 * each for each in old.pieces], max(old.substeps // 2, 1)
    new = Shooting(old.system, old.conditions, pieces, substeps).scaled(old.scales)
    nodes = resampled(found.nodes, old.knots, new.knots)
    # The old piece that holds each new one. The piece between two legs stays whole.
    parents = np.repeat(np.arange(len(old.knots) - 1), 1 + (np.diff(old.knots) > 0))
    first_halves = np.flatnonzero(np.diff(parents) == 0)
    # A new knot goes where the dynamics lead, and not on the chord.
    nodes[:, first_halves + 1, :n] += new.defects(nodes)[:, first_halves].nan_to_num(0, 0, 0)
    return Program(new, program.limits), nodes, found.multipliers[:, parents]
