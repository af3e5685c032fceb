import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from experiments import datasets, measures


@given(st.integers(1, 30), st.integers(1, 30))
def test_the_column_distance_agrees_with_pot(n, m):
    x, y = torch.randn(n, 3).double(), torch.randn(m, 3).double()
    expected = ot.wasserstein_1d(x.numpy(), y.numpy(), p=2)
    assert measures.wasserstein_by_column(x, y).square().numpy() == pytest.approx(expected)


def test_distance_left_of_a_shift():
    target = torch.randn(50, 2).double()
    shift = torch.tensor([3.0, 4.0])
    assert measures.sliced_distance(target + shift, target) == pytest.approx(12.5**0.5)
    assert measures.distance_left(target + shift, target + shift / 4, target) == pytest.approx(0.25)


def test_the_mixtures_have_the_papers_means():
    source, target = datasets.paper_mixtures()
    assert source.mean.tolist() == pytest.approx([-2.015, 0.53])
    assert target.mean.tolist() == pytest.approx([1.89, -0.05])


def test_the_shape_is_at_rest_and_keeps_its_holes():
    swarm, shape = datasets.swarm_and_shape(500, "O")
    assert swarm.shape == shape.shape == (500, 4)
    assert not shape[:, 2:].any()
    assert shape[:, :2].norm(dim=1).min() > 0.5


def test_more_rows_than_the_data_has_is_an_error():
    with pytest.raises(ValueError, match="212 rows"):
        datasets.breast_cancer(300)
