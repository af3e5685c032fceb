"""The base distribution of a flow: the Gaussian mixture at the end that is not data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchslice.laws.mixture import GaussianMixture


class Base(NamedTuple):
    """The distribution at one end, as a state_dict holds it."""

    base_weights: Tensor  # (C,)
    base_means: Tensor  # (C, n)
    base_factors: Tensor  # (C, n, n), the Cholesky factors of the covariances

    @classmethod
    def of(cls, law: GaussianMixture) -> Base:
        return cls(law.weights, law.means, torch.linalg.cholesky(law.covariances))

    def log_prob(self, x: Tensor) -> Tensor:
        weights, means, factors = self
        components = MultivariateNormal(means, scale_tril=factors, validate_args=False)
        if x.numel() == 0:  # which MultivariateNormal cannot reshape
            return x.sum(-1)
        return (components.log_prob(x.unsqueeze(-2)) + weights.log()).logsumexp(-1)

    def draw(self, count: int, rng: np.random.Generator) -> Tensor:
        noise = rng.random(count), rng.standard_normal((count, self.base_means.shape[1]))
        return self.from_noise(*(torch.from_numpy(part).to(self.base_means) for part in noise))

    def from_noise(self, uniform: Tensor, normal: Tensor) -> Tensor:
        """Samples (N, n), from uniform numbers (N,) that pick components and normal ones (N, n)."""
        component = torch.bucketize(
            uniform.contiguous(), self.base_weights.cumsum(0)[:-1], right=True
        )
        points = self.base_means[component]
        for index, factor in enumerate(self.base_factors):
            points = points + (component == index)[:, None] * (normal @ factor.T)
        return points
