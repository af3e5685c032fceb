"""Inputs and policies, replayed through the physical dynamics by SciPy."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchslice as ts
from experiments.measures import sliced_distance

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.EnergyWarning")


def drift(t):
    """It does not commute with itself at other times."""
    return np.array([[-0.2, 1 + 0.5 * t], [-np.cos(2 * t), 0.1 * t]])


def full(t):
    return np.array([[1 + 0.3 * np.sin(3 * t), 0.2, 0.0], [0.1 * t, 0.8, 0.5]])


def single(t):
    return np.array([[0.0], [1 + 0.2 * t]])


def system(inputs):
    return ts.LinearSystem(
        lambda t: torch.tensor(drift(float(t))),
        lambda t: torch.tensor(inputs(float(t))),
        horizon=1.7,
    )


def controller(directions):
    return ts.SlicedControllerLayer(ts.SlicedDiscrepancy(directions, seed=0))


GRID = torch.tensor([0, 0.3, 0.9, 1.2, 1.7], dtype=torch.float64)
ROLLOUTS = {
    "integrator": (None, lambda: ts.IntegratorRollout(controller(4), GRID)),
    "planned integrator": (
        None,
        lambda: ts.PlannedRollout(None, ts.SlicedDiscrepancy(seed=0), GRID),
    ),
    "instantaneous": (
        full,
        lambda: ts.LTVRollout(system(full), controller(4), GRID, "instantaneous"),
    ),
    "instantaneous, one direction": (
        full,
        lambda: ts.LTVRollout(system(full), controller(1), 4, "instantaneous"),
    ),
    "finite step": (full, lambda: ts.LTVRollout(system(full), controller(1), GRID)),
    "finite step, underactuated": (single, lambda: ts.LTVRollout(system(single), controller(4), 4)),
    "planned": (full, lambda: ts.PlannedRollout(system(full), ts.SlicedDiscrepancy(seed=0), 4)),
    "planned, underactuated": (
        single,
        lambda: ts.PlannedRollout(system(single), ts.SlicedDiscrepancy(seed=0), GRID),
    ),
}


def velocity(inputs, t, x, u):
    return u if inputs is None else x @ drift(t).T + u @ inputs(t).T


@pytest.mark.parametrize("name", ROLLOUTS)
def test_the_input_lands_on_the_states_and_costs_the_energy(name):
    inputs, make = ROLLOUTS[name]
    source = ts.Cloud(torch.randn(40, 2).double(), torch.rand(40) + 1)
    path = make()(source, torch.rand(30, 2).double() + 2)

    def slope(t, state, end):
        u = path.control(min(t, np.nextafter(end, 0))).numpy()
        power = source.probabilities.numpy() @ (u**2).sum(1)
        return np.append(velocity(inputs, t, state[:-1].reshape(-1, 2), u), power)

    state = np.append(source.points.numpy(), 0)
    for k, span in enumerate(pairwise(path.times.tolist()), 1):
        state = solve_ivp(slope, span, state, "DOP853", args=span[1:], rtol=1e-9, atol=1e-9).y[
            :, -1
        ]
        np.testing.assert_allclose(state[:-1].reshape(-1, 2), path.states[k], atol=1e-6)
        assert state[-1] == pytest.approx(path.cumulative_energy[k].item(), rel=1e-6)


@pytest.mark.parametrize("name", ROLLOUTS)
def test_on_the_nominal_path_the_policy_is_the_rollouts_input(name):
    make = ROLLOUTS[name][1]
    source, target = torch.randn(2, 40, 2).double()
    path, policy = make()(source, target), make().policy(source, target)
    for t, x in zip(path.times[:-1], path.states, strict=False):
        torch.testing.assert_close(policy(t, x), path.control(t), rtol=1e-6, atol=1e-6)
    assert torch.equal(policy(1.7, path.final), 0 * path.control(0))


@pytest.mark.parametrize(
    "name",
    ["integrator", "planned integrator", "instantaneous", "finite step", "planned, underactuated"],
)
def test_the_policy_rejects_a_gust_that_the_open_loop_input_cannot(name):
    inputs, make = ROLLOUTS[name]
    source, target = torch.randn(100, 2).double(), torch.randn(100, 2).double() + 2
    open_loop, closed_loop, steps = make(), make(), 340
    open_loop.times = closed_loop.times = torch.linspace(0, 1.7, 11, dtype=torch.float64)
    path = open_loop(source, target)

    def miss(law):
        x, h = source.numpy(), 1.7 / steps
        for k in range(steps):
            x = x + h * velocity(inputs, k * h, x, law(k * h, x).numpy()) + 3.0 * (k == 70)
        return sliced_distance(torch.from_numpy(x), target)

    assert miss(closed_loop.policy(source, target)) < 0.15 * miss(lambda t, x: path.control(t))


def test_a_policy_that_knows_the_sample_period_lands_a_sampled_plant():
    chain, h = ts.LinearSystem.integrator_chain(2), 1 / 40
    source, target = torch.randn(2, 100, 2).double()
    policy, x = ts.PlannedRollout(chain).policy(source, target + 3), source
    for k in range(40):
        u = policy(k * h, x, step=h)
        x = x + h * torch.cat([x[:, 1:] + h * u / 2, u], 1)
    torch.testing.assert_close(x, policy.goal, atol=2e-3, rtol=0)
