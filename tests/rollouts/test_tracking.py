"""A tracking policy holds its path on plants that the tests step by their own formulas."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete

import torchslice as ts
from torchslice.constraints import Bounds, InputLimit, Obstacle, Separation

STEP, G = 0.05, 9.81


def double(rows):
    return torch.tensor(rows, dtype=torch.float64)


def drone(horizon, dimension=1):
    drift = [0] * (2 * dimension - 1) + [-G]
    return ts.LinearSystem.integrator_chain(2, dimension, horizon, drift=drift)


def accelerate(x, a, step=STEP):
    return x + step * torch.cat([x[:, a.shape[1] :] + step * a / 2, a], -1)


def fly(policy, x, seconds, plant, *, delay=False, read=lambda x: x, start=0.0):
    states, waiting = [x], None
    for k in range(round(seconds / STEP)):
        u = policy(start + k * STEP, read(states[-1]), step=STEP)
        acting, waiting = waiting if delay and waiting is not None else u, u
        states.append(plant(states[-1], acting))
    return torch.stack(states)


def heavy(extra):
    return lambda x, u: accelerate(x, u / (1 + extra) - G * torch.eye(u.shape[1])[-1])


def integrated(f):
    def plant(x, u):
        def slope(t, flat):
            return f(torch.from_numpy(flat).view_as(x), u).flatten()

        return torch.from_numpy(solve_ivp(slope, (0, STEP), x.flatten()).y[:, -1]).view_as(x)

    return plant


@pytest.fixture(scope="module")
def hover():
    place = double([[2, 0]])
    return ts.steer(place, place, drone(30.0), constraints=[Bounds(1, None, [0]), InputLimit(15)])


def test_hovering_is_feasible_and_a_heavy_drone_stays_up_past_the_horizon(hover):
    assert hover.feasible
    heights = fly(hover.policy(), hover.states[0], 35, heavy(0.01))[:, 0, 0]
    assert (heights - 2).abs().max() < 0.02
    assert (heights[200:] - 2).abs().max() < 1e-5
    sinking = fly(hover.policy(tracking=None), hover.states[0], 20, heavy(0.01))
    assert sinking[:, 0, 0].min() < 1


def test_a_swarm_keeps_its_plan_under_every_disturbance_at_once():
    grid = torch.cartesian_prod(torch.arange(2.0), torch.arange(3.0), torch.tensor([1.5])) * 2
    source = torch.nn.functional.pad(grid.double(), (0, 3))
    rules = [Separation(1.5, [0, 1, 2]), InputLimit(14), Obstacle.ball([7, 2.3], 1.5)]
    target = source + double([12, 0, 2, 0, 0, 0])
    path = ts.steer(source, target, drone(10.0, 3), constraints=rules, times=200)

    def gusty(x, u):
        return accelerate(x, u / 1.1 + 0.2 * torch.randn_like(u) + double([0.5, 0, -G]))

    flown = fly(
        path.policy(), source, 10, gusty, delay=True, read=lambda x: x + 0.02 * torch.randn_like(x)
    )
    errors = (flown - path.states)[..., :3].norm(dim=-1)
    assert errors.max() < 0.25
    assert errors[60:].max() < 0.08


@settings(max_examples=12)
@given(st.integers(1, 3), st.floats(-3, 3), st.floats(0.8, 3))
def test_an_error_dies_down_in_the_tracking_time_in_any_units(order, exponent, tracking):
    unit, rest = 10.0**exponent, torch.zeros(1, order, dtype=torch.float64)
    units = unit ** torch.arange(order).double()
    A = torch.diag(units[:-1] / units[1:], 1) if order > 1 else torch.zeros(1, 1)
    system = ts.LinearSystem(A, torch.eye(order)[-1] * units[-1], 10.0)
    policy = ts.steer(rest, rest, system, times=1).policy(tracking)

    def slope(t, x):
        x = torch.from_numpy(x)[None]
        return A.double() @ x[0] + system.B.flatten() * policy(t, x)[0]

    start = torch.eye(order).double()[0]
    errors = solve_ivp(slope, (0, tracking), start, t_eval=[tracking / 8, tracking]).y[0]
    assert errors[0] > 0.5
    assert abs(errors[1]) < 0.12


def test_a_current_that_no_input_opposes_directly_is_cancelled():
    rest = torch.zeros(1, 2, dtype=torch.float64)
    policy = ts.steer(rest, rest, ts.LinearSystem.integrator_chain(2, 1, 10.0)).policy(1.5)
    final = fly(policy, rest, 10, lambda x, u: accelerate(x, u) + STEP * double([0.5, 0]))[-1]
    torch.testing.assert_close(final, double([[0, -0.5]]), atol=0.005, rtol=0)


def test_saturation_winds_nothing_up(hover):
    heights = fly(hover.policy(), double([[-20, 0]]), 20, heavy(0))[:, 0, 0]
    stateless = hover.policy()
    x, plain = double([[-20, 0]]), [-20.0]
    for k in range(400):
        stateless.reset()
        x = heavy(0)(x, stateless(k * STEP, x, step=STEP))
        plain.append(x[0, 0].item())
    torch.testing.assert_close(heights, double(plain), atol=1e-6, rtol=0)


def test_an_input_that_was_changed_on_its_way_is_no_disturbance(hover):
    policy, x, given = hover.policy(), double([[1.5, 0]]), None
    inputs = []
    for k in range(40):  # A filter holds the drone where it is.
        inputs.append(policy(k * STEP, x, step=STEP, applied=given))
        given = double([[G]])
    torch.testing.assert_close(inputs[-1], inputs[0])


def test_another_flight_starts_afresh_and_a_stored_one_goes_on(hover):
    policy, x = hover.policy(), hover.states[0]
    first = fly(policy, x, 2, heavy(0.1))
    stored = pickle.loads(pickle.dumps(policy))
    torch.testing.assert_close(*(each(2.0, first[-1], step=STEP) for each in (stored, policy)))
    torch.testing.assert_close(fly(policy, x, 2, heavy(0.1)), first)
    policy.reset()
    torch.testing.assert_close(policy(2.0, x, step=STEP), double([[G]]))


def test_a_discrete_and_a_varying_plant_are_tracked():
    source, target = double([[0, 0]]), double([[3, 0]])
    plant = drone(4.0)
    path = ts.steer(source, target, plant.sampled(80), constraints=[InputLimit(15)])
    policy, x = path.policy(), source
    for k in range(120):
        x = heavy(0.05)(x, policy(k * STEP, x))
    torch.testing.assert_close(x, target, atol=1e-3, rtol=0)

    weakening = ts.LinearSystem([[0, 1], [0, 0]], lambda t: [0, 3 - 0.7 * t], 4.0)
    path = ts.steer(source, target, weakening, times=80)
    policy, x = path.policy(1.5), source
    for k in range(80):
        x = accelerate(x, policy(k * STEP, x, step=STEP) * (3 - 0.7 * (k + 0.5) * STEP) + 0.3)
        assert (x - path.states[k + 1])[0, 0].abs() < (0.04 if k < 60 else 0.003)


def test_a_pendulum_is_held_upright_against_a_torque():
    pendulum = ts.NonlinearSystem.pendulum(3.0)
    path = ts.steer(double([[2.5, 0]]), double([[math.pi, 0]]), pendulum, times=1)
    plant = integrated(lambda x, u: pendulum.velocity(0, x, u + 0.2))
    final = fly(path.policy(1.5), path.states[0], 6, plant)[-1]
    torch.testing.assert_close(final, path.final, atol=2e-3, rtol=0)


@pytest.mark.parametrize("tracking", [None, 2.0])
def test_a_heading_may_be_read_within_one_turn(tracking):
    unicycle = ts.NonlinearSystem.unicycle(5.0, angles=[2])
    path = ts.steer(double([[0, 0, 3.0]]), double([[-5, -1, 3.4]]), unicycle, times=100)

    def wrapped(x):
        return torch.cat([x[:, :2], torch.atan2(x[:, 2:].sin(), x[:, 2:].cos())], -1)

    plant = integrated(lambda x, u: unicycle.velocity(0, x, u))
    flown = fly(path.policy(tracking), path.states[0], 5, plant, read=wrapped)
    torch.testing.assert_close(flown, path.states, atol=0.01, rtol=0)


def test_free_states_come_to_rest_and_a_moving_goal_is_named():
    source, system = double([[0, 0]]), drone(2.0)
    passing = ts.steer(source, ts.Marginal(double([[3]]), [0]), system)
    with pytest.warns(UserWarning, match="1 of the particles are still moving"):
        final = fly(passing.policy(1.0), source, 6, heavy(0))[-1]
    torch.testing.assert_close(final, double([[3, 0]]), atol=1e-3, rtol=0)
    policy = ts.steer(source, double([[3, 1]]), system).policy(1.0)
    with pytest.warns(
        UserWarning, match="1 of the particles end in a state that no input can hold"
    ):
        assert not policy(2.5, double([[3, 1]])).any()


def test_gains_soften_for_a_long_step_and_a_tight_limit():
    def time(step, limit):
        ends, system = (
            (double([[0, 0]]), double([[20, 0]])),
            ts.LinearSystem.integrator_chain(2, 1, 30.0),
        )
        policy = ts.steer(*ends, system, constraints=[InputLimit(limit)], times=1).policy()
        policy(0, ends[0], step=step)
        return policy.tracking

    assert time(0.2, 100) == pytest.approx(4 * time(0.05, 100))
    assert time(0.05, 0.2) > 2 * time(0.05, 100)


def test_gains_that_cannot_stand_a_delay_are_named(hover):
    with pytest.warns(UserWarning, match="unstable if its inputs act one step late"):
        hover.policy(0.1)(0, hover.states[0], step=STEP)


def test_a_batch_on_a_device_does_not_stall(gpu):
    source = torch.randn(2, 3, 2)
    paths = [ts.steer(x, 0 * x, drone(2.0), times=1) for x in (source, source.to(gpu.device))]
    expected, policy = (path.policy(1.0) for path in paths)
    x = paths[1].states[0]
    policy(0.0, x, step=STEP), expected(0.0, source, step=STEP)
    with gpu.watch() as log:
        inputs = [policy(t, x, step=STEP) for t in (0.05, 0.1, 2.5)]
    assert not log.stalls
    for t, u in zip((0.05, 0.1, 2.5), inputs, strict=True):
        torch.testing.assert_close(u.cpu(), expected(t, source, step=STEP))


@pytest.mark.parametrize("tracking", [0, -1, "fast", True, np.nan])
def test_a_bad_tracking_time_is_refused(hover, tracking):
    with pytest.raises(ValueError, match="tracking must be 'auto', None, or the positive time"):
        hover.policy(tracking)


def test_the_papers_trajectory_points_to_its_rollouts_policy():
    path = ts.IntegratorRollout(times=2)(torch.zeros(2, 1), torch.ones(2, 1))
    with pytest.raises(ValueError, match=r"rollout\.policy\(source, target\)"):
        path.policy()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 4), st.sampled_from([0.002, 0.02]))
@example(-1, 2, 0.005)
def test_the_loop_is_stable_on_any_controllable_plant(seed, states, step):
    random = np.random.default_rng(abs(seed))
    A, B = random.normal(size=(states, states)), random.normal(size=(states, 1))
    A, B = (np.diag([1.0, 2.0]), np.ones((2, 1))) if seed < 0 else (A, B)
    rest, system = torch.zeros(states, states, dtype=torch.float64), ts.LinearSystem(A, B, 5.0)
    policy = ts.steer(rest, rest, system, constraints=[Bounds(-9, 9)], times=1).policy()
    gain = policy(0, torch.eye(states).double(), step=step).numpy().T
    held_A, held_B, *_ = cont2discrete((A, B, np.eye(states), np.zeros((states, 1))), step)
    assert np.abs(np.linalg.eigvals(held_A + held_B @ gain)).max() < 1


def test_one_long_step_or_a_call_without_one_leaves_the_gains_alone(hover):
    policy, x, t = hover.policy(), hover.states[0], 0.0
    for k in range(200):
        step = 0.4 if k == 100 else STEP
        x = accelerate(x, policy(t, x, step=step) / 1.1 - G, step)
        t += step
        if k == 150:
            with pytest.warns(UserWarning, match="With no step="):
                torch.testing.assert_close(policy(0.0, x), hover.policy(None)(0.0, x))
        if k > 100:
            assert abs(x[0, 0] - 2) < (0.02 if k < 140 else 0.001)
    assert policy.tracking < 2


@pytest.mark.parametrize("upset", [0.5, 2, 30])
def test_a_saturated_jerk_does_not_make_the_loop_unstable(upset):
    plant, goal = ts.LinearSystem.integrator_chain(3, 1, 10.0), double([[20, 0, 0]])
    path = ts.steer(0 * goal, goal, plant, constraints=[InputLimit(2)], times=10)
    A, B, *_ = cont2discrete((np.eye(3, k=1), np.eye(3)[:, 2:], np.eye(3), np.zeros((3, 1))), STEP)
    x = path.states[3] + double([upset, 0, 0])
    states = fly(path.policy(), x, 25, lambda x, u: x @ double(A.T) + u @ double(B.T), start=3.0)
    torch.testing.assert_close(states[-1], goal, atol=1e-3, rtol=0)


def test_lasting_saturation_and_a_slow_loop_are_named(hover):
    with pytest.warns(UserWarning, match="far more than their limits"):
        fly(hover.policy(), hover.states[0], 5, heavy(2))
    with pytest.warns(UserWarning, match="With steps of 2, gains that stand a delay take"):
        hover.policy()(0.0, hover.states[0], step=2.0)


def test_a_discrete_plant_bears_a_clock_that_is_a_little_early():
    plant = ts.LinearSystem.integrator_chain(2, 1, 4.0).sampled(40)
    path = ts.steer(double([[0, 0]]), double([[3, 0]]), plant)
    early = path.policy(3.0)(1.9999, path.states[20])
    torch.testing.assert_close(early, path.control(2.0))


def test_a_new_plans_policy_keeps_what_the_old_one_learnt(hover):
    policy = hover.policy()
    x = fly(policy, hover.states[0], 5, heavy(0.1))[-1]
    later = hover.replan(5.0, x)
    assert later.policy(after=policy)(5.0, x, step=STEP).item() == pytest.approx(1.1 * G, abs=0.02)
    assert later.policy()(5.0, x, step=STEP).item() == pytest.approx(G, abs=0.02)
    with pytest.raises(ValueError, match="after must be the policy"):
        later.policy(after=later)


def test_a_wall_clock_is_named(hover):
    with pytest.warns(UserWarning, match="If t is a wall clock"):
        hover.policy()(1.7e9, hover.states[0], step=STEP)
