"""Pairs of laws whose entropic plan is known, by the construction of Gushchin et al. (2023).

Choose a source and a potential g, and define π(y | x) ∝ N(y; x, ε I) g(y). That is the entropic
plan between the source and whatever law y then has. For a Gaussian mixture g, each conditional law
is a mixture too.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, MultivariateNormal


class Conditionals(NamedTuple):
    """For N starts, weights (N, K), means (N, K, n) and shared covariances (K, n, n)."""

    weights: Tensor
    means: Tensor
    covariances: Tensor

    def sample(self) -> Tensor:
        picks = Categorical(self.weights).sample()
        points = self.means[torch.arange(len(picks)), picks]
        for k, factor in enumerate(torch.linalg.cholesky(self.covariances)):
            points[picks == k] += torch.randn_like(points[picks == k]) @ factor.T
        return points

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = (self.weights[..., None] * self.means).sum(1)
        apart = self.means - mean[:, None]
        within = torch.einsum("nk,kij->nij", self.weights, self.covariances)
        return mean, within + (self.weights[..., None] * apart).mT @ apart


class KnownPlan:
    """A standard normal source, and five factors, each with a random orientation."""

    def __init__(self, dimension: int, noise: float, factors: int = 5) -> None:
        self.identity, self.noise = torch.eye(dimension, dtype=torch.float64), noise
        centres = torch.randn(factors, dimension, dtype=torch.float64)
        self.centres = 5 * torch.nn.functional.normalize(centres)
        axes = torch.linalg.qr(torch.randn(factors, dimension, dimension, dtype=torch.float64)).Q
        # All have the same variances along their axes, so that none outweighs the others.
        self.covariances = axes * torch.linspace(0.2, 0.6, dimension).double() @ axes.mT

    def starts(self, count: int) -> Tensor:
        return torch.randn(count, len(self.identity), dtype=torch.float64)

    def given(self, x: Tensor) -> Conditionals:
        total = self.covariances + self.noise**2 * self.identity
        gains = self.covariances @ torch.linalg.inv(total)
        blurred = (MultivariateNormal(*each) for each in zip(self.centres, total, strict=True))
        weights = torch.stack([each.log_prob(x) for each in blurred], 1).softmax(1)
        means = self.centres + torch.einsum("kij,nkj->nki", gains, x[:, None] - self.centres)
        return Conditionals(weights, means, self.noise**2 * gains)


def squared_bures(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """W₂² between the Gaussians with these means and covariances."""
    factor = torch.linalg.cholesky(first[1])
    overlap = torch.linalg.eigvalsh(factor.mT @ second[1] @ factor).clamp_min(0).sqrt().sum(-1)
    traces = (first[1] + second[1]).diagonal(dim1=-2, dim2=-1).sum(-1)
    return (first[0] - second[0]).square().sum(-1) + traces - 2 * overlap
