"""Plans from where the swarm is, and requests that are impossible in one respect."""

import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchslice as ts
from torchslice.constraints import Bounds, InputLimit, Obstacle, Separation, StateLimit

ROBOTS = ts.LinearSystem.integrator_chain(2, 2, 10.0)
BALL = Obstacle.ball([5.0, 0.3], 1.0)
RULES = [BALL, InputLimit(1.5), Separation(0.8, [0, 1])]


def at_rest(*points):
    return torch.nn.functional.pad(torch.tensor(points, dtype=torch.float64), (0, 2))


SOURCE, TARGET = at_rest((0, 0), (0, 1)), at_rest((10, 0), (10, 1))


def replayed(path):
    """The times, and at each the positions and the inputs, by SciPy from the input alone."""
    times, start = np.linspace(path.times[0].item(), 10, 401), path.states[0].numpy()

    def slope(t, flat):
        return np.c_[flat.reshape(start.shape)[:, 2:], path.control(min(t, 10))].ravel()

    states = solve_ivp(slope, times[[0, -1]], start.ravel(), t_eval=times, rtol=1e-8, atol=1e-9).y
    inputs = np.stack([path.control(t) for t in times[::4]])
    return times, states.T.reshape(-1, *start.shape)[..., :2], np.linalg.norm(inputs, axis=-1)


def to_ball(positions):
    return np.linalg.norm(positions - [5.0, 0.3], axis=-1).min(1) - 1


def gaps(positions):
    return np.linalg.norm(positions[:, 0] - positions[:, 1], axis=-1)


@pytest.fixture(scope="module")
def path():
    return ts.steer(SOURCE, TARGET, ROBOTS, constraints=RULES, times=20)


@pytest.mark.parametrize("upset", [0.05, -1.5])
def test_the_rest_of_a_plan_starts_where_the_swarm_is(path, upset):
    x = path.states[4] + torch.tensor([0, upset, 0, 0])
    later = pickle.loads(pickle.dumps(path.replan(2.0, x)))
    assert later.converged and later.feasible  # noqa: PT018
    assert later.times.tolist() == path.times[4:].tolist()
    assert torch.equal(later.states[0], x)
    _, positions, inputs = replayed(later)
    np.testing.assert_allclose(positions[-1], path.final[:, :2], atol=1e-5)
    assert to_ball(positions).min() > 0
    assert gaps(positions).min() > 0.8
    assert inputs.max() < 1.5
    torch.testing.assert_close(later.policy(3.0)(2.0, x), later.control(2.0))
    with pytest.raises(ValueError, match=r"t must lie in \[2, 10\]"):
        later.control(1.0)


def test_with_no_upset_a_plan_goes_on_as_it_was_without_a_roadmap(path, monkeypatch):
    monkeypatch.delattr("torchslice.planning.constrained.routes.initial_guess.Roadmap")
    later = path.replan(1.0, path.states[2]).replan(2.5, path.states[5])
    torch.testing.assert_close(later.states, path.states[5:], atol=2e-3, rtol=0)


def test_keyframes_that_have_passed_are_dropped():
    show = ts.Keyframes({3.0: ts.Marginal(TARGET[:, :2], [0, 1]), 10.0: SOURCE})
    path = ts.steer(SOURCE.float(), show, ROBOTS, times=10)
    early, late = (path.replan(t, path.states[int(t)] + 0.2) for t in (1.0, 3.0))
    assert early.converged and late.converged  # noqa: PT018
    assert (list(early.assignments), list(late.assignments)) == ([3.0, 10.0], [10.0])
    torch.testing.assert_close(early.states[2, :, :2], path.states[3, :, :2])


def test_two_starts_that_are_too_near_are_parted_and_keep_every_other_rule():
    with pytest.warns(ts.ConstraintWarning, match="0.799 apart.*keeps every constraint"):
        path = ts.steer(at_rest((0, 0), (0, 0.799)), TARGET, ROBOTS, constraints=RULES)
    times, positions, inputs = replayed(path)
    assert not path.feasible
    assert path.margins[-1] == pytest.approx(-0.001, abs=1e-4)
    assert gaps(positions)[times > 0.7].min() > 0.8
    assert to_ball(positions).min() > 0
    assert inputs.max() < 1.5


