"""Weighted points as the fit holds them: float64, on the CPU, one coordinate a row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Sample:
    values: Tensor  # (n, N), in random order, so any run of points is a fair subsample
    weights: np.ndarray | None = None  # (N,), positive

    def __len__(self) -> int:
        return self.values.shape[1]

    def __getitem__(self, index: slice | np.ndarray) -> Sample:
        weights = None if self.weights is None else self.weights[index]
        return Sample(self.values[:, index].contiguous(), weights)

    def at(self, values: Tensor) -> Sample:
        """The same masses in other places."""
        return Sample(values, self.weights)

    def rows(self, index: slice | np.ndarray | Tensor) -> Sample:
        return self.at(self.values[index])

    def along(self, directions: Tensor) -> Sample:
        return self.at(directions @ self.values)

    @property
    def masses(self) -> np.ndarray:
        weights = np.ones(len(self)) if self.weights is None else self.weights
        return weights / weights.sum()

    @property
    def effective_size(self) -> float:
        """How many equally weighted points would be as informative."""
        return len(self) if self.weights is None else 1 / np.square(self.masses).sum()

    def discrete(self) -> np.ndarray:
        """For each row, whether two different points often share their value."""
        shares = []
        for row in self.values.numpy():
            masses = np.bincount(np.unique(row, return_inverse=True)[1], self.masses)
            shares.append(np.square(masses).sum() - 1 / self.effective_size)
        return np.array(shares) > 0.02

    def mean(self) -> Tensor:
        return self.values @ torch.from_numpy(self.masses)

    def deviation(self) -> Tensor:
        return self.at((self.values - self.mean()[:, None]).square()).mean().sqrt()

    def covariance(self) -> Tensor:
        centred = self.values - self.mean()[:, None]
        return (centred * torch.from_numpy(self.masses)) @ centred.T

    def draw(self, count: int, rng: np.random.Generator) -> Sample:
        """`count` equally weighted points, by systematic resampling, which repeats the fewest."""
        levels = (np.arange(count) + rng.random()) / count
        index = np.searchsorted(self.masses.cumsum()[:-1], levels)
        return Sample(self.values[:, index])

    def sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row in order (n, N), and the mass before each point and after the last (n, N+1)."""
        values = self.values.numpy()
        if self.weights is None:
            levels = np.linspace(0, 1, len(self) + 1)
            return np.sort(values), np.broadcast_to(levels, (len(values), len(levels)))
        order = values.argsort()
        return np.take_along_axis(values, order, 1), _running_sum(self.masses[order])

    def slice_means(self, edges: np.ndarray) -> np.ndarray:
        """The mean of each row's quantile function between consecutive `edges`, (n, E−1)."""
        values, levels = self.sorted()
        rows = zip(values, levels, strict=True)
        return np.stack([slice_means(*row, edges) for row in rows])


def slice_means(values: np.ndarray, levels: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """`Sample.slice_means` for one row of `Sample.sorted`."""
    integral = _running_sum(values * np.diff(levels))
    return np.diff(np.interp(edges, levels, integral)) / np.diff(edges)


def _running_sum(terms: np.ndarray) -> np.ndarray:
    total = np.zeros((*terms.shape[:-1], terms.shape[-1] + 1))
    np.cumsum(terms, axis=-1, out=total[..., 1:])
    return total


def row_distances(a: Sample, b: Sample) -> Tensor:
    """The exact 1-D W₂ between matching rows, (n,)."""
    same_levels = a.weights is None and b.weights is None
    squares: list[float] = []
    for x, x_levels, y, y_levels in zip(*a.sorted(), *b.sorted(), strict=True):
        if not (squares and same_levels):
            # Both quantile functions are constant between these levels.
            levels = np.sort(np.concatenate([x_levels, y_levels]))
            i, j = (np.searchsorted(v[1:-1], levels[:-1], "right") for v in (x_levels, y_levels))
            masses = np.diff(levels)
        squares.append((np.square(x[i] - y[j]) * masses).sum())
    return torch.from_numpy(np.sqrt(squares))
