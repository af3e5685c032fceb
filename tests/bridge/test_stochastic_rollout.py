"""Steering under noise, against closed forms, Sinkhorn's plan and an outside replay."""

import io
import math
from itertools import pairwise

import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import sqrtm
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

import torchslice as ts
from torchslice.bridge import likelihood
from torchslice.bridge.quadratics import Points, forms
from torchslice.flow.fitting import mixtures
from torchslice.rollouts import stochastic


def gaussian(mean, covariance):
    return MultivariateNormal(torch.tensor(mean).double(), torch.tensor(covariance).double())


SOURCE, TARGET = (
    gaussian([0, 0], [[1, 0.3], [0.3, 0.5]]),
    gaussian([1, -1], [[0.3, -0.1], [-0.1, 0.6]]),
)
CHAIN = ts.LinearSystem.integrator_chain(2, horizon=2.0, drift=[0, -1])


def oscillator(t):
    return [[0, 1], [-2 - math.sin(3 * t), -0.1]]


def two_clusters(count):
    sides = (torch.arange(count) < 0.3 * count).double()[:, None]
    return 0.2 * torch.randn(count, 2).double() + sides * torch.tensor([3.0, 1.0]) - 1


def replay(policy, x, noise, A=lambda t: [[0, 0], [0, 0]], B=((1, 0), (0, 1)), times=None):
    """Euler–Maruyama in four parts to a step, with the input held."""
    B, energy = torch.tensor(B).double(), 0.0
    for t, end in pairwise(policy.times if times is None else times):
        u, h = policy(t, x, step=end - t), (end - t) / 4
        energy += (end - t) * u.square().sum(-1).mean()
        for part in range(4):
            drift = torch.tensor(A(t + (part + 0.5) * h)).double()
            x = x + h * x @ drift.T + (h * u + noise * h**0.5 * torch.randn_like(u)) @ B.T
    return x, energy


