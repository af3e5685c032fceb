"""The exact field and distance, on both paths, against POT and hand-worked cases."""

import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchslice as ts
from torchslice.transport import blocks

pytestmark = pytest.mark.parametrize("backend", ["auto", "torch"])
LINE = torch.ones(1, 1)


def column(*values):
    return torch.tensor(values).unsqueeze(-1)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def masses(count):
    weights = torch.rand(count, dtype=torch.float64) + 0.05
    return weights / weights.sum()


@given(
    sizes=st.tuples(st.integers(1, 300), st.integers(1, 300)),
    same_size=st.booleans(),
    weighted=st.tuples(st.booleans(), st.booleans()),
    dimension=st.sampled_from([1, 2, 3, 4, 20]),
    seed=st.integers(0, 999),
)
def test_distance_and_gradients_match_pot(backend, sizes, same_size, weighted, dimension, seed):
    torch.manual_seed(seed)
    sizes = (sizes[0], sizes[0]) if same_size else sizes
    x, y = (randn(size, dimension).requires_grad_() for size in sizes)
    a, b = (masses(size) if each else None for size, each in zip(sizes, weighted, strict=True))
    theta = ts.directions.uniform(5, dimension)

    out = ts.SlicedDiscrepancy(theta, backend=backend)(ts.Cloud(x, a), ts.Cloud(y, b))
    expected = ot.sliced_wasserstein_distance(x, y, a, b, projections=theta.T) ** 2
    gradients = torch.autograd.grad(expected, (x, y))

    assert_close(out.squared_distance, expected, rtol=1e-10, atol=1e-12)
    probabilities = ts.Cloud(x, a).probabilities
    assert_close(out.field, gradients[0] / (2 * probabilities[:, None]), rtol=1e-8, atol=1e-10)
    assert_close(out.dissipation, probabilities @ out.field.square().sum(-1))
    assert_close(torch.autograd.grad(out.squared_distance, (x, y)), gradients)


