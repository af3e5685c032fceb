"""Crowds on maps, each replayed through SciPy against exact distances to the walls."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import torchslice as ts
from experiments.constraints.replay import replay
from experiments.constraints.scenes import Scene
from experiments.maps import grids
from torchslice.constraints import Bounds, Obstacle, Separation
from torchslice.planning.constrained import augmented_lagrangian
from torchslice.planning.constrained.routes.free_space import FreeSpace
from torchslice.planning.constrained.routes.roadmap import Roadmap
from torchslice.planning.constrained.routes.schedule import Moves, Schedule
from torchslice.planning.pairing.blocks import best_columns

pytestmark = pytest.mark.filterwarnings("error::torchslice.ConstraintWarning")


def crowd(free, count, order, seed=0, **sizes):
    """A scene between random cells, and the least total length on the grid."""
    ends = grids.random_cells(free, count, seed)
    lengths = grids.distances(free, *ends)
    scene = grids.scene(free, *ends, order, grids.least_longest(lengths), **sizes)
    return scene, grids.least_total(lengths)


def solved(scene):
    found = replay(scene, scene.steer(), 300)
    assert found.slack > -1e-6
    assert found.miss < 1e-4
    return found


def steady_energy(scene, found):
    """What straight trips of the same lengths would cost."""
    squares = np.square(found.lengths).mean()
    return squares / scene.horizon * (1 if scene.order == 1 else 12 / scene.horizon**2)


@pytest.mark.parametrize(("order", "most"), [(1, 1.1), (2, 12)])
def test_a_crowd_in_corridors_one_robot_wide(order, most):
    scene, on_grid = crowd(grids.maze(5, 0), 24, order, clearance=0.3, separation=0.6)
    found = solved(scene)
    assert found.lengths.sum() < on_grid
    assert found.energy < most * steady_energy(scene, found)


def wreck(attempt):
    attempt.coefficients = attempt.parameterization.start
    return attempt._result()


@pytest.mark.parametrize("order", [1, 2])
def test_a_search_that_fails_falls_back_on_the_schedule(order, monkeypatch):
    monkeypatch.setattr(augmented_lagrangian._Attempt, "run", wreck)
    solved(crowd(grids.maze(4, 1), 14, order)[0])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 30), st.sampled_from([0.5, 0.95]), st.booleans())
def test_robots_that_hurry_always_find_a_schedule(seed, count, separation, has_loops):
    free = grids.maze(4, seed) | (np.random.default_rng(seed).random((7, 7)) < 0.3 * has_loops)
    scene = crowd(free, count, 1, seed, clearance=separation / 2)[0]
    space = FreeSpace([each.gauge(2, 2) for each in scene.obstacles], torch.full((2,), 7.0))
    ends = torch.tensor(scene.starts), torch.tensor(scene.goals)
    roadmap = Roadmap(space, *ends, paired=False, separation=separation)
    order, nodes = best_columns(roadmap.lengths**2), roadmap.nodes.numpy()
    walks = roadmap.walks(np.arange(count), order)[0]
    wanted = nodes[np.pad(walks, ((0, 0), (0, 80)), "edge")]
    moves = Moves(nodes, roadmap.graph, 1.0, separation, np.ones(2))
    paths = Schedule(moves, walks, wanted, hurries=True).positions().transpose(1, 0, 2)
    assert np.array_equal(paths[[0, -1]], [scene.starts, scene.goals[order]])
    for positions in np.linspace(paths[:-1], paths[1:], 5).reshape(-1, count, 2):
        assert pdist(positions).min() >= separation
        assert scene.walls[0](positions).min() > 0


def test_one_robot_in_a_long_aisle():
    free = np.ones((150, 7), bool)
    free[2:-2, [0, 1, 2, 4, 5, 6]] = False
    scene = grids.scene(free, np.array([[1, 0]]), np.array([[148, 6]]), 2, 150, separation=None)
    assert solved(scene).lengths < 153


def test_two_robots_with_their_own_goals_pass_by_a_niche():
    free, ends = np.zeros((9, 2), bool), np.array([[0, 0], [8, 0]])
    free[:, 0] = free[2, 1] = True
    solved(replace(grids.scene(free, ends, ends[::-1], 2, 8, 0.4, 0.8), is_paired=True))


def test_two_robots_back_out_of_a_dead_end_to_swap():
    free, ends = np.zeros((6, 2), bool), np.array([[4, 0], [5, 0]])
    free[:, 0] = free[1, 1] = True
    solved(replace(grids.scene(free, ends, ends[::-1], 1, 8, 0.25, 0.7), is_paired=True))


def test_a_swap_with_no_passing_place_is_named(monkeypatch):
    monkeypatch.setattr(augmented_lagrangian._Attempt, "run", wreck)
    free, ends = np.array([[False, True, False]] * 3), np.array([[0, 1], [2, 1]])
    scene = replace(grids.scene(free, ends, ends[::-1], 1, 8, 0.25, 0.7), is_paired=True)
    with pytest.warns(ts.ConstraintWarning, match="whatever the horizon. Add a passing place"):
        scene.steer()


def test_no_search_follows_a_schedule_that_ran_out_of_time(monkeypatch):
    def repair(schedule, most, count):
        count.time_limit = 2
        monkeypatch.setattr(type(count), "is_late", True)

    monkeypatch.setattr(Schedule, "repair", repair)
    monkeypatch.delattr(augmented_lagrangian, "smoothings")
    monkeypatch.delattr(augmented_lagrangian, "_ROUNDS")
    free, ends = np.array([[False, True, False]] * 3), np.array([[0, 1], [2, 1]])
    scene = replace(grids.scene(free, ends, ends[::-1], 1, 8, 0.25, 0.7), is_paired=True)
    with pytest.warns(ts.ConstraintWarning, match="feasible: the search was stopped by time_limit"):
        assert not scene.steer().feasible


def test_a_start_within_the_clearance_is_not_called_inside():
    rules = [Obstacle.ball([0, 0], 1, clearance=0.5)]
    with pytest.warns(ts.ConstraintWarning, match="is 0.1 within the clearance of Obstacle.ball"):
        ts.steer(np.array([[1.4, 0]]), np.array([[3.0, 0]]), constraints=rules)


def test_a_ring_with_its_own_goals_swaps_by_nearly_straight_paths():
    angles = np.arange(36) * np.pi / 18
    ring = 4 * np.c_[np.cos(angles), np.sin(angles)]
    found = solved(Scene(ring, -ring, 1, 16.0, 0.5, 1.0, is_paired=True))
    assert found.energy < 1.4 * 8**2 / 16


def office():
    """Cells of 5 cm, and two walls whose doors leave a robot 10 cm of play, off any lattice."""
    free = np.ones((180, 100), bool)
    free[60:63] = free[120:123] = False
    free[60:63, 11:23] = free[120:123, 74:86] = True
    return free


@pytest.mark.parametrize("of_boxes", [False, True])
def test_narrow_doors_between_points_that_are_on_no_lattice(of_boxes):
    free, noise = office(), np.random.default_rng(0).uniform(-0.1, 0.1, (2, 6, 2))
    block = np.mgrid[:2, :3].reshape(2, -1).T * 0.8 + 1
    scene = Scene(block + noise[0], block + noise[1] + [6.3, 0], 2, 60.0, 0.5, 1.0, 1.0)
    scene.walls.append(lambda points: grids.room(free, 5, points / 0.05))
    scene.obstacles.append(Bounds([0.25, 0.25], [8.75, 4.75], [0, 1]))
    walls = [Obstacle.grid(~free, 0.05, clearance=0.25)]
    if of_boxes:
        spans = [(3, [0, 0.55]), (3, np.linspace(1.15, 5, 6)), (6, np.linspace(0, 3.7, 6))]
        walls = [
            Obstacle.box([x, low], [x + 0.15, high], clearance=0.25)
            for x, cuts in [*spans, (6, [4.3, 5])]
            for low, high in pairwise(cuts)
        ]
    scene.obstacles += walls
    solved(scene)


def test_drones_in_a_building_of_voxels():
    free = np.random.default_rng(0).random((7, 5, 4)) > 0.2
    free[3] = False
    free[2:5, 1, 2] = True
    scene, on_grid = crowd(free, 12, 2)
    assert solved(scene).lengths.sum() < on_grid


def test_a_discrete_plant_there_and_back_through_a_maze():
    free = grids.maze(4, 2)
    scene = crowd(free, 8, 2)[0]
    frames = {40.0: ts.Marginal(scene.goals, [0, 1]), 80.0: ts.Marginal(scene.starts, [0, 1])}
    system, x = ts.LinearSystem.integrator_chain(2, 2, 80.0).sampled(160), scene.starts
    path = ts.steer(
        np.c_[x, 0 * x], ts.Keyframes(frames), system, times=160, constraints=scene.constraints()
    )
    velocities = 0 * x
    for step, u in enumerate(path.controls.numpy(), 1):
        x, velocities = x + velocities / 2 + u / 8, velocities + u / 2
        assert min(scene.walls[0](x).min(), pdist(x).min() - 0.5) >= 0
        if step == 80:
            assert x == pytest.approx(scene.goals[path.assignments[40.0]], abs=1e-6)


def test_too_little_time_on_a_map_is_named():
    # The straight line of length 2 is within the limit, but the way round is 2.93 long.
    free = np.array([[1, 1], [0, 1], [1, 1]], bool)
    scene = grids.scene(free, np.array([[0, 0]]), np.array([[2, 0]]), 1, 4)
    system = ts.LinearSystem(torch.zeros(2, 2), lambda t: torch.eye(2), 2.3)
    with pytest.warns(ts.ConstraintWarning, match="cannot reach its goal within InputLimit"):
        ts.steer(scene.starts, scene.goals, system, constraints=scene.constraints())


def test_two_limits_that_time_is_too_short_for_get_one_horizon():
    scene = Scene(np.zeros((1, 1)), np.full((1, 1), 9.0), 2, 3.0, None, 1.0, 1.0)
    with pytest.warns(ts.ConstraintWarning, match="StateLimit.*given up.*InputLimit.*given up"):
        _, advice = scene.steer().infeasibility.split("horizon=")
    assert 10 < float(advice.split(",")[0]) < 13  # The least is 9 at top speed, and 1 more.


def test_a_schedule_keeps_an_ellipsoid(monkeypatch):
    monkeypatch.setattr(augmented_lagrangian._Attempt, "run", wreck)
    free, axes = np.ones((4, 2, 2), bool), [0.4, 0.4, 1.4]
    ends = np.array([[0, 0, 0], [3, 0, 1]]), np.array([[3, 0, 0], [0, 0, 1]])
    free[0, 1, 0] = False
    scene = replace(grids.scene(free, *ends, 1, 5, separation=None), is_paired=True)
    scene.obstacles.append(Separation(axes))
    assert min(pdist(x / axes) for x in scene.steer(times=300).states.numpy()) >= 1


def test_a_unicycle_goes_round_a_wall_of_a_map():
    def unicycle(t, x, u):
        return torch.stack(
            [u[..., 0] * x[..., 2].cos(), u[..., 0] * x[..., 2].sin(), u[..., 1]], -1
        )

    free, plant = np.array([[1, 1], [0, 1], [1, 1]], bool), ts.NonlinearSystem(unicycle, 3, 2, 9.0)
    scene = grids.scene(free, np.array([[0, 0]]), np.array([[2, 0]]), 1, 4)
    source, target = np.c_[scene.starts, [1.0]], ts.Marginal(scene.goals, [0, 1])
    path = ts.steer(source, target, plant, constraints=scene.obstacles, times=200)
    assert path.converged
    assert scene.walls[0](path.states[:, 0, :2].numpy()).min() > 0


def test_the_references_on_a_grid():
    free = np.array([[1, 1, 1], [1, 1, 1], [1, 0, 1]], bool)
    ends = np.array([[0, 0], [2, 0]]), np.array([[2, 0], [2, 2]])
    assert grids.distances(free, *ends).tolist() == [[2, 4], [0, 4]]
    assert grids.distances(free, *ends, diagonals=True)[0, 1] == pytest.approx(2 + 2**0.5)
    lengths = np.array([[0, 3], [3, 5.0]])
    assert (grids.least_total(lengths), grids.least_longest(lengths)) == (5, 3)
    assert grids.room(free, 0.25, np.array([[1.7, 0.6], [2.5, 1.5]])) == pytest.approx(
        [0.25, -0.25]
    )


def test_a_batch_on_a_map_is_planned_again_after_a_push():
    free = grids.maze(3, 0)
    scenes = [crowd(free, 5, 1, seed)[0] for seed in (0, 1)]
    source, target = np.stack([(each.starts, each.goals) for each in scenes], 1)
    system, rules = ts.systems.Integrator(30.0), scenes[0].constraints()
    path = ts.steer(source, target, system, times=150, constraints=rules)
    later = path.replan(10.0, path.states[50] + 0.004)
    assert later.converged
    for positions in later.states.flatten(0, 1).numpy():
        assert min(scenes[0].walls[0](positions).min(), pdist(positions).min() - 0.5) >= 0
