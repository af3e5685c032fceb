"""`feasible` and `margins` against dense samples, and what an impossible request says."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import torchslice as ts
from torchslice.constraints import Bounds, Constraint, InputLimit, Obstacle, Separation, StateLimit
from torchslice.planning.constrained.augmented_lagrangian import certify
from torchslice.systems import Integrator, Motion, System


def double(rows):
    return torch.tensor(rows, dtype=torch.float64)


def margin(motion, constraint):
    sizes = motion.starts.shape[-1], motion.system.input_count(motion.starts)
    return float(certify(motion, [constraint.gauge(*sizes)])[0].margins)


class Wave(Constraint):
    def slack(self, t, x, u):
        return 2 + torch.sin(3 * x[:, 0] + 5 * t) - 0.1 * u[:, 1] ** 2


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0, 60))
def test_margins_are_tight_lower_bounds(seed, stiffness):
    random = np.random.default_rng(seed)
    A = np.kron([[0, 1], [-stiffness, 0]], np.eye(2))
    system = ts.LinearSystem(A, np.eye(4)[:, 2:], 3.0).snapshot()
    motion = system.connect(*torch.from_numpy(random.normal(size=(2, 5, 4))))
    times = torch.linspace(0, 3, 6001, dtype=torch.float64)
    x, u, centre = (
        motion.states(times).numpy(),
        motion.controls(times).numpy(),
        random.normal(size=2),
    )
    p = x[..., :2]
    beyond = np.abs(p - centre) - 0.5
    cases = [
        (InputLimit(2), 2 - np.linalg.norm(u, axis=-1)),
        (Bounds(-4, 4, states=[0, 1]), 4 - np.abs(p)),
        (Obstacle.ball(centre, 0.1), np.linalg.norm(p - centre, axis=-1) - 0.1),
        (
            Obstacle.box(centre - 0.5, centre + 0.5),
            np.linalg.norm(beyond.clip(0), axis=-1) + beyond.max(-1).clip(None, 0),
        ),
        (Separation(0.05, [0, 1]), np.array([pdist(each) for each in p]) - 0.05),
        (Wave(), 2 + np.sin(3 * x[..., 0] + 5 * times.numpy()[:, None]) - 0.1 * u[..., 1] ** 2),
    ]
    for constraint, slacks in cases:
        least = slacks.min()
        assert least - 5e-3 * (1 + abs(least)) < margin(motion, constraint) <= least + 1e-8


@pytest.mark.parametrize(
    "wall",
    [
        Obstacle.box([317.123, -9], [317.1231, 9]),
        Obstacle(lambda p: (p[:, 0] - 317.123).abs() - 5e-5),
        Obstacle(lambda p: 1e6 * (p[:, 0] - 317.123) ** 2 - 1e-2),
        Obstacle.grid(np.ones((1, 9)), 1e-3, origin=[317.123, -4e-3]),
    ],
)
def test_a_fast_particle_cannot_slip_through_a_thin_wall(wall):
    assert margin(Integrator().connect(double([[0, 0]]), double([[1000, 0]])), wall) < 0


@pytest.mark.parametrize(
    ("starts", "trip", "width"), [([[[0, 0]], [[1e7, 0]]], 1, 1e-2), ([[0, 0]], 1e5, 1e-4)]
)
def test_a_large_scene_does_not_excuse_a_wall_as_rounding(starts, trip, width):
    motion = Integrator().connect(double(starts), double(starts) + double([trip, 0]))
    for wall in Obstacle.box([0.4, -1], [0.4 + width, 1]), Obstacle.ball([0.4, 0], width):
        assert not certify(motion, [wall.gauge(2, 2)])[0].holds


def test_the_members_of_a_batch_do_not_blunt_each_others_verdict():
    starts = double([[[0, 0]], [[1e7, 0]]])
    motion = Integrator().connect(starts, starts + double([1, 0]))
    assert not certify(motion, [Obstacle.ball([0.5, 19.995], 20).gauge(2, 2)])[0].holds


@pytest.mark.parametrize("shape", [(9, 7), (5, 4, 6)])
def test_a_grids_clearance_is_exact_near_its_cells(shape):
    random = np.random.default_rng(0)
    cells = random.random(shape) < 0.12
    points = random.uniform(-2, np.add(shape, 2), (4000, len(shape)))
    offsets = np.abs(points[:, None] - np.argwhere(cells) - 0.5) - 0.5
    true = 0.3 * np.linalg.norm(offsets.clip(0), axis=-1).min(1)
    found = Obstacle.grid(cells, 0.3, origin=1, clearance=0.1).signed_distance
    distances = found(torch.from_numpy(1 + 0.3 * points)).numpy()
    assert (distances <= true + np.where(true < 0.15, 1e-12, 0.02 * 0.3)).all()
    assert ((distances > 0) == (true > 0)).all()


def test_a_plan_keeps_its_clearance_from_the_corner_of_a_cell():
    wall = Obstacle.grid(np.ones((1, 1)), origin=-1, clearance=0.24)
    path = ts.steer(double([[-2, 2.27]]), double([[2.27, -2]]), constraints=[wall], times=1000)
    assert path.feasible
    assert ((path.states + 0.5).abs() - 0.5).relu().norm(dim=-1).min() >= 0.24


@pytest.mark.parametrize("height", [0.75, 1.25])
def test_a_rule_that_holds_for_a_while_is_judged_across_its_jumps(height):
    class Curfew(Constraint):
        def slack(self, t, x, u):
            return torch.where((t > 0.3) & (t < 0.6), 1 - x[:, 1], 10)

    motion = Integrator().connect(double([[0, height]]), double([[2, height]]))
    assert margin(motion, Curfew()) == pytest.approx(1 - height, abs=1e-4)


def test_a_false_bound_on_the_slope_is_refused():
    steep = Obstacle(lambda p: 20 * (p - double([0.3, 0])).norm(dim=-1) - 1, lipschitz=1)
    with pytest.raises(ValueError, match="steeper than its lipschitz=1"):
        ts.steer(double([[0, 0]]), double([[8, 0]]), constraints=[steep])
    wave = Wave()
    wave.lipschitz = 0
    with pytest.raises(ValueError, match=r"Wave\.lipschitz"):
        ts.steer(double([[0, 0]]), double([[8, 0]]), constraints=[wave])


def test_a_brief_meeting_is_seen():
    starts, goals = double([[0, 0], [713, -713.001]]), double([[1000, 0], [713, 287]])
    assert -1e-3 < margin(Integrator().connect(starts, goals), Separation(1e-3)) < 0


def test_a_jump_that_is_not_listed_is_no_violation():
    motion = Motion(Integrator(), double([[0]]), lambda t: double([1.0 if t < 0.3217 else -0.5]))
    motion.states = lambda times: torch.minimum(times, 0.48255 - times / 2)[:, None, None]
    assert margin(motion, InputLimit(1.5)) == pytest.approx(0.5)


def test_a_plan_that_only_touches_its_constraints_is_feasible_and_unchanged():
    grid = 0.1 * torch.cartesian_prod(*[torch.arange(4, dtype=torch.float64)] * 2)
    listed = [Separation(0.1), Bounds(0, states=[1]), InputLimit(3)]
    path = ts.steer(grid, grid + double([3, 0]), constraints=listed)
    assert path.feasible
    assert path.margins.tolist() == [0, 0, 0]
    assert float(path.energy) == pytest.approx(9)


def test_rounding_to_float32_counts():
    source = torch.tensor([[4e6, 0.0], [4e6 + 1, 0.5]])
    with pytest.warns(ts.ConstraintWarning, match="rounded to torch.float32. Pass float64"):
        path = ts.steer(
            source, source + 7, constraints=[Obstacle.ball([4e6 + 1.75, 0.23], 0.7)], times=997
        )
    assert not path.feasible
    assert path.margins[0] < 0


SOURCE, TARGET = double([[0, 0], [0, 2]]), double([[6, 0], [6, 1]])
RING = np.pad(np.zeros((3, 3)), 1, constant_values=1)


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        (Obstacle.ball([6, 1], 0.5), r"goal of particle 1, \[6, 1\] at t = 1, is inside Obstacle"),
        (Bounds(high=1, states=[1]), "start of particle 1.* is outside Bounds"),
        (Separation(1.5), "goals of particles 0 and 1, at t = 1, are only 1 apart"),
        (Obstacle.grid(RING, origin=[3.5, -2]), "no way round the obstacles"),
    ],
)
def test_an_impossible_request_names_its_cause(constraint, cause):
    with pytest.warns(ts.ConstraintWarning, match=cause + r".* broken by .* particle.* at t = "):
        path = ts.steer(SOURCE, TARGET, constraints=[constraint])
    assert path.converged
    assert not path.feasible
    assert path.margins[0] < 0


@pytest.mark.parametrize(
    ("order", "constraints", "least"),
    [
        (2, [InputLimit(2), StateLimit(1.5, [2, 3])], 37**0.5 / 1.5 + 0.75),
        (1, [InputLimit(6.2), Obstacle.box([3, -4], [3.01, 9])], (5 + 34**0.5) / 6.2),
    ],
)
def test_too_little_time_suggests_a_horizon_that_does(order, constraints, least):
    ends = [torch.nn.functional.pad(each, (0, 2 * order - 2)) for each in (SOURCE, TARGET)]

    def steer(horizon):
        system = ts.LinearSystem.integrator_chain(order, 2, horizon)
        return ts.steer(*ends, system, constraints=constraints)

    with pytest.warns(ts.ConstraintWarning, match="too little time"):
        short = steer(1.0)
    horizon = float(re.search(r"horizon=([\d.]+)", short.infeasibility)[1])
    assert least < horizon < 1.4 * least
    assert steer(horizon).feasible


def test_too_little_time_on_a_nonlinear_plant_is_named_before_the_search(monkeypatch):
    def steer(horizon):
        system = ts.NonlinearSystem.unicycle(horizon)
        ends = double([[0, 0, 0]]), double([[4, 1, 0]])
        return ts.steer(*ends, system, constraints=[InputLimit(2)], times=2)

    monkeypatch.delattr("torchslice.planning.constrained.enforcement.solve")
    with pytest.warns(ts.ConstraintWarning, match="too little time"):
        short = steer(1.0)
    monkeypatch.undo()
    horizon = float(re.search(r"horizon=([\d.]+)", short.infeasibility)[1])
    assert 17**0.5 / 2 < horizon < 17**0.5
    assert steer(horizon).feasible


def test_a_goal_that_breaks_a_users_own_rule_is_named_unless_the_input_can_mend_it():
    class Ceiling(Constraint):
        def slack(self, t, x, u):
            return 5 - x[:, 0]

    class Brake(Constraint):
        def slack(self, t, x, u):
            return 10.5 - x[:, 0] - u[:, 0]

    with pytest.warns(ts.ConstraintWarning, match="goal of particle 0, at t = 1, breaks Ceiling"):
        ts.steer(SOURCE, TARGET, constraints=[Ceiling()])
    assert ts.steer(SOURCE, TARGET, constraints=[Brake()]).feasible


def test_a_limit_below_gravity_gets_no_horizon():
    system = ts.LinearSystem([[0, 1], [0, 0]], [[0], [1]], 2.0, drift=[0, -9.8])
    with pytest.warns(
        ts.ConstraintWarning, match="nor in the longer times that were tried. Loosen the limits"
    ):
        ts.steer(double([[0, 0]]), double([[1, 0]]), system, constraints=[InputLimit(5)])


def test_a_users_own_system_is_checked_but_not_bent():
    class Glider(System):
        state_dimension = input_dimension = 2

        def velocity(self, t, x, u):
            return u

        def connect(self, starts, goals):
            return Motion(self, starts, lambda t: goals - starts)

    assert ts.steer(SOURCE, TARGET, Glider(), times=2, constraints=[InputLimit(7)]).feasible
    with pytest.warns(ts.ConstraintWarning, match="cannot bend the paths of a Glider"):
        ts.steer(SOURCE, TARGET, Glider(), times=2, constraints=[Obstacle.ball([3, 0], 0.5)])
