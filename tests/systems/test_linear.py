import copy
import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch import nn

from torchslice.control.linalg import inverse_sqrt
from torchslice.systems import LinearSystem, as_system


def close(actual, expected, rtol=1e-10, atol=0.0):
    np.testing.assert_allclose(actual.detach(), expected, rtol=rtol, atol=atol)


def chain_gramian(order, duration):
    powers = np.arange(order)[::-1]
    factorials = np.array([math.factorial(power) for power in powers])
    exponents = powers[:, None] + powers + 1
    return duration**exponents / exponents / np.outer(factorials, factorials)


def twisting(t):
    return np.array([[-0.2, 1 + math.sin(3 * t)], [-float(t), 0.3 * math.cos(2 * t)]])


def test_actuation_bounds_of_the_papers_example():
    def B(t):
        sin, cos, sin2 = np.sin(2 * np.pi * t), np.cos(2 * np.pi * t), np.sin(4 * np.pi * t)
        return [
            [1.10 + 0.12 * sin, 0.05 * cos, 0],
            [0.03 * sin, 0.95 + 0.10 * cos, 0.04 * sin2],
            [0.02 * cos, 0.03 * sin, 1.05 + 0.08 * sin2],
        ]

    A = [[-0.08, -0.22, 0.06], [0.18, -0.06, 0.03], [0.02, -0.05, -0.10]]
    bounds = LinearSystem(A, lambda t: B(float(t))).actuation_bounds()
    close(torch.stack(bounds), [0.7815, 1.2852], atol=5e-5)


def test_actuation_bounds_in_closed_form():
    close(
        torch.stack(LinearSystem(0, lambda t: 2 + torch.sin(2 * math.pi * t)).actuation_bounds()),
        [2 / 9, 2],
    )
    close(torch.stack(LinearSystem.integrator_chain().actuation_bounds()), [0, 4])
    close(torch.stack(LinearSystem(-1000, 1).actuation_bounds()), [0, 2000])


@given(st.integers(1, 4), st.integers(0, 1000), st.floats(0.1, 3))
def test_constant_systems_agree_with_scipy(n, seed, horizon):
    A, B = np.random.default_rng(seed).normal(size=(2, n, n))
    system, transition = LinearSystem(A, B, horizon), scipy.linalg.expm(A * horizon)
    close(system.transition(horizon, 0), transition, atol=1e-11 * abs(transition).max())
    close(system.transition(0, horizon), scipy.linalg.expm(-A * horizon), atol=1e-9)
    gramian = scipy.linalg.solve_continuous_lyapunov(
        A, transition @ B @ B.T @ transition.T - B @ B.T
    )
    close(system.gramian(), gramian, atol=1e-9 * abs(gramian).max())


@pytest.mark.parametrize(("start", "end"), [(0, 3), (0.31, 2.2), (1.5, 1.51)])
def test_a_drift_that_does_not_commute_agrees_with_scipy(start, end):
    def flow(t, y):
        A, B, (transition, gramian) = twisting(t), np.array([[t], [1]]), y.reshape(2, 2, 2)
        return np.r_[A @ transition, A @ gramian + gramian @ A.T + B @ B.T].ravel()

    initial = np.r_[np.eye(2), np.zeros((2, 2))].ravel()
    solution = solve_ivp(flow, (start, end), initial, "DOP853", rtol=1e-13, atol=1e-15)
    transition, gramian = solution.y[:, -1].reshape(2, 2, 2)
    system = LinearSystem(twisting, lambda t: [t, 1], 3)
    close(system.transition(end, start), transition)
    close(system.transition(start, end), np.linalg.inv(transition))
    close(system.gramian(start, end), gramian)


def test_tensors_of_times_give_what_single_times_do():
    system = LinearSystem(twisting, [0, 1], 3).frozen()
    starts, ends = 3 * torch.rand(2, 20, dtype=torch.float64).sort(0).values
    for query in (system.gramian, system.transition):
        close(query(starts, ends), np.stack(list(map(query, starts, ends))))


@pytest.mark.parametrize("drift", [-1000, lambda t: -1000])
def test_stiff_drift(drift):
    close(LinearSystem(drift, 1).gramian(), [[0.0005]])


def test_rewinding_a_stiff_system_keeps_the_fast_mode():
    A = np.array([[-30.0, 29], [29, -30]])
    close(LinearSystem(A, np.eye(2)).transition(0, 1), scipy.linalg.expm(-A))


