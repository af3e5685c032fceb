import pytest
import torch

import torchslice as ts
from torchslice.training.reranking import RerankingDiscrepancy


def test_the_gradient_is_that_of_the_gaussian_limit():
    """One step along θ(angle) between centred Gaussians scales θᵀx by σ_target/σ_source."""
    source_scale, target_scale = torch.tensor([1.0, 2.0]), torch.tensor([3.0, 1.0])
    source, target = torch.randn(50_000, 2) * source_scale, torch.randn(50_000, 2) * target_scale

    def exact(theta):
        ratio = (theta * target_scale).norm() / (theta * source_scale).norm()
        return (1 - ratio) * (source @ theta)[:, None] * theta

    def slope(field):
        angle = torch.tensor(0.6, requires_grad=True)
        moved = source - field(torch.stack([angle.cos(), angle.sin()]))
        return torch.autograd.grad(moved[:, 1].square().mean(), angle)[0].item()

    def sliced(kind):
        return lambda theta: kind(theta[None])(source, target).field

    assert slope(sliced(RerankingDiscrepancy)) == pytest.approx(slope(exact), abs=0.1)
    assert slope(sliced(ts.SlicedDiscrepancy)) != pytest.approx(slope(exact), abs=3)
    theta = torch.tensor([0.6, 0.8], requires_grad=True)
    assert torch.equal(sliced(RerankingDiscrepancy)(theta), sliced(ts.SlicedDiscrepancy)(theta))
