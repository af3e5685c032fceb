"""Walls that touch, points that are rounded, and goals that are each robot's own."""

import numpy as np
import pytest
import torch

import torchslice as ts
from torchslice.constraints import Bounds, InputLimit, Obstacle, Separation


def double(rows):
    return torch.tensor(rows, dtype=torch.float64)


FLOOR = Bounds(0, None, [2])
BUILDING = Obstacle.grid(np.ones((2, 5, 5), bool), 2.0, origin=[8, -5, 0])
SEAMS = {
    "a box on the floor": ([Obstacle.box([8, -5, 0], [12, 5, 10]), FLOOR], 3),
    "voxels on the floor": ([BUILDING, FLOOR], 3),
    "boxes that abut": ([Obstacle.box([8, -5], [12, 0]), Obstacle.box([8, 0], [12, 5])], 2),
    "discs that touch": ([Obstacle.ball([10, 2.5], 2.5), Obstacle.ball([10, -2.5], 2.5)], 2),
    "cells with one corner": ([Obstacle.grid(np.eye(2), 5.0, origin=[5, -5])], 2),
}


@pytest.mark.parametrize("name", SEAMS)
def test_a_seam_is_no_way_through(name):
    rules, dimension = SEAMS[name]
    start = torch.zeros(1, dimension, dtype=torch.float64)
    path = ts.steer(start, start + 20 * torch.eye(dimension)[0], constraints=rules, times=400)
    assert path.feasible
    assert path.states[:, 0, 1:].abs().max() >= 5


def test_a_seam_with_no_way_round_is_not_feasible():
    walls = [Obstacle.box([8, -np.inf], [12, 0]), Obstacle.box([8, 0], [12, np.inf])]
    with pytest.warns(ts.ConstraintWarning, match="no way round.* is touched by particle 0"):
        path = ts.steer(double([[0, 0]]), double([[20, 0]]), constraints=walls)
    assert not path.feasible


def test_a_particle_may_rest_on_a_wall_leave_it_and_go_along_it():
    roof = Obstacle.box([-1, -5], [9, 0])
    source, target = double([[0, 0], [1, 0]]), double([[0, 0], [3, 4]])
    path = ts.steer(source, ts.Paired(target), constraints=[roof])
    assert path.feasible
    assert path.energy.item() == pytest.approx(10, rel=1e-12)
    along = ts.steer(source[:1], double([[8, 0]]), constraints=[roof])
    assert along.feasible
    assert 64 < along.energy < 64.1


def test_float32_points_are_as_far_apart_as_they_were_meant_to_be():
    source = torch.cartesian_prod(torch.arange(5.0), torch.arange(8.0)) * 0.3
    assert torch.pdist(source.double()).min() < 0.3
    assert ts.steer(source, source + 3, constraints=[Separation(0.3)]).feasible
    with pytest.warns(ts.ConstraintWarning, match="apart"):
        ts.steer(source[:2], source[:2] + 3, constraints=[Separation(0.30001)])


def test_paired_goals_are_kept_past_a_wall_and_across_a_circle():
    source, goals = double([[0, 1], [0, -1]]), double([[10, -1], [10, 1]])
    rules = [Obstacle.box([4, -0.5], [6, 0.5]), Separation(0.5)]
    path = ts.steer(source, ts.Paired(goals), constraints=rules)
    assert path.feasible
    torch.testing.assert_close(path.final, goals)

    angles = torch.arange(8).double() * torch.pi / 4
    ring = 4 * torch.stack([angles.cos(), angles.sin(), 0 * angles, 0 * angles], 1)
    robots, rules = (
        ts.LinearSystem.integrator_chain(2, 2, 10.0),
        [Separation(1, [0, 1]), InputLimit(2)],
    )
    path = ts.steer(ring, ts.Paired(-ring), robots, constraints=rules, times=200)
    assert path.feasible
    assert min(torch.pdist(x[:, :2]).min() for x in path.states) > 1
    torch.testing.assert_close(path.final, -ring)


def test_paired_goals_serve_weights_batches_marginals_and_gradients():
    source, goals = torch.randn(2, 6, 2).double(), torch.randn(6, 1).double().requires_grad_()
    weights, chain = torch.rand(6).double() + 0.1, ts.LinearSystem.integrator_chain(2)
    path = ts.steer(ts.Cloud(source, weights), ts.Marginal(ts.Paired(goals), [0]), chain)
    # With the final velocity free, a double integrator needs 3 miss² / T³.
    expected = 3 * (goals[:, 0] - source.sum(-1)).square() @ weights / weights.sum()
    assert path.converged
    torch.testing.assert_close(path.energy, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(e.sum(), goals) for e in (path.energy, expected))
    )


def test_a_nonlinear_plant_keeps_paired_goals():
    source = double([[0], [1]])
    plant = ts.NonlinearSystem(lambda t, x, u: u - x.sin(), 1, 1)
    final = ts.steer(source, ts.Paired(source.flip(0)), plant, times=1).final
    torch.testing.assert_close(final, source.flip(0), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ts.steer(torch.zeros(3, 2), ts.Paired(torch.ones(2, 2))), "2 goals, but .* 3"),
        (lambda: ts.Paired(ts.Cloud(torch.ones(2, 2), torch.ones(2))), "no weights"),
        (lambda: ts.Paired(ts.Marginal(torch.ones(2, 1), [0])), r"Marginal\(Paired"),
        (lambda: ts.Paired(torch.distributions.Normal(0, 1)), "particles"),
        (lambda: ts.IntegratorRollout()(torch.zeros(2, 2), ts.Paired(torch.ones(2, 2))), "Paired"),
    ],
)
def test_bad_paired_targets(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