@pytest.mark.parametrize("order", [2, 3, 5])
@pytest.mark.parametrize("horizon", [1e-4, 1e3])
@pytest.mark.parametrize("varying", [False, True])
def test_bad_scaling(order, horizon, varying):
    system = chain = LinearSystem.integrator_chain(order, horizon=horizon)
    if varying:
        system = LinearSystem(lambda t: chain.A, chain.B, horizon)
    gramian, L = chain_gramian(order, horizon), system.normalizer(horizon)
    close(system.gramian(), gramian)
    close(system.gramian(0.5 * horizon, 0.51 * horizon), chain_gramian(order, horizon / 100), 1e-7)
    close(L @ torch.from_numpy(gramian) @ L.T, np.eye(order), atol=1e-9)
    close(L, L.T, rtol=1e-7)
    assert (L.diagonal() > 0).all()


def test_a_very_short_interval_keeps_its_smallest_entries():
    close(LinearSystem.integrator_chain(3).gramian(0, 1e-9), chain_gramian(3, 1e-9))


def test_integrator_chain_lists_positions_first():
    moved = LinearSystem.integrator_chain(2, 2).transition(1, 0) @ torch.arange(4.0).double()
    close(moved, [2, 4, 2, 3])


@pytest.mark.parametrize(
    ("B", "gramian", "rtol"),
    [
        (lambda t: t, 1 / 3, 1e-12),
        (lambda t: 1 if t < 0.37 else 3, 0.37 + 9 * 0.63, 1e-12),
        (lambda t: 1 if t <= 0.5 else 3, 5, 1e-12),
        (lambda t: torch.floor(10 * t), 28.5, 1e-12),
        (lambda t: (t - 0.3).relu(), 0.7**3 / 3, 1e-11),
        (lambda t: t.sqrt(), 1 / 2, 1e-11),
        (lambda t: torch.sin(100 * math.pi * t), 1 / 2, 1e-11),
        (lambda t: torch.tensor(math.exp(t)), (math.e**2 - 1) / 2, 2e-7),
    ],
)
def test_time_varying_inputs(B, gramian, rtol):
    close(LinearSystem(0, B).gramian(), [[gramian]], rtol)


def test_breakpoints_reveal_a_short_pulse():
    system = LinearSystem(0, lambda t: float(0.3 < t < 0.3001), breakpoints=[0.3, 0.3001])
    close(system.gramian(), [[1e-4]])


def test_functions_are_called_only_inside_the_horizon():
    times = []
    system = LinearSystem(lambda t: times.append(float(t)) or -0.1 * t, 1, 5.9)
    close(system.transition(torch.tensor(5.9), 0), [[math.exp(-0.05 * 5.9**2)]])
    system.matrices(torch.tensor(5.9))
    assert (min(times), max(times)) == (0, 5.9)


def test_tracking_is_the_minimum_energy_feedback():
    transition, gain = LinearSystem.integrator_chain(horizon=3).tracking(0.5, 2.5)
    close(transition, [[1, 2], [0, 1]])
    close(gain, [[6 / 2**2, -2 / 2]])


@pytest.mark.parametrize(
    ("A", "B", "direction"),
    [(np.zeros((2, 2)), [1, 0], r"\(0, 1\)"), (-np.eye(2), [3, 4], r"\(0.8, -0.6\)")],
)
def test_uncontrollable_systems_name_the_direction(A, B, direction):
    with pytest.raises(ValueError, match="not controllable.*along " + direction):
        LinearSystem(A, B).normalizer(0)


def test_the_inverse_root_is_differentiable_at_repeated_eigenvalues():
    change = torch.randn(3, 3, dtype=torch.float64)
    change = change + change.T
    _, derivative = torch.autograd.functional.jvp(inverse_sqrt, torch.eye(3).double(), change)
    close(derivative, -change / 2)


@pytest.mark.parametrize("form", ["parameter", "tensor", "closure"])
def test_gradient_modes_and_changes_between_calls(form):
    gain = torch.tensor(2.0, requires_grad=True)
    gain = nn.Parameter(gain) if form == "parameter" else gain
    B = (lambda t: [[gain]]) if form == "closure" else gain
    system = LinearSystem(0, B)
    for value, quiet in ((2.0, torch.inference_mode), (3.0, torch.no_grad)):
        with torch.no_grad():
            gain.fill_(value)
        for mode in (quiet, torch.enable_grad, quiet):
            with mode():
                gramian = system.gramian()
            close(gramian, [[value**2]])
            if mode is torch.enable_grad:
                close(torch.autograd.grad(gramian, gain)[0], 2 * value, 1e-6)


