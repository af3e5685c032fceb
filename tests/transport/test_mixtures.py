"""Analytic targets, against SciPy's root finder and quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from torch.distributions import (
    Categorical,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
)
from torch.testing import assert_close

import torchslice as ts


def mixture(weights, means, factors):
    return MixtureSameFamily(
        Categorical(weights), MultivariateNormal(means, scale_tril=factors.tril())
    )


def parameters():
    factors = torch.tensor([[[1, 0], [0.5, 0.4]], [[0.05, 0], [0, 0.1]], [[2, 0], [-1, 1]]])
    means = torch.tensor([[0, 1], [9, -3], [-1, 0.5]])
    return torch.tensor([0.5, 0.2, 0.3]).double(), means.double(), factors.double()


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_images_are_slice_means_of_the_quantile_function(backend):
    target, theta = mixture(*parameters()), torch.tensor([0.6, 0.8], dtype=torch.float64)
    source = ts.Cloud(torch.randn(7, 2).double(), torch.rand(7))
    components = target.component_distribution
    shares = target.mixture_distribution.probs.numpy()
    means = (components.mean @ theta).numpy()
    normals = stats.norm(means, (components.covariance_matrix @ theta @ theta).sqrt().numpy())
    keys, order = (source.points @ theta).sort()
    masses = source.probabilities[order].numpy()
    levels = masses.cumsum()[:-1]
    cuts = [
        -25,
        *(optimize.brentq(lambda s, u=u: shares @ normals.cdf(s) - u, -25, 25) for u in levels),
        25,
    ]

    def integral(i, power):
        def integrand(s):
            return (keys[i].item() - s) ** power * (shares @ normals.pdf(s))

        return integrate.quad(integrand, cuts[i], cuts[i + 1], points=means, epsabs=1e-11)[0]

    out = ts.SlicedDiscrepancy(theta[None], backend=backend)(source, target)
    residuals = [integral(i, 1) / masses[i] for i in range(7)]
    np.testing.assert_allclose(out.field[order] @ theta, residuals, atol=1e-7)
    assert out.squared_distance.item() == pytest.approx(sum(integral(i, 2) for i in range(7)))


@pytest.mark.parametrize("bins", [None, 64])
def test_one_point_against_a_gaussian(bins):
    target = Independent(Normal(torch.tensor([3.0, 0.0]), torch.tensor([1.0, 2.0])), 1)
    out = ts.SlicedDiscrepancy(torch.eye(2), bins=bins)(torch.zeros(1, 2), target)
    assert out.squared_distance.item() == pytest.approx((9 + 1 + 4) / 2)
    assert_close(out.field, torch.tensor([[-1.5, 0.0]]))


def test_two_points_take_the_half_normal_means():
    target = MultivariateNormal(torch.zeros(1), torch.eye(1))
    out = ts.SlicedDiscrepancy(torch.ones(1, 1))(torch.zeros(2, 1), target)
    assert_close(out.field, math.sqrt(2 / math.pi) * torch.tensor([[1.0], [-1.0]]))


def test_gradients_reach_the_mixture():
    def outputs(x, theta, *parts):
        out = ts.SlicedDiscrepancy(theta)(x, mixture(*parts))
        return out.field, out.squared_distance

    inputs = torch.randn(7, 2).double(), torch.randn(3, 2).double(), *parameters()
    assert torch.autograd.gradcheck(outputs, [each.requires_grad_() for each in inputs], atol=1e-4)


def test_batched_gaussians_and_padding():
    means = torch.randn(3, 2)
    x, compare = torch.randn(9, 2), ts.SlicedDiscrepancy(ts.directions.frames(4, 2))
    padded = ts.Cloud(torch.cat([x, torch.full((1, 2), 1e6)]), [1] * 9 + [0])
    out = compare(padded, MultivariateNormal(means, torch.eye(2)))
    for mean, field, distance in zip(means, out.field, out.distance, strict=True):
        single = compare(x, MultivariateNormal(mean, torch.eye(2)))
        assert_close((field[:-1], distance), (single.field, single.distance))
