import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close
from torchdiffeq import odeint, odeint_adjoint

import torchslice as ts
from torchslice import gains


class LearnedGain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    def forward(self, t):
        return self.layer(t[None]).exp()


def clouds():
    return torch.randn(12, 2).double(), torch.rand(12, 2).double() + 2


def test_each_gain_has_its_formula():
    x, y = clouds()
    compare = ts.SlicedDiscrepancy(ts.directions.frames(6, 2))
    out, learned = compare(x, y), LearnedGain()
    rates = [
        (gains.RemainingTime(), 1 / 1.5),
        (gains.DimensionScaled(), 2 / 1.5),
        (None, 2 / 1.5),
        (gains.LinearDecay(), out.squared_distance / (out.dissipation * 1.5)),
        (gains.Constant(3), 3),
        (learned, learned(torch.tensor(0.5))),
        (lambda t, context: t * context.dimension, 1),
    ]
    for gain, rate in rates:
        velocity = ts.SlicedControllerLayer(compare, gain, horizon=2)(0.5, x, y)
        assert_close(velocity, -rate * out.field)


def test_a_stated_step_limits_the_gain():
    controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(torch.eye(2)[:1]))
    velocity = controller(0.9, torch.zeros(1, 2), torch.ones(1, 2), step=0.1)
    assert_close(velocity, torch.tensor([[10.0, 0.0]]))


def test_odeint_follows_the_closed_form_of_a_shift():
    x, shift = clouds()[0], torch.tensor([3.0, -1.0]).double()
    times = torch.tensor([0, 0.3, 0.75]).double()
    bound = ts.SlicedControllerLayer(gain=gains.RemainingTime()).bind(x + shift)
    expected = x + shift * (1 - (1 - times[:, None, None]).sqrt())
    assert_close(odeint(bound, x, times), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("method", "options"), [("dopri5", None), ("rk4", {"step_size": 0.01})])
def test_a_solve_may_run_to_the_horizon(method, options):
    seen = []

    def gain(t):
        seen.append(t.item())
        return 2 / (1 - t)

    x = clouds()[0]
    bound = ts.SlicedControllerLayer(gain=gain).bind(x + 1)
    final = odeint(bound, x, torch.tensor([0.0, 1.0]).double(), method=method, options=options)[-1]
    assert_close(final, x + 1, atol=5e-3, rtol=0)
    assert max(seen) < 1


def test_binding_holds_directions_still_and_takes_weights():
    (x, y), weights = clouds(), torch.rand(12)
    bound = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(3, seed=1)).bind(y, weights=weights)
    expected = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(3, seed=1))(
        0.2, ts.Cloud(x, weights), y
    )
    assert_close(bound(0.2, x), expected)
    assert_close(bound(0.2, x), expected)


@pytest.mark.parametrize("gaussian", [False, True])
def test_adjoint_gives_the_gradients_of_odeint(gaussian):
    x, y = (each[:5].requires_grad_() for each in clouds())
    theta = torch.nn.Parameter(ts.directions.frames(2, 2))
    controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(theta), LearnedGain().double())
    gradients = []
    for solve in (odeint, odeint_adjoint):
        target = MultivariateNormal(y.mean(0), y.T.cov()) if gaussian else 2 * y
        times = torch.tensor([0.0, 0.5]).double()
        path = solve(controller.bind(target), x, times, method="rk4", options={"step_size": 0.05})
        gradients.append(
            torch.autograd.grad(path[-1].square().sum(), [x, y, *controller.parameters()])
        )
    assert all(each.any() for each in gradients[0])
    assert_close(*gradients, rtol=1e-5, atol=1e-6)
