"""What is left of a difference that random directions and single columns are too few to see.

The `search` looks for a subspace in which the final cloud and the target differ. The gap is their
max-sliced W₂ within it, in the standard deviations of the target's columns. A fault needs both: a
subspace that chance does not explain, and a gap that is large enough to matter.

Correlated columns leave some directions narrow, and a whole shape can hide in one. Where the source
and the target are both narrow, the gap is therefore in their own pooled deviation.

Three columns can depend on one another though no two do, which gives the search nothing to climb.
So in moderate dimension, the third moments of all triples of columns are compared as well.

To find nothing proves little unless there are about n² points, and `blind_spot` says so.
"""

from __future__ import annotations

import torch

from torchslice._core.seeds import torch_generator
from torchslice._core.shards import Shards
from torchslice.directions import uniform
from torchslice.laws.cloud import Cloud
from torchslice.slicing.adaptive.ascent import ascend
from torchslice.slicing.adaptive.samples import Pair, Sample, as_samples
from torchslice.slicing.adaptive.search import FEWEST_POINTS, Search
from torchslice.slicing.adaptive.subspace import rank_of
from torchslice.slicing.slicer import STARTS
from torchslice.slicing.verdict import sampling_noise

# From this dimension on, plans and their verdicts search for directions. In fewer, random
# directions come near enough to every line.
HIGH_DIMENSION = 16
# Chance passes this χ² in about one test of ten million, so a false alarm is rare in any batch.
_CERTAIN = 45.0
_CLIMBERS, _STEPS = 8, 6
# No direction's deviation counts as less than this share of a column's. A lower share would see
# narrower structure, and fail a plan between flat laws for ending slightly off their plane.
_THINNEST = 0.1
# The triples take time that is cubic in the dimension, and linear in the rows.
_MOST_FOR_TRIPLES, _ROWS_FOR_TRIPLES = 64, 2048
_VISIBLE_TRIPLE = 0.25  # a difference of means, in deviations of the product


def points_needed(dimension: int) -> int:
    """With fewer points, a search often misses two moons that the covariances do not show."""
    return 1500 + round(0.6 * dimension**2)


def blind_spot(dimension: int, size: float) -> str | None:
    """What a search among `size` effective points cannot rule out, or None."""
    if dimension < HIGH_DIMENSION or size >= points_needed(dimension) - 0.5:
        return None
    return (
        f"{size:.0f} points are too few to rule out clusters or other shapes that are hidden in a "
        f"few of the {dimension} dimensions, which takes about {points_needed(dimension)}"
    )


def hidden_fault(source: Cloud, final: Cloud, target: Cloud, tolerance: float) -> str | None:
    """What still differs between `final` and `target`, or None. All are standardized CPU clouds."""
    gap, rank = _gap(as_samples(final, target), Sample(source.points, source.weights))
    # Noise grows with the number of dimensions from which the worst direction is chosen.
    allowed = max(tolerance, float(sampling_noise(final, target, Shards())) * (2 + rank) ** 0.5)
    if gap <= allowed:
        return _triple_fault(final, target, tolerance)
    return (
        f"the laws still differ within {rank} of the {final.dimension} dimensions; along the worst "
        f"direction they are {gap:.3g} standard deviations apart, where {allowed:.2g} is allowed"
    )


def _triple_fault(final: Cloud, target: Cloud, tolerance: float) -> str | None:
    """Welch's test of the product of each three columns, bounded by tanh against long tails."""
    if (size := final.dimension) > _MOST_FOR_TRIPLES:
        return None
    means, variances, errors = [], [], []
    for law in final, target:
        rows = torch.randperm(law.size, generator=torch_generator(0), device="cpu")[
            :_ROWS_FOR_TRIPLES
        ]
        x, masses = law.points[rows].tanh(), law.probabilities[rows].float()
        masses = masses / masses.sum()
        mean, square = (
            torch.stack([(each.T * (masses * column)) @ each for column in each.T])
            for each in (x, x * x)
        )
        means.append(mean)
        variances.append((square - mean**2).clamp_min(1e-4))
        errors.append(variances[-1] * masses.square().sum())
    gaps = (means[0] - means[1]).abs()
    sizes = (gaps / ((variances[0] + variances[1]) / 2).sqrt()).where(
        gaps**2 > _CERTAIN * (errors[0] + errors[1]), 0
    )
    triples = torch.combinations(torch.arange(size, device="cpu"), 3)
    worst, index = sizes[*triples.T].max(0)
    if worst <= max(_VISIBLE_TRIPLE, tolerance):
        return None
    return f"the columns {triples[index].tolist()} depend on one another unlike the target's"


def _gap(laws: Pair, start: Sample) -> tuple[float, int]:
    """The gap between two samples on the CPU, and the dimension of the subspace that has it."""
    if min(law.size.item() for law in laws) < FEWEST_POINTS:
        return 0.0, 0
    starts = uniform(STARTS, laws[0].points.shape[-1], torch_generator(0))
    with torch.no_grad():
        search = Search(laws, starts, threshold=_CERTAIN)
        search.try_covariances()
        search.try_shapes()
        search.try_means()
        if not (rank := int(rank_of(search.projector))):
            return 0.0, 0
        basis = torch.linalg.eigh(search.projector).eigenvectors[:, -rank:].T
        pooled = (start.centred().second_moments + search.covariances[1]) / 2
        variances, axes = torch.linalg.eigh(basis @ pooled @ basis.T)
        whitened = (axes / variances.clamp(_THINNEST**2, 1).sqrt()).T @ basis
        within = laws[0].mapped(whitened), laws[1].mapped(whitened)
        return float(ascend(within, starts[:_CLIMBERS, :rank], _STEPS).costs.max()) ** 0.5, rank
