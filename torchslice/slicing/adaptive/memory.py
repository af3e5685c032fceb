"""The subspace that a feedback has found so far, over the steps of one flight.

A difference must be large to be found, but once its directions are known it can be followed down to
nothing. So the subspace is kept, and a few searches along the way add to it.
"""

from __future__ import annotations

from torch import Tensor

from torchslice._core.pickling import Stored
from torchslice.laws.cloud import Cloud
from torchslice.laws.reading import Law
from torchslice.slicing.adaptive.search import find_subspace
from torchslice.slicing.adaptive.subspace import Subspace
from torchslice.slicing.slicer import Draw

# The shares of the steps after which to search. An early find is the cheapest to act on.
_SEARCHES = 0.0, 0.08, 0.25, 0.5, 0.75


class Memory(Stored):
    """Turns each step's random directions into adaptive ones.

    A step that is taken again, as by a checkpoint, gets the directions that it had.
    """

    def __init__(self, count: int, steps: int) -> None:
        self.count, self.firsts = count, sorted({int(share * steps) for share in _SEARCHES})
        self.found: dict[int, Subspace] = {}

    def forget(self) -> None:
        self.found = {}

    def draw(self, source: Cloud, target: Law, random: Tensor, step: int) -> Draw:
        epoch = sum(first <= step for first in self.firsts)
        if epoch not in self.found:
            known = next(reversed(self.found.values()), None)
            # ICA takes most of a search's time, and the moves create little for it to find.
            self.found[epoch] = find_subspace(source, target, random, known, ica=known is None)
        return self.found[epoch].frames(random[: self.count])
