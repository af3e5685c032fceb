"""What is left of ∫λ and of the energy after the solver's last step, or that it diverges.

Near the horizon each integrand behaves like f(τ) = c exp(−γτ), so its tail from τ on is f(τ)/γ if
γ > 0, and infinite otherwise. Two values of f give γ. If the gain does not depend on the law, the
modes of the flow linearized at the target give it more surely.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchslice.gaussian.sphere import modes
from torchslice.gaussian.state import State

# An integrand that decays more slowly than exp(−10⁻³ τ) is taken not to be integrable.
LEAST_DECAY = 1e-3
# A mode with a smaller part of the first dissipation is rounding in the covariances.
_LEAST_SHARE = 1e-12


def decay_rates(earlier: Tensor, last: Tensor) -> Tensor:
    """γ of integrands like exp(−γτ), from two values one unit apart; 1 for those that are 0."""
    live = (last > 0) & (earlier > 0)
    return torch.where(live, earlier, math.e).log() - torch.where(live, last, 1.0).log()


@torch.no_grad()
def modal_decay(
    state: State, matrix: Tensor, target: Tensor, rate: Tensor, first_dissipation: Tensor
) -> Tensor:
    """The power over its remaining integral, if the rate λ·(T − t) stays as it is; 0 if infinite.

    The power is then a sum of exponentials, and one that grows may still be too faint to show in
    the sum. So the modes are judged one by one.
    """
    n = target.shape[-1]
    consistencies, shares = modes(matrix, target)
    consistencies = torch.nn.functional.pad(consistencies, (0, 1), value=1.0)
    shares = torch.cat([shares, state.gap.square().sum(-1, True) / n**2], -1)
    shrunk = torch.exp(-2 * consistencies * state.totals[..., :1] / n)
    excited = shares > _LEAST_SHARE * first_dissipation[..., None] * shrunk
    decays = 2 * consistencies * rate[..., None] / n - 1
    remaining = torch.where(decays < LEAST_DECAY, math.inf, shares / decays)
    remaining = torch.where(excited, remaining, 0).sum(-1)
    return torch.where(remaining > 0, shares.sum(-1) / remaining, 1e30)
