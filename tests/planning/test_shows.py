"""Long shows, holds, spares and time limits, against splines and replays by SciPy."""

import pickle
from itertools import count, pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist, pdist

import torchslice as ts
from torchslice._core import progress
from torchslice.constraints import Bounds, InputLimit, Obstacle, Separation, StateLimit

XY = [0, 1]


def drones(horizon):
    return ts.LinearSystem.integrator_chain(2, 2, horizon, drift=[0, 0, 0, -9.81])


def at_rest(points):
    return torch.nn.functional.pad(torch.as_tensor(np.array(points), dtype=torch.float64), (0, 2))


def ring(places, radius, centre=(0, 0), turn=0.0):
    angles = 2 * np.pi * np.arange(places) / places + turn
    return radius * np.c_[np.cos(angles), np.sin(angles)] + centre


def replayed(path, steps=600):
    """The times and the states, from the input alone."""
    times, start = np.linspace(*path.times[[0, -1]].tolist(), steps + 1), path.states[0].numpy()

    def slope(t, flat):
        u = path.control(min(t, times[-1])).numpy()
        return np.c_[flat.reshape(start.shape)[:, 2:], u - [0, 9.81]].ravel()

    options = {"t_eval": times, "rtol": 1e-8, "atol": 1e-9}
    states = solve_ivp(slope, times[[0, -1]], start.ravel(), **options).y
    return times, states.T.reshape(-1, *start.shape)


@settings(max_examples=3)
@given(st.integers(17, 40))
def test_a_long_show_is_nearly_the_spline_through_its_places(keyframes):
    places = np.random.default_rng(keyframes).normal(size=(keyframes + 1, 3, 2))
    show = {k: ts.Marginal(ts.Paired(places[k]), XY) for k in range(1, keyframes + 1)}
    plant = ts.LinearSystem.integrator_chain(2, 2, keyframes)
    path = ts.steer(at_rest(places[0]), ts.Keyframes(show), plant, times=2 * keyframes)
    zero = np.zeros((3, 2))
    spline = CubicSpline(range(keyframes + 1), places, bc_type=((1, zero), (2, zero)))
    assert path.converged
    np.testing.assert_allclose(path.states[::2, :, :2], places, atol=1e-9)
    np.testing.assert_allclose(path.states[..., 2:], spline(path.times, 1), atol=5e-3)


