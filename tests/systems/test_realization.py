import math
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from torchslice.systems import LinearSystem, realize


def twisting(t):
    return [[-0.2, 1 + math.sin(3 * t)], [-float(t), 0.3 * math.cos(2 * t)]]


def wide(t):
    return [[1 + 0.5 * math.sin(5 * t), 0.2, float(t)], [0.1, 1.0, -0.3]]


def switched(t):
    return np.array([[1.0, 0.3], [0.0, 1.0]]) * (1 if t < 0.37 else -2)


FULL = {
    "constant": LinearSystem([[0, 2], [-1, -0.5]], [[1, 0.2], [0, 0.7]], 2.5),
    "twisting": LinearSystem(twisting, wide, 1.7),
    "switched": LinearSystem([[0, 1], [0, 0]], switched),
    "nearly singular": LinearSystem(0.0, lambda t: (t - 0.41) ** 2 + 1e-3),
}
UNDER = {
    "short chain": LinearSystem.integrator_chain(3, horizon=1e-4),
    "long chain": LinearSystem.integrator_chain(3, horizon=1e3),
    "one input": LinearSystem(twisting, [0, 1], 0.8),
}
STIFF = {
    "stiff": LinearSystem([[-400, 1], [0, -1]], [1, 1]),
    "stiff varying": LinearSystem(lambda t: -40 * (1 + t), 1.0),
}
SYSTEMS = FULL | UNDER | STIFF
CASES = [
    *((name, "instantaneous") for name in FULL),
    *((name, "finite_step") for name in ["switched", *UNDER]),
    *((name, "planned") for name in ["switched", *UNDER, *STIFF]),
]


def grid(system, steps=3):
    return torch.linspace(0, system.horizon, steps + 1, dtype=torch.float64)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_scipy_replays_a_step(name, kind):
    system = SYSTEMS[name]
    plan = realize(system, grid(system, 30 if name in STIFF else 3), kind)
    k, n = 29 if name in STIFF else 1, system.state_dimension
    command = torch.randn(n, dtype=torch.float64)
    start = torch.linalg.solve(plan.target_normalizer, torch.randn(n, dtype=torch.float64))
    end = plan.transitions[k] @ start + plan.pushes[k] @ command
    energies = [command @ costs[k] @ command for costs in (plan.costs, plan.transformed_costs())]
    expected = np.r_[end, energies]

    def plant(t, y):
        A, B = (
            np.reshape(M(t) if callable(M) else M.numpy(), (n, -1)) for M in (system.A, system.B)
        )
        u = (plan.input_matrix(k, t) @ command).numpy()
        velocity = plan.system.input_map(t).numpy() @ u
        return np.r_[A @ y[:n] + B @ u, u @ u, velocity @ velocity]

    y, (first, last) = np.r_[start, 0, 0], plan.times[k : k + 2].tolist()
    spans = [(first, 0.37 - 1e-14), (0.37, last)] if name == "switched" else [(first, last)]
    for span in spans:
        y = solve_ivp(plant, span, y, "DOP853", rtol=1e-10, atol=1e-10 * abs(expected)).y[:, -1]
    np.testing.assert_allclose(y, expected, rtol=1e-7)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_normalized_state_moves_as_commanded(name, kind):
    plan = realize(SYSTEMS[name], grid(SYSTEMS[name], 20), kind)
    moves = plan.normalizers[1:] @ plan.pushes
    identity = torch.eye(moves.shape[-1], dtype=torch.float64)
    if kind == "planned":
        torch.testing.assert_close(plan.costs.sum(0), identity, rtol=0, atol=1e-9)
        moves = moves.sum(0)
    torch.testing.assert_close(moves, identity.expand_as(moves), rtol=0, atol=1e-9)


def test_a_boundary_layer_is_not_missed():
    plan = realize(LinearSystem(-1e6, 1.0), torch.tensor([0.0, 1.0]), "planned")
    assert plan.transformed_costs().item() == pytest.approx(1e6, rel=1e-7)


