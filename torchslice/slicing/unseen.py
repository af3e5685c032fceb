"""The sliced distance on held-out directions, which no plan, fit or controller has used.

A method can match the directions that it optimized on and still miss between them.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchslice._core.seeds import torch_generator
from torchslice.directions import frames
from torchslice.slicing.discrepancy import SlicedDiscrepancy


def unseen_directions(dimension: int, count: int, seed: int = 0) -> Tensor:
    """The same `count` directions at every call. Whole frames measure a shift exactly."""
    return frames(count, dimension, torch_generator(seed))


def unseen_distance(
    source: Any, target: Any, count: int, seed: int = 0, process_group: Any = None
) -> Tensor:
    """SW₂ `(...)` between two laws, on `unseen_directions`."""
    points = getattr(source, "points", source)
    directions = unseen_directions(points.shape[-1], count, seed).to(points.device)
    return SlicedDiscrepancy(directions, process_group=process_group)(source, target).distance
