"""Adaptive directions: what the search finds, and every place that takes them."""

import copy
import math
import pickle

import numpy as np
import ot
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import MultivariateNormal
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchslice as ts
from torchslice.directions import Adaptive, frames, uniform
from torchslice.laws.toys import sample_toy
from torchslice.slicing.adaptive import verdict
from torchslice.slicing.adaptive.ascent import ascend
from torchslice.slicing.adaptive.max_sliced import max_sliced
from torchslice.slicing.adaptive.samples import Sample, as_samples
from torchslice.slicing.adaptive.search import Search, find_subspace
from torchslice.slicing.adaptive.significance import chi_squared
from torchslice.slicing.adaptive.verdict import hidden_fault


def ring(count):
    angle = 2 * math.pi * torch.rand(count, 1)
    return 1.407 * torch.cat([angle.cos(), angle.sin()], 1) + 0.1 * torch.randn(count, 2)


def moons(count):
    return 1.5 * sample_toy("moons", count)


def hidden(shape=moons, count=800, n=16):
    """Normal points, a target that differs only in a plane, and that plane's basis `(n, 2)`."""
    turn = frames(n, n).float()
    target = torch.cat([shape(count), torch.randn(count, n - 2)], 1) @ turn
    return torch.randn(count, n), target, turn[:2].T


def distance(x, y):
    return ot.emd2([], [], ot.dist(x.double().numpy(), y.double().numpy())) ** 0.5


def compare(count=8, seed=0, **options):
    return ts.SlicedDiscrepancy(Adaptive(count), seed=seed, **options)


def rollout(times=20, **options):
    return ts.IntegratorRollout(ts.SlicedControllerLayer(compare()), times, **options)


def search(x, y):
    return find_subspace(ts.Cloud(x), ts.Cloud(y), uniform(32, x.shape[-1]))


@pytest.mark.parametrize("shape", [moons, ring])
@pytest.mark.parametrize("spread", [0, 2])
def test_the_search_finds_a_hidden_plane_in_any_units(shape, spread):
    x, y, plane = hidden(shape, 2000)
    units = torch.logspace(-spread, spread, 16)
    found = search(x * units + 5 * units, y * units + 5 * units)
    assert found.rank == 2
    basis = torch.linalg.eigh(found.projector).eigenvectors[:, -2:].float() * units[:, None]
    assert torch.linalg.svdvals(torch.linalg.qr(basis).Q.T @ plane).min() > 0.99


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.randn(600, 20),
        lambda: torch.randn(120, 150),
        lambda: torch.randn(600, 20).exp(),
        lambda: torch.randn(600, 20) / torch.randn(600, 3).square().mean(1, keepdim=True).sqrt(),
        lambda: (torch.rand(600, 20) < 0.1).float(),
        lambda: sample_toy("eight_gaussians:20", 600),
        lambda: torch.cat([torch.randn(600, 3).repeat(1, 3), torch.ones(600, 4)], 1),
        lambda: torch.ones(200, 4),
    ],
)
def test_two_samples_of_one_law_do_not_differ(draw):
    out = compare()(draw(), draw())
    assert out.squared_distance == 0
    assert not out.field.any()


def test_a_reordered_copy_has_no_direction():
    x = torch.randn(600, 64)
    assert search(x, x[torch.randperm(600)]).rank == 0


def test_a_slight_difference_in_every_direction_is_found():
    assert search(torch.randn(2000, 32), 1.12 * torch.randn(2000, 32)).rank == 32


def test_the_statistic_is_chi_squared_between_equal_laws():
    laws = (Sample(torch.randn(400, n, 1).exp(), torch.rand(400, n)) for n in (300, 500))
    scores = chi_squared(tuple(law.centred() for law in laws), torch.ones(400, 1, 1)).flatten()
    # The ridge makes the test a little cautious, never rash.
    assert 4 < scores.mean() < 6.5
    assert (scores > stats.chi2(6).ppf(0.95)).float().mean() < 0.07


def test_a_shift_has_the_field_and_distance_of_whole_frames():
    x, shift = torch.randn(300, 12).double(), torch.randn(12).double()
    out = compare(12)(x, x + shift)
    assert_close(out.field, (-shift / 12).expand_as(x))
    assert_close(out.squared_distance, shift.square().mean())


