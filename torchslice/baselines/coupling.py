"""Optimal couplings for the squared distance, of clouds and of Gaussians.

For clouds this is Kantorovich's linear program: the least Σ πᵢⱼ |xᵢ − yⱼ|² over plans π ≥ 0 with
the given masses as marginals. POT's network simplex solves it exactly, as a reference must be; an
entropic solver would be faster, but biased.

For covariances R₀R₀ᵀ and R₁R₁ᵀ it is the orthogonal Procrustes problem, the least |R₀ − R₁Q| over
orthogonal Q, whose solution is the polar factor of R₁ᵀR₀. That gives the Bures–Wasserstein map
without the square root of any matrix.
"""

from __future__ import annotations

import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice.control.linalg import polar_factor

_OPTIMAL = 1  # POT's result code
# The simplex method resolves costs only down to a fraction of the largest one. If that is this many
# times any cost in the plan, the large costs are capped and the problem is solved again.
_COST_RANGE = 1e6


def couple_clouds(
    source: Tensor, target: Tensor, masses: tuple[Tensor, Tensor], max_iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The source index, target index and mass of each pair in the optimal plan, by source."""
    from scipy.spatial.distance import cdist

    kept = [np.flatnonzero(mass.numpy()) for mass in masses]
    supply, demand = (mass.numpy()[index] for mass, index in zip(masses, kept, strict=True))
    x, y = source.detach().numpy()[kept[0]], target.detach().numpy()[kept[1]]
    # Centring both clouds does not change the plan, and keeps a large offset out of the costs.
    costs = cdist(x - np.median(x, 0), y - np.median(y, 0), "sqeuclidean")
    if not np.isfinite(costs.max()):
        raise ValueError("Squared distances between the clouds overflow float64. Rescale them.")
    rows, columns, flows = _simplex(supply, demand, costs, max_iterations)
    while 0 < _COST_RANGE * (used := costs[rows, columns].max()) < costs.max():
        # A plan that uses no capped cost is optimal for the true costs too.
        np.minimum(costs / used, 1e3, out=costs)
        refined = _simplex(supply, demand, costs, max_iterations)
        if costs[refined[:2]].max() == costs.max():
            break
        rows, columns, flows = refined
    return (
        torch.from_numpy(kept[0][rows]),
        torch.from_numpy(kept[1][columns]),
        torch.from_numpy(flows),
    )


def _simplex(
    supply: NDArray, demand: NDArray, costs: NDArray, max_iterations: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Solve the transport problem, rescaling `costs` in place."""
    import ot

    costs /= costs.max() or 1.0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numItermax reached|Problem (infeasible|unbounded)")
        plan, log = ot.emd(supply, demand, costs, numItermax=max_iterations, log=True)
    if log["result_code"] != _OPTIMAL:
        raise ValueError(
            f"POT did not converge within max_iterations={max_iterations} ({log['warning']}), so "
            "there is no exact value to report. Raise max_iterations, or use fewer points."
        )
    rows, columns = plan.nonzero()
    flows = plan[rows, columns]
    # Rounding leaves tiny masses on pairs that may be very far apart.
    real = flows > 1e-11 * np.minimum(supply[rows], demand[columns])
    return rows[real], columns[real], flows[real]


def couple_gaussians(source: Tensor, target: Tensor) -> Tensor:
    """The rotation Q of the covariances' factors for which R₀ξ ↦ R₁Qξ is the optimal map."""
    overlap = target.mT @ source
    left, values, right = torch.linalg.svd(overlap.detach())
    if (values[..., -1] > 1e-14 * values[..., 0]).all():
        return polar_factor(overlap / values[..., :1, None])
    # A drift that erases a mode leaves the rotation free there, and without a derivative.
    return left @ right
