"""A bound on the work of one solve, so that a failure comes soon.

Work is counted and not timed, so a plan does not depend on the machine or on its load. The unit is
one Runge–Kutta step within one Newton step, for a small batch and a short f. That is about 10 ms.
A large batch counts for more by the entries of its Hessians, and a long f by its operations.

A solve that has spent its budget tries no more guesses or meshes, and keeps its descents short.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchslice.control.nonlinear.linearization import differentiating
from torchslice.control.nonlinear.transcription import Shooting

# The units for a solve, and for each of its rows. More would solve a few more hard problems, and
# delay the verdict on those that have no solution.
_FOR_A_SOLVE, _FOR_A_ROW = 1500, 12
# So many entries, pieces of the Riccati recursion, or operations of f cost about one unit.
_ENTRIES, _PIECES, _OPERATIONS = 20_000, 80, 20


def count_operations(system: Any, x: Tensor, u: Tensor) -> int:
    """The nodes of the graph that autograd records for f."""
    with differentiating():
        x, u = (each.clone().requires_grad_() for each in (x, u))
        waiting, seen = [system.velocity(system.plan_start, x, u).grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return len(seen)


class Budget:
    def __init__(self, rows: float, operations: int = 0) -> None:
        self._price = max(operations / _OPERATIONS, 1)
        self._left = _FOR_A_SOLVE + _FOR_A_ROW * rows

    @property
    def is_spent(self) -> bool:
        return self._left <= 0

    def charge(self, shooting: Shooting, rows: int) -> None:
        """For one Newton step of these rows."""
        pieces, entries = sum(shooting.pieces), len(shooting.scales.sizes) ** 2
        self._left -= self._price * shooting.substeps * (1 + rows * pieces * entries / _ENTRIES)
        self._left -= pieces / _PIECES