def test_the_margin_is_that_of_the_path_across_the_border_of_two_acts():
    places = torch.randn(20, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    places[6:9] *= 3
    show = {k: ts.Marginal(ts.Paired(y.view(1, 1)), [0]) for k, y in enumerate(places, 1)}
    plant, floor = ts.LinearSystem.integrator_chain(3, 1, 20), [Bounds(-7, None, [0])]
    path = ts.steer(np.zeros((1, 3)), ts.Keyframes(show), plant, constraints=floor, times=2000)
    assert path.margins.item() == pytest.approx(7 + path.states[..., 0].min().item(), abs=4e-4)


def test_a_show_may_have_more_keyframes_than_one_recursion_takes():
    places = torch.randn(301, 2, 2, dtype=torch.float64)
    path = ts.steer(places[0], ts.Keyframes({k: places[k] for k in range(1, 301)}), times=1)
    pairs = pairwise(places)
    least = sum(min((a - c).square().sum() for c in (b, b.flip(0))) for a, b in pairs) / 2
    assert path.energy.item() == pytest.approx(least.item())


@pytest.fixture(scope="module")
def tour():
    """Five drones pass four rings, hold a fifth, and go back to their own pads."""
    pads, centres = at_rest(ring(5, 1)), [(4, 0), (4, 4), (0, 4), (-3, 2), (1, 2)]
    rings = [ts.Marginal(ring(5, 0.9, centre, k), XY) for k, centre in enumerate(centres)]
    show = dict(zip([3, 6, 9, 12, (15, 18), 24], [*rings, ts.Paired(pads)], strict=True))
    rules = [Separation(0.8, XY), StateLimit(2.2, [2, 3]), Obstacle.ball([4.5, 2], 0.3)]
    return ts.steer(pads, ts.Keyframes(show), drones(24), constraints=rules, times=48)


def test_a_show_keeps_its_rules_across_its_windows(tour):
    times, states = replayed(tour)
    gaps = np.array([pdist(each[:, :2]).min() for each in states]) - 0.8
    speeds = 2.2 - np.linalg.norm(states[..., 2:], axis=-1)
    to_ball = np.linalg.norm(states[..., :2] - [4.5, 2], axis=-1) - 0.3
    least = [each.min() for each in (gaps, speeds, to_ball)]
    assert tour.converged and tour.feasible  # noqa: PT018
    assert (tour.margins.numpy() <= np.array(least) + 1e-5).all()
    np.testing.assert_allclose(tour.margins, least, atol=0.01)
    np.testing.assert_allclose(states[-1], tour.states[0], atol=1e-4)
    held = states[(times >= 15) & (times <= 18)]
    formation = at_rest(ring(5, 0.9, (1, 2), 4))[tour.assignments[15]]
    np.testing.assert_allclose(held, formation.expand(held.shape), atol=1e-4)


@pytest.mark.parametrize("tracking", [None, "auto"])
def test_a_show_is_flown_by_its_policy(tour, tracking):
    policy, x, gravity = (
        pickle.loads(pickle.dumps(tour)).policy(tracking),
        tour.states[0] + 0.1,
        9.81,
    )
    for k in range(240):
        a = policy(0.1 * k, x, step=0.1) - torch.tensor([0, gravity], dtype=torch.float64)
        x = x + 0.1 * torch.cat([x[:, 2:] + 0.05 * a, a], 1)
        if k + 1 in (120, 170, 240):
            torch.testing.assert_close(
                x[:, :2], tour.states[(k + 1) // 5, :, :2], atol=0.02, rtol=0
            )


@pytest.mark.parametrize("t", [1.0, 16.0])
def test_a_new_plan_rejoins_the_show(tour, t):
    later = tour.replan(t, tour.states[int(2 * t)] + torch.tensor([0.05, 0, 0, 0]))
    assert later.converged and later.feasible  # noqa: PT018
    torch.testing.assert_close(later.states[-13:], tour.states[-13:])
    np.testing.assert_allclose(replayed(later, 1)[1][-1], tour.final, atol=1e-4)


@pytest.mark.parametrize("sampled", [False, True])
def test_a_hold_resists_a_spring(sampled):
    spring = ts.LinearSystem([[0, 1], [-4, 0]], [[0], [1]], horizon=5.0)
    place = torch.tensor([[0.5]], dtype=torch.float64, requires_grad=True)
    show = ts.Keyframes({(2, 5): ts.Marginal(place, [0])})
    path = ts.steer(torch.zeros(1, 2), show, spring.sampled(20) if sampled else spring, times=5)
    torch.testing.assert_close(path.states[2:, 0], place.new_tensor([[0.5, 0]] * 4))
    assert path.control(3.0).item() == pytest.approx(4 * 0.5)
    (slope,) = torch.autograd.grad(path.energy - path.cumulative_energy[2], place)
    assert slope.item() == pytest.approx(3 * 16 * 2 * 0.5)


def test_a_pendulum_is_held_at_an_angle():
    def pendulum(t, x, u):
        return torch.stack([x[..., 1], u[..., 0] - x[..., 0].sin()], -1)

    rest = torch.zeros(1, 2, dtype=torch.float64)
    show = ts.Keyframes({(2, 4): ts.Marginal(rest[:, :1] + 1, [0]), 6: rest})
    path = ts.steer(rest, show, ts.NonlinearSystem(pendulum, 2, 1, 6.0), times=6)

    def slope(t, x):
        return [x[1], path.control(min(t, 6)).item() - np.sin(x[0])]

    states = solve_ivp(slope, (0, 6), [0, 0], t_eval=[2, 3, 4, 6], rtol=1e-9, atol=1e-9).y.T
    assert path.converged
    np.testing.assert_allclose(states, [[1, 0]] * 3 + [[0, 0]], atol=1e-4)


@pytest.mark.parametrize(
    ("show", "message"),
    [
        ({(1, 4): torch.ones(1, 4)}, "cannot be held.*state 0 of particle 0"),
        ({(1, 3): torch.zeros(1, 4), 2: None, 4: None}, "within the hold from 1 to 3"),
        ({(1, 3): torch.zeros(1, 4), (3, 4): None}, "within the hold"),
        ({(4, 1): None}, "a first and a later time"),
        ({(1, 2, 4): None}, "a first and a later time"),
        ({(1, 3): torch.zeros(1, 4)}, "must be at the horizon, 4, but is at 3"),
    ],
)
def test_a_bad_hold_is_refused(show, message):
    with pytest.raises(ValueError, match=message):
        ts.steer(torch.zeros(1, 4), ts.Keyframes(show), drones(4))


def test_a_formation_in_motion_is_not_held_far_from_the_origin():
    start = at_rest([[5e5, 0]])
    with pytest.raises(ValueError, match="cannot be held"):
        ts.steer(start, ts.Keyframes({(2, 4): start + torch.tensor([5, 0, 1, 0])}), drones(4))
    assert ts.steer(start, ts.Keyframes({(2, 4): start + at_rest([[5, 0]])}), drones(4)).converged


def test_a_leg_that_is_too_short_is_named_with_a_duration_that_does():
    def show(middle):
        times = np.cumsum([9, 9, middle, 9, 9]).tolist()
        frames = {t: at_rest([[6 * k, 0]]) for k, t in enumerate(times, 1)}
        limit = [StateLimit(1.0, [2, 3])]
        return ts.steer(
            at_rest([[0, 0]]), ts.Keyframes(frames), drones(times[-1]), constraints=limit
        )

    with pytest.warns(ts.ConstraintWarning, match="from t = 18 to 22 a duration of"):
        advice = show(4).infeasibility
    duration = float(advice.split("a duration of ")[1].split(",")[0])
    assert 6 < duration < 9
    assert show(duration).feasible


def test_spares_keep_clear_and_join_again():
    pads, small = at_rest(np.indices((3, 3)).reshape(2, -1).T), ring(4, 0.9, (1, 1), 0.3)
    show = ts.Keyframes({(4, 5): ts.Marginal(small, XY), 10: pads})
    rules = [Separation(0.6, XY), Bounds(-0.1, None, [1])]
    with pytest.warns(ts.ConvergenceWarning), pytest.warns(ts.ConstraintWarning, match="spares="):
        ts.steer(pads, at_rest(small), drones(10), constraints=rules, land=True, time_limit=1e-9)
    path = ts.steer(pads, show, drones(10), constraints=rules, spares=True, times=200)
    rows, there = path.assignments[4], path.states[90, :, :2].numpy()
    assert path.converged and path.feasible  # noqa: PT018
    assert sorted(rows.tolist()) == [-1] * 5 + [0, 1, 2, 3]
    np.testing.assert_allclose(there[rows >= 0], small[rows[rows >= 0]], atol=1e-9)
    assert cdist(there[rows < 0], small).min() >= 0.9
    assert min(pdist(each[:, :2]).min() for each in path.states.numpy()) > 0.6
    assert sorted(path.assignment.tolist()) == list(range(9))


def test_a_spare_waits_on_its_own_side_of_a_wall():
    source, place = np.array([[0.0, 0], [0.7, 0], [1.4, 0], [-0.7, 0]]), np.array([[0.3, 0]])
    wall, arena = Obstacle.box([-9, 0.1], [9, 0.3]), Bounds([-3, -0.1], [3, 3])
    path = ts.steer(source, place, spares=True, constraints=[wall, arena, Separation(0.6)])
    assert path.feasible
    assert path.final[:, 1].max() <= 0.1


def test_a_spare_keeps_bounds_that_also_read_its_velocity():
    rules = [Separation(1, XY), Bounds([-9, -9, -9, -9], [0.3, 0.3, 9, 9])]
    source, place = at_rest([[-1, 0], [0.2, 0.2]]), at_rest([[-0.5, 0]])
    assert ts.steer(source, place, drones(9), spares=True, constraints=rules).feasible


def test_spares_stay_where_they_are_in_each_member_of_a_batch():
    source = torch.tensor([[[0.0], [5]], [[5], [0]]])
    path = ts.steer(source, torch.tensor([[1.0]]), spares=True)
    assert path.final.flatten().tolist() == [1, 5, 5, 1]
    assert path.assignment.tolist() == [[0, -1], [-1, 0]]


def test_a_time_limit_gives_the_plan_so_far_and_an_honest_verdict(monkeypatch):
    clock = count()  # each look at it takes a second
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    pads = at_rest(ring(2, 3))

    def swap(limit):
        rules = [Separation(1.0, XY)]
        path = ts.steer(pads, ts.Paired(-pads), drones(8), constraints=rules, time_limit=limit)
        gap = min(pdist(each[:, :2]).min() for each in replayed(path)[1])
        assert path.converged
        assert path.margins.item() == pytest.approx(gap - 1, abs=0.02)
        return path

    with pytest.warns(ts.ConstraintWarning, match="stopped by time_limit=0.5"):
        at_once = swap(0.5)
    with pytest.warns(ts.ConstraintWarning, match="stopped by time_limit=3.5"):
        hurried = swap(3.5)
    assert at_once.margins < hurried.margins < 0 < swap(1000).margins


def test_progress_names_the_keyframe_and_the_window(monkeypatch):
    said = []
    monkeypatch.setattr(progress.Progress, "describe", lambda self, work: said.append(work))
    show = ts.Keyframes({k: torch.full((1, 1), float(k)) for k in range(1, 7)})
    ts.steer(torch.zeros(1, 1), show, constraints=[InputLimit(2)], progress=True)
    assert {"keyframe 6 of 6", "constraints at t = 5 of 6"} <= set(said)
