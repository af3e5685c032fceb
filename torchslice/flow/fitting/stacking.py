"""Blend the rungs of several ladders, by what held-out rows make of them.

The blend is again a Gaussian mixture. Its fine rungs follow ridges and clusters, its coarse and
widened ones give it tails, and rungs that were cut differently cover each other's seams.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchslice.flow.fitting.mixtures import PRICE, WIDENINGS, Rows, Rung, improve, ladder
from torchslice.flow.fitting.settings import Settings
from torchslice.laws.mixture import GaussianMixture

MOST_LADDERS = 4
WORTH_ANOTHER = 0.01  # nats in each column that blending must gain for a further ladder
MOST_MEMBERS = 16


class Blend(NamedTuple):
    rungs: list[Rung]
    shares: dict[tuple[int, float], float]  # of a rung, with a factor on its variances

    def refitted(self, rows: Rows) -> Blend:
        """The same blend of the same rungs, brought to other rows."""
        rungs = list(self.rungs)
        for index in {index for index, _ in self.shares}:
            mixture, prior, score = rungs[index]
            mixture = prior.applied(improve(rows, mixture, prior, 2), rows.size)
            rungs[index] = Rung(mixture, prior, score)
        return Blend(rungs, self.shares)

    def mixture(self) -> GaussianMixture:
        parts = []
        for (index, widening), share in self.shares.items():
            mixture = self.rungs[index].mixture
            parts.append((share * mixture.weights, mixture.means, widening * mixture.covariances))
        weights, means, covariances = map(torch.cat, zip(*parts, strict=True))
        return GaussianMixture(weights / weights.sum(), means, covariances)


class Members(NamedTuple):
    """The densities (M, N) of held-out rows and of their covariates, up to a factor for each."""

    whole: Tensor
    covariates: Tensor
    masses: Tensor

    def score(self, shares: Tensor) -> Tensor:
        return ((shares @ self.whole) / (shares @ self.covariates)).log() @ self.masses

    def improved(self, shares: Tensor, steps: int) -> Tensor:
        """Raise the score of each row of `shares`. A share of 0 stays 0."""
        for _ in range(steps):
            # A member's part in explaining the rows, over its part in explaining their covariates.
            gain, cost = ((self.masses / (shares @ each)) @ each.T for each in self[:2])
            shares = shares * (gain / cost) ** 0.75
        return shares / shares.sum(-1, keepdim=True)


def _choose(logs: Tensor, prices: Tensor, masses: Tensor) -> tuple[Tensor, float]:
    """Shares of the members that are worth their prices, and the score that they reach."""
    logs = logs.nan_to_num(-1e300)
    top = logs.amax(1, keepdim=True)
    whole, covariates = (logs - top).clamp(min=-50).exp()
    members = Members(whole, covariates, masses)
    shares = members.improved(torch.ones_like(prices), 60)
    kept = shares.topk(min(MOST_MEMBERS, len(shares))).indices
    members = Members(members.whole[kept], members.covariates[kept], masses)
    best, prices = shares[kept], prices[kept]
    while len(used := best.nonzero()[:, 0]) > 1:
        without = members.improved(best * (1 - torch.ones_like(best).diag()[used]), 8)
        savings = prices[used] - (members.score(best) - members.score(without))
        if savings.max() <= 0:
            break
        best = without[savings.argmax()]
    score = members.score(best) + (top[0, 0] - top[1, 0]) @ masses
    return torch.zeros_like(shares).index_copy(0, kept, best), float(score)


def blend(rows: Rows, held: Rows, settings: Settings) -> Blend:
    rungs: list[Rung] = []
    logs, size, before = [], rows.points.shape[1], -math.inf
    for attempt in range(MOST_LADDERS):
        for height, rung in enumerate(ladder(rows, held, settings.generator)):
            if height or not attempt:  # every ladder starts from the same Gaussian
                rungs.append(rung)
                logs.append(held.log_densities(rung.mixture, WIDENINGS))
            settings.tick(1)
        members = [(index, widening) for index in range(len(rungs)) for widening in WIDENINGS]
        counts = held.masses.new_tensor([rungs[index].mixture.components for index, _ in members])
        table = torch.cat(logs, 1)
        shares, score = _choose(table, PRICE * size * counts, held.masses)
        before = before if attempt else float(((table[0] - table[1]) @ held.masses).max())
        if score < before + WORTH_ANOTHER * size:
            break
        before = score
    chosen = {member: s for member, s in zip(members, shares.tolist(), strict=True) if s}
    # One wide Gaussian stands for the row that was not seen, and keeps the gaps shallow.
    widest = 0, WIDENINGS[-1]
    chosen[widest] = chosen.get(widest, 0) + 1 / rows.size
    return Blend(rungs, chosen)
