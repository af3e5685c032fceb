"""A system, a stage and a gain that are defined outside the package."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchslice as ts
from torchslice.systems import Motion, System


class Current(System):
    """ẋ = sin(x) + u, steered along straight lines."""

    state_dimension = input_dimension = 2
    horizon = 2.0

    def velocity(self, t, x, u):
        return x.sin() + u

    def connect(self, starts, goals):
        return Motion(
            self, starts, lambda t: (goals - starts) / 2 - starts.lerp(goals, t / 2).sin()
        )


class Geared(System):
    """ẋ = (u₁, 3 u₂)."""

    state_dimension = input_dimension = 2
    has_exact_metric = True
    gears = torch.tensor([1.0, 3.0], dtype=torch.float64)

    def velocity(self, t, x, u):
        return self.gears * u

    def normalize(self, offsets):
        return offsets / self.gears

    def connect(self, starts, goals):
        return Motion(self, starts, lambda t: self.normalize(goals - starts))


class Wiggle(ts.planning.Stage):
    """Adds an input whose first two integrals vanish, so a double integrator ends as before."""

    def __call__(self, plan):
        return plan.with_input(lambda t: plan.motion.control(t) + 4 * math.cos(2 * math.pi * t))


class Halve(ts.planning.Stage):
    def __call__(self, plan):
        return plan.with_input(lambda t: plan.motion.control(t) * (t < 0.5), breakpoints=[0.5])


class Steady(ts.gains.Gain):
    def forward(self, t, context):
        return torch.ones_like(t)


@pytest.fixture
def clouds():
    return torch.randn(40, 2).double(), torch.rand(40, 2).double() + 2


def staged(stage):
    return [*ts.planning.default_stages(), stage]


def test_a_new_system_is_steered_and_its_input_replays(clouds):
    path = ts.steer(*clouds, Current(), seed=0, times=4)

    def slope(t, state):
        u = path.control(min(t, 2.0)).numpy()
        return np.append(np.sin(state[:-1]) + u.ravel(), np.square(u).sum() / 40)

    end = solve_ivp(slope, (0, 2), np.append(clouds[0], 0), rtol=1e-10, atol=1e-12).y[:, -1]
    assert path.converged
    np.testing.assert_allclose(path.final.flatten(), end[:-1], atol=1e-7)
    assert path.energy.item() == pytest.approx(end[-1], rel=1e-7)


def test_a_new_linear_system_serves_the_baselines(clouds):
    twin = ts.LinearSystem(torch.zeros(2, 2), Geared.gears.diag())
    for function in ts.baselines.minimum_energy, ts.baselines.displacement_interpolation:
        ours, expected = (function(*clouds, system) for system in (Geared(), twin))
        torch.testing.assert_close(*(getattr(each, "points", each) for each in (ours, expected)))


def test_what_a_system_cannot_do_is_refused_by_name(clouds):
    with pytest.raises(ValueError, match=r"Current\.has_exact_metric"):
        ts.baselines.minimum_energy(*clouds, Current())
    with pytest.raises(ValueError, match="needs linear dynamics, got Current"):
        ts.LTVRollout(Current())(*clouds)


def test_a_new_stage_sets_the_input_and_the_energy(clouds):
    chain = ts.LinearSystem.integrator_chain(2)
    plain = ts.steer(*clouds, chain, seed=0, times=4)
    path = ts.steer(*clouds, chain, seed=0, times=4, stages=staged(Wiggle()))
    torch.testing.assert_close(path.final, plain.final)
    torch.testing.assert_close(path.control(0.5), plain.control(0.5) - 4)
    # The wiggle is orthogonal to every least-energy input, which is linear in time.
    torch.testing.assert_close(path.energy, plain.energy + 8)


def test_a_policy_tracks_the_input_of_a_stage(clouds):
    chain = ts.LinearSystem.integrator_chain(2)
    rollout = ts.PlannedRollout(chain, ts.SlicedDiscrepancy(seed=0), 4, stages=staged(Wiggle()))
    policy = pickle.loads(pickle.dumps(rollout)).policy(*clouds)
    path = rollout(*clouds)
    torch.testing.assert_close(policy(0.5, path.states[2]), path.control(0.5))
    strayed = path.states[2] + torch.tensor([0.1, 0.0])
    # The least-energy correction of a position error e, with the time τ left, is −6e/τ².
    torch.testing.assert_close(policy(0.5, strayed), path.control(0.5) - 2.4)


def test_a_plan_is_judged_by_where_its_input_leads(clouds):
    with pytest.warns(ts.ConvergenceWarning):
        path = ts.steer(*clouds, seed=0, times=4, stages=staged(Halve()))
    plain = ts.steer(*clouds, seed=0, times=4)
    assert not path.converged
    torch.testing.assert_close(path.final, plain.states[2])
    torch.testing.assert_close(path.energy, plain.energy / 2)
    torch.testing.assert_close(path.transformed_energy, plain.energy / 2)


def test_a_new_gain_steers():
    rollout = ts.IntegratorRollout(ts.SlicedControllerLayer(gain=Steady()), times=10)
    final = rollout(torch.zeros(1, 1), torch.ones(1, 1)).final
    assert final.item() == pytest.approx(1 - 0.9**10)


def moved(control, breakpoints=()):
    starts = torch.zeros(5, 2, dtype=torch.float64)
    return Motion(ts.systems.Integrator(), starts, control, breakpoints).state(1.0)


def test_an_unlisted_pulse_moves_a_swarm_at_rest():
    final = moved(lambda t: torch.full((2,), 1e6 * (0.4 < t < 0.45)))
    torch.testing.assert_close(final, torch.full_like(final, 5e4), rtol=1e-5, atol=0)


def test_the_input_is_never_asked_at_a_breakpoint():
    final = moved(lambda t: torch.ones(2) * (t - 0.5) / abs(t - 0.5), [0.5])
    torch.testing.assert_close(final, torch.zeros_like(final))


@pytest.mark.parametrize("shape", [(), (3,), (5, 1), (7, 2), None])
def test_an_input_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"control\(.*shape \(5, 2\)"):
        moved(lambda t: None if shape is None else torch.ones(shape))


def test_an_input_that_cannot_be_integrated_is_refused(monkeypatch):
    monkeypatch.setattr("torchslice.control.integration._MOST_STRIDES", 100)
    with pytest.raises(ValueError, match="cannot be integrated between t = 0 and 1"):
        moved(lambda t: torch.randn(2))


@pytest.mark.parametrize(
    ("member", "value"),
    [
        ("input_dimension", None),
        ("velocity", lambda self, t, x, u: u[..., :1]),
        ("connect", lambda self, starts, goals: lambda t: goals - starts),
    ],
)
def test_a_faulty_system_is_told_which_member(clouds, member, value):
    with pytest.raises(ValueError, match=rf"Faulty\.{member} must"):
        ts.steer(*clouds, type("Faulty", (Geared,), {member: value})(), times=1)


def test_a_new_system_runs_on_the_meta_device(clouds):
    path = ts.steer(*(each.to("meta") for each in clouds), Current(), times=2)
    assert path.states.shape == (3, 40, 2)


def test_gradients_pass_through_an_integrated_motion(clouds):
    source, twin = (
        clouds[0].requires_grad_(),
        ts.LinearSystem(torch.zeros(2, 2), Geared.gears.diag()),
    )
    energies = (ts.steer(*clouds, each, seed=0, times=2).energy for each in (Geared(), twin))
    torch.testing.assert_close(*(torch.autograd.grad(each, source) for each in energies))


class GoTo(ts.planning.Stage):
    __slots__ = ("goals",)

    def __init__(self, goals):
        self.goals = goals

    def __call__(self, plan):
        return plan.with_goals(self.goals)


def test_a_stage_gives_a_goal_for_each_particle_in_any_precision(clouds):
    source, target = (each.float() for each in clouds)
    chain = ts.LinearSystem.integrator_chain(2)
    torch.testing.assert_close(ts.steer(source, target, chain, stages=[GoTo(target)]).final, target)
    with pytest.raises(ValueError, match=r"a row for each particle, \(40, 2\), got \(7, 2\)"):
        ts.steer(source, target, stages=[GoTo(target[:7])])


def test_a_subclass_with_slots_is_pickled():
    assert pickle.loads(pickle.dumps(GoTo(3))).goals == 3


def test_a_policy_outlives_a_source_that_is_stepped_in_place(clouds):
    chain, (source, target) = ts.LinearSystem.integrator_chain(2), clouds
    policy = ts.PlannedRollout(chain, stages=[GoTo(target)]).policy(source, target)
    source.zero_()
    torch.testing.assert_close(policy.goal, target)
