"""A bridge under little noise, by bridge matching on optimal pairs.

As the noise vanishes, the potential's terms overlap less and less, and its likelihood becomes as
hard to maximize as Sinkhorn's algorithm is slow. But the plan then nears the optimal assignment. So
the two samples are matched, a Gaussian mixture is fitted to the pairs, and each of its components
is replaced by the Gaussian bridge between its own two ends.
"""

from __future__ import annotations

import torch
from torch import Generator

from torchslice.bridge.density import fit_mixture, marginals
from torchslice.bridge.mixture import MixtureBridge
from torchslice.control.linalg import each_times
from torchslice.flow.fitting import samples
from torchslice.gaussian.bridge import bridge_precision
from torchslice.laws.cloud import Cloud
from torchslice.transport.assignment.matching import match

_MOST_PAIRS = 16384  # more resolve finer detail, and take longer to match


def fit_pairs(source: Cloud, target: Cloud, generator: Generator) -> MixtureBridge | None:
    """The bridge between two centred clouds, or None if the Gaussian one serves."""
    count = min(max(source.size, target.size), _MOST_PAIRS)
    x, y = (law.points[samples.resampled(law, count, generator)] for law in (source, target))
    # The noise scrambles the pairs within its own reach, as in the entropic plan.
    y = y[match(x + samples.normal(x, generator), y)]
    # A point or a line needs a density, so narrow that the bridge does not count on its spread.
    x = x + 0.03 / y.std(0).max().clamp_min(1) * samples.normal(x, generator)
    # The ends choose the size, since the pairs' own likelihood would reward the matching's noise.
    if (joint := fit_mixture(torch.cat([x, y], 1), generator, groups=2)) is None:
        return None
    (start, end), masses = marginals(joint, 2), joint.weights
    precisions = bridge_precision(start.covariances, end.covariances)
    terms = torch.zeros_like(masses), each_times(precisions, end.means) - start.means, precisions
    own = start.means, start.covariances, torch.tensor(True, device="cpu")
    centre = torch.zeros_like(x[0])
    return MixtureBridge(*terms, masses, end.covariances, *own, centre, centre)
