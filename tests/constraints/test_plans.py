"""Constrained plans of every kind, replayed through SciPy."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

import torchslice as ts
from torchslice.constraints import Bounds, Constraint, InputLimit, Obstacle, Separation, StateLimit
from torchslice.planning.constrained import augmented_lagrangian

pytestmark = pytest.mark.filterwarnings("error::torchslice.ConstraintWarning")


def double(rows):
    return torch.tensor(rows, dtype=torch.float64)


def column(x, count=5, spacing=1.0):
    heights = spacing * (torch.arange(count, dtype=torch.float64) - (count - 1) / 2)
    return torch.stack([torch.full_like(heights, x), heights], -1)


def at_rest(positions):
    return torch.cat([positions, 0 * positions], -1)


def thrust(x, u):
    return np.concatenate([x[:, u.shape[1] :], u], -1)


def norms(values):
    return np.linalg.norm(values, axis=-1)


def nearest(positions):
    return min(pdist(each).min() for each in positions)


def length(positions):
    return norms(np.diff(positions, axis=0)).sum(0)


def test_a_speed_limit_costs_what_the_closed_form_says():
    # Speed rises along a parabola for a time τ, cruises, and falls: 1 = v (1 − 2τ/3).
    speed = 1.2
    rise = 1.5 * (1 - 1 / speed)
    system = ts.LinearSystem.integrator_chain(2, 1)
    path = ts.steer(double([[0, 0]]), double([[1, 0]]), system, constraints=[StateLimit(speed, 1)])
    assert 1 <= path.energy / (8 * speed**2 / (3 * rise)) < 1.01


def test_drones_leave_a_floor_and_pass_a_pillar_within_every_limit(replay):
    ground = torch.cartesian_prod(double([0, 1, 2]), double([-1, 0, 1]), double([0]))
    listed = [
        InputLimit([2.2, 2.2, 1]),
        StateLimit(3.2, [3, 4, 5]),
        Bounds(0, states=[2]),
        Separation(0.9, [0, 1, 2]),
        Obstacle.ball([6, 0], 1.5),
    ]
    system = ts.LinearSystem.integrator_chain(2, 3, 6.0)
    path = ts.steer(
        at_rest(ground), at_rest(ground + double([12, 0, 0])), system, constraints=listed
    )
    x, u = replay(path, thrust)
    slacks = [
        ([2.2, 2.2, 1] - np.abs(u)).min(),
        3.2 - norms(x[..., 3:]).max(),
        x[..., 2].min(),
        nearest(x[..., :3]) - 0.9,
        norms(x[..., :2] - [6, 0]).min() - 1.5,
    ]
    assert path.converged
    assert path.margins.min() >= 0
    assert (path.margins.numpy() <= np.add(slacks, 1e-5)).all()
    assert x[-1] == pytest.approx(path.final.numpy(), abs=1e-5)
    assert np.square(u).sum(-1).mean() * 6 == pytest.approx(float(path.energy), rel=0.02)
    assert path.margins_at(np.linspace(0, 6, 600)).amin(0) == pytest.approx(slacks, abs=1e-5)


def test_a_particle_leaves_a_trap_by_nearly_the_shortest_way(replay):
    boxes = [([2, -3], [2.01, 3]), ([-2, 3], [2.01, 3.01]), ([-2, -3.01], [2.01, -3])]
    listed = [Obstacle.box(*box) for box in boxes]
    x, _ = replay(ts.steer(double([[0, 0]]), double([[6, 0]]), constraints=listed), samples=8000)
    assert not any(((x > low) & (x < high)).all(-1).any() for low, high in boxes)
    assert 1 <= length(x)[0] / (13**0.5 + 4 + 5) < 1.03


def test_a_maze_of_single_cells_is_solved(replay):
    cells = np.zeros((13, 12), bool)
    cells[2::4, :-1] = cells[4::4, 1:] = True
    listed = [Obstacle.grid(cells), Bounds([0, 0], [13, 12])]
    source = double([[0.5, 0.5], [1.5, 3]])
    x, _ = replay(
        ts.steer(source, source + double([10.8, 0]) * double([[1], [0.95]]), constraints=listed)
    )
    assert not cells[tuple(x.astype(int).T)].any()
    assert (length(x) > 55).all()


def test_the_assignment_counts_the_detour():
    source, target = double([[-0.5, 0], [0.5, 4]]), double([[0.5, 0], [-0.5, 4]])
    assert ts.steer(source, target).assignment.tolist() == [0, 1]
    path = ts.steer(source, target, constraints=[Obstacle.box([-0.1, -9], [0.1, 9])])
    assert path.assignment.tolist() == [1, 0]
    assert float(path.energy) == pytest.approx(16)


def test_closed_rooms_each_keep_their_own_particles():
    source, target = torch.rand(2, 120, 2, dtype=torch.float64)
    source[:, 0] = torch.cat([-0.1 - source[:60, 0], 0.1 + source[60:, 0]])
    target[:, 0] = torch.cat([-0.1 - target[:60, 0], 0.1 + target[60:, 0]])
    source[:60, 1] += 5
    target[60:, 1] += 5
    wall = Obstacle.box([-0.05, -np.inf], [0.05, np.inf])
    assert (ts.steer(source, target, constraints=[wall]).assignment[:60] < 60).all()


def test_robots_queue_through_a_door_for_one(replay):
    block = torch.cartesian_prod(double([0, 1.5, 3]), double([-2.25, -0.75, 0.75, 2.25]))
    door = [Obstacle.box([5, 0.3], [6, 50]), Obstacle.box([5, -50], [6, -0.3])]
    x, _ = replay(ts.steer(block, block + double([8, 0]), constraints=[*door, Separation(1)]))
    assert nearest(x) >= 1
    assert np.abs(x[..., 1][np.abs(x[..., 0] - 5.5) < 0.5]).max() <= 0.3


def test_two_that_meet_head_on_pass_each_other(replay):
    source = double([[-2, 0, 6, 0], [2, 0, -6, 0]])
    target = double([[2, 0, 6, 0], [-2, 0, -6, 0]])
    system = ts.LinearSystem.integrator_chain(2, 2)
    x, _ = replay(ts.steer(source, target, system, constraints=[Separation(1, [0, 1])]), thrust)
    assert 1 <= nearest(x[..., :2]) < 1.1


def test_a_users_constraint_may_move_with_time(replay):
    class Sweeper(Constraint):
        def slack(self, t, x, u):
            return (x[:, 0] - 3) ** 2 + (x[:, 1] - 8 * (t - 0.5)) ** 2 - 1

    x, _ = replay(ts.steer(column(0), column(6), constraints=[Sweeper()]))
    heights = 8 * (np.linspace(0, 1, len(x))[:, None] - 0.5)
    assert 1 <= np.hypot(x[..., 0] - 3, x[..., 1] - heights).min() < 1.1


def test_a_float32_network_serves_as_an_obstacle():
    class Disc(torch.nn.Linear):
        def forward(self, points):
            return super().forward(points).norm(dim=-1, keepdim=True) - 1

    disc = Disc(2, 2)
    disc.load_state_dict({"weight": torch.eye(2), "bias": torch.tensor([-3.0, 0])})
    path = ts.steer(column(0).float(), column(6).float(), times=500, constraints=[Obstacle(disc)])
    assert norms(path.states.numpy() - [3, 0]).min() >= 1


BALL = Obstacle.ball([3, 0.2], 1)


def test_a_discrete_plant_keeps_clear_at_its_steps_and_between(replay):
    A, B = np.kron([[1, 0.25], [0, 1]], np.eye(2)), np.kron([[1 / 32], [0.25]], np.eye(2))
    listed = [BALL, InputLimit(1.5), Separation(0.8, [0, 1])]
    system = ts.DiscreteSystem(A, B, 18, 0.25)
    path = ts.steer(at_rest(column(0)), at_rest(column(6)), system, constraints=listed)
    states = [path.states[0].numpy()]
    for u in path.controls.numpy():
        assert norms(u).max() <= 1.5
        states.append(states[-1] @ A.T + u @ B.T)
    between = np.linspace(states[:-1], states[1:], 30)[..., :2].reshape(-1, 5, 2)
    assert norms(between - [3, 0.2]).min() >= 1
    assert nearest(between) >= 0.8
    assert states[-1] == pytest.approx(at_rest(column(6))[path.assignment].numpy(), abs=1e-9)


def test_keyframes_on_positions_are_met_round_obstacles(replay):
    frames = {3.0: column(6), 6.0: column(0, spacing=2)}
    target = ts.Keyframes({t: ts.Marginal(each, [0, 1]) for t, each in frames.items()})
    system = ts.LinearSystem.integrator_chain(2, 2, 6.0)
    listed = [BALL, Separation(0.8, [0, 1]), StateLimit(3.0, [2, 3])]
    path = ts.steer(at_rest(column(0)), target, system, constraints=listed)
    x, _ = replay(path, thrust, 601)
    assert norms(x[..., :2] - [3, 0.2]).min() >= 1
    assert nearest(x[..., :2]) >= 0.8
    assert norms(x[..., 2:]).max() <= 3
    for t, points in frames.items():
        assert x[int(100 * t), :, :2] == pytest.approx(
            points[path.assignments[t]].numpy(), abs=1e-4
        )


def test_unicycles_drive_round_a_disc(replay):
    def drive(x, u):
        return np.stack([u[:, 0] * np.cos(x[:, 2]), u[:, 0] * np.sin(x[:, 2]), u[:, 1]], -1)

    source, target = (torch.nn.functional.pad(column(x, 4), (0, 1)) for x in (0, 6))
    listed = [BALL, Separation(0.7, [0, 1]), InputLimit([2, 1.5])]
    path = ts.steer(source, target, ts.NonlinearSystem.unicycle(4.0), times=4, constraints=listed)
    x, u = replay(path, drive)
    assert path.converged
    assert x[-1] == pytest.approx(target[path.assignment].numpy(), abs=1e-3)
    assert norms(x[..., :2] - [3, 0.2]).min() >= 1
    assert nearest(x[..., :2]) >= 0.7
    assert (np.abs(u) <= [2, 1.5]).all()


def test_the_members_of_a_batch_do_not_meet():
    source = torch.stack([column(0), column(0), column(0) + double([0, 9])])
    path = ts.steer(source, source + double([6, 0]), times=300, constraints=[BALL, Separation(0.9)])
    assert path.margins.shape == (3, 2)
    assert path.energy[0] == pytest.approx(float(path.energy[1]), rel=0.02)
    assert path.energy[2] == pytest.approx(36, rel=1e-3)
    assert min(nearest(member) for member in path.states.transpose(0, 1)) >= 0.9


def test_the_lighter_particle_gives_way():
    source = ts.Cloud(double([[-2, 0, 4, 0], [2, 0, -4, 0]]), double([9, 1]))
    target = ts.Cloud(double([[2, 0, 4, 0], [-2, 0, -4, 0]]), double([9, 1]))
    system = ts.LinearSystem.integrator_chain(2, 2)
    path = ts.steer(source, target, system, land=True, constraints=[Separation(1, [0, 1])])
    heavy, light = path.states[..., 1].abs().amax(0)
    assert light / heavy == pytest.approx(9, rel=0.1)


def test_gradients_are_refused_by_name():
    with pytest.raises(ValueError, match="Gradients do not pass through constraints"):
        ts.steer(column(0).requires_grad_(), column(6), constraints=[BALL])


def test_it_works_in_inference_mode():
    with torch.inference_mode():
        listed = [Obstacle.grid([[1]], origin=[3, -0.5]), InputLimit(7), Bounds(-9, 9)]
        assert ts.steer(column(0), column(6), constraints=listed).margins.min() > 0


def test_the_policy_keeps_its_limit_and_still_arrives():
    system = ts.LinearSystem.integrator_chain(2, 2, 5.0)
    rollout = ts.PlannedRollout(system, constraints=[BALL, InputLimit(1.3)])
    x, target, step = at_rest(column(0)), at_rest(column(6)), 0.05
    policy = rollout.policy(x, target)
    assert policy.feasible
    assert norms(policy(1.0, x + 100, step=step)).max() == pytest.approx(1.3)
    for k in range(100):
        u = policy(k * step, x, step=step)
        assert norms(u).max() <= 1.3
        x = x + step * torch.cat([x[:, 2:] + step * u / 2, u], -1)
        x[:, 3] += 0.05 * (k == 40)
    assert (x - policy.goal).abs().max() < 0.02


def test_a_users_clip_cannot_undo_the_policys_limit():
    class Onward(Constraint):
        def slack(self, t, x, u):
            return u[:, 0] - 5

        def clip(self, u):
            return torch.cat([u[:, :1].clamp_min(5), u[:, 1:]], -1)

    rollout = ts.PlannedRollout(constraints=[InputLimit(7), Onward()])
    policy = rollout.policy(column(0), column(6))
    assert norms(policy(0.5, column(3) + torch.tensor([0, 100]), step=0.01)).max() <= 7


def test_a_plan_stays_on_its_device(gpu, monkeypatch):
    # The first plan that holds will do, since every operation is slow on the pretend device.
    monkeypatch.setattr(augmented_lagrangian, "_SETTLED_ON_MAP", np.inf)
    monkeypatch.setattr(augmented_lagrangian, "_STEPS", 5)
    cells = np.ones((2, 2), bool)
    listed = [Obstacle.grid(cells, origin=[2, -1]), Separation(0.8), InputLimit([9, 9])]
    path = ts.steer(column(0, 3).to(gpu.device), column(6, 3).to(gpu.device), constraints=listed)
    assert path.margins.device == path.states.device == gpu.device
    assert path.margins.cpu().min() > 0


def test_a_process_group_is_refused_by_name(tmp_path):
    import torch.distributed as distributed

    store = distributed.FileStore(str(tmp_path / "store"), 1)
    distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        discrepancy = ts.SlicedDiscrepancy(seed=0, process_group=distributed.group.WORLD)
        with pytest.raises(ValueError, match="constraints cannot be used with a process group"):
            ts.PlannedRollout(None, discrepancy, constraints=[BALL])(column(0), column(6))
    finally:
        distributed.destroy_process_group()
