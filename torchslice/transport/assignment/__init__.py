"""The linear assignment problem: the permutation σ with the least Σ |xᵢ − y_σ(i)|², or nearly.

The solvers are in `transport.cpu.assignment`, and `plain` replaces them without Numba.
"""

from torchslice.transport.assignment.matching import match
from torchslice.transport.assignment.representatives import assign, representative_rows

__all__ = ["assign", "match", "representative_rows"]
