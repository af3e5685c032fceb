"""Exact distances and clocks."""

from __future__ import annotations

import time
from typing import Self

from scipy.spatial import KDTree
from torch import Tensor, from_numpy

import torchslice as ts


def wasserstein(x: Tensor, y: Tensor) -> float:
    return float(ts.baselines.minimum_energy(x, y)) ** 0.5


def nearest(points: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """For each point, the distance to the nearest of `others`, and its index."""
    distances, index = KDTree(others.numpy()).query(points.numpy())
    return from_numpy(distances), from_numpy(index)


class Clock:
    """Wall and process CPU seconds, summed over its `with` blocks."""

    wall = cpu = 0.0

    def __enter__(self) -> Self:
        self.wall -= time.perf_counter()
        self.cpu -= time.process_time()
        return self

    def __exit__(self, *_: object) -> None:
        self.wall += time.perf_counter()
        self.cpu += time.process_time()