@pytest.mark.parametrize(
    "state", [(4.1, 0.2, 0.5, 0), (3.9, 0.25, 1.0, 0)], ids=["inside", "doomed"]
)
def test_a_robot_in_a_wall_or_bound_to_hit_it_is_led_out(path, state):
    x = torch.tensor([state, (4, 2.5, 1, 0)], dtype=torch.float64)
    with pytest.warns(ts.ConstraintWarning, match="ball.* is broken.*keeps every constraint"):
        later = path.replan(4.0, x)
    times, positions, inputs = replayed(later)
    assert later.converged
    assert to_ball(positions)[times > 5.6].min() > 0
    assert gaps(positions).min() > 0.8
    assert inputs.max() < 1.5


@pytest.mark.parametrize(
    ("impossible", "cause"),
    [
        (StateLimit(0.5, [2, 3]), "too little time"),
        (Bounds(None, 9.9, [0]), "goal of particle 0.* is outside"),
        (Separation(1.2, [0, 1]), "starts of particles 0 and 1"),
    ],
)
def test_one_impossible_rule_leaves_the_others_whole(impossible, cause):
    with pytest.warns(ts.ConstraintWarning, match=f"{cause}.*keeps every constraint"):
        path = ts.steer(SOURCE, TARGET, ROBOTS, constraints=[*RULES, impossible])
    _, positions, inputs = replayed(path)
    assert (path.margins >= 0).tolist() == [True, True, True, False]
    assert to_ball(positions).min() > 0
    assert inputs.max() < 1.5


def test_a_robot_that_is_walled_in_does_not_free_the_others():
    def ring(points):
        return ((points - torch.tensor([10.0, 6])).norm(dim=-1) - 1).abs() - 0.1

    source, target = at_rest((0, 0), (0, 6)), at_rest((10, 0), (10, 6))
    rules = [BALL, Obstacle(ring, [0, 1], lipschitz=1)]
    with pytest.warns(ts.ConstraintWarning, match="no way round.*keeps every constraint"):
        path = ts.steer(source, target, ROBOTS, constraints=rules)
    assert to_ball(replayed(path)[1]).min() > 0


@pytest.mark.parametrize(
    ("t", "x", "message"),
    [
        (10.0, SOURCE, r"t must lie in \[0, 10\)"),
        (-1, SOURCE, "t must be a finite number"),
        (1.0, SOURCE[:1], "x must be the whole swarm"),
        (1.0, SOURCE * np.nan, "x must be finite"),
    ],
)
def test_bad_input(path, t, x, message):
    with pytest.raises(ValueError, match=message):
        path.replan(t, x)


def test_a_small_violation_at_the_start_gets_no_deeper():
    near = torch.tensor([[0, 0], [0.799, 0]], dtype=torch.float64)
    passing, wall = ts.Paired(near.flip(0) * 5 - 2), Obstacle.box([-0.001, -2], [0.5, 2])
    with pytest.warns(ts.ConstraintWarning, match="keeps every constraint"):
        pair = ts.steer(near, passing, constraints=[Separation(0.8)], times=400)
    assert gaps(pair.states.numpy()).min() > 0.7985
    with pytest.warns(ts.ConstraintWarning, match="keeps every constraint"):
        single = ts.steer(near[:1], near[1:] * 5, constraints=[wall], times=400)
    assert wall.signed_distance(single.states).min() > -0.0015


def test_every_cause_is_named():
    with pytest.warns(ts.ConstraintWarning, match="too little time.*Also, the starts of particles"):
        ts.steer(SOURCE[:, :2], TARGET[:, :2] * 2, constraints=[Separation(1.1), InputLimit(5)])


def test_a_wrapped_heading_causes_no_spin():
    unicycle = ts.NonlinearSystem.unicycle(5.0, angles=[2])
    ends = torch.tensor([[[0, 0, 3.0]], [[-5, -1, 3.4]]], dtype=torch.float64)
    path = ts.steer(*ends, unicycle, times=2)
    later = path.replan(2.5, path.states[1] - torch.tensor([0, 0, 2 * torch.pi]))
    assert later.converged
    torch.testing.assert_close(
        later.energy, path.energy - path.cumulative_energy[1], rtol=0.01, atol=0
    )


def test_a_wall_that_can_be_avoided_is_not_waived():
    wall, plant = Obstacle.box([4, -3], [4.04, 3]), ts.LinearSystem.integrator_chain(2, 2, 16.0)
    ends = at_rest((7, 0)), at_rest((8, 0))  # The upset puts it behind the wall.
    path = ts.steer(*ends, plant, constraints=[wall, InputLimit(2)], times=80)
    later = path.replan(2.0, torch.tensor([[3.7, 0, 1, 0]], dtype=torch.float64))
    assert later.feasible  # since full braking stops it at 3.95
    assert later.states[:, 0, 1].abs().max() > 3
