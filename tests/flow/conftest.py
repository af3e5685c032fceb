import pytest
import torch
from sklearn.datasets import make_moons
from torch.distributions import MultivariateNormal

import torchslice as ts


@pytest.fixture(scope="session")
def normal():
    def standard(dimension):
        return MultivariateNormal(torch.zeros(dimension), torch.eye(dimension))

    return standard


@pytest.fixture(scope="session")
def moons():
    def draw(count, seed=0):
        return 2 * torch.from_numpy(make_moons(count, noise=0.05, random_state=seed)[0])

    return draw


@pytest.fixture(scope="session")
def shared_flow(normal, moons):
    return ts.SlicedFlow(seed=1).fit(normal(2), moons(37))


@pytest.fixture
def flow(shared_flow):
    """A small flow with sliced layers, which a test may change."""
    assert shared_flow.depth > 0
    fresh = ts.SlicedFlow()
    fresh.load_state_dict(shared_flow.state_dict())
    return fresh