@pytest.mark.parametrize("dimension", [2, 13])
@pytest.mark.parametrize("target_size", [5, 4])
def test_gradients_reach_both_laws_and_the_directions(backend, dimension, target_size, monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_KEYS", 20)
    weights = None if target_size == 5 else masses(5)

    def outputs(x, y, theta):
        out = ts.SlicedDiscrepancy(theta, backend=backend)(ts.Cloud(x, weights), y)
        return out.field, out.distance, out.consistency

    shapes = (2, 5, dimension), (target_size, dimension), (3, dimension)
    inputs = [randn(*shape).requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("dimension", [3, 16])
@pytest.mark.parametrize("bins", [None, 32])
def test_batches_broadcast_like_a_loop(backend, dimension, bins):
    x, y = randn(2, 1, 40, dimension), randn(3, 25, dimension)
    a, b = torch.rand(3, 40), torch.rand(2, 1, 25)
    compare = ts.SlicedDiscrepancy(ts.directions.uniform(4, dimension), bins=bins, backend=backend)
    out = compare(ts.Cloud(x, a), ts.Cloud(y, b))
    for i, j in np.ndindex(2, 3):
        single = compare(ts.Cloud(x[i, 0], a[j]), ts.Cloud(y[j], b[i, 0]))
        assert_close(out.field[i, j], single.field)
        assert_close(out.dissipation[i, j], single.dissipation)
        assert_close(out.squared_distance[i, j], single.squared_distance)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_weights_follow_their_points(backend, order):
    source = ts.Cloud(column(3.0, 0.0)[order], torch.tensor([0.25, 0.75])[order])
    out = ts.SlicedDiscrepancy(backend=backend)(source, column(0.0, 1.0))
    assert out.squared_distance == 1.25


def test_average_is_over_the_directions_given(backend):
    x = randn(50, 2)
    out = ts.SlicedDiscrepancy(torch.eye(2), backend=backend)(x, x + torch.tensor([3.0, 4.0]))
    assert out.squared_distance.item() == pytest.approx(12.5)
    assert out.consistency.item() == pytest.approx(1)


@pytest.mark.parametrize("offset", [0, 2**30])
def test_integer_input(backend, offset):
    out = ts.SlicedDiscrepancy(backend=backend)(column(0, 1) + offset, column(1, 2) + offset)
    assert out.distance.is_floating_point()
    assert out.distance == 1


@pytest.mark.parametrize("bins", [None, 16])
@pytest.mark.parametrize("far", [1e6, -1e6])
def test_padding_changes_nothing(backend, bins, far):
    def padded(points):
        weights = torch.cat([torch.ones(len(points)), torch.zeros(1)])
        return ts.Cloud(torch.cat([points, torch.full((1, 2), far)]), weights)

    x, y = torch.randn(30, 2), torch.randn(20, 2)
    compare = ts.SlicedDiscrepancy(ts.directions.frames(4, 2), bins=bins, backend=backend)
    plain, out = compare(x, y), compare(padded(x), padded(y))
    assert_close(out.distance, plain.distance)
    assert_close(out.dissipation, plain.dissipation)
    assert_close(out.field[:-1], plain.field)
    assert out.field.isfinite().all()


def test_a_weightless_point_takes_the_quantile_at_its_level(backend):
    source = ts.Cloud(column(-9.0, 0.0, 1.0, 2.0, 9.0), [0, 1, 0, 2, 0])
    target = ts.Cloud(column(-50.0, 10.0, 20.0, 50.0), [0, 1, 1, 0])
    images = source.points - ts.SlicedDiscrepancy(LINE, backend=backend)(source, target).field
    assert_close(images, column(10.0, 10.0, 10.0, 17.5, 20.0))


def test_ties_split_by_index(backend):
    target = column(0.0, 1.0, 2.0, 3.0)
    out = ts.SlicedDiscrepancy(LINE, backend=backend)(column(0.0, -0.0, 0.0, -0.0), target)
    assert out.squared_distance == 3.5
    assert_close(out.field, -target)


@pytest.mark.parametrize("bins", [None, 16])
@pytest.mark.parametrize("weighted", [False, True])
def test_at_the_solution(backend, bins, weighted):
    x, weights = torch.randn(40, 3), torch.rand(40) if weighted else None
    y, theta = x.clone().requires_grad_(), torch.nn.Parameter(torch.randn(6, 3))
    compare = ts.SlicedDiscrepancy(theta, bins=bins, backend=backend)
    out = compare(ts.Cloud(x.requires_grad_(), weights), ts.Cloud(y, weights))
    assert (out.distance, out.dissipation, out.consistency) == (0, 0, 1)
    for gradient in torch.autograd.grad(
        out.distance + out.dissipation + out.consistency, (x, y, theta)
    ):
        assert not gradient.any()


@pytest.mark.parametrize("dimension", [1, 16])
def test_autocast_does_not_round_the_projections(backend, dimension):
    x = 1000 + torch.arange(64.0).div(8).unsqueeze(-1).expand(-1, dimension)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        out = ts.SlicedDiscrepancy(torch.eye(dimension), backend=backend)(x, x + 0.5)
    assert out.distance == 0.5


def test_long_sums_of_float32_weights(backend):
    count = 10**6
    x, y, weights = torch.randn(count, 1), torch.rand(1000, 1), 10 ** (-12 * torch.rand(count))
    out = ts.SlicedDiscrepancy(backend=backend)(ts.Cloud(x, weights), y)
    exact = weights.double() / weights.double().sum()
    expected = ot.wasserstein_1d(
        x.double().numpy(), y.double().numpy(), exact[:, None].numpy(), p=2
    )
    assert out.squared_distance.item() == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["outlier", "cauchy", "clusters"])
def test_outliers_are_exact(backend, dtype, kind):
    x, y = torch.randn(2, 5000, 1, dtype=dtype)
    if kind == "outlier":
        x[17] = 1e9
    elif kind == "cauchy":
        x.cauchy_()
    else:
        x = 1e-9 * x + 1e3 * torch.randn_like(x).sign()
    images = torch.empty_like(x)
    images[np.argsort(x[:, 0].numpy(), kind="stable")] = y.sort(0).values
    assert torch.equal(ts.SlicedDiscrepancy(LINE, backend=backend)(x, y).field, x - images)


def test_saved_memory_does_not_grow_with_the_directions(backend, monkeypatch):
    monkeypatch.setattr(blocks, "CPU_BLOCK_KEYS", 4000)
    x, y = randn(1000, 2).requires_grad_(), randn(1000, 2).requires_grad_()

    def saved(count):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), print):
            ts.SlicedDiscrepancy(count, backend=backend)(x, y)
        return sum(sizes)

    assert saved(128) <= saved(8) + 1000


def test_torch_func_transforms(backend):
    x, y = randn(3, 20, 2), randn(20, 2)
    compare = ts.SlicedDiscrepancy(ts.directions.frames(4, 2), backend=backend)
    gradients = torch.func.vmap(torch.func.grad(lambda x: compare(x, y).squared_distance))(x)
    assert_close(gradients, compare(x, y).field / 10)
