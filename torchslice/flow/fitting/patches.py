"""Sliced layers on small patches of columns, for the local detail that PCA misses in an image.

Each layer cuts the columns into disjoint patches, and takes the step of `layers` along a random
orthonormal frame within each. Directions across the whole image would nearly all look Gaussian. A
patch is a column and those most correlated with it, so the shape of the image is never needed.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Generator, Tensor

from torchslice.directions import frames
from torchslice.flow.fitting import knots, samples
from torchslice.flow.fitting.settings import Settings
from torchslice.flow.transforms.stages import Chain, Patches, moved
from torchslice.laws.cloud import Cloud

SIZE = 8  # columns in a patch; larger ones see wider structure, but need more layers
MOST_LAYERS = 24  # more sharpen the samples, and slow every use of the flow
STEP = 0.9  # of the way that a layer moves; it must be below 1 to keep the splines invertible
CHECK_EVERY = 4  # layers between held-out checks, each of which costs about as much as a layer


def _partition(correlations: np.ndarray, generator: Generator) -> Tensor:
    """Patches (G, SIZE) with no column in two of them, grown from random columns."""
    taken, patches = np.zeros(len(correlations), bool), list[np.ndarray]()
    for seed in samples.permutation(len(correlations), generator).tolist():
        if not taken[seed] and len(patches) < len(correlations) // SIZE:
            patches.append(np.argsort(np.where(taken, np.inf, -correlations[seed]))[:SIZE])
            taken[patches[-1]] = True
    return torch.from_numpy(np.stack(patches))


def fit_patches(
    source: Cloud, target: Cloud, held: Cloud, varying: Tensor, settings: Settings
) -> tuple[Chain, Cloud]:
    """Layers on the columns `varying`, and the image of `source` under them.

    They stop once a layer raises the distance to the held-out points `held`.
    """
    if len(varying) < SIZE:
        return [], source
    covariance = samples.covariance(samples.columns(target, varying))
    scales = covariance.diagonal().rsqrt()
    correlations = (covariance * scales * scales[:, None]).cpu().numpy()
    count, generator = knots.knot_count(samples.effective_size(target)), settings.generator
    layers: list[Patches] = []
    for index in range(min(MOST_LAYERS, settings.max_layers)):
        members = varying[_partition(correlations, generator).to(varying.device)].to(scales)
        rotations = frames(members.numel(), SIZE, generator).to(scales).reshape(-1, SIZE, SIZE)

        def along(cloud: Cloud, members: Tensor = members, rotations: Tensor = rotations) -> Cloud:
            return cloud.with_points(Patches.project(members, rotations, cloud.points.T).T)

        before = along(source)
        table = knots.layer_knots(before, along(target), count, STEP, generator)
        layer = Patches(members[None], rotations[None], table[None])
        after = moved([layer], source)
        if index % CHECK_EVERY == 0:
            old, new = (samples.column_distances(c, along(held)) for c in (before, along(after)))
            if new.square().sum() > old.square().sum():
                break
        layers.append(layer)
        source = after
        settings.tick(1)
    return [Patches(*map(torch.cat, zip(*layers, strict=True)))] if layers else [], source
