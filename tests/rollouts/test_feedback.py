"""The paper's rollouts."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import torchslice as ts
from torchslice import gains

GAINS = [gains.RemainingTime(), gains.DimensionScaled(), gains.LinearDecay(), gains.Constant(500)]


def rollout(directions=None, gain=None, times=20, **options):
    controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(directions, seed=0), gain)
    return ts.IntegratorRollout(controller, times, **options)


def clouds(size=200, target_size=200, dimension=2):
    return torch.randn(size, dimension).double(), 3 * torch.rand(
        target_size, dimension
    ).double() + 1


@pytest.mark.parametrize("times", [7, torch.tensor([0, 0.1, 0.15, 0.9, 1])])
def test_one_particle_goes_straight_and_arrives_at_the_horizon(times):
    path = rollout(gain=gains.RemainingTime(), times=times)(torch.zeros(1, 1), torch.ones(1, 1))
    assert_close(path.states.flatten(), path.times.float())
    assert path.energy.item() == pytest.approx(1)


@pytest.mark.parametrize(("end", "reached", "energy"), [(0.5, 0.5, 0.5), (4.0, 1.0, 0.25)])
def test_a_grid_may_stop_short_of_one_or_run_past_it(end, reached, energy):
    path = rollout(times=torch.linspace(0, end, 5))(torch.zeros(1, 1), torch.ones(1, 1))
    assert (path.final.item(), path.energy.item()) == pytest.approx((reached, energy))


def test_time_stays_float64_under_float32_particles():
    times = 1 - torch.exp(-0.5 * torch.arange(50, dtype=torch.float64))
    path = rollout(gain=gains.RemainingTime(), times=times).float()(
        torch.zeros(1, 1), torch.ones(1, 1)
    )
    assert torch.equal(path.times, times)
    assert path.final.item() == pytest.approx(1)


def test_a_swarm_at_one_point_spreads_over_the_targets():
    target = torch.arange(4.0).unsqueeze(-1)
    assert_close(rollout()(torch.zeros(4, 1), target).final.sort(0).values, target)


@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize(("fixed", "dimension"), [(False, 3), (True, 3), (True, 16)])
def test_at_the_solution_nothing_moves(gain, fixed, dimension):
    x = torch.randn(30, dimension, requires_grad=True)
    y = x.detach().clone().requires_grad_()
    path = rollout(torch.randn(5, dimension) if fixed else None, gain, 3)(x, y)
    assert not path.controls.any()
    assert not any(each.any() for each in torch.autograd.grad(path.energy, (x, y)))


@given(
    st.sampled_from(GAINS),
    st.integers(1, 9),
    st.integers(1, 5),
    st.integers(1, 60),
    st.integers(0, 99),
)
def test_distance_never_rises_along_fixed_directions(gain, count, dimension, target_size, seed):
    torch.manual_seed(seed)
    (x, y), theta = clouds(40, target_size, dimension), ts.directions.uniform(count, dimension)
    source = ts.Cloud(x, torch.rand(40))
    states = rollout(theta, gain, 12)(source, y).states
    distances = ts.SlicedDiscrepancy(theta)(source.with_points(states), y).distance
    assert (distances.diff() <= 1e-12).all()


@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize("directions", [1, 7, None, ts.directions.Sampler("uniform", 3)])
def test_no_gain_diverges_on_fresh_directions(gain, directions):
    x, y = clouds(60, 25, 6)
    states = rollout(directions, gain, 30)(x, y).states
    distances = ts.SlicedDiscrepancy(120)(states, y).distance
    assert distances.max() <= 1.01 * distances[0]
    assert distances[-1] < 0.85 * distances[0]


def test_one_direction_is_the_papers_randomized_controller():
    (x, y), thetas = clouds(), ts.directions.uniform(5, 2)
    pending = iter(thetas)
    path = rollout(lambda dimension, generator: next(pending)[None], gains.RemainingTime(), 5)(x, y)
    for k, theta in enumerate(thetas):
        images = (y @ theta).sort().values[(x @ theta).argsort().argsort()]
        x = x - 0.2 * (x @ theta - images)[:, None] * theta / (1 - 0.2 * k)
    assert_close(path.final, x)


def test_linear_decay_is_linear():
    (x, y), theta = clouds(), ts.directions.low_discrepancy(16, 2)
    path = rollout(theta, gains.LinearDecay(), 100)(x, y)
    distances = ts.SlicedDiscrepancy(theta)(path.states, y).distance
    assert_close(distances[:80] / distances[0], 1 - path.times[:80], atol=5e-3, rtol=0)


@pytest.mark.parametrize("fixed", [False, True])
def test_an_analytic_target_is_reached(fixed):
    target = MultivariateNormal(torch.tensor([2.0, -1.0]), torch.tensor([[2.0, 0.6], [0.6, 0.5]]))
    directions = ts.directions.low_discrepancy(16, 2) if fixed else None
    final = rollout(directions, gains.Constant(100), 40)(torch.rand(500, 2), target).final
    assert_close(
        (final.mean(0), final.T.cov()), (target.mean, target.covariance_matrix), atol=0.02, rtol=0
    )


@pytest.mark.parametrize(("keep", "kept"), [(4, [0, 4, 8, 10]), ("ends", [0, 10])])
def test_keeping_fewer_states_changes_only_the_record(keep, kept):
    x, y = clouds()
    full, path = rollout(times=10)(x, y), rollout(times=10, keep=keep)(x, y)
    for name in ("times", "states", "cumulative_energy"):
        assert_close(getattr(path, name), getattr(full, name)[kept])
    assert_close(path.controls, full.controls[kept[:-1]])


def test_checkpointing_keeps_gradients_and_saves_less():
    x, y = (each.requires_grad_() for each in clouds())
    results, saved = [], []
    for checkpoint in (False, True):
        sizes = []

        def count(tensor, sizes=sizes):
            sizes.append(tensor.numel())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            path = rollout(4, times=36, keep="ends", checkpoint=checkpoint)(x, y)
        results.append(torch.autograd.grad(path.energy + path.final.sum(), (x, y)))
        saved.append(sum(sizes))
    assert_close(*results)
    assert saved[1] < saved[0] / 10


@pytest.mark.parametrize("realization", [None, "finite_step", "instantaneous"])
def test_gradcheck_through_a_rollout(realization):
    def outputs(x, y, theta, rate, drift, inputs):
        controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(theta), gains.Constant(rate))
        if realization is None:
            path = ts.IntegratorRollout(controller, 3)(x, y)
        else:
            path = ts.LTVRollout(ts.LinearSystem(drift, inputs), controller, 3, realization)(x, y)
        return path.final, path.energy, path.control(0.4)

    values = *clouds(5, 4), torch.randn(3, 2), torch.tensor(1.5), torch.zeros(2, 2), torch.eye(2)
    assert torch.autograd.gradcheck(
        outputs, [v.double().requires_grad_() for v in values], fast_mode=True
    )


@pytest.mark.parametrize("realization", ["finite_step", "instantaneous"])
def test_sampling_instants_follow_the_virtual_iteration(realization):
    system = ts.LinearSystem([[0.1, 1.0], [-2.0, -0.3]], [[1.0, 0.2], [0.0, 0.7]], horizon=1.7)
    (x, y), theta = clouds(), ts.directions.frames(6, 2)
    controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(theta))
    path = ts.LTVRollout(system, controller, 8, realization)(x, y)
    normalizers = system.normalizer(path.times)
    virtual = ts.IntegratorRollout(controller, path.times)(
        x @ normalizers[0].T, y @ normalizers[-1].T
    )
    assert_close(path.states @ normalizers.mT, virtual.states)

    lower, upper = path.energy_bounds()
    assert (lower[1:] < path.cumulative_energy[1:]).all()
    assert (path.cumulative_energy[1:] < upper[1:]).all()
    if realization == "instantaneous":
        assert_close(path.cumulative_transformed_energy, virtual.cumulative_energy)


def test_algorithm_one_warns_only_when_it_is_ruinous():
    x, y = clouds()
    with pytest.warns(ts.EnergyWarning, match="PlannedRollout"):
        path = ts.LTVRollout(ts.LinearSystem.integrator_chain(2), times=20)(x, y)
    assert path.energy_bounds()[1].tolist() == [0] + [math.inf] * 20
    with warnings.catch_warnings(action="error"):
        ts.LTVRollout(ts.LinearSystem(torch.zeros(2, 2), torch.eye(2), 100.0), times=20)(x, y)


@pytest.mark.parametrize("times", [7, torch.linspace(0, 5.9, 8)])
@pytest.mark.parametrize("kind", [ts.LTVRollout, ts.PlannedRollout])
def test_rollouts_end_exactly_at_the_horizon(kind, times):
    def drift(t):
        assert 0 <= t <= 5.9
        return -0.1 * t.reshape(1, 1)

    system = ts.LinearSystem(drift, [[1.0]], horizon=5.9)
    path = kind(system, times=times)(torch.zeros(1, 1), torch.ones(1, 1))
    assert path.times[-1] == 5.9
    assert path.final.item() == pytest.approx(1)
