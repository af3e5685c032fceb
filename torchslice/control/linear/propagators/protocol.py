"""What a propagator provides, and how the same machinery integrates a drift or a held input.

For ẋ = A(t) x + B(t) u, the span of an interval [s, t] is its transition matrix and its Gramian:

    ∂Φ(t, s)/∂t = A(t) Φ(t, s),    W(s, t) = ∫ₛᵗ Φ(t, τ) B(τ) B(τ)ᵀ Φ(t, τ)ᵀ dτ.

A forcing term c(t) needs no code of its own. The state [x, 1] obeys the matrix [[A, c], [0, 0]],
whose transition matrix has ∫ Φ(t, τ) c(τ) dτ in its last column.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchslice.control import linalg
from torchslice.control.linear.propagators import chebyshev
from torchslice.control.linear.propagators.chebyshev import Times
from torchslice.control.linear.propagators.constant import ConstantPropagator
from torchslice.control.linear.propagators.varying import VaryingPropagator


class Propagator(Protocol):
    """A, B, Φ and the Gramian over time. They are smooth between `edges`."""

    edges: Times
    rate: float  # a bound on how fast Φ changes

    def drifts(self, times: Times) -> Tensor: ...
    def inputs(self, times: Times) -> Tensor: ...
    def transition(self, start: Times, end: Times) -> Tensor: ...
    def span(self, start: Times, end: Times) -> tuple[Tensor, Tensor]: ...


def propagator_of(edges: Times, A: Tensor, B: Tensor) -> Propagator:
    """From one value `(1, n, ·)` of the matrices, or from those at the nodes of each panel."""
    if A.ndim == 3:
        return ConstantPropagator(A[0], B[0], float(edges[-1]))
    return VaryingPropagator(edges, A, B)


def forcing_of(edges: Times, A: Tensor, columns: Tensor) -> Propagator:
    """A propagator whose Φ has ∫ Φ(end, s) columns(s) ds to the right of the plant's own."""
    joint = linalg.bordered(A, columns)
    return propagator_of(edges, joint, torch.zeros_like(joint[..., :1]))


def input_forcing(propagator: Propagator) -> Propagator:
    """The `forcing_of` an input that is held."""
    edges = propagator.edges
    nodes = np.zeros(1) if len(edges) == 2 else chebyshev.nodes_between(edges[:-1], edges[1:])
    A, B = propagator.drifts(nodes.ravel()), propagator.inputs(nodes.ravel())
    return forcing_of(edges, A.unflatten(0, nodes.shape), B.unflatten(0, nodes.shape))
