"""Under `torch.use_deterministic_algorithms(True)`, a device gives what the CPU gives."""

import math

import pytest
import torch
from torch.nn.functional import grid_sample
from torch.testing import assert_close

import torchslice as ts
from torchslice._core.interpolation import multilinear
from torchslice.constraints import Obstacle


@pytest.fixture(autouse=True)
def _deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def value_and_gradient(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    return value.cpu(), torch.autograd.grad(value.square().sum(), x)[0].cpu()


def test_the_stand_in_refuses_what_cuda_refuses(gpu):
    table, grid = torch.rand(2, 1, 1, 2, 2, device=gpu.device)
    with pytest.raises(RuntimeError, match="deterministic"):
        value_and_gradient(lambda x: grid_sample(table, x, align_corners=True), grid)
    with pytest.raises(RuntimeError, match="deterministic"):
        grid.nanmedian(0)


@pytest.mark.parametrize("sizes", [(2, 5), (3, 9, 5)])
def test_the_sum_over_corners_is_grid_sample(sizes, gpu):
    tables = torch.randn(2, 3, *sizes).double()
    points = torch.randn(2, 200, len(sizes)).double()
    points[:, :100] = (2 * points[:, :100]).round() / 2  # on nodes, on the border and outside
    found = value_and_gradient(
        lambda x: multilinear(tables.to(gpu.device), x), points.to(gpu.device)
    )
    assert_close(found, value_and_gradient(lambda x: multilinear(tables, x), points))


def test_a_plan_bends_round_a_grid(gpu):
    wall = Obstacle.grid(torch.ones(1, 2), origin=[2, -0.7])
    source, target = torch.tensor([[[0.0, 0.0]], [[5.0, 0.0]]]).double()
    path = ts.steer(source.to(gpu.device), target.to(gpu.device), constraints=[wall])
    assert path.feasible
    taut_string = 1 + 2 * math.hypot(2, 0.7)
    assert 1 <= path.energy.item() / taut_string**2 < 1.05


def test_a_colour_map_passes_gradients(gpu):
    image = torch.rand(3, 8, 8)
    look = ts.color.ColorMap().fit(image, image / 2)
    found = value_and_gradient(look, image.to(gpu.device))
    assert_close(found, value_and_gradient(look, image), rtol=1e-4, atol=1e-4)
