"""The 2-D targets, as float64 samples (N, 2) drawn from torch's global generator."""

from __future__ import annotations

import math

import torch
from sklearn.datasets import make_moons, make_s_curve
from torch import Tensor
from torch.distributions import MultivariateNormal

from experiments.datasets import subsample


def standard_normal(dimension: int) -> MultivariateNormal:
    identity = torch.eye(dimension, dtype=torch.float64)
    return MultivariateNormal(identity.new_zeros(dimension), identity)


def _seed() -> int:
    return int(torch.randint(2**31, ()))


def eight_gaussians(count: int) -> Tensor:
    angle = torch.randint(8, (count,)).double() * math.pi / 4
    centres = 4 * torch.stack([angle.cos(), angle.sin()], dim=1)
    return centres + 0.3 * torch.randn_like(centres)


def moons(count: int) -> Tensor:
    """Independent draws from the law of make_moons(noise=0.05), scaled by 2.

    make_moons itself spaces its points evenly, so two of its samples are about twice as close as
    independent ones, and no independent sampler could match that.
    """
    pool = make_moons(50 * count, noise=0.05, random_state=_seed())[0]
    return 2 * subsample(torch.from_numpy(pool), count)


def s_curve(count: int) -> Tensor:
    points = make_s_curve(count, noise=0.05, random_state=_seed())[0]
    return 1.5 * torch.from_numpy(points[:, [0, 2]])


def checkerboard(count: int) -> Tensor:
    """Eight squares of a 4 × 4 board on [−4, 4]²."""
    column = torch.randint(4, (count,))
    row = 2 * torch.randint(2, (count,)) + column % 2
    return 2 * (torch.stack([column, row], dim=1) + torch.rand(count, 2, dtype=torch.float64)) - 4


SHAPES = {
    "eight Gaussians": eight_gaussians,
    "moons": moons,
    "S-curve": s_curve,
    "checkerboard": checkerboard,
}