@pytest.mark.parametrize("noise", [0.3, 2.0])
def test_the_least_energy_is_that_of_the_riccati_equations(noise):
    """Janati et al. give the plan's cross-covariance C, and so the feedback's gain at the start."""
    X, Y, identity = SOURCE.covariance_matrix.numpy(), TARGET.covariance_matrix.numpy(), np.eye(2)
    root = sqrtm(X)
    C = root @ sqrtm(root @ Y @ root + noise**4 / 4 * identity) @ np.linalg.inv(root)
    gain = identity - np.linalg.solve(X, C - noise**2 / 2 * identity).T

    def slope(t, y):
        K, S = y[:4].reshape(2, 2), y[4:8].reshape(2, 2)
        spread = noise**2 * identity - K @ S - S @ K.T
        return [*(K @ K).ravel(), *spread.ravel(), np.trace(K @ S @ K.T)]

    end = solve_ivp(slope, (0, 1), [*gain.ravel(), *X.ravel(), 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert end[4:8] == pytest.approx(Y.ravel())
    assert ts.baselines.minimum_energy(SOURCE, TARGET, noise=noise) == pytest.approx(end[8] + 2)


def test_faint_noise_costs_what_transport_does():
    noisy = ts.baselines.minimum_energy(SOURCE, TARGET, CHAIN, noise=1e-4)
    assert noisy == pytest.approx(
        ts.baselines.minimum_energy(SOURCE, TARGET, CHAIN).item(), rel=1e-6
    )


@pytest.mark.parametrize(("system", "noise"), [(None, 0.007), (None, 1.0), (CHAIN, 2.0)])
def test_gaussians_cost_the_least_energy(system, noise):
    source = SOURCE.sample((4000,))
    path = ts.StochasticRollout(system, noise, seed=0, keep="ends")(source, TARGET)
    drawn = MultivariateNormal(source.mean(0), source.T.cov())
    assert path.converged
    assert path.energy == pytest.approx(
        ts.baselines.minimum_energy(drawn, TARGET, system, noise=noise).item(), rel=0.02
    )
    assert (path.final.T.cov() - TARGET.covariance_matrix).abs().max() < 0.05


@pytest.mark.parametrize("noise", [0.02, 1.0])
def test_new_particles_of_a_time_varying_plant_arrive_in_a_replay(noise):
    system = ts.LinearSystem(oscillator, [[0], [1]], horizon=2.0)
    rollout = ts.StochasticRollout(system, noise, seed=0)
    policy = rollout.policy(SOURCE.sample((1000,)), two_clusters(1000))
    final, _ = replay(policy, SOURCE.sample((3000,)), noise, oscillator, [[0], [1]])
    is_right = final[:, 0] > 0.5
    assert policy.converged
    assert is_right.double().mean() == pytest.approx(0.3, abs=0.04)
    assert final[~is_right].mean(0) == pytest.approx([-1, -1], abs=0.05)
    assert final[~is_right].std(0) == pytest.approx([0.2, 0.2], abs=0.04)


def test_the_ends_are_coupled_as_by_sinkhorn():
    source, target = torch.rand(600, 2).double() * 3 - 1, two_clusters(600)
    plan = ot.sinkhorn([], [], ot.dist(source.numpy(), target.numpy()) / 2, 0.49)
    policy = ts.StochasticRollout(noise=0.7, seed=0).policy(source, target)
    final, _ = replay(policy, source[:12].repeat(300, 1), 0.7)
    expected = 600 * plan[:12] @ target.numpy()
    assert expected.std(0)[0] > 0.8
    assert final.view(300, 12, 2).mean(0).numpy() == pytest.approx(expected, abs=0.3)


def test_a_particles_input_depends_on_it_alone_and_is_differentiable():
    policy = ts.StochasticRollout(noise=0.7, times=30, seed=0).policy(
        torch.randn(300, 2), two_clusters(300)
    )
    x = torch.randn(5, 2).double().requires_grad_()
    torch.testing.assert_close(policy(0.4, x)[:1], policy(0.4, x[:1]))
    assert torch.autograd.gradcheck(lambda x: policy(0.4, x, step=0.01), x)
    assert not policy(1.0, x).any()
    with pytest.raises(ValueError, match=r"shape \(N, 2\), got \(5, 3\)"):
        policy(0.4, torch.zeros(5, 3))


def test_the_trajectory_holds_what_was_applied():
    source = torch.randn(200, 2)
    path = ts.StochasticRollout(noise=0.5, times=50, seed=1)(source, source + 2)
    kicks = path.states.diff(dim=0) - path.controls / 50
    assert path.states.dtype == torch.float32
    assert kicks.std() == pytest.approx(0.5 / 50**0.5, rel=0.02)
    assert path.energy == pytest.approx(path.controls.square().sum(-1).mean().item(), rel=1e-5)
    assert path.transformed_energy == pytest.approx(path.energy.item())
    again, other = (
        ts.StochasticRollout(None, 0.5, 50, seed=seed)(source, source + 2) for seed in (1, 2)
    )
    assert torch.equal(again.states, path.states)
    assert not torch.equal(other.states, path.states)


def test_each_law_of_a_batch_reaches_its_own_weighted_target():
    weights = torch.stack([torch.ones(400), (torch.arange(400) < 120).float()])
    path = ts.StochasticRollout(noise=0.7, seed=0)(
        torch.randn(400, 2), ts.Cloud(two_clusters(400), weights)
    )
    assert path.converged
    assert (path.final[..., 0] > 0.5).double().mean(-1) == pytest.approx([0.3, 1], abs=0.06)


def test_one_point_spreads_to_a_mixture_on_some_states():
    parts = MultivariateNormal(torch.tensor([[-2.0], [2.0]]), 0.04 * torch.eye(1))
    law = MixtureSameFamily(Categorical(torch.tensor([0.2, 0.8])), parts)
    path = ts.StochasticRollout(CHAIN, 0.5, seed=0)(torch.zeros(1000, 2), ts.Marginal(law, [0]))
    places = path.final[:, 0]
    assert path.converged
    assert (places > 0).float().mean() == pytest.approx(0.8, abs=0.04)
    assert (places.abs() - 2).std() == pytest.approx(0.2, rel=0.15)
    lower, _ = path.energy_bounds()
    assert 0 < lower[-1] <= path.energy


@pytest.mark.parametrize(
    ("system", "spread", "sensor"),
    [(None, [0, 0], None), (CHAIN, [1, 0], None), (CHAIN, [0, 0], ts.Sensor([[1, 0]], 0.1))],
)
def test_a_point_or_a_swarm_at_rest_spreads_under_faint_noise(system, spread, sensor):
    source = torch.randn(1500, 2).double() * torch.tensor(spread)
    rollout = ts.StochasticRollout(system, 0.03, sensor and 40, seed=0, keep="ends")
    path = rollout(source, TARGET, sensor=sensor)
    assert path.converged
    assert (path.final.mean(0) - TARGET.mean).abs().max() < 0.06
    assert (path.final.T.cov() - TARGET.covariance_matrix).abs().max() < 0.06


def test_a_far_cluster_gets_its_share_and_its_width():
    target = torch.randn(1000, 2).double() + 300 * (torch.arange(1000) < 100)[:, None]
    path = ts.StochasticRollout(noise=1, seed=0, keep="ends")(torch.randn(1000, 2), target)
    is_far = path.final[:, 0] > 150
    assert path.converged
    assert is_far.double().mean() == pytest.approx(0.1, abs=0.025)
    assert path.final[~is_far].std() == pytest.approx(1, rel=0.1)


def test_a_policy_for_three_particles_is_judged_on_its_law():
    with pytest.warns(ts.ConvergenceWarning, match="last step"):
        policy = ts.StochasticRollout(None, 1, 40, seed=0).policy(
            torch.zeros(3, 2), 0.1 * torch.randn(500, 2)
        )
    assert not policy.converged


def test_a_few_points_are_places_far_from_the_origin():
    places = torch.tensor([[0.0, 0], [2, 0], [0, 2]]).double() + 5e6
    path = ts.StochasticRollout(noise=0.5, seed=0, keep="ends")(
        torch.randn(300, 2).double() + 5e6, places
    )
    assert path.converged
    assert (path.final[:, None] - places).norm(dim=-1).amin(1).max() < 0.04


def test_a_discrete_plant_takes_its_own_steps():
    path = ts.StochasticRollout(CHAIN.sampled(80), 0.3, seed=0)(SOURCE.sample((2000,)), TARGET)
    assert path.converged
    assert len(path.times) == 81
    assert (path.final.T.cov() - TARGET.covariance_matrix).abs().max() < 0.06


def test_steps_that_are_too_long_are_named():
    source, target = torch.randn(500, 2), 0.1 * torch.randn(500, 2)
    with pytest.warns(ts.ConvergenceWarning, match="last step of 0.1.*Leave times out"):
        assert not ts.StochasticRollout(noise=1, times=10, seed=0)(source, target).converged
    policy = ts.StochasticRollout(noise=1, seed=0).policy(source, target)
    assert policy.converged
    with pytest.warns(UserWarning, match="comes out blurred"):
        replay(policy, source.double(), 1, times=np.linspace(0, 1, 126))


@pytest.mark.parametrize("sensor", [None, ts.Sensor([[1, 0]], 0.05)])
def test_a_policy_survives_pickling(sensor):
    source = SOURCE.sample((100,))
    policy = ts.StochasticRollout(CHAIN, 0.2, 40, seed=0).policy(source, TARGET, sensor=sensor)
    seen = source if sensor is None else source[:, :1]
    policy(0, seen, step=0.05)
    torch.save(policy, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert torch.equal(loaded(0.05, seen, step=0.05), policy(0.05, seen, step=0.05))


@pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")
@pytest.mark.parametrize(
    ("noise", "sensor"), [(0.02, None), (0.7, None), (0.7, ts.Sensor([[1, 0]], 0.05))]
)
def test_on_a_device_more_steps_add_no_wait(noise, sensor, gpu, monkeypatch):
    monkeypatch.setattr(likelihood, "_MOST_TERMS", 2)
    monkeypatch.setattr(likelihood, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(mixtures, "MOST_COMPONENTS", 2)
    # The pretend device has no generators of its own.
    monkeypatch.setattr(stochastic, "torch_generator", lambda seed, device: None)
    laws, stalls = (SOURCE.sample((120,)), two_clusters(120)), []
    for steps in 3, 5:
        rollout = ts.StochasticRollout(CHAIN, noise, steps, seed=0)
        there = [each.to(gpu.device) for each in laws]
        with gpu.watch() as log:
            path = rollout(*there, sensor=sensor)
        stalls.append(log.stalls)
    assert path.final.device == there[0].device
    assert not [
        line for line in stalls[1] - stalls[0] if "verdict" not in line and "slicing" not in line
    ]
    torch.testing.assert_close(path.control(0).cpu(), rollout(*laws, sensor=sensor).control(0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ts.StochasticRollout(noise=0), "With no noise, use ts.steer"),
        (lambda x: ts.StochasticRollout(0.5), "noise"),
        (lambda x: ts.StochasticRollout(noise=-1), "noise must be"),
        (
            lambda x: ts.StochasticRollout(ts.NonlinearSystem(lambda t, x, u: u, 2, 2), 1),
            "needs linear",
        ),
        (lambda x: ts.StochasticRollout(noise=1)(x, ts.Paired(x)), "no Paired"),
        (lambda x: ts.StochasticRollout(noise=1)(x, ts.Keyframes({1: x})), "no Keyframes"),
        (lambda x: ts.StochasticRollout(noise=1)(x.requires_grad_(), x), "torch.no_grad"),
        (lambda x: ts.StochasticRollout(CHAIN, 1, [0, 1])(x, x), "Extend the grid"),
        (lambda x: ts.StochasticRollout(CHAIN.sampled(9), 1, 3)(x, x), "leave times out"),
        (
            lambda x: ts.StochasticRollout(ts.LinearSystem([[0, 0], [0, 0]], [[1], [0]]), 1)(x, x),
            "controllable",
        ),
        (
            lambda x: ts.StochasticRollout(noise=1)(x.repeat(1, 300), x.repeat(1, 300)),
            "at most 512",
        ),
        (lambda x: ts.baselines.minimum_energy(x, x, noise=1), "two MultivariateNormals"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.randn(20, 2))


@given(st.integers(1, 9), st.integers(1, 5), st.booleans(), st.integers(0, 99))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_both_ways_to_a_softmax_equal_the_formula(count, size, repeatedly, seed):
    torch.manual_seed(seed)
    z, c, linear, P = (
        torch.randn(each).double()
        for each in ((300, size), count, (count, size), (count, size, size))
    )
    P, maps, masses = (
        P @ P.mT,
        torch.randn(count, size, size + 1).double(),
        torch.rand(300).double(),
    )
    logits = c + z @ linear.T - torch.einsum("ni,kij,nj->nk", z, P, z) / 2
    shares, lifted = logits.softmax(1), torch.cat([torch.ones(300, 1), z], 1)
    points, F = Points(z, count, repeatedly=repeatedly), forms(c, linear, P)
    value, sums = points.moments(F, masses)
    torch.testing.assert_close(value, masses @ logits.logsumexp(1))
    torch.testing.assert_close(
        sums, torch.einsum("n,nk,ni,nj->kij", masses, shares, lifted, lifted)
    )
    torch.testing.assert_close(
        points.blend(F, maps), torch.einsum("nk,kij,nj->ni", shares, maps, lifted)
    )