@pytest.mark.parametrize("p", [1.0, 2.0, 3.5])
@given(st.integers(0, 1000), st.integers(1, 30), st.integers(1, 30), st.booleans())
def test_ascent_never_falls_and_reports_the_true_cost(p, seed, n, m, weighted):
    torch.manual_seed(seed)
    x, y = torch.randn(n, 3).double(), torch.rand(m, 3).double()
    source = ts.Cloud(x, torch.rand(n) + 0.01 if weighted else None)
    laws, starts = as_samples(source, ts.Cloud(y)), uniform(2, 3)
    top = ascend(laws, starts, 3, p)
    assert (top.costs >= ascend(laws, starts, 0, p).costs).all()
    lines = (each.numpy() @ top.directions[0].numpy() for each in (x, y))
    expected = ot.wasserstein_1d(*lines, source.probabilities.numpy(), p=p)
    assert top.costs[0].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("shape", [moons, lambda count: torch.randn(count, 2)])
def test_the_max_sliced_distance_is_at_least_pots(p, shape):
    x, y, _ = hidden(shape, 300)
    theirs = ot.max_sliced_wasserstein_distance(
        x.numpy(), y.numpy(), n_projections=500, p=p, seed=0
    )
    assert max_sliced(ts.Cloud(x), ts.Cloud(y), uniform(32, 16), p).costs ** (1 / p) > theirs


def test_the_max_sliced_direction_of_a_shift_is_the_shift():
    x, shift = torch.randn(2, 50, 9).double(), torch.randn(2, 1, 9).double()
    top = max_sliced(ts.Cloud(x), ts.Cloud(x + shift), uniform(32, 9))
    assert_close(top.costs, shift.square().sum(-1))


def test_the_feedback_arrives_in_the_plane_and_leaves_the_rest_alone():
    x, y, plane = hidden()
    path = rollout(40)(x, y)
    assert distance(path.final @ plane, y @ plane) < 1.5 * distance(moons(800), y @ plane)
    assert path.energy < 3 * distance(x @ plane, y @ plane) ** 2
    moves = path.final - x
    assert (moves @ plane).square().sum() > 0.98 * moves.square().sum()


@pytest.mark.parametrize("gaussian", [False, True])
def test_each_pair_of_a_batch_has_its_own_directions(gaussian):
    x, scales = torch.randn(2, 500, 8).double(), 1 + 3 * torch.eye(8).double()[:2]
    weights, y = torch.rand(2, 500) + 0.5, torch.randn(2, 400, 8).double() * scales[:, None]

    def target(k):
        covariance = scales[k].square().diag_embed()
        return MultivariateNormal(0 * scales[k], covariance) if gaussian else y[k]

    both = compare()(ts.Cloud(x, weights), target(slice(2)))
    for k in range(2):
        alone = compare()(ts.Cloud(x[k], weights[k]), target(k))
        assert_close(both.field[k], alone.field)
        assert alone.field.square().sum(0).argmax() == k
        assert 8 * both.squared_distance[k].item() == pytest.approx(9, rel=0.3)


def test_points_of_no_weight_are_not_searched():
    x, y = torch.randn(600, 8), torch.randn(600, 8)
    x[300:, 0] += 50
    assert compare()(ts.Cloud(x, torch.arange(600) < 300), y).distance == 0
    assert compare()(x, y).distance > 1


@pytest.mark.parametrize("options", [{}, {"bins": 512}, {"backend": "torch"}])
def test_the_field_is_the_gradient_of_the_loss(options):
    x, y, _ = hidden(count=400)
    out = compare(**options)(x.requires_grad_(), y)
    assert out.squared_distance.item() == pytest.approx(
        compare()(x, y).squared_distance.item(), rel=0.02
    )
    assert out.field.any()
    assert_close(torch.autograd.grad(out.squared_distance, x)[0], out.field / 200)


def test_torch_func_gives_the_same_gradient():
    x, y, _ = hidden(count=400)
    x, y = x.double(), y.double()
    gradient = torch.func.grad(lambda x: compare()(x, y).squared_distance)(x)
    assert_close(gradient, compare()(x, y).field / 200)


def test_checkpoints_replay_the_directions():
    x, y, _ = hidden(count=300)
    x.requires_grad_()

    def gradient(steer, call=lambda f, x: f(x)):
        return torch.autograd.grad(call(lambda x: steer(x, y).energy, x), x)[0]

    expected = gradient(rollout(5))
    assert expected.any()
    assert_close(gradient(rollout(5, checkpoint=True)), expected)
    assert_close(gradient(rollout(5), lambda f, x: checkpoint(f, x, use_reentrant=False)), expected)