@pytest.mark.parametrize("B", [2.0, lambda t: 2.0])
def test_a_snapshot_made_in_inference_mode_serves_training(B):
    system = LinearSystem(0, B)
    with torch.inference_mode():
        snapshot = system.frozen()
    assert system.frozen() is snapshot
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    (system.input_map(0.5) @ snapshot.target_normalizer @ x).backward()
    close(x.grad, [0.5])


def test_a_change_to_part_of_the_horizon_is_seen():
    levels = np.ones(20)
    system = LinearSystem(0, lambda t: levels[min(int(20 * t), 19)])
    close(system.gramian(), [[1]])
    levels[7] = 3
    close(system.gramian(), [[1.4]])


def test_a_float32_network_serves_as_a_coefficient():
    network = nn.Sequential(nn.Flatten(0), nn.Linear(1, 1))
    system = LinearSystem(0, network)
    system.gramian().backward()
    slope, offset = system.parameters()
    close(offset.grad, (slope[0] + 2 * offset).detach(), 1e-5)


def test_casts_and_copies_keep_the_values():
    system = LinearSystem([[-0.1]], nn.Parameter(torch.tensor([[0.3]], dtype=torch.float64)))
    gramian = system.gramian().detach()
    nn.Sequential(system).half().float().to("meta")
    loaded = LinearSystem([[1]], [[1]])
    loaded.gramian()
    loaded.load_state_dict(system.state_dict())
    for other in (system, copy.deepcopy(system), pickle.loads(pickle.dumps(system)), loaded):
        with torch.autocast("cpu"):
            assert torch.equal(other.gramian(), gramian)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_gradients_reach_parameters_on_cuda():
    system = LinearSystem(0, nn.Parameter(torch.tensor(2.0))).cuda()
    system.gramian().backward()
    assert system.B.grad.item() == pytest.approx(4)


def test_state_space_models():
    import control

    matrices = ([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]])
    for library in (control.ss, scipy.signal.StateSpace):
        close(as_system(library(*matrices)).gramian(), chain_gramian(2, 1))
        close(LinearSystem.from_state_space(library(*matrices), 2).gramian(), chain_gramian(2, 2))
        for period in (0.1, True):
            with pytest.raises(ValueError, match="continuous time"):
                as_system(library(*matrices, dt=period))
    with pytest.raises(ValueError, match="transfer function"):
        as_system(control.tf([1], [1, 1]))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: LinearSystem([[0, 1]], [[1]]), r"A must be \(n, n\)"),
        (lambda: LinearSystem(np.eye(2), [[1]]), r"got \(2, 2\) and \(1, 1\)"),
        (lambda: LinearSystem(np.zeros((3, 2, 2)), np.eye(2)), "one matrix"),
        (lambda: LinearSystem([[0, 1], [0]], 1), "matrix of real numbers"),
        (lambda: LinearSystem("A", 1), "matrix of real numbers"),
        (lambda: LinearSystem(0, lambda t: None), "matrix of real numbers"),
        (lambda: LinearSystem(1j, 1), "must be real"),
        (lambda: LinearSystem(math.nan, 1), "must be finite"),
        (lambda: LinearSystem(0, lambda t: (0.5 - t).sqrt()).gramian(), "finite.*t = 0.5"),
        (lambda: LinearSystem(0, lambda t: [[1] * (1 + (t >= 0.5))]).gramian(), "same shape"),
        (lambda: LinearSystem(0, lambda t: torch.rand(())).gramian(), "t alone"),
        (lambda: LinearSystem(0, 1, 0), "horizon"),
        (lambda: LinearSystem(0, 1, math.inf), "horizon"),
        (lambda: LinearSystem(0, 1, breakpoints=[2]), "breakpoints"),
        (lambda: LinearSystem.integrator_chain(0), "order"),
        (lambda: LinearSystem(0, 1).transition(1.01, 0), r"t must lie in \[0, 1\]"),
        (lambda: LinearSystem(0, 1).gramian(0.6, 0.4), "must not exceed"),
        (lambda: LinearSystem(0, 1).tracking(1), "before the end"),
        (lambda: LinearSystem(1000, 1).gramian(), "overflows"),
        (lambda: LinearSystem(1000, 1).normalizer(1), "overflows"),
        (lambda: LinearSystem(lambda t: -1e9, 1).gramian(), "time constants"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_masked_matrix_is_refused():
    with pytest.raises(ValueError, match="mask"):
        LinearSystem(np.ma.masked_equal([[0, 1.0], [-9999, 0]], -9999), [0, 1])
