"""Pairs particles with goals by the length of their routes round the obstacles.

At a steady pace, energy grows with the square of a trip's length. So a pair costs

    its energy with no obstacles + (route's length² − straight line's length²),

with both terms in units of squared length. On a map, every route's length is exact on a lattice,
which lets `Schedule` order the robots. Elsewhere the lengths are estimated from a probabilistic
roadmap, and under a separation only half of the second term counts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchslice.constraints.gauge import own_gradients
from torchslice.control.motion import Motion
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.initial_guess import (
    free_paths,
    legs_of,
    looking_times,
    separation_in,
)
from torchslice.planning.constrained.routes.roadmap import Roadmap
from torchslice.planning.pairing.blocks import BLOCK, best_columns, in_blocks, neighbour_blocks
from torchslice.planning.plan import Plan, reordered
from torchslice.transport.assignment.matching import has_even_weights

# Passes over a crowd that is too large for one block. Each takes as long, and saves less.
_PASSES = 4


def pair_by_routes(plan: Plan) -> Plan:
    """If an obstacle blocks the last leg, the plan with its goals permuted and `is_routed` set."""
    task = plan.task
    may_trade = not task.landing.is_paired and task.source.size > 1
    if not (may_trade and _has_walls(plan) and has_even_weights(task.source)):
        return plan
    motion = plan.motion  # which the plan keeps, so it is made in the caller's gradient mode
    with own_gradients():
        order = _batch_order(plan, motion)
    return plan if order is None else replace(reordered(plan, order), is_routed=True)


def blocked_legs(plan: Plan) -> set[int]:
    """The legs on which an obstacle is in the way of some particle."""
    if not _has_walls(plan):
        return set()
    motion = plan.motion
    with own_gradients():
        times, space = _free_space(plan, motion)
        paths, legs = free_paths(motion, space, times), enumerate(legs_of(motion, times))
        return {
            j for j, (first, last) in legs if space.is_blocked(paths[:, first : last + 1]).any()
        }


def _has_walls(plan: Plan) -> bool:
    return any(gauge.kind == "wall" for gauge in plan.task.gauges)


def _free_space(plan: Plan, motion: Motion) -> tuple[Tensor, FreeSpace]:
    states = motion.states(times := looking_times(motion)).flatten(0, -2)
    return times, FreeSpace(plan.task.gauges, states.amax(0) - states.amin(0))


def _batch_order(plan: Plan, motion: Motion) -> Tensor | None:
    task = plan.task
    (times, space), given = _free_space(plan, motion), motion.boundary_conditions[-1].states
    if not set(space.columns) <= set(given) or not space.size:
        return None
    first, last = legs_of(motion, times)[-1]
    paths = free_paths(motion, space, times)[:, first : last + 1]
    unit = torch.eye(len(given)).to(paths)[[given.index(each) for each in space.columns]]
    scale = task.system.normalize(unit).square().sum(-1).mean().sqrt()
    centre = plan.goals.mean(-2, keepdim=True)
    here, there = (
        (task.system.normalize(each - centre) / scale).reshape(-1, *plan.goals.shape[-2:])
        for each in (task.drifted.expand_as(plan.goals), plan.goals)
    )
    # The shortest trips through a door cross in it, which particles with a size cannot do.
    share = 0.5 if any(gauge.kind == "pair" for gauge in task.gauges) else 1.0
    separation = getattr(separation_in(space, task.gauges), "size", 0.0)
    members = zip(paths.unflatten(0, (len(here), -1)), here, there, strict=True)
    orders = [_order(space, *member, share, separation) for member in members]
    if all(order is None for order in orders):
        return None
    kept = np.arange(here.shape[1])
    stacked = np.stack([kept if order is None else order for order in orders])
    return torch.from_numpy(stacked).to(paths.device).reshape(plan.goals.shape[:-1])


def _order(
    space: FreeSpace, paths: Tensor, here: Tensor, there: Tensor, share: float, separation: float
) -> np.ndarray | None:
    starts, goals = (space.pushed_out(paths[:, end]) for end in (0, -1))
    order = np.arange(len(paths))
    if not space.is_blocked(paths).any() or space.is_inside(torch.cat([starts, goals])).any():
        return None
    roadmap = Roadmap(space, starts, goals, paired=False, separation=separation)
    if roadmap.lengths is not None:
        routed = np.square(roadmap.lengths.clip(max=1e3 * space.size))
        free = torch.cdist(here, there).square() - torch.cdist(starts, goals).square()
        return best_columns(routed + free.numpy(force=True))
    routes, random = _RouteLengths(roadmap, starts, goals), np.random.default_rng(0)
    for turn in range(1 if len(order) <= BLOCK else _PASSES):
        if len(order) <= BLOCK:
            blocks = [order.copy()]
        elif turn < 2:  # Blocks from all over settle who goes which way.
            blocks = in_blocks(random.permutation(len(order)), BLOCK // 2)
        else:
            ends = goals[order] if turn % 2 else starts
            blocks = neighbour_blocks(ends.numpy(force=True), BLOCK // 2)
        for rows in blocks:
            free = torch.cdist(here[rows], there[order[rows]]).square()
            costs = free + share * routes.extra_squares(rows, order[rows])
            order[rows] = order[rows][best_columns(costs.numpy(force=True))]
    return order


class _RouteLengths:
    """Estimates all N² routes from a few: a trip takes the route between its two hubs."""

    def __init__(self, roadmap: Roadmap, starts: Tensor, goals: Tensor) -> None:
        self.starts, self.goals = starts, goals
        hubs, hub_of_start = roadmap.hubs(0)
        pairs = np.meshgrid(hubs, roadmap.goal_hubs, indexing="ij")
        corners, is_joined = roadmap.routes(pairs[0].ravel(), pairs[1].ravel())
        lengths, rows = corners.diff(dim=1).norm(dim=-1), torch.arange(len(corners))
        last = ((corners != corners[:, -1:]).any(-1).sum(1) - 1).clamp_min(0)
        self.is_straight = (last == 0) & is_joined
        self.first, self.last = corners[:, 1], corners[rows, last]
        between = (lengths.sum(1) - lengths[:, 0] - lengths[rows, last]).clamp_min(0)
        self.between = torch.where(is_joined, between, 1e3 * roadmap.space.size)
        self.keys = hub_of_start * len(roadmap.goal_hubs), roadmap.hub_of_goal

    def extra_squares(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        """The squared length of each route, less that of the straight line."""
        starts, goals = self.starts[rows, None], self.goals[columns]
        route = torch.from_numpy(self.keys[0][rows, None] + self.keys[1][columns]).to(goals.device)
        ends = (starts - self.first[route]).norm(dim=-1) + (goals - self.last[route]).norm(dim=-1)
        extra = (ends + self.between[route]).square() - (starts - goals).square().sum(-1)
        return torch.where(self.is_straight[route], 0, extra)
