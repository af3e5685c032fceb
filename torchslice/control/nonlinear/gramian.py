"""The mean controllability Gramian of a nonlinear plant, which is the metric for pairing goals.

If J is the Jacobian of the boundary values in the input, a small change δ of them costs the energy
δᵀ (J Jᵀ)⁻¹ δ. At rest J may be singular, as a car's is sideways. So J Jᵀ is averaged over paths
that random inputs shake.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.control.nonlinear.guesses import waves
from torchslice.control.nonlinear.scaling import find_spans
from torchslice.control.nonlinear.transcription import Shooting

# No row counts for more than so many typical ones. More would let one unstable path set the metric.
_MOST_SWAY = 3
# The share that is added to the diagonal. Less would tell the hardest direction more truly, and
# would let it alone decide the pairing.
_RIDGE = 1e-6


def mean_gramian(shooting: Shooting, starts: Tensor, centres: Tensor) -> Tensor:
    """Along inputs near the coefficients `centres`, from flat rows. It is positive definite."""
    n, nodes = starts.shape[-1], shooting.nodes_of(starts, centres)
    nodes = nodes.nan_to_num(0, 0, 0)
    shapes = waves(shooting, nodes, 0) / (2 * (shooting.knots[-1] - shooting.knots[0]) ** 0.5)
    shapes[..., :n] = 0
    # A trial input is of about half a unit, or less if that would spin the plant round.
    spans = find_spans(shooting.system, (nodes + shapes)[:, 0])[:n, None]
    slopes = shooting.sensitivities(starts[:1], centres[:1])[1].unflatten(-1, (nodes.shape[1], -1))
    shares = (2 * spans / slopes.norm(dim=-2).amax((0, 1))).nan_to_num(1).amin(0).clamp(1e-9, 1)
    shapes[..., n:] *= shares
    tried = shooting.nodes_of(starts, centres + shooting.coefficients_of(shapes))
    jacobians = shooting.adjoints(tried)[0] * shares.repeat(nodes.shape[1])
    gramians = jacobians @ jacobians.mT
    # A trial that blew up is left out.
    gramians = gramians.where(gramians.abs().amax((1, 2), True) < 1e200, 0)
    traces = gramians.diagonal(dim1=-2, dim2=-1).sum(-1)
    weights = (_MOST_SWAY * traces.median() / traces).nan_to_num(1).clamp_max(1)
    mean = (gramians * weights[:, None, None]).mean(0)
    sizes = mean.diagonal()
    return mean + torch.where(sizes > 0, _RIDGE * sizes, 1e-12 * sizes.max() + 1e-100).diag()
