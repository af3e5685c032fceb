"""H(Σ) and V(Σ), two means over the sphere in n dimensions, by a quadrature in only two.

With a = θᵀΣθ and b = θᵀΣ₁θ, H is the mean of (√(b/a) − 1) θθᵀ, and V that of (√a − √b)². Write
m = w a + (1−w) b with w = cos²φ. The mean of 1/m over φ is 1/√(ab), and from that, with ⟨·⟩ the
mean over φ,

    √(b/a) − 1 = −⟨w (a−b)/m⟩,        (√a − √b)² = 2 ⟨w (1−w) (a−b)²/m⟩.

Neither side cancels as Σ nears Σ₁. What is left, the mean of (θᵀEθ) θθᵀ / θᵀMθ, is a Gaussian
moment once 1/m is written as the Laplace integral ∫ exp(−ρm) dρ. The midpoint rule serves for φ,
and the trapezoidal rule in ρ = exp(s − exp(−s)) for ρ. Both converge geometrically in any
dimension, where sampled directions would give only a few digits.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

# An ODE solver's trial step may leave the positive definite cone; it must get finite numbers.
_FLOOR = 1e-18
# The trapezoidal rule's step in s. Halving it doubles the nodes and roughly squares the error.
_LOG_STEP = 0.35


def sphere_integrals(excess: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """H(Σ) (..., n, n) and V(Σ) (...), from float64 matrices Σ − Σ₁ and Σ₁."""
    factor = torch.linalg.cholesky(target.detach())
    ratios = (1 + torch.linalg.eigvalsh(whitened(excess.detach(), factor))).clamp_min(_FLOOR)
    low, high = math.log2(float(ratios.min())), math.log2(float(ratios.max()))
    rule = _angle_rule(min(math.floor(low), -1), max(math.ceil(high), 1))
    blend, weights = torch.from_numpy(rule.copy())[..., None, None]
    excess = excess[..., None, :, :]
    moments = _RatioMoment.apply(target[..., None, :, :] + blend * excess, excess)
    weighted = weights * blend * moments
    return -weighted.sum(-3), 2 * ((1 - blend) * weighted * excess).sum((-3, -2, -1))


def modes(matrix: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Split tr(HΣ₁H) among the modes of the flow linearized at Σ₁.

    Returns each mode's χ and its share, both (..., n²). A mode decays like exp(−χ ∫λ / n).
    """
    n = target.shape[-1]
    variances, basis = torch.linalg.eigh(target)
    matrix = basis.mT @ matrix @ basis
    _, weights, resolvent = _laplace_rule(variances)
    pairs = resolvent.mT @ (weights[..., None] * resolvent)
    # In Σ₁'s eigenbasis each off-diagonal entry is a mode, and only the diagonal ones mix.
    sums = variances[..., :, None] + variances[..., None, :]
    spreads = variances.sqrt()
    coupling = (
        spreads[..., :, None] * pairs * (1 + 2 * torch.eye(n, device="cpu")) * spreads[..., None, :]
    )
    rates, mixtures = torch.linalg.eigh(coupling)
    amplitudes = mixtures.mT @ (spreads * matrix.diagonal(dim1=-2, dim2=-1))[..., None]
    rates = (sums * pairs).diagonal_scatter(rates, 0, -2, -1)
    shares = (sums / 2 * matrix**2).diagonal_scatter(amplitudes[..., 0] ** 2, 0, -2, -1)
    return n * rates.flatten(-2), shares.flatten(-2)


def whitened(matrix: Tensor, factor: Tensor) -> Tensor:
    """R⁻¹ M R⁻ᵀ for a symmetric M and a lower triangular R."""
    half = torch.linalg.solve_triangular(factor, matrix, upper=False)
    return torch.linalg.solve_triangular(factor, half.mT, upper=False)


