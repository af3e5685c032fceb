"""`InputBounds` on every kind of plant, against SciPy's optimizer."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import torchslice as ts
from torchslice.constraints import InputBounds, InputLimit

CHAIN = ts.LinearSystem.integrator_chain(2, 1, 1.0)
PLANTS = {
    "linear": CHAIN,
    "discrete": CHAIN.sampled(40),
    "nonlinear": ts.NonlinearSystem(lambda t, x, u: torch.stack([x[..., 1], u[..., 0]], -1), 2, 1),
}


@pytest.fixture(scope="module")
def least():
    """The energy of 40 held inputs in [−3.5, 9] that move a mass by 1. Unbounded, it is 12."""
    reach = np.stack([1 - (np.arange(40) + 0.5) / 40, np.ones(40)]) / 40
    arrives = {"type": "eq", "fun": lambda u: reach @ u - [1, 0], "jac": lambda u: reach}
    bounds = [(-3.5, 9)] * 40
    return minimize(lambda u: u @ u / 40, np.zeros(40), bounds=bounds, constraints=arrives).fun


@pytest.mark.parametrize("name", PLANTS)
def test_a_weak_brake_is_kept_by_the_plan_and_by_its_policy(name, least):
    start, goal = torch.tensor([[[0.0, 0]], [[1, 0]]]).double()
    path = ts.steer(start, goal, PLANTS[name], constraints=[InputBounds(-3.5, 9)], times=2)
    assert (path.converged, path.feasible) == (True, True)
    assert least > 12.5
    assert path.energy.item() == pytest.approx(least, rel=0.02)
    assert min(path.control(t).item() for t in np.linspace(0, 1, 99)) >= -3.5
    far = [path.policy()(0.0, start + side, step=0.025).item() for side in (5e4, -5e4)]
    assert far == [-3.5, 9]


def test_the_default_plant_is_told_when_it_may_not_go_back():
    start, goal = torch.tensor([[[0.0, 0]], [[1, -1]]])
    assert ts.steer(start, goal, constraints=[InputBounds([0, -2])]).feasible
    with pytest.warns(ts.ConstraintWarning, match="InputBounds"):
        assert not ts.steer(start, goal, constraints=[InputBounds(0)]).feasible


def test_a_ball_does_not_shrink_a_policys_input_out_of_the_box():
    start, goal = torch.tensor([[[0.0, 0]], [[2, 0]]]).double()
    path = ts.steer(start, goal, constraints=[InputBounds([1, -9], 9), InputLimit(9)])
    assert path.policy()(0.0, start + 1e3, step=0.01)[0, 0] >= 1


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-10, 10), st.floats(0.5, 10), st.sampled_from([torch.float32, torch.float16]))
def test_a_clipped_input_is_inside_in_its_own_precision(low, width, dtype):
    bounds = pickle.loads(pickle.dumps(InputBounds(low, low + width)))
    least, most = bounds.clip(torch.tensor([-99, 99], dtype=dtype)).tolist()
    assert low <= least < low + 0.02
    assert low + width - 0.02 < most <= low + width


def test_clipping_on_a_device_does_not_stall(gpu):
    u = torch.tensor([[-1.0, 3.0]]).to(gpu.device)
    with gpu.watch() as log:
        clipped = InputBounds(0, [5, 2]).clip(u)
    assert not log.stalls
    assert clipped.cpu().tolist() == [[0, 2]]


def test_bad_bounds_are_refused():
    with pytest.raises(ValueError, match="low must be below high"):
        InputBounds(1, 0)
    with pytest.raises(ValueError, match="has 3 entries, but the system has 2 inputs"):
        ts.steer(*torch.randn(2, 2, 2), constraints=[InputBounds([0, 0, 0])])
