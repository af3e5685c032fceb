"""Stacked density estimation: a convex combination of mixtures, weighted on held-out rows.

The members pₖ are the mixtures of several restarts of `grow_by_splitting`, each under several
inflations of its covariances. For held-out rows (cᵢ, yᵢ) with covariates cᵢ, the shares w maximize
the conditional log-likelihood

    Σᵢ mᵢ log(Σₖ wₖ pₖ(cᵢ, yᵢ) / Σₖ wₖ pₖ(cᵢ)).

The stack is again a Gaussian mixture, so its triangular map is exact. It is preferred to the best
single member because large mixtures follow ridges and clusters, small and inflated ones give it
tails, and restarts average out where each happened to split.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.flow.fitting.mixtures import (
    INFLATIONS,
    PENALTY,
    Candidate,
    Rows,
    grow_by_splitting,
    run_em,
)
from torchslice.flow.fitting.settings import Settings
from torchslice.laws.mixture import GaussianMixture

MOST_RESTARTS = 4  # each costs a whole fit of the mixtures, and gains less than the one before
LEAST_RESTART_GAIN = 0.01  # nats in each column that the stack must gain for one more restart
MOST_MEMBERS = 16  # more raise the likelihood slightly, and slow every use of the flow


class Stack(NamedTuple):
    candidates: list[Candidate]
    shares: dict[tuple[int, float], float]  # by the index of a candidate and its inflation

    def refitted(self, rows: Rows) -> Stack:
        """The stack with the same shares, after two more steps of EM on `rows` for each member."""
        candidates = list(self.candidates)
        for index in {index for index, _ in self.shares}:
            mixture, prior, score = candidates[index]
            mixture = prior.applied(run_em(rows, mixture, prior, 2), rows.size)
            candidates[index] = Candidate(mixture, prior, score)
        return Stack(candidates, self.shares)

    def mixture(self) -> GaussianMixture:
        parts = []
        for (index, inflation), share in self.shares.items():
            mixture = self.candidates[index].mixture
            parts.append((share * mixture.weights, mixture.means, inflation * mixture.covariances))
        weights, means, covariances = map(torch.cat, zip(*parts, strict=True))
        return GaussianMixture(weights / weights.sum(), means, covariances)


class Members(NamedTuple):
    """The densities (M, N) of held-out rows and of their covariates, up to a factor for each."""

    whole: Tensor
    covariates: Tensor
    masses: Tensor

    def score(self, shares: Tensor) -> Tensor:
        return ((shares @ self.whole) / (shares @ self.covariates)).log() @ self.masses

    def optimized(self, shares: Tensor, steps: int) -> Tensor:
        """Raise the score of each row of `shares`, by damped multiplicative updates as in EM.

        A share of 0 stays 0.
        """
        for _ in range(steps):
            # A member's part in explaining the rows, over its part in explaining their covariates.
            gain, cost = ((self.masses / (shares @ each)) @ each.T for each in self[:2])
            shares = shares * (gain / cost) ** 0.75
        return shares / shares.sum(-1, keepdim=True)


def _select_members(logs: Tensor, penalties: Tensor, masses: Tensor) -> tuple[Tensor, float]:
    """The members' shares and their score, after backward elimination.

    A member is dropped if the score falls by less than its penalty without it.
    """
    logs = logs.nan_to_num(-1e300)
    top = logs.amax(1, keepdim=True)
    whole, covariates = (logs - top).clamp(min=-50).exp()
    members = Members(whole, covariates, masses)
    shares = members.optimized(torch.ones_like(penalties), 60)
    kept = shares.topk(min(MOST_MEMBERS, len(shares))).indices
    members = Members(members.whole[kept], members.covariates[kept], masses)
    best, penalties = shares[kept], penalties[kept]
    while len(used := best.nonzero()[:, 0]) > 1:
        without = members.optimized(best * (1 - torch.ones_like(best).diag()[used]), 8)
        savings = penalties[used] - (members.score(best) - members.score(without))
        if savings.max() <= 0:
            break
        best = without[savings.argmax()]
    score = members.score(best) + (top[0, 0] - top[1, 0]) @ masses
    return torch.zeros_like(shares).index_copy(0, kept, best), float(score)


def fit_stack(rows: Rows, held: Rows, settings: Settings) -> Stack:
    """Add restarts for as long as the stack's held-out score gains enough by them."""
    candidates: list[Candidate] = []
    logs, size, before = [], rows.points.shape[1], -math.inf
    for restart in range(MOST_RESTARTS):
        for level, candidate in enumerate(grow_by_splitting(rows, held, settings.generator)):
            if level or not restart:  # every restart starts from the same Gaussian
                candidates.append(candidate)
                logs.append(held.log_densities(candidate.mixture, INFLATIONS))
            settings.tick(1)
        members = [
            (index, inflation) for index in range(len(candidates)) for inflation in INFLATIONS
        ]
        counts = held.masses.new_tensor(
            [candidates[index].mixture.components for index, _ in members]
        )
        table = torch.cat(logs, 1)
        shares, score = _select_members(table, PENALTY * size * counts, held.masses)
        before = before if restart else float(((table[0] - table[1]) @ held.masses).max())
        if score < before + LEAST_RESTART_GAIN * size:
            break
        before = score
    chosen = {member: s for member, s in zip(members, shares.tolist(), strict=True) if s}
    # A wide Gaussian with the mass of one row bounds the density from below between clusters.
    widest = 0, INFLATIONS[-1]
    chosen[widest] = chosen.get(widest, 0) + 1 / rows.size
    return Stack(candidates, chosen)
