"""What the plots show of a constrained plan."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from matplotlib.contour import ContourSet
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from mpl_toolkits.mplot3d.proj3d import proj_transform

import torchslice as ts
from torchslice.constraints import Bounds, InputLimit, Obstacle

SOURCE = torch.tensor([[0.0, 0, 0], [0, 4, 1]])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def steer(*constraints):
    return ts.steer(SOURCE, SOURCE + torch.tensor([8.0, 0, 0]), constraints=constraints, times=8)


@pytest.mark.parametrize(
    ("obstacle", "corners"),
    [
        (Obstacle.box([4, 1], [4.001, 3]), [[4, 1], [4.001, 3]]),
        (Obstacle.ball([4, 2, 0.5], 1), [[3, 1], [5, 3]]),
        (Obstacle.grid([[0, 1], [0, 0]], origin=[3, 1]), [[3, 2], [4, 3]]),
        (Obstacle(lambda p: (p - 2).square().sum(-1) - 1, [1, 0]), [[1, 1], [3, 3]]),
    ],
)
def test_an_obstacle_is_drawn_where_it_is(obstacle, corners):
    ax = ts.plot.trajectories(steer(obstacle))
    (outline,) = (each for each in ax.collections if isinstance(each, ContourSet))
    assert outline.get_paths()[0].get_extents().get_points() == pytest.approx(
        np.array(corners), abs=0.03
    )


def test_an_animation_in_space_moves_the_dots_past_a_solid():
    path = steer(Obstacle.ball([4, 2, 0.5], 1))
    ax = plt.figure().add_subplot(projection="3d")
    film = ts.plot.animation(path, ax=ax, frames=2)
    film.to_jshtml()
    dots, solid = ax.collections
    assert isinstance(solid, Poly3DCollection)
    expected = np.array(np.stack(proj_transform(*path.final.numpy().T, ax.get_proj())[:2], -1))
    assert np.sort(np.asarray(dots.get_offsets()), 0) == pytest.approx(
        np.sort(expected, 0), abs=1e-6
    )
    with pytest.raises(ValueError, match="projection='3d'"):
        ts.plot.snapshot(path, ax=plt.figure().add_subplot(), coordinates=[0, 1, 2])


def test_a_timed_constraint_is_shown_only_while_it_applies():
    gate = Obstacle.box([6, -1], [7, 5], during=(0, 0.5))
    path = steer(Obstacle.ball([4, 2], 1), gate, Bounds(high=5, states=[0], during=(0, 0.5)))

    def walls(ax):
        return [each for each in ax.collections if isinstance(each, ContourSet)]

    for ax, applies in zip(ts.plot.snapshots(path, times=[0.5, 1]), [True, False], strict=True):
        assert [each.get_visible() for each in walls(ax)] == [True, applies]
        assert [each.get_visible() for each in ax.lines if len(each.get_xdata())] == [applies]
    always, timed = walls(ts.plot.trajectories(path))
    assert timed.get_visible()
    assert timed.get_facecolor()[0, 3] < always.get_facecolor()[0, 3] / 2


@pytest.mark.parametrize("is_show", [False, True])
def test_spares_do_not_count_in_the_distance_to_a_formation(is_show):
    place = SOURCE[1:] + 1
    target = ts.Keyframes({(1, 2): place, 3: SOURCE[:1]}) if is_show else place
    path = ts.steer(SOURCE, target, spares=True, times=6)
    t, distances = ts.plot.distance(path, target).lines[0].get_data()
    is_met = np.isin(t, [1, 1.5, 2, 3])
    assert distances[is_met] == pytest.approx(0, abs=1e-6)
    assert distances[0] == pytest.approx(1)  # |(1, 1, 1)| / √3


def test_margins_are_drawn_over_time():
    ax = ts.plot.margins(steer(InputLimit(9), Obstacle.ball([4, -2], 1)))
    (_, limit), (t, ball) = (line.get_data() for line in ax.lines[:2])
    assert limit == pytest.approx(1)
    assert ball == pytest.approx(np.hypot(8 * t - 4, 2) - 1, abs=1e-6)
    with pytest.raises(ValueError, match="has no constraints"):
        ts.plot.margins(steer())
