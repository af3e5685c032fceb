"""The max-sliced Wasserstein distance: the largest W_p^p of any one projection.

The problem is not concave, so `ascent` climbs from many starts, and goes on with the best of them.
They are the shift of the means, the extreme eigenvectors of the difference of the covariances, the
least Gaussian directions of each law, and random ones. No point is held out and no test is made, so
between samples of one law the result is their noise, about √(n/N).
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.numerics import full_precision
from torchslice.laws.cloud import Cloud
from torchslice.laws.reading import Law
from torchslice.slicing.adaptive.ascent import Summits, ascend
from torchslice.slicing.adaptive.candidates import extreme_eigenvectors
from torchslice.slicing.adaptive.samples import Sample, as_samples
from torchslice.slicing.adaptive.search import Search

# How many climbers take how many steps, round by round. More reach a little higher.
_ROUNDS = (8, 4), (2, 24)


def max_sliced(source: Cloud, target: Law, starts: Tensor, p: float = 2.0) -> Summits:
    """The best direction `(..., 1, n)` from the random `starts` `(L, n)`, and its cost for p ≥ 1.

    There is no gradient. For a mixture, the cost is that to a sample of it.
    """
    with torch.no_grad(), full_precision(starts.device):
        first, second = as_samples(source, target)
        search = Search((first, second), starts)
        laws = Sample(first.points - second.mean, first.masses), second.centred()
        gap = search.covariances[0] - search.covariances[1]
        few = search.starts[..., : min(2, gap.shape[-1]), :]
        proposals = [search.shift, few, extreme_eigenvectors(gap, few)]
        proposals += [search.ica_rows(law) @ search.whitener for law in search.laws]
        summits = ascend(laws, torch.cat(proposals, -2), 0, p)
        for climbers, steps in _ROUNDS:
            summits = ascend(laws, summits.highest(climbers).directions, steps, p)
        return summits.highest(1)
