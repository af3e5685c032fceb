"""Whether a fitted flow has arrived, in every column and jointly."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchslice.flow.layers import random_directions
from torchslice.flow.samples import Sample, row_distances

NOISE_DRAWS = 4
# A handful of points has noise enough to excuse any miss, so no more than this is allowed for.
MOST_NOISE = 0.25
REMEDY = (
    "A flow cannot split equal points: add a little noise to discrete or constant columns of the "
    "source, or fit on more points"
)


def judge(
    moved: Sample, target: Sample, scales: Tensor, tolerance: float, rng: np.random.Generator
) -> tuple[Tensor, str | None]:
    """Each column's W₂ in standard deviations of the target, and what is wrong, if anything.

    Unequal samples cannot match exactly, so their sampling noise is allowed on top of `tolerance`.
    A constant column has no deviation: it is judged on `scales`, the source's.
    """
    size = min(moved.effective_size, target.effective_size)
    centre, deviation = target.mean(), target.deviation()
    units = torch.where(deviation > 1e-14 * centre.abs(), deviation, scales)
    moved, target = (each.at(((each.values.T - centre) / units).T) for each in (moved, target))

    errors = row_distances(moved, target)
    allowed = tolerance + _sampling_noise(target, size, rng)
    if missed := (~(errors <= allowed)).nonzero().flatten().tolist():
        worst = max(missed, key=lambda column: errors[column].item())
        return errors, (
            f"{len(missed)} of {len(errors)} columns did not arrive; column {worst} ends "
            f"{errors[worst]:.3g} standard deviations from the target, where "
            f"{allowed[worst]:.2g} is allowed. {REMEDY}"
        )
    directions = random_directions(len(errors), rng)
    moved, target = (each[:8192].along(directions) for each in (moved, target))
    error = row_distances(moved, target).square().mean().sqrt()
    limit = tolerance + _sampling_noise(target, min(size, len(target)), rng).square().mean().sqrt()
    if error > limit:
        return errors, (
            f"every column arrived but their joint law did not; the sliced distance is "
            f"{error:.3g} standard deviations, where {limit:.2g} is allowed. {REMEDY}"
        )
    return errors, None


def _sampling_noise(target: Sample, size: float, rng: np.random.Generator) -> Tensor:
    """The typical W₂ (n,) between each row and `size` independent draws from it."""
    draws = (rng.choice(len(target), round(size), p=target.masses) for _ in range(NOISE_DRAWS))
    distances = [row_distances(Sample(target.values[:, index]), target) for index in draws]
    return torch.stack(distances).square().mean(0).sqrt().clamp_max(MOST_NOISE)
