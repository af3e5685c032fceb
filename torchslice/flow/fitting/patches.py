"""Sliced layers on small patches of columns, for what a subspace leaves wrong in an image.

A patch is a column and those most correlated with it, so the shape of the image is never needed.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Generator, Tensor

from torchslice.directions import frames
from torchslice.flow.fitting import knots, samples
from torchslice.flow.fitting.settings import Settings
from torchslice.flow.transforms.stages import Patches, Route, moved
from torchslice.laws.cloud import Cloud

SIZE = 8  # columns in a patch
MOST_LAYERS = 24
STEP = 0.9
CHECK_EVERY = 4  # layers


def _partition(nearness: np.ndarray, generator: Generator) -> Tensor:
    """Patches (G, SIZE) with no column in two of them, grown from random columns."""
    taken, patches = np.zeros(len(nearness), bool), list[np.ndarray]()
    for seed in torch.randperm(len(nearness), generator=generator, device="cpu").tolist():
        if not taken[seed] and len(patches) < len(nearness) // SIZE:
            patches.append(np.argsort(np.where(taken, np.inf, -nearness[seed]))[:SIZE])
            taken[patches[-1]] = True
    return torch.from_numpy(np.stack(patches))


def fit_patches(
    source: Cloud, target: Cloud, held: Cloud, varying: Tensor, settings: Settings
) -> tuple[Route, Cloud]:
    """Layers on the columns `varying`, for as long as `held` gains, and where `source` ends."""
    if len(varying) < SIZE:
        return [], source
    covariance = samples.covariance(samples.columns(target, varying))
    scales = covariance.diagonal().rsqrt()
    nearness = (covariance * scales * scales[:, None]).cpu().numpy()
    count, generator = knots.knot_count(samples.effective_size(target)), settings.generator
    layers: list[Patches] = []
    for index in range(min(MOST_LAYERS, settings.max_layers)):
        members = varying[_partition(nearness, generator).to(varying.device)].to(scales)
        turns = frames(members.numel(), SIZE, generator).to(scales).reshape(-1, SIZE, SIZE)

        def along(cloud: Cloud, members: Tensor = members, turns: Tensor = turns) -> Cloud:
            return cloud.with_points(Patches.project(members, turns, cloud.points.T).T)

        before = along(source)
        table = knots.layer_knots(before, along(target), count, STEP, generator)
        layer = Patches(members[None], turns[None], table[None])
        after = moved([layer], source)
        if index % CHECK_EVERY == 0:
            old, new = (samples.column_distances(c, along(held)) for c in (before, along(after)))
            if new.square().sum() > old.square().sum():
                break
        layers.append(layer)
        source = after
        settings.tick(1)
    return [Patches(*map(torch.cat, zip(*layers, strict=True)))] if layers else [], source