@lru_cache(maxsize=256)
def _angle_rule(low: int, high: int) -> NDArray[np.float64]:
    """Nodes w and weights of the mean over φ, for ratios a/b between 2^low and 2^high.

    The midpoint rule after substituting Jacobi's sc for tan φ needs only O(high − low) nodes.
    """
    from scipy.special import ellipj, ellipkm1

    complement = 2.0 ** (low - high)
    half = math.ceil(2.5 + 0.5 * (high - low))
    step = ellipkm1(complement) / (2 * half)
    sn, cn, dn, _ = ellipj((np.arange(half) + 0.5) * step, 1 - complement)
    # The upper half of the nodes mirrors the lower, where cn is not lost to rounding.
    tangents = np.r_[2 ** (low / 2) * sn / cn, 2 ** (high / 2) * cn / sn]
    blend = 1 / (1 + tangents**2)
    return np.stack([blend, 2 / np.pi * step * np.tile(dn / (sn * cn), 2) * tangents * blend])


def _laplace_rule(eigenvalues: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes ρ (..., R), weights det(I + ρM)^(−1/2) dρ / 2n, and the spectra of (I + ρM)⁻¹."""
    n = eigenvalues.shape[-1]
    trace = eigenvalues.sum(-1, keepdim=True)
    last = math.log(float((trace / eigenvalues).max())) + 28 / (n / 2 + 1) + 1
    steps = torch.arange(-3.4, last, _LOG_STEP, dtype=torch.float64, device="cpu")
    squeeze = (-steps).exp()
    nodes = (steps - squeeze).exp() / trace
    resolvent = 1 / (1 + nodes[..., None] * eigenvalues[..., None, :])
    weights = resolvent.prod(-1).sqrt() * nodes * (1 + squeeze) * (_LOG_STEP / (2 * n))
    return nodes, weights, resolvent


def _moment(pairs: Tensor, numerator: Tensor) -> Tensor:
    """∫ tr(EC) C + 2 CEC in M's eigenbasis, from the integrals of cᵢcⱼ."""
    traces = (pairs * numerator.diagonal(dim1=-2, dim2=-1)[..., None, :]).sum(-1)
    return torch.diag_embed(traces) + 2 * pairs * numerator


class _RatioMoment(torch.autograd.Function):
    """The mean of (θᵀEθ) θθᵀ / θᵀMθ over the sphere.

    The derivative is written out because that of `eigh` is infinite at repeated eigenvalues.
    """

    @staticmethod
    def forward(ctx: Any, denominator: Tensor, numerator: Tensor) -> Tensor:
        eigenvalues, basis = torch.linalg.eigh(denominator)
        eigenvalues = eigenvalues.abs()
        eigenvalues = eigenvalues.maximum(_FLOOR * eigenvalues.amax(-1, keepdim=True))
        numerator = basis.mT @ numerator @ basis
        ctx.save_for_backward(eigenvalues, basis, numerator)
        _, weights, resolvent = _laplace_rule(eigenvalues)
        pairs = resolvent.mT @ (weights[..., None] * resolvent)
        return basis @ _moment(pairs, numerator) @ basis.mT

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        eigenvalues, basis, E = ctx.saved_tensors
        G = basis.mT @ (cotangent + cotangent.mT) @ basis / 2
        nodes, weights, c = _laplace_rule(eigenvalues)
        pairs = c.mT @ (weights[..., None] * c)
        # dC = −ρ C dM C, and the determinant's weight changes by −ρ tr(C dM)/2.
        weighted = (nodes * weights)[..., None] * c
        trace_E, trace_G = (c @ X.diagonal(dim1=-2, dim2=-1)[..., None] for X in (E, G))
        value = trace_E * trace_G + 2 * (c @ (E * G) * c).sum(-1, keepdim=True)
        triples = torch.einsum("...ri,...rj,...rk->...ijk", weighted, c, c)
        chain = torch.einsum("...ijk,...ij,...jk->...ik", triples, E, G)
        slope = (
            torch.diag_embed((weighted * value).sum(-2) / 2)
            + c.mT @ (weighted * trace_G) * E
            + c.mT @ (weighted * trace_E) * G
            + 2 * (chain + chain.mT)
        )
        return -basis @ slope @ basis.mT, basis @ _moment(pairs, G) @ basis.mT