@pytest.mark.parametrize(
    ("B", "time"),
    [
        (lambda t: t, "0"),
        (lambda t: 1 - t, "1"),
        (lambda t: t - 0.3137, "0.3137"),
        (lambda t: (t - 0.3137) ** 2, "0.3137"),
        (lambda t: abs(t - 0.3137), "0.3137"),
        (lambda t: [[1, 1], [1, t + 0.3863]], "0.6137"),
    ],
)
def test_instantaneous_names_the_time_rank_is_lost(B, time):
    size = np.atleast_2d(B(0.0)).shape
    with pytest.raises(ValueError, match=rf"loses rank at t = {time}\. "):
        realize(LinearSystem(np.zeros(size), B), torch.tensor([0, 0.5, 1]), "instantaneous")


def test_instantaneous_accepts_small_units_and_slow_decay():
    system = LinearSystem(np.zeros((2, 2)), lambda t: [[1e-9, 0], [0, math.exp(-20 * t)]])
    costs = realize(system, torch.tensor([0.0, 1.0]), "instantaneous").costs[0]
    expected = [1, (1 - math.exp(-40)) * (math.exp(40) - 1) / 1600]
    assert costs.diagonal().tolist() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("system", "kind", "message"),
    [
        (UNDER["one input"], "instantaneous", "underactuated"),
        (LinearSystem(0, lambda t: float(t > 0.5)), "finite_step", r"controllable on \[0, 0.33"),
        (LinearSystem(-1000, 1), "finite_step", "cannot be inverted.*PlannedRollout"),
        (LinearSystem(-1000, 1), "instantaneous", "cannot be inverted"),
        (LinearSystem([[-30, 30], [30, -30]], np.eye(2)), "finite_step", "cannot be inverted"),
        (FULL["constant"], "exact", "must be one of"),
    ],
)
def test_refusals(system, kind, message):
    with pytest.raises(ValueError, match=message):
        realize(system, grid(system), kind)


@pytest.mark.parametrize("kind", ["instantaneous", "finite_step", "planned"])
@pytest.mark.parametrize("varying", [False, True])
def test_gradients_match_finite_differences(kind, varying):
    direction, weights = torch.randn(2, 2, 2, dtype=torch.float64)

    def loss(amount):
        # At amount = 0 the Gramian is I, with a repeated eigenvalue.
        A = (lambda t: amount * t * direction) if varying else amount * direction
        system = LinearSystem(A, torch.eye(2) + amount * direction.T)
        plan = realize(system, grid(system), kind)
        parts = [plan.pushes, plan.costs, plan.transformed_costs(), plan.input_matrix(0, 0.1)]
        return sum((part * weights).sum() for part in parts)

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(zero), zero)
    with torch.no_grad():
        slope = (loss(zero + 1e-5) - loss(zero - 1e-5)) / 2e-5
    torch.testing.assert_close(gradient, slope, rtol=1e-6, atol=0)


@pytest.mark.parametrize("kind", ["instantaneous", "finite_step", "planned"])
@pytest.mark.parametrize("B", [2.0, lambda t: 2.0])
def test_another_default_device_changes_nothing(kind, B):
    with torch.device("meta"):
        plan = realize(LinearSystem(0, B), np.array([0.0, 1.0]), kind)
        costs = [plan.costs.item(), plan.transformed_costs().item()]
    assert costs == pytest.approx([1, 1])


def test_a_realization_pickles_and_outlives_changes_to_its_system():
    scale = torch.ones(())
    plan = realize(LinearSystem(0, lambda t: scale * (1 + t)), torch.tensor([0, 0.5]), "planned")
    scale += 1
    restored = pickle.loads(pickle.dumps(plan))
    assert restored.input_matrix(0, 0.25).item() == pytest.approx(1.25 / math.sqrt(7 / 3))
