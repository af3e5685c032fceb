import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchslice.flow.transforms.stages import inverted, push
from torchslice.flow.transforms.triangular import Triangular
from torchslice.laws.mixture import GaussianMixture

seeds = st.integers(0, 10**6)


def random_mixture(seed, size, apart):
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 5)
    factors = rng.normal(size=(count, size, size + 2)) * rng.lognormal(size=(count, 1, 1)) / 2
    parts = rng.dirichlet(np.ones(count)), apart * rng.normal(size=(count, size)), factors
    weights, means, factors = map(torch.from_numpy, parts)
    return GaussianMixture(weights, means, factors @ factors.mT), rng


@given(seeds, st.integers(1, 4))
@settings(max_examples=15)
def test_its_density_is_the_mixtures(seed, size):
    law, rng = random_mixture(seed, size, apart=2)
    parts = [stats.multivariate_normal(*p) for p in zip(law.means, law.covariances, strict=True)]
    x = torch.from_numpy(parts[law.weights.argmax()].rvs(20, rng).reshape(20, size))
    z, log_det = push([Triangular.of(law)], x, log_det=True)
    expected = np.log(law.weights.numpy() @ [part.pdf(x) for part in parts])
    np.testing.assert_allclose(stats.norm.logpdf(z).sum(1) + log_det.numpy(), expected, atol=0.05)


@given(seeds, st.sampled_from([1, 100]))
@settings(max_examples=25)
def test_round_trips_hold_between_clusters_and_far_out(seed, apart):
    law, rng = random_mixture(seed, 2, apart)
    chain = [Triangular.of(law)]
    x = torch.from_numpy(rng.normal(size=(60, 2))) * torch.logspace(-1, 6, 60)[:, None]
    sizes = 1 + x.norm(dim=1, keepdim=True)
    assert ((push([*chain, *inverted(chain)], x)[0] - x) / sizes).abs().max() < 1e-6
    z = torch.from_numpy(rng.normal(size=(60, 2))) * 3
    torch.testing.assert_close(push([*inverted(chain), *chain], z)[0], z, atol=1e-6, rtol=0)


def test_the_inverse_has_first_and_second_derivatives():
    chain = inverted([Triangular.of(random_mixture(3, 2, apart=1)[0])])
    z = torch.tensor([[0.3, -1.2], [1.5, 0.4]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: push(chain, z, log_det=True), z)
    assert torch.autograd.gradgradcheck(lambda z: push(chain, z)[0], z)
