"""Ellipsoids, and constraints that hold only for a while, judged on finely sampled states."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import torchslice as ts
from torchslice.constraints import Bounds, Constraint, InputLimit, Obstacle, Separation, StateLimit

DRONES = ts.LinearSystem.integrator_chain(2, 3, 10.0)
AXES = np.array([0.3, 0.3, 0.9])


def at_rest(points):
    points = torch.as_tensor(np.array(points), dtype=torch.float64)
    return torch.cat([points, 0 * points], -1)


def least_gaps(path, axes=1.0):
    return np.array([pdist(x[:, :3] / axes).min() for x in path.states.numpy()])


def test_a_drone_does_not_pass_under_another():
    starts, goals = at_rest([[-2, 0, 0], [2, 0.01, 0.5]]), at_rest([[2, 0, 0], [-2, 0.01, 0.5]])
    rule = Separation(AXES, [0, 1, 2])
    path = ts.steer(starts, ts.Paired(goals), DRONES, constraints=[rule], times=2000)
    gaps = 0.3 * (least_gaps(path, AXES) - 1)
    assert path.feasible
    assert 0 <= path.margins.item() <= gaps.min() < 0.02
    np.testing.assert_allclose(path.margins_at(path.times[::200])[:, 0], gaps[::200], atol=1e-9)
    np.testing.assert_allclose(rule.slack(0.0, path.states, None).amin(1), gaps, atol=1e-9)


def test_starts_within_an_ellipsoid_are_named():
    stacked = at_rest([[0, 0, 0], [0, 0, 0.6]])
    with pytest.warns(ts.ConstraintWarning, match=r"only 0.6 apart.*Separation\(\[0.3, 0.3, 0.9\]"):
        path = ts.steer(stacked, at_rest([[1, 0, 0], [2, 0, 0]]), DRONES,
                        constraints=[Separation(AXES, [0, 1, 2])])  # fmt: skip
    assert path.margins.item() == pytest.approx(-0.1, abs=2e-3)


@pytest.mark.parametrize("plant", [DRONES, DRONES.sampled(40)], ids=["continuous", "discrete"])
def test_drones_leave_a_tight_grid(plant):
    grid = np.indices((4, 4, 1)).reshape(3, -1).T
    rules = [Separation(0.4, [0, 1, 2]), Separation(1.5, [0, 1, 2], during=(3.1, None))]
    times = 40 if plant is not DRONES else 1000
    path = ts.steer(
        at_rest(0.5 * grid), at_rest(2 * grid + 5), plant, constraints=rules, times=times
    )
    gaps = least_gaps(path)
    assert path.feasible
    assert gaps.min() > 0.4
    assert gaps[path.times >= 3.1].min() > 1.5
    assert gaps[path.times < 2].max() < 1.5
    assert path.margins_at([1.0, 5.0])[:, 1].isinf().tolist() == [True, False]


@settings(max_examples=20)
@given(st.floats(0, 9), st.floats(0.01, 3))
def test_the_margin_covers_the_given_times_and_no_others(start, length):
    rule = Bounds(None, 2.0, [0], during=(start, start + length))
    plant = ts.LinearSystem.integrator_chain(2, 1, 10.0)
    path = ts.steer(at_rest([[0.0]]), at_rest([[1.0]]), plant, constraints=[rule], times=1)
    end = min(start + length, 10) / 10
    assert path.margins.item() == pytest.approx(2 - (3 * end**2 - 2 * end**3), abs=1e-3)


def test_a_slow_start_is_kept_by_the_plan_and_the_policy():
    rules = [StateLimit(0.2, [3, 4, 5], during=(0, 4)), InputLimit(0.1, during=(0, 2))]
    path = ts.steer(
        at_rest([[0, 0, 0]]), at_rest([[6, 0, 0]]), DRONES, constraints=rules, times=500
    )
    path, speeds = pickle.loads(pickle.dumps(path)), path.states[:, 0, 3]
    assert path.feasible
    assert 0.19 < speeds[:201].max() <= 0.2 < 1 < speeds.max()
    policy, far = path.policy(None), at_rest([[-50, 0, 0]])
    assert policy(1.0, far).norm() <= 0.1 < 1 < policy(3.0, far).norm()


def test_an_obstacle_that_has_gone_is_no_obstacle():
    ball, ends = {"centre": [3, 0.1, 0], "radius": 1}, (at_rest([[0, 0, 0]]), at_rest([[6, 0, 0]]))
    gone, there = (
        ts.steer(*ends, DRONES, constraints=[Obstacle.ball(**ball, during=(0, last))], times=500)
        for last in (2, 6)
    )
    assert gone.energy == pytest.approx(12 * 6**2 / 10**3)
    assert there.feasible
    assert (there.states[:301, 0, :3] - torch.tensor(ball["centre"])).norm(dim=-1).min() > 1


def test_a_wall_that_stands_for_a_while_has_no_seam_and_is_routed_round():
    walls = [Obstacle.box([8, y], [12, y + 5], during=(0.01, None)) for y in (-5, 0)]
    path = ts.steer(np.zeros((1, 2)), np.array([[20.0, 0]]), constraints=walls, times=200)
    x, y = path.states[:, 0].T
    assert path.feasible
    assert y[(x > 8) & (x < 12)].abs().min() > 5


@pytest.mark.parametrize("during", [(1, None), (8, 20), (-2, 0)])
def test_a_rule_outside_the_flight_is_refused(during):
    with pytest.raises(ValueError, match="no part of the flight, which lasts from t = 0 to 1"):
        ts.steer(torch.zeros(1, 1), torch.ones(1, 1), constraints=[InputLimit(1, during=during)])


def test_the_policy_does_not_limit_the_step_after_a_limit_ends():
    rules, x = [InputLimit(0.1, during=(0, 1))], torch.zeros(1, 1)
    policy = ts.steer(x, x + 2, ts.systems.Integrator(2.0), constraints=rules).policy()
    for k in range(32):
        x = x + policy(k / 16, x, step=1 / 16) / 16
    assert x.item() == pytest.approx(2, abs=1e-3)


def test_a_subclass_with_its_own_slack_takes_during():
    class Lower(Bounds):
        def slack(self, t, x, u):
            return super().slack(t, x, u) - 0.1

    rules = [Lower(high=0.3, during=(0, 0.5))]
    path = ts.steer(torch.zeros(1, 1), torch.ones(1, 1), constraints=rules, times=2)
    assert path.feasible
    assert path.states[1].item() == pytest.approx(0.2, abs=0.01)


def test_a_users_constraint_may_set_during():
    class Behind(Constraint):
        during = 0, 0.5

        def slack(self, t, x, u):
            return 0.2 - x[:, 0]

    path = ts.steer(torch.zeros(1, 1), torch.ones(1, 1), constraints=[Behind()], times=2)
    assert path.feasible
    assert path.states[1].item() == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("during", [5, (3, 3), (4, 1), (1, 2, 3), "ab", (float("nan"), 1)])
def test_a_bad_interval_is_refused(during):
    with pytest.raises(ValueError, match="during must be a first and a later last time"):
        InputLimit(1.0, during=during)


def test_a_bad_ellipsoid_is_refused():
    with pytest.raises(ValueError, match="must be positive"):
        Separation([1, 0, 1])
    with pytest.raises(ValueError, match=r"has 3 coordinates, but reads 6.*states=\[0, 1, 2\]"):
        ts.steer(torch.eye(6), torch.eye(6), DRONES, constraints=[Separation(AXES)])


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_the_filter_keeps_an_ellipsoid(backend):
    safe = ts.SafetyFilter(None, [Separation(AXES), InputLimit(2)], backend=backend)
    x = torch.tensor(np.indices((2, 2, 2)).reshape(3, -1).T * [1, 1, 2.0]) + 0.1 * torch.rand(8, 3)
    gaps = []
    for k in range(25):
        u = safe(0.1 * k, x, 3 * (0.7 - x), step=0.1)
        gaps += [pdist((x + part * u).numpy() / AXES).min() for part in (0.05, 0.1)]
        x = x + 0.1 * u
        assert not safe.unsafe.any()
    assert 1 - 1e-9 < min(gaps) < 1.02
    assert pdist(x).min() < 0.6  # and not the ball round it


def test_the_filter_keeps_a_rule_only_in_its_time():
    safe = ts.SafetyFilter(None, [Bounds(high=1.0, during=(1, 2))])
    x, u = torch.tensor([[0.9], [1.5]]), torch.ones(2, 1)
    for t, first, flags in (0.5, 1, False), (0.75, 0.2, True), (2.25, 1, False):
        assert safe(t, x, u, step=0.5)[0].item() == pytest.approx(first, abs=1e-4)
        assert safe.unsafe.tolist() == [False, flags]
