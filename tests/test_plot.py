import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image
from torch.distributions import MultivariateNormal

import torchslice as ts
from torchslice import plot
from torchslice.plot._select import choose_particles, choose_steps

PICTURES = [plot.trajectories, plot.snapshot, plot.snapshots, plot.distance]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return Figure().subplots()


def shifted(source, shift, steps=4):
    """A straight run at constant speed: the default gain realizes a pure shift exactly."""
    points = source.points if isinstance(source, ts.Cloud) else source
    target = points + torch.as_tensor(shift)
    target = ts.Cloud(target, source.weights) if isinstance(source, ts.Cloud) else target
    axes = ts.SlicedDiscrepancy(torch.eye(points.shape[-1]))
    return ts.IntegratorRollout(ts.SlicedControllerLayer(axes), steps)(source, target), target


def dots(ax, label):
    (marks,) = (each for each in ax.collections if each.get_label() == label)
    return np.asarray(marks.get_offsets())


def test_trajectories_draw_the_chosen_plane(ax):
    source = torch.randn(30, 5, requires_grad=True)
    path, target = shifted(source, [1.0, 2, 3, 4, 5])
    assert plot.trajectories(path, target, ax=ax, coordinates=(-1, 1), lines=7) is ax
    start = source.detach()[:, [4, 1]].numpy()
    assert dots(ax, "start") == pytest.approx(start)
    assert dots(ax, "end") == pytest.approx(start + np.array([5, 2]), abs=1e-4)
    assert dots(ax, "target") == pytest.approx(start + np.array([5, 2]), abs=1e-4)
    steps = np.diff(ax.collections[0].get_segments(), axis=1)[:, 0]
    assert steps == pytest.approx(np.tile([1.25, 0.5], (7 * 4, 1)), abs=1e-4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_{5}$", "$x_{2}$")


def test_one_dimension_is_drawn_against_time(ax):
    path, target = shifted(torch.tensor([[0.0], [1.0]]), [2.0])
    plot.trajectories(path, target, ax=ax)
    assert dots(ax, "start").tolist() == [[0, 0], [0, 1]]
    assert dots(ax, "end") == pytest.approx(np.array([[1, 2], [1, 3]]))


def test_a_histogram_follows_the_weights(ax):
    path, _ = shifted(ts.Cloud(torch.tensor([[0.0], [1.0]]), torch.tensor([1.0, 3.0])), [2.0])
    plot.snapshot(path, t=0, ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert (heights * np.diff(edges))[[0, -1]] == pytest.approx([0.25, 0.75])


def test_padding_is_not_drawn(ax):
    points = torch.cat([torch.randn(9, 2), torch.full((1, 2), 1e6)])
    path, target = shifted(ts.Cloud(points, torch.tensor([1.0] * 9 + [0])), [1.0, 1])
    plot.trajectories(path, target, ax=ax)
    assert max(ax.get_xlim()) < 10


def test_contours_follow_the_targets_marginal(ax):
    target = MultivariateNormal(torch.tensor([1.0, 5, -2]), torch.diag(torch.tensor([4.0, 9, 1])))
    plot.snapshot(
        ts.IntegratorRollout(times=2)(torch.randn(9, 3), target), target, ax=ax, coordinates=(0, 2)
    )
    x, y = ax.collections[0].get_paths()[2].vertices.T
    assert np.exp(-((x - 1) ** 2 / 4 + (y + 2) ** 2) / 2) == pytest.approx(0.4, abs=0.01)


def test_snapshots_share_a_scale_on_axes_that_do_not():
    source = torch.randn(20, 2)
    path, _ = shifted(source, [40.0, 0])
    axes = plot.snapshots(path, times=[0, 0.52], axes=Figure().subplots(1, 2))
    assert [each.get_title() for each in axes] == ["t = 0", "t = 0.5"]
    assert axes[0].get_xlim() == axes[1].get_xlim()
    halfway = source + torch.tensor([20, 0])
    assert np.asarray(axes[1].collections[0].get_offsets()) == pytest.approx(halfway, abs=1e-4)


def test_distance_and_energy_of_a_shift():
    path, target = shifted(torch.randn(50, 2), [3.0, 4])
    t, distance = plot.distance(path, target).lines[0].get_data()
    assert distance == pytest.approx(12.5**0.5 * (1 - t), abs=1e-4)
    t, energy = plot.energy(path).lines[0].get_data()
    assert energy == pytest.approx(25 * t, rel=1e-4)


def test_a_large_run_is_measured_whole_at_fewer_times(monkeypatch, ax):
    monkeypatch.setattr("torchslice.plot._curves._SORT_BUDGET", 1000)
    path, target = shifted(torch.randn(500, 2), [3.0, 4], steps=40)
    t, distance = plot.distance(path, target.flip(0), ax=ax).lines[0].get_data()
    assert len(t) <= 10
    assert distance == pytest.approx(12.5**0.5 * (1 - t), abs=1e-4)


def test_the_energy_band_is_the_trajectorys(ax):
    system = ts.LinearSystem(torch.tensor([[-1.0]]), torch.tensor([[1.0]]))
    path = ts.LTVRollout(system, times=4, realization="instantaneous")(*torch.randn(2, 9, 1))
    plot.energy(path, ax=ax, bounds=True)
    t, band = ax.collections[0].get_paths()[0].vertices.T
    expected = [float(bound[-1]) for bound in path.energy_bounds()]
    assert [band[t == 1].min(), band[t == 1].max()] == pytest.approx(expected)


def test_an_underactuated_system_has_no_energy_band():
    path = ts.steer(*torch.randn(2, 9, 2), ts.LinearSystem.integrator_chain(), times=2)
    with pytest.raises(ValueError, match="fully actuated"):
        plot.energy(path, bounds=True)


def test_index_picks_from_the_path_and_its_target():
    path, target = shifted(torch.randn(20, 2), [[[1.0, 1]], [[3.0, 3]]])
    assert plot.distance(path, target, index=1).lines[0].get_ydata()[0] == pytest.approx(3)
    assert plot.energy(path, index=0).lines[0].get_ydata()[-1] == pytest.approx(2, rel=1e-4)
    with pytest.raises(ValueError, match=r"batch shape \(2,\)"):
        plot.trajectories(path)


@pytest.mark.parametrize("dimension", [1, 2])
def test_an_animation_has_its_frames(dimension, tmp_path):
    path, target = shifted(torch.randn(20, dimension), [3.0])
    ax = Figure(figsize=(2, 2), dpi=40).subplots()
    plot.animation(path, target, ax=ax, frames=3).save(tmp_path / "run.gif", writer="pillow")
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == 3
    assert ax.get_title() == "t = 1"


@pytest.mark.parametrize("picture", PICTURES)
@pytest.mark.parametrize("dimension", [1, 3])
def test_drawing_leaves_the_random_state_alone(picture, dimension):
    target = MultivariateNormal(torch.ones(dimension), torch.eye(dimension))
    path = ts.IntegratorRollout(times=2, keep="ends")(torch.randn(3100, dimension), target)
    before = torch.get_rng_state(), np.random.get_state()[1]
    assert np.ravel(picture(path, target))[0].has_data()
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


def test_a_subsample_keeps_heavy_particles_and_the_mean():
    weights = torch.linspace(0, 1, 1_000_000).double()
    weights[7] = weights.sum()
    chosen, mass = choose_particles(len(weights), weights, 3000)
    assert len(chosen) == 3000
    assert mass[chosen == 7] == pytest.approx([0.5], abs=0.02)
    assert mass @ chosen.numpy() / 1e6 == pytest.approx(1 / 3, abs=0.02)


@given(st.integers(2, 500), st.integers(4, 50))
def test_measured_steps_span_the_run(length, count):
    steps = choose_steps(-np.expm1(-0.03 * np.arange(length)), count)
    assert (steps[0], steps[-1]) == (0, length - 1)
    assert len(steps) <= count


@pytest.mark.parametrize(
    ("picture", "options", "message"),
    [
        (plot.trajectories, {"coordinates": (0, 2)}, "coordinates"),
        (plot.trajectories, {"coordinates": (1, -1)}, "coordinates"),
        (plot.trajectories, {"lines": 0}, "lines"),
        (plot.trajectories, {"index": 0}, "leave index out"),
        (plot.snapshot, {"t": 1.5}, "within the path's times"),
        (plot.snapshots, {"times": 3, "axes": [None]}, "one Axes for each"),
        (plot.snapshots, {"coordinates": 5}, "coordinates"),
        (plot.snapshot, {"target": torch.zeros(4, 3)}, "2 coordinates, got 3"),
        (plot.distance, {"target": torch.zeros(3, 4, 2)}, "batch shape"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(picture, options, message):
    path, _ = shifted(torch.randn(4, 2), [1.0, 1])
    with pytest.raises(ValueError, match=message):
        picture(path, **options)
    assert not plt.get_fignums()


def test_points_are_not_a_path():
    with pytest.raises(ValueError, match="Trajectory"):
        plot.snapshot(torch.zeros(4, 2))