def test_a_seeded_stream_survives_storage():
    x, y, _ = hidden(count=300)
    original, loaded = compare(), compare(seed=9)
    first = original(x, y).field
    loaded.load_state_dict(original.state_dict())
    copies = [loaded, copy.deepcopy(original), pickle.loads(pickle.dumps(original))]
    second = original(x, y).field
    assert not torch.equal(first, second)
    assert all(torch.equal(each(x, y).field, second) for each in copies)


@pytest.mark.parametrize("realization", ["instantaneous", "finite_step"])
def test_a_policy_follows_its_rollout_and_forgets_an_earlier_flight(realization):
    x, y, _ = (each.double() for each in hidden(count=300, n=8))
    system = ts.LinearSystem(torch.zeros(8, 8), torch.eye(8))
    steer = ts.LTVRollout(system, ts.SlicedControllerLayer(compare()), 6, realization)
    policy = copy.deepcopy(steer).policy(x, y)
    policy(0.0, y + torch.eye(8)[0], step=1 / 6)
    state = x
    for k in range(6):
        state = state + policy(k / 6, state, step=1 / 6) / 6
        policy = pickle.loads(pickle.dumps(policy))
    assert_close(state, steer(x, y).final)


def test_a_bound_controller_is_a_function_of_the_state():
    x, y, plane = hidden(count=400)
    bound = ts.SlicedControllerLayer(compare()).bind(y)
    velocity = bound(0.0, x)
    assert torch.equal(velocity, bound(0.0, x))
    assert (velocity @ plane).square().sum() > 0.9 * velocity.square().sum() > 0


@pytest.mark.parametrize("kind", ["cloud", "weighted batch", "gaussian"])
def test_no_step_waits_for_a_device(gpu, kind):
    x, y = torch.randn(300, 6), torch.randn(250, 6) * (1 + 3 * torch.eye(6)[0])
    weights = torch.rand(2, 300) + 0.5 if kind == "weighted batch" else None

    def run(device):
        source, target = ts.Cloud(x, weights).to(device), y.to(device)
        if kind == "gaussian":
            target = MultivariateNormal(torch.zeros(6), y.var(0).diag())
        policy, state = (
            rollout(4).policy(source, target),
            source.points.expand(*source.batch_shape, -1, -1),
        )
        with gpu.watch() as log:
            inputs = [policy(t, state) for t in (0.0, 0.25)]
        assert not log.stalls
        return inputs[-1].cpu()

    expected = run("cpu")
    assert expected.any()
    assert (run(gpu.device) - expected).norm() < 0.02 * expected.norm()


def test_weights_that_leave_too_few_points_are_loud_on_a_device(gpu, monkeypatch):
    # The pretend device is slow, and these steps of the search play no part.
    for step in ("try_covariances", "try_shapes"):
        monkeypatch.setattr(Search, step, lambda *_, **__: None)
    x, weights = torch.randn(200, 4), torch.arange(200) < torch.tensor([[50], [200]])
    source, target = ts.Cloud(x, weights).to(gpu.device), x.to(gpu.device)
    with gpu.watch() as log:
        out = compare()(source, target)
    assert all(each.startswith("copy to the device") for each in log.stalls)
    assert out.distance.cpu().isnan().tolist() == [True, False]
    for steer in (rollout(), ts.PlannedRollout(None, compare(), land=False)):
        with pytest.raises(ValueError, match="source has 50 effective points"):
            steer(source, target)


def test_a_plan_in_high_dimension_arrives_and_one_that_does_not_says_so():
    x, y, plane = hidden(count=1000, n=48)
    path = ts.steer(x, y, seed=0, land=False, keep="ends")
    assert path.converged
    assert path.energy < 1.3 * distance(x @ plane, y @ plane) ** 2
    assert distance(path.final @ plane, y @ plane) < distance(moons(1000), y @ plane)
    random = ts.PlannedRollout(None, ts.SlicedDiscrepancy(48, seed=0), land=False, keep="ends")
    with pytest.warns(ts.ConvergenceWarning, match="still differ within"):
        assert not random(x, y).converged


def correlated(correlation, n=16):
    steps = torch.arange(n)
    return torch.linalg.cholesky(correlation ** (steps[:, None] - steps).abs()).T


def test_a_later_search_keeps_the_core():
    x, y, plane = hidden(count=1000)
    first = search(x, y)
    # The plane is matched, and a further direction now depends on it.
    other = torch.linalg.svd(plane).U[:, -1]
    moved = y + (y @ plane[:, :1]).sin() * 2 * other
    later = find_subspace(ts.Cloud(moved), ts.Cloud(y), uniform(32, 16), first, ica=False)
    assert later.rank > first.rank == 2
    assert_close(first.projector @ later.projector, first.projector, atol=1e-6, rtol=0)


