"""Policies that take readings, against SciPy's Riccati solver and a direct optimization."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize
from torch.distributions import MultivariateNormal

import torchslice as ts
from torchslice.constraints import InputLimit
from torchslice.control.kalman import error_covariances
from torchslice.control.linear.held import HeldPlant

CHAIN = ts.LinearSystem.integrator_chain(2, horizon=2.0)
SOURCE = MultivariateNormal(torch.zeros(2).double(), torch.eye(2).double())
TARGET = MultivariateNormal(
    torch.tensor([1.0, 0]).double(), torch.tensor([[0.2, -0.1], [-0.1, 0.5]]).double()
)
POSITION = ts.Sensor([[1, 0]], noise=0.1)


def fly(policy, x, steps, h, noise=0.0, wind=0.0, start=0):
    """A double integrator that reads its position, with the noise held over each step."""
    for k in range(start, steps):
        u = policy(k * h, x[:, :1] + 0.1 * torch.randn(len(x), 1), step=h)
        a = u + wind + noise / h**0.5 * torch.randn_like(u)
        x = x + h * torch.cat([x[:, 1:] + h * a / 2, a], 1)
    return x


def test_the_filters_error_settles_where_scipy_says():
    h, times = 0.01, np.linspace(0, 2, 201).tolist()
    before, _ = error_covariances(HeldPlant(CHAIN.frozen()), times, POSITION.C, POSITION.noise, 2.0)
    A, Q = np.array([[1, h], [0, 1]]), 4 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
    assert before[-1].numpy() == pytest.approx(
        solve_discrete_are(A.T, [[1], [0]], Q, [[0.01]]), rel=1e-6
    )


def test_the_optimum_is_that_of_a_search_over_all_linear_feedback():
    """ẋ = u in three steps. Each input may weigh the start and every earlier reading."""
    h, noise, deviation = 1 / 3, 0.8, 0.3

    def outcome(gains):
        kicks, errors = noise * h**0.5 * np.eye(6)[1:4], deviation * np.eye(6)[4:]
        x, energy = np.eye(6)[0], 0.0
        known = [x]
        for k, weights in enumerate(np.split(gains, [1, 3])):
            u = weights @ np.array(known)
            x, energy = x + h * u + kicks[k], energy + h * u @ u
            known += [x + errors[k]] if k < 2 else []
        return energy, x @ x

    variance = {"type": "eq", "fun": lambda gains: outcome(gains)[1] - 0.4}
    best = minimize(lambda gains: outcome(gains)[0], np.zeros(6), constraints=variance, tol=1e-12)
    laws = (
        MultivariateNormal(torch.zeros(1).double(), v * torch.eye(1).double()) for v in (1, 0.4)
    )
    least = ts.baselines.minimum_energy(
        *laws, noise=noise, sensor=ts.Sensor([[1]], deviation), times=3
    )
    assert least == pytest.approx(best.fun, rel=1e-5)


def test_the_true_states_meet_the_covariance_at_the_least_energy():
    source = SOURCE.sample((4000,))
    path = ts.StochasticRollout(CHAIN, 0.8, 50, seed=0)(source, TARGET, sensor=POSITION)
    drawn = MultivariateNormal(source.mean(0), source.T.cov())
    least = ts.baselines.minimum_energy(drawn, TARGET, CHAIN, noise=0.8, sensor=POSITION, times=50)
    assert path.converged
    assert (
        path.final.T.cov() - TARGET.covariance_matrix
    ).norm() < 0.06 * TARGET.covariance_matrix.norm()
    assert path.energy == pytest.approx(least.item(), rel=0.03)
    assert least > 1.05 * ts.baselines.minimum_energy(drawn, TARGET, CHAIN, noise=0.8)


def test_new_particles_at_another_rate_form_two_clusters():
    places = 0.15 * torch.randn(1000, 1) + 2 * (torch.arange(1000) % 2)[:, None] - 1
    rollout = ts.StochasticRollout(CHAIN, 0.5, 40, seed=0)
    policy = rollout.policy(SOURCE.sample((1000,)), ts.Marginal(places, [0]), sensor=POSITION)
    assert policy.converged
    policy.reset(starts := SOURCE.sample((3000,)))
    final = fly(policy, starts, 80, 0.025, noise=0.5)[:, 0]
    assert (final > 0).double().mean() == pytest.approx(0.5, abs=0.04)
    assert (final.abs() - 1).std() == pytest.approx(0.15, rel=0.15)
    assert policy.estimate.shape == (3000, 2)


def test_the_optimum_is_continuous_as_the_source_narrows():
    energies = [
        ts.baselines.minimum_energy(
            MultivariateNormal(SOURCE.mean, variance * SOURCE.covariance_matrix),
            TARGET,
            CHAIN,
            noise=0.3,
            sensor=POSITION,
            times=50,
        ).item()
        for variance in (1e-6, 1e-14)
    ]
    assert energies[1] == pytest.approx(energies[0], rel=0.01)


def test_slower_readings_than_the_first_are_warned_of():
    source = SOURCE.sample((50,))
    policy = ts.StochasticRollout(CHAIN, 0.3, 20, seed=0).policy(source, TARGET, sensor=POSITION)
    policy(0, source[:, :1], step=0.08)
    assert len(policy.times) == 26
    with pytest.warns(UserWarning, match="a reading every 0.08"):
        policy(0.08, source[:, :1], step=0.4)


def test_a_discrete_filter_forgives_a_jittery_clock_and_uses_what_was_applied():
    source = SOURCE.sample((2, 5))
    policy = ts.steer(source, source + 1, CHAIN.sampled(20)).policy(sensor=POSITION)
    x, push = source, torch.ones(2, 5, 1).double()
    for k in range(12):
        policy(0.1 * k - 1e-4 * (k % 2), x[..., :1], applied=push if k else None)
        torch.testing.assert_close(policy.estimate, x)
        x = x + 0.1 * torch.cat([x[..., 1:] + 0.05 * push, push], -1)


@pytest.mark.filterwarnings("error")
def test_an_unstable_plant_is_observable():
    system = ts.LinearSystem([[0, 1], [9.8, 0]], [[0], [1]], horizon=6.0)
    policy = ts.steer(torch.ones(1, 2), torch.zeros(1, 2), system).policy(sensor=POSITION)
    assert policy(0, torch.ones(1, 1), step=0.05) < 0


def test_a_narrow_target_is_named_with_what_can_be_reached():
    source = SOURCE.sample((3000,))
    with pytest.warns(ts.ConvergenceWarning, match="narrower than the filter's error") as caught:
        path = ts.StochasticRollout(CHAIN, 2.0, 50, seed=0)(source, TARGET, sensor=POSITION)
    reached = float(
        str(caught[0].message).split("state 1 has the deviation 0.707, where ")[1].split()[0]
    )
    assert not path.converged
    assert 0.97 * reached < path.final[:, 1].std() < 1.1 * reached
    with pytest.raises(ValueError, match="narrower"):
        ts.baselines.minimum_energy(SOURCE, TARGET, CHAIN, noise=2.0, sensor=POSITION, times=50)


def test_an_unobservable_state_is_named_only_if_it_matters():
    rollout, source = ts.StochasticRollout(noise=1.0, times=30, seed=0), SOURCE.sample((300,))
    with pytest.warns(
        ts.ConvergenceWarning, match=r"cannot observe the states \[1\].*1 is the least"
    ):
        assert not rollout.policy(source, TARGET, sensor=POSITION).converged
    assert rollout(source, ts.Marginal(0.5 * torch.randn(300, 1), [0]), sensor=POSITION).converged


@pytest.fixture
def plan():
    source = torch.cat([torch.arange(20.0)[:, None], torch.zeros(20, 1)], 1).double()
    system = ts.LinearSystem.integrator_chain(2, horizon=8.0)
    return ts.steer(source, source + torch.tensor([5.0, 0]), system, constraints=[InputLimit(3)])


@pytest.mark.filterwarnings("error")
def test_a_plan_holds_its_goals_in_a_steady_wind_on_positions_alone(plan):
    policy = plan.policy(sensor=POSITION)
    final = fly(policy, plan.states[0], 240, 0.05, wind=0.4)
    assert (final - policy.goal)[:, 0].mean().abs() < 0.05
    assert (final - policy.goal)[:, 0].abs().max() < 0.35
    assert (policy.estimate - final)[:, 1].mean().abs() < 0.06


def test_a_new_plan_goes_on_with_the_filter(plan):
    policy = plan.policy(sensor=POSITION, noise=0.1)
    x = fly(policy, plan.states[0], 61, 0.05)
    later = plan.replan(3.0, policy.estimate).policy(sensor=POSITION, noise=0.1, after=policy)
    assert (fly(later, x, 160, 0.05, start=61) - plan.final)[:, 0].abs().max() < 0.3


def test_a_unicycle_finds_its_heading_from_its_positions():
    def unicycle(t, x, u):
        return torch.stack(
            [u[..., 0] * x[..., 2].cos(), u[..., 0] * x[..., 2].sin(), u[..., 1]], -1
        )

    system = ts.NonlinearSystem(unicycle, 3, 2, horizon=4.0, angles=[2])
    x, goal = torch.tensor([[0, 0, math.pi]]).double(), torch.tensor([[-5, -1, math.pi]]).double()
    policy = ts.PlannedRollout(system).policy(
        x, goal, tracking=1.5, sensor=ts.Sensor(torch.eye(3)[:2], 0.01)
    )
    for k in range(80):
        u = policy(k * 0.05, x[:, :2] + 0.01 * torch.randn(1, 2), step=0.05)
        x = x + 0.05 * unicycle(0, x, u + torch.tensor([0, 0.15]))
    assert (x - goal)[:, :2].norm() < 0.1


def test_a_plans_filter_never_waits_for_a_device(plan, gpu):
    source = plan.states[0].to(gpu.device)
    policy = ts.steer(source, source + 1, CHAIN).policy(sensor=POSITION)
    policy(0, source[:, :1], step=0.1)
    with gpu.watch() as log:
        u = policy(0.1, source[:, :1], step=0.1)
    assert not log.stalls
    assert u.device == source.device


def test_a_plan_names_what_its_sensor_cannot_see(plan):
    with pytest.warns(UserWarning, match=r"cannot observe the states \[0\]"):
        plan.policy(sensor=ts.Sensor([[0, 1]], 0.1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan: ts.Sensor([1, 0], 0.1), "single row"),
        (lambda plan: ts.Sensor([[1, 0]], 0), "last digit"),
        (lambda plan: ts.Sensor(np.eye(2), np.eye(2)), "not a covariance"),
        (lambda plan: plan.policy(sensor=np.eye(2)), "must be a ts.Sensor"),
        (lambda plan: plan.policy(sensor=ts.Sensor([[1]], 1)), "1 columns, but there are 2"),
        (lambda plan: plan.policy(noise=1), "Pass sensor="),
        (lambda plan: plan.policy(sensor=POSITION)(0, plan.final), "readings.*not its states"),
        (
            lambda plan: plan.policy(sensor=POSITION)(1, plan.final[:, :1]),
            "first be called at t = 0",
        ),
    ],
)
def test_bad_input_is_refused(call, message, plan):
    with pytest.raises(ValueError, match=message):
        call(plan)
