"""Targets on some states, and at several times."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from torch.distributions import MultivariateNormal

import torchslice as ts
from experiments.plants import problems, references
from torchslice.control.boundary import BoundaryCondition
from torchslice.control.linear.null_space import NullSpaceBasis

CHAIN = ts.LinearSystem.integrator_chain(2, 2, 4.0)


def places(count=20):
    return 4 * torch.rand(count, 2).double()


def flight(count=20):
    return ts.Keyframes({t: ts.Marginal(places(count), [0, 1]) for t in (1.3, 2.5, 4.0)})


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.integers(1, 12))
def test_one_particle_follows_the_clamped_cubic_spline(seed, count):
    rng = np.random.default_rng(seed)
    times, values = (
        np.r_[0, (10 ** rng.uniform(-1.5, 1, count)).cumsum()],
        rng.normal(size=count + 1),
    )
    frames = {
        t: ts.Marginal(np.array([[v]]), 0) for t, v in zip(times[1:], values[1:], strict=True)
    }
    frames[times[-1]] = np.array([[values[-1], 0]])
    system = ts.LinearSystem.integrator_chain(2, horizon=times[-1])
    path = ts.steer(np.array([[values[0], 0]]), ts.Keyframes(frames), system)
    spline, grid = CubicSpline(times, values, bc_type="clamped"), path.times.numpy()
    assert path.converged
    assert set(times) <= set(grid)
    np.testing.assert_allclose(path.states[:, 0].T, [spline(grid), spline(grid, 1)], atol=1e-7)
    np.testing.assert_allclose(path.controls.flatten(), spline(grid[:-1], 2), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("states", [[0, 1], [3, 0], [2]])
def test_a_marginal_costs_the_exact_minimum(states):
    source, goals = torch.randn(40, 4).double(), places(40)[:, : len(states)]
    target, drift = ts.Marginal(goals, states), problems.GRAVITY
    system = ts.LinearSystem(*problems.PLANAR, 4.0, drift=drift)
    reach = references.continuous_reach(*problems.PLANAR, drift, 4.0)
    least, path = (
        references.linear_minimum(reach, source, goals, states),
        ts.steer(source, target, system),
    )
    assert path.energy.item() == pytest.approx(least)
    assert ts.baselines.minimum_energy(source, target, system).item() == pytest.approx(least)
    torch.testing.assert_close(path.final[:, states], goals[path.assignment])


def test_a_state_that_is_left_free_need_not_be_controllable():
    system = ts.LinearSystem(np.zeros((2, 2)), [1, 0])
    path = ts.steer(torch.ones(1, 2), ts.Marginal(torch.tensor([[3.0]]), [0]), system)
    assert path.final.tolist() == [[3, 1]]


def test_keyframes_replay_and_later_ones_improve_the_pairing():
    source, target = torch.randn(20, 4).double(), flight()
    path = ts.steer(source, target, CHAIN, keep="ends")
    assert path.times.tolist() == [0, 1.3, 2.5, 4]
    assert path.arrived.all()
    for (time, frame), state in zip(target.targets.items(), path.states[1:], strict=True):
        torch.testing.assert_close(state[:, :2], frame.law[path.assignments[time]])
    x, energy = references.replay(references.affine(*problems.PLANAR), path, [1.3, 2.5])
    np.testing.assert_allclose(x, path.final, atol=1e-7)
    assert energy == pytest.approx(path.energy.item())
    assert path.energy < 0.99 * ts.steer(source, target, CHAIN, stages=[ts.planning.Land()]).energy


def test_with_no_system_the_legs_are_straight_and_end_at_the_last_keyframe():
    source, first, last = places(), places(), places()
    path = ts.steer(source, ts.Keyframes({5: last, 2: first}))
    legs = [ts.baselines.minimum_energy(*pair) for pair in ((source, first), (first, last))]
    torch.testing.assert_close(path.energy, legs[0] / 2 + legs[1] / 3)
    torch.testing.assert_close(path.transformed_energy, path.energy)


def test_a_distribution_and_unequal_clouds_serve_as_keyframes():
    gaussian = MultivariateNormal(torch.tensor([5.0, 0]), torch.eye(2) / 4)
    target = ts.Keyframes({2: ts.Marginal(gaussian, [0, 1]), 4: ts.Marginal(places(300), [0, 1])})
    path = ts.steer(torch.randn(400, 4), target, CHAIN, seed=0, times=2)
    assert path.converged
    assert path.assignment is None
    np.testing.assert_allclose(path.states[1, :, :2].mean(0), [5, 0], atol=0.02)
    np.testing.assert_allclose(path.states[1, :, :2].std(0), [0.5, 0.5], atol=0.02)


def test_a_missed_keyframe_is_named():
    class Still(ts.planning.Stage):
        def __call__(self, plan):
            return plan.with_input(lambda t: torch.zeros(2))

    source = places()
    stages = [*ts.planning.default_stages(), Still()]
    with pytest.warns(ts.ConvergenceWarning, match="at t = 1,"):
        path = ts.steer(source, ts.Keyframes({1: source + 1, 2: source}), times=2, stages=stages)
    assert not path.converged
    assert not path.arrived.any()


@pytest.mark.parametrize("system", [CHAIN, CHAIN.sampled(40)], ids=["continuous", "discrete"])
def test_the_policy_meets_every_keyframe_after_a_push(system):
    source, target = torch.randn(20, 4).double(), flight()
    policy = pickle.loads(pickle.dumps(ts.PlannedRollout(system).policy(source, target)))
    path, x, t = ts.steer(source, target, system, times=40), source, 0.0
    torch.testing.assert_close(policy(2.0, path.states[20]), path.control(2.0))
    for k in range(1, 41):
        u, t = policy(t, x, step=0.1), t + 0.1
        x = x + 0.1 * torch.cat([x[:, 2:] + 0.05 * u, u], 1) + (k % 15 == 3)
        if k in (13, 25, 40):
            torch.testing.assert_close(x[:, :2], path.states[k, :, :2])


def test_batches_broadcast_and_gradients_reach_every_keyframe():
    source, first, last = torch.randn(3, 4).double(), torch.randn(2, 3, 2).double(), places(3)

    def energy(source, first, last):
        frames = {1: ts.Marginal(first, [0, 1]), 4: ts.Marginal(last, [0, 1])}
        return ts.steer(source, ts.Keyframes(frames), CHAIN, times=2).energy

    each = torch.stack([energy(source, member, last) for member in first])
    torch.testing.assert_close(energy(source, first, last), each)
    inputs = [each.requires_grad_() for each in (source, first, last)]
    assert torch.autograd.gradcheck(energy, inputs, fast_mode=True)


@pytest.mark.parametrize("samples", [None, 20])
def test_detours_leave_the_pins_alone_and_add_their_squares(samples):
    plant = ts.LinearSystem(*problems.UPRIGHT, 4.0, drift=[0, 1])
    system = (plant.sampled(samples) if samples else plant).snapshot()
    conditions, values = (
        (BoundaryCondition(1.0, (0,)), BoundaryCondition(4.0, (0, 1))),
        torch.randn(5, 3).double(),
    )
    motion, grid = system.through(torch.randn(5, 2).double(), conditions, values), system.grid(4)
    detours = NullSpaceBasis(motion, knots=3)
    amounts = torch.randn(5, detours.count).double()
    bent, f = detours.added(amounts), references.affine(*problems.UPRIGHT, [0, 1])
    free, spent = (sum(energy for _, energy in each.follow(grid)) for each in (motion, bent))
    torch.testing.assert_close(spent, free + amounts.square().sum(1))
    torch.testing.assert_close(torch.cat([bent.state(1.0)[:, :1], bent.state(4.0)], 1), values)
    x = references.flow(f, bent.control, bent.state(0.8).numpy(), 0.8, 1.0, 1e-9)[0]
    np.testing.assert_allclose(x, bent.state(1.0), atol=1e-7)


POINT = torch.zeros(1, 4)
UNCUT = ts.Keyframes(dict.fromkeys(range(1, 400), ts.Marginal(POINT[:, :1], [0])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.Marginal(places(), [0]), "each of the law's 2 columns"),
        (lambda: ts.Marginal(places(), [1, 1]), "a different state"),
        (lambda: ts.Marginal(flight(), [0]), "use Keyframes"),
        (
            lambda: ts.steer(POINT, UNCUT, ts.NonlinearSystem(lambda t, x, u: u, 4, 4, 399)),
            "at most 223",
        ),
        (lambda: ts.Keyframes({}), "an empty dict"),
        (lambda: ts.Keyframes({0: POINT}), "the source stands at 0"),
        (lambda: ts.steer(POINT, ts.Marginal(places(1), [0, 4]), CHAIN), "names state 4"),
        (lambda: ts.steer(POINT, ts.Keyframes({3: POINT}), CHAIN), "the horizon 3"),
        (lambda: ts.steer(POINT, ts.Keyframes({4: places()}), CHAIN), "t = 4.*is a Marginal"),
        (lambda: ts.steer(POINT, flight(1), CHAIN.sampled(4)), "multiples of its dt"),
        (
            lambda: ts.steer(POINT, ts.Keyframes({3: POINT, 4: POINT}), CHAIN.sampled(4)),
            "more time",
        ),
        (lambda: ts.LTVRollout(CHAIN)(POINT, flight(1)), "Keyframes"),
        (lambda: ts.baselines.minimum_energy(POINT, flight(1), CHAIN), "no Keyframes"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
