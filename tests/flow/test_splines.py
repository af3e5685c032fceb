import numpy as np
import ot
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchslice import Cloud
from torchslice.flow.fitting.samples import column_distances
from torchslice.flow.transforms import splines

gaps = st.floats(1e-2, 10)
steps = st.lists(st.tuples(gaps, gaps), min_size=2, max_size=8)


def knots_of(steps):
    return torch.tensor(steps, dtype=torch.float64).cumsum(0).T[:, None].contiguous()


@given(steps)
def test_a_spline_interpolates_increases_and_inverts_by_swapping(steps):
    knots = knots_of(steps)
    pieces = splines.tabulate(knots)
    torch.testing.assert_close(splines.evaluate(pieces, knots[0]), knots[1])
    x = torch.linspace(-5, 90, 500, dtype=torch.float64)[None]
    y = splines.evaluate(pieces, x)
    assert (y.diff() > 0).all()
    torch.testing.assert_close(splines.evaluate(splines.tabulate(knots.flip(0)), y), x)


@given(steps)
def test_the_slope_is_continuous_and_is_the_derivative(steps):
    pieces = splines.tabulate(knots_of(steps))
    sides = []
    for shift in -1e-12, 1e-12:
        x = (pieces[0] + shift).requires_grad_()
        (slope,) = torch.autograd.grad(splines.evaluate(pieces, x, sides).sum(), x)
        torch.testing.assert_close(slope[0].log(), sides[-1])
    torch.testing.assert_close(*sides, atol=1e-4, rtol=0)


@given(steps)
@settings(max_examples=10)
def test_the_kernel_agrees_with_the_differentiable_path(steps):
    pieces = splines.tabulate(knots_of(steps))
    x = torch.linspace(-5, 90, splines.KERNEL_VALUES, dtype=torch.float64)[None]
    x[0, : pieces.shape[2]], x[0, -1] = pieces[0, 0], torch.nan
    expected = splines.evaluate(pieces, x.clone().requires_grad_())
    torch.testing.assert_close(splines.evaluate(pieces, x), expected, equal_nan=True)


@given(st.integers(1, 30), st.integers(1, 30), st.booleans())
def test_column_distances_agree_with_pot(n, m, weighted):
    rng = np.random.default_rng([n, m])
    a, b = (
        Cloud(rng.normal(size=(k, 3)).round(1), rng.random(k) if weighted else None) for k in (n, m)
    )
    expected = ot.wasserstein_1d(a.points, b.points, a.probabilities, b.probabilities, p=2)
    torch.testing.assert_close(column_distances(a, b).square(), expected)
