"""No step of planning undoes another, and a plan can start at any time from a warm start."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchslice as ts
from torchslice._core.progress import Progress
from torchslice._core.shards import Shards
from torchslice.constraints import InputLimit, Obstacle
from torchslice.control.boundary import BoundaryCondition, whole_state
from torchslice.planning.constrained import augmented_lagrangian
from torchslice.planning.constrained.enforcement import Enforcer
from torchslice.planning.replanning import resume

SOURCE = torch.tensor([[0.0, 1.0], [0.0, -1.0]], dtype=torch.float64)
TARGET = torch.tensor([[10.0, 1.0], [10.0, -1.0]], dtype=torch.float64)
BALL = Obstacle.ball([5.0, 1.2], 1.0)


class Hurry(ts.planning.Stage):
    def __call__(self, plan):
        steady = plan.motion.control(0.0)
        return plan.with_input(lambda t: 2 * steady * (t < 0.5), breakpoints=[0.5])


class Cross(ts.planning.Stage):
    def __call__(self, plan):
        return plan.with_goals(TARGET.flip(0))


def after_defaults(stage):
    return [*ts.planning.default_stages(), stage]


def test_the_input_of_a_stage_is_bent_and_not_discarded(monkeypatch):
    monkeypatch.setattr(augmented_lagrangian, "_MOST_KNOTS", 8)  # Each sample is an integration.
    # The pairing that was found first is not the one that the route round the ball would give.
    for target in TARGET, TARGET.flip(0):
        path = ts.steer(SOURCE, target, stages=after_defaults(Hurry()), constraints=[BALL], times=4)
        assert path.converged
        assert path.feasible
        torch.testing.assert_close(path.states[2, :, 0], TARGET[:, 0], atol=0.5, rtol=0)
        assert path.energy > 199


def test_the_input_of_a_stage_on_a_nonlinear_plant_is_refused_by_name():
    plant = ts.NonlinearSystem(lambda t, x, u: u, 2, 2)
    with pytest.warns(ts.ConstraintWarning, match="input that a stage has set"):
        path = ts.steer(SOURCE, TARGET, plant, stages=after_defaults(Hurry()), constraints=[BALL])
    assert not path.control(0.7).any()


@pytest.mark.parametrize("stages", [[Cross()], after_defaults(Cross())])
def test_the_goals_of_a_stage_are_kept_past_a_wall(stages):
    wall = Obstacle.box([4.0, -0.5], [6.0, 0.5])
    path = ts.steer(SOURCE, TARGET, stages=stages, constraints=[wall], times=2)
    assert path.feasible
    torch.testing.assert_close(path.final, TARGET.flip(0))


def test_goals_that_we_chose_are_paired_round_walls_without_reassign():
    source, target = SOURCE * torch.tensor([1, 0.1]), TARGET.flip(0)
    source[0, 0], target[0, 0] = 3.0, 14.0  # so that the straight lines would cross the wall
    wall = Obstacle.box([-torch.inf, -0.05], [torch.inf, 0.05])
    assert ts.steer(source, target).assignment.tolist() == [0, 1]
    path = ts.steer(source, target, stages=[ts.planning.Land()], constraints=[wall], times=2)
    assert path.feasible
    assert path.assignment.tolist() == [1, 0]


def test_an_input_that_a_later_stage_discards_is_named():
    with pytest.warns(UserWarning, match="input that Hurry set is not applied.*later stage Land"):
        ts.steer(SOURCE, TARGET, stages=[Hurry(), *ts.planning.default_stages()])


def drag(t, x, u):
    return torch.stack([x[..., 1], u[..., 0] * (1 + t / 4) - x[..., 1].tanh()], -1)


PLANTS = {
    "integrator": ts.systems.Integrator(2.0),
    "falling": ts.LinearSystem.integrator_chain(2, 1, 2.0, drift=[0, -3]),
    "varying": ts.LinearSystem(lambda t: [[0, 1], [-t, 0]], [0, 1], 2.0),
    "discrete": ts.LinearSystem.integrator_chain(2, 1, 2.0).sampled(20),
    "nonlinear": ts.NonlinearSystem(drag, 2, 1, 2.0),
}
KEYFRAMES = (BoundaryCondition(0.5, (0,)), BoundaryCondition(1.4, (0,)), *whole_state(2.0, 2))


def resumed(motion, t, x, constraints=()):
    enforcer = Enforcer(list(constraints), motion.system, ts.Cloud(x), Shards(), Progress())
    return resume(motion, t, x, enforcer)


@pytest.mark.parametrize("conditions", [KEYFRAMES, KEYFRAMES[-1:]], ids=["keyframes", "plain"])
@pytest.mark.parametrize("name", PLANTS)
def test_the_rest_of_an_optimal_plan_is_optimal_and_an_upset_is_mended(name, conditions):
    system, starts = PLANTS[name].snapshot(), torch.randn(3, 2).double()
    values = torch.randn(3, len(conditions) + 1).double()
    motion = system.through(starts, conditions, values)
    same = resumed(motion, 0.8, motion.state(0.8)).motion
    tolerance = 0.05 if name == "nonlinear" else 1e-7  # its knots differ
    for t in 0.9, 1.7:
        torch.testing.assert_close(same.state(t), motion.state(t), rtol=0, atol=tolerance)

    upset = motion.state(0.8) + 0.3
    later = resumed(motion, 0.8, upset).motion
    torch.testing.assert_close(later.state(0.8), upset)
    torch.testing.assert_close(later.state(2.0), values[:, -2:], rtol=0, atol=1e-4)
    if name != "discrete":

        def slope(t, x):
            return system.velocity(t, torch.from_numpy(x).view(3, 2), later.control(t)).flatten()

        replay = solve_ivp(slope, (0.8, 2), upset.flatten(), rtol=1e-8, atol=1e-9).y[:, -1]
        np.testing.assert_allclose(replay, values[:, -2:].flatten(), atol=1e-4)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_plan_from_a_later_time_keeps_its_constraints(discrete):
    plant = ts.LinearSystem.integrator_chain(2, 2, 10.0)
    system = (plant.sampled(50) if discrete else plant).snapshot()
    starts, goals = (torch.cat([each, 0 * each], -1) for each in (SOURCE, TARGET))
    constraints = [BALL, InputLimit(0.7)]
    first = resumed(system.connect(starts, goals), 0.0, starts, constraints)
    outcome = resumed(first.motion, 2.0, first.motion.state(2.0) - 0.05, constraints)
    assert first.fault() is None
    assert outcome.fault() is None
    times = torch.linspace(2, 10, 41, dtype=torch.float64)
    states = outcome.motion.states(times)
    torch.testing.assert_close(states[-1], goals)
    assert (states[..., :2] - torch.tensor([5.0, 1.2])).norm(dim=-1).min() >= 1
    assert outcome.motion.controls(times).norm(dim=-1).max() <= 0.7


def test_a_users_system_says_that_it_cannot_start_later():
    class Own(ts.systems.System):
        velocity = connect = None

    with pytest.raises(ValueError, match="Own connects states only from t = 0"):
        Own().trajectory_solver().starting_at(0.5)


def test_a_trade_by_true_energies_does_not_send_particles_through_a_wall():
    turn = torch.pi / 2
    source = torch.tensor([[0, 1, -turn], [1.5, -1, turn]], dtype=torch.float64)
    places = ts.Marginal(torch.tensor([[1.5, 1], [0, -1]], dtype=torch.float64), [0, 1])
    wall = Obstacle.box([-torch.inf, -0.05], [torch.inf, 0.05])
    unicycle = ts.NonlinearSystem.unicycle(4.0)
    assert ts.steer(source, places, unicycle, times=1).assignment.tolist() == [1, 0]
    path = ts.steer(source, places, unicycle, constraints=[wall], times=1)
    assert path.assignment.tolist() == [0, 1]
    assert path.feasible


class Wrapper(ts.systems.System):
    def __init__(self, plant):
        self.plant, self.velocity = plant, plant.velocity
        self.state_dimension, self.input_dimension = plant.state_dimension, plant.input_dimension

    velocity = None

    def connect(self, starts, goals):
        return self.plant.connect(starts, goals)


def test_a_users_system_may_hand_its_work_to_a_nonlinear_one():
    ends = torch.tensor([[[0.0, 0, 0]], [[3, 2, 1]]], dtype=torch.float64)
    assert ts.steer(*ends, Wrapper(ts.NonlinearSystem.unicycle()), times=1).converged


def test_a_users_motion_on_a_linear_system_is_bent():
    class Straight(ts.systems.Motion):
        def states(self, times):
            return self.starts + times[:, None, None] * self.control(0.0)

    class Steady(Wrapper):
        is_shot = True

        def connect(self, starts, goals):
            return Straight(self.plant, starts, lambda t: goals - starts)

    system = Steady(ts.LinearSystem(torch.zeros(2, 2), torch.eye(2)))
    path = ts.steer(SOURCE[:1], TARGET[:1], system, constraints=[BALL], times=1)
    assert path.feasible
    assert not path.local_optimum  # since nobody tested it