def test_the_verdict_sees_a_shape_in_narrow_directions():
    x, y, _ = hidden(count=1700)
    mixing = correlated(0.99)
    with pytest.warns(ts.ConvergenceWarning, match="still differ within"):
        path = ts.steer(
            x @ mixing,
            y @ mixing,
            seed=0,
            stages=[ts.planning.MatchColumns()],
            land=False,
            tolerance=0.1,
        )
    assert path.coordinate_errors.max() < 1e-5


def test_the_verdict_forgives_a_little_thickness_on_a_flat_target():
    source, noise = torch.randn(2, 1700, 16)
    final, target = torch.randn(2, 1700, 2) @ frames(2, 16).float() * 8**0.5
    assert hidden_fault(*map(ts.Cloud, (source, final + 0.05 * noise, target)), 0.01) is None
    assert hidden_fault(*map(ts.Cloud, (source, final + 0.5 * noise, target)), 0.01)


@pytest.mark.filterwarnings("error")
def test_a_plan_says_when_its_points_are_too_few_to_search():
    x, y = torch.randn(2, 1700, 16)
    assert ts.steer(x, y, seed=0, land=False, keep="ends").converged
    assert ts.steer(x[:200], y[:200], seed=0).converged
    assert ts.steer(x[:200], x[:200] + 1, seed=0, land=False).converged
    with pytest.warns(UserWarning, match="300 points are too few .* or pass land=True"):
        ts.steer(ts.Cloud(x, torch.arange(1700) < 300), y, seed=0, land=False, keep="ends")


def test_a_plan_between_equal_laws_only_matches_the_columns():
    x, y = torch.randn(2, 500, 32)
    path = ts.steer(x, y, seed=0, land=False)
    assert path.converged
    assert_close(path.energy, (x.sort(0).values - y.sort(0).values).square().sum() / 500)


def test_a_plan_with_a_tolerance_goes_on_with_random_frames():
    x, y = torch.randn(2, 300, 16)
    assert ts.steer(x, y, seed=0, land=False, tolerance=0.6).residual <= 0.6


@pytest.mark.parametrize("gaussian", [False, True])
def test_a_plan_takes_batches_weights_and_gradients(gaussian):
    scales = (1 + 2 * torch.eye(16)[:2]).requires_grad_()
    source = ts.Cloud(torch.randn(2, 400, 16), torch.rand(400) + 1)
    target = torch.randn(2, 500, 16) * scales[:, None]
    if gaussian:
        target = MultivariateNormal(torch.zeros(16), scales.square().diag_embed())
    plan = ts.PlannedRollout(None, compare(), land=False, keep="ends", checkpoint=True)
    path = plan(source, target)
    assert path.converged
    # The energy is (s − 1)² for the one scale s = 3.
    slopes = torch.autograd.grad(path.energy.sum(), scales)[0].diagonal()
    np.testing.assert_allclose(slopes, 4, rtol=0.25)


def test_what_cannot_be_searched_is_refused(tmp_path, monkeypatch):
    x = torch.randn(200, 4)
    with pytest.raises(ValueError, match=r"at least 100 points .* the target has 20 points"):
        compare()(x, x[:20])
    with pytest.raises(ValueError, match="source has 50 effective points"):
        rollout()(ts.Cloud(x, torch.arange(200) < 50), x)
    with pytest.raises(ValueError, match="Give it a count"):
        ts.SlicedDiscrepancy(Adaptive)
    with pytest.raises(ValueError, match="count"):
        Adaptive(0)
    with pytest.raises(ValueError, match="no points for Adaptive"):
        ts.GaussianRollout(None, ts.SlicedControllerLayer(compare()))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        with pytest.raises(ValueError, match="Adaptive directions cannot be used with a process"):
            compare(process_group=dist.group.WORLD)(x, x)
    finally:
        dist.destroy_process_group()


def test_the_verdict_sees_a_dependence_of_three_columns_alone():
    plain, first, second = torch.randn(3, 2000, 20)
    for each in first, second:
        each[:, 2] *= each[:, :3].prod(1).sign()
    plain, first, second = map(ts.Cloud, (plain, first, second))
    assert "columns [0, 1, 2]" in verdict._triple_fault(plain, first, 0.01)
    assert verdict.hidden_fault(plain, plain, first, 0.01) is not None
    assert verdict.hidden_fault(plain, second, first, 0.01) is None
