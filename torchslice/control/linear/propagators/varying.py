"""Φ and the Gramian of a time-varying system.

The horizon is cut into cells no longer than the fastest time constant. On every cell at once, the
Dormand–Prince method of order 8 solves the adjoint equation

    ∂Φ(end, s)/∂s = −Φ(end, s) A(s),

and the solution is kept as a Chebyshev interpolant. Gramians within a cell come from Gauss–Legendre
quadrature, and whole cells from a `SpanTable`. So Φ is never inverted over more than one cell, and
stiffness costs cells but no accuracy.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.control.integration import odeint
from torchslice.control.linalg import growth_rate
from torchslice.control.linear.propagators.chebyshev import NODES, Times, interpolate, locate
from torchslice.control.linear.propagators.table import SpanTable, compose

# Limits on the matrix entries and on the cells, which bound the memory.
_MOST_ENTRIES = 1_000_000
_MOST_CELLS = 100_000
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)
# An interval's two ends, which weigh nothing, and then its Gauss points.
_BLENDS = np.array([np.r_[2, 0, 1 - _GAUSS_POINTS], np.r_[0, 2, 1 + _GAUSS_POINTS]]) / 2
_WEIGHTS = np.r_[0, 0, _GAUSS_WEIGHTS] / 2


class VaryingPropagator(Stored):
    """The `Propagator` of A and B `(panels, 17, n, ·)`, given at the nodes of each panel."""

    def __init__(self, edges: Times, A: Tensor, B: Tensor) -> None:
        self.edges = edges
        rates = growth_rate(A.abs().amax(1)).numpy()
        self.rate = float(rates.max())
        counts = np.maximum(2, np.ceil(rates * np.diff(self.edges)))
        limit = max(2 * len(counts), min(_MOST_CELLS, _MOST_ENTRIES // A.shape[-1] ** 2))
        if counts.sum() > limit:
            raise ValueError(
                f"A time-varying system of this size may last at most {limit} of its fastest time "
                f"constants, but this one lasts {counts.sum():.3g}. Shorten the horizon, or drop "
                "the fastest modes; constant A and B have no such limit."
            )
        panel = np.repeat(np.arange(len(counts)), counts.astype(int))
        position = np.arange(len(panel)) - (np.cumsum(counts) - counts)[panel]
        starts = self.edges[panel] + np.diff(self.edges)[panel] * position / counts[panel]
        self._cells = np.r_[starts, self.edges[-1]]
        # A panel one float wide has a cell of no width.
        self._widths = np.maximum(np.diff(self._cells), 1e-300)
        fractions = (position[:, None] + NODES) / counts[panel, None]
        self._A, self._B = interpolate(A[panel], fractions), interpolate(B[panel], fractions)
        drift = self._A * torch.from_numpy(self._widths).view(-1, 1, 1, 1)
        self._to_cell_end = _integrate_cells(drift)
        bounds = np.c_[self._cells[:-1], self._cells[1:]]
        self._table = SpanTable(*self._span_within(np.arange(len(bounds)), bounds))

    def drifts(self, times: Times) -> Tensor:
        return self._at(self._A, times)

    def inputs(self, times: Times) -> Tensor:
        return self._at(self._B, times)

    def _at(self, values: Tensor, times: Times) -> Tensor:
        cell = locate(self._cells, times)
        return interpolate(values[cell], self._fractions(cell, times[:, None]))[:, 0]

    def transition(self, start: Times, end: Times) -> Tensor:
        cells, bounds = self._partial_cells(start, end)
        to_cell_end = interpolate(self._to_cell_end[cells], self._fractions(cells, bounds))
        earlier, later = to_cell_end.unbind(-3)
        head, tail = torch.linalg.solve(later, earlier)
        for run, _ in self._table.runs(cells[0] + 1, cells[1]):
            head = run @ head
        return tail @ head

    def span(self, start: Times, end: Times) -> tuple[Tensor, Tensor]:
        cells, bounds = self._partial_cells(start, end)
        head, tail = zip(*self._span_within(cells, bounds), strict=True)
        for run in self._table.runs(cells[0] + 1, cells[1]):
            head = compose(head, run)
        return compose(head, tail)

    def _partial_cells(self, start: Times, end: Times) -> tuple[NDArray, Times]:
        """Each interval's first and last cell (2, Q), and the times it spans in them (2, Q, 2)."""
        first = locate(self._cells, start)
        last = np.maximum(first, locate(self._cells, end, "left"))
        leave = np.minimum(end, self._cells[first + 1])
        enter = np.maximum(leave, self._cells[last])
        return np.array([first, last]), np.array([[start, leave], [enter, end]]).swapaxes(1, 2)

    def _fractions(self, cell: NDArray, times: Times) -> Times:
        return (times - self._cells[cell, None]) / self._widths[cell, None]

    def _span_within(self, cell: NDArray, bounds: Times) -> tuple[Tensor, Tensor]:
        fractions = self._fractions(cell, bounds) @ _BLENDS
        to_cell_end = interpolate(self._to_cell_end[cell], fractions)
        to_end = torch.linalg.inv(to_cell_end[..., 1:2, :, :]) @ to_cell_end
        reach = to_end @ interpolate(self._B[cell], fractions)
        weights = torch.from_numpy(np.diff(bounds)[..., None, None] * _WEIGHTS[:, None, None])
        return to_end[..., 0, :, :], (reach * weights @ reach.mT).sum(-3)


def _integrate_cells(drift: Tensor) -> Tensor:
    """Φ(cell's end, node) from (cells, 17, n, n) values of A times the cell's width."""

    def backward_in_time(elapsed: Tensor, transition: Tensor) -> Tensor:
        return transition @ interpolate(drift, np.array([1 - float(elapsed.detach())]))[:, 0]

    identity = torch.eye(drift.shape[-1], dtype=torch.float64, device="cpu").expand_as(drift[:, 0])
    # This bounds |Φ| entry by entry, which makes the tolerance independent of the states' units.
    envelope = torch.linalg.matrix_exp(drift.detach().abs().amax(1))
    nodes = torch.from_numpy(NODES)
    solution = odeint(
        backward_in_time,
        identity,
        nodes,
        rtol=1e-12,
        atol=1e-12 * envelope + 1e-15 * envelope.amax((1, 2), keepdim=True),
        method="dopri8",
        # Landing on every node avoids the solver's fourth-order interpolant.
        options={"step_t": nodes[1:], "first_step": 1.0},
    )
    return solution.flip(0).transpose(0, 1).contiguous()
