"""A source and a target, checked and prepared once, then matched along any directions."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchslice.checks import check_finite
from torchslice.cloud import Cloud
from torchslice.numerics import full_precision
from torchslice.transport.binned import BinnedMatcher
from torchslice.transport.exact import ExactMatcher
from torchslice.transport.laws import GaussianMixture, Law, check_law, law_tensors, read_pair
from torchslice.transport.ops import KERNEL_MAX_POINTS
from torchslice.transport.sharded import ShardedMatcher
from torchslice.transport.shards import Shards


def checked_pair(source: Any, target: Any, shards: Shards, *, values: bool) -> tuple[Cloud, Law]:
    """Read and check both laws. Without `values`, only a CPU's are read, which needs no waiting."""
    if shards.group is not None:
        return _checked_shards(source, target, shards)
    cloud, law = read_pair(source, target)
    values = values or cloud.points.device.type == "cpu"
    check_law(cloud, "source", values=values)
    check_law(law, "target", values=values)
    return cloud, law


def _checked_shards(source: Any, target: Any, shards: Shards) -> tuple[Cloud, Law]:
    """Raise on every rank or on none, since a rank left alone would wait for ever."""
    report: Any
    try:
        cloud, law = read_pair(source, target)
        laws = {"source": cloud, "target": law}
        for name, each in laws.items():
            for tensor in law_tensors(each):
                check_finite(tensor, name)
        weighted = [getattr(each, "weights", None) is not None for each in laws.values()]
        layout = tuple(cloud.batch_shape), cloud.dimension, cloud.points.dtype, type(law).__name__
        report = (*layout, *weighted)
    except ValueError as error:
        report = str(error)
    reports = shards.share(report)
    for rank, other in enumerate(reports):
        if isinstance(other, str):
            raise ValueError(f"On rank {rank}: {other}")
    if len(set(reports)) > 1:
        raise ValueError(
            "Shards may differ only in their number of points, but the ranks have (batch shape, "
            f"dimension, dtype, kind of target, source weighted, target weighted) = {reports}."
        )
    for name, each in laws.items():
        if isinstance(each, Cloud) and not total_mass(each, shards).all():
            raise ValueError(f"{name} is empty or has no weight on every rank. Give it some mass.")
    return cloud, law


def total_mass(cloud: Cloud, shards: Shards) -> Tensor:
    """The sum of the raw weights over all ranks, `(..., 1)` in float64."""
    if cloud.weights is None:
        return shards.sum(cloud.points.new_full((1,), cloud.size, dtype=torch.float64))
    return shards.sum(cloud.weights.double().sum(-1, keepdim=True))


def _probabilities(cloud: Cloud, shards: Shards) -> Tensor:
    """Each local point's share of the whole law, broadcastable to `(..., N, 1)`."""
    weights = 1.0 if cloud.weights is None else cloud.weights.double()
    return (weights / total_mass(cloud, shards)).unsqueeze(-1)


def expectation(cloud: Cloud, values: Tensor, shards: Shards) -> Tensor:
    """The mean over the whole weighted law of `values` `(..., N, k)`, as `(..., k)`."""
    if cloud.weights is None and shards.group is None:
        return values.mean(-2)
    return shards.sum((_probabilities(cloud, shards) * values).sum(-2)).to(values.dtype)


def mean_square(cloud: Cloud, vectors: Tensor, shards: Shards) -> Tensor:
    """E|v|² of `vectors` `(..., N, n)`."""
    if cloud.weights is None and shards.group is None:
        # One flat sum is many times faster than a sum over a short last dimension.
        return vectors.square().sum((-2, -1)) / cloud.size
    return expectation(cloud, vectors.square(), shards).sum(-1)


def second_moments(cloud: Cloud, vectors: Tensor, shards: Shards) -> Tensor:
    """E[v vᵀ] of float64 `vectors` `(..., N, n)`."""
    return shards.sum((_probabilities(cloud, shards) * vectors).mT @ vectors)


def _flatten(tensor: Tensor, batch: torch.Size, event_dims: int, shared: bool) -> Tensor:
    """`tensor` with one batch dimension, which stays 1 if it is `shared` by the whole batch."""
    event = tensor.shape[tensor.ndim - event_dims :]
    if shared:
        return tensor.reshape(1, *event)
    return tensor.expand(*batch, *event).reshape(batch.numel(), *event)


def _flatten_law(law: Law, batch: torch.Size) -> Law:
    shared = law.batch_shape.numel() == 1
    if isinstance(law, GaussianMixture):
        parts = enumerate(law_tensors(law), 1)
        return GaussianMixture(*(_flatten(part, batch, dims, shared) for dims, part in parts))
    flat = law.with_points(_flatten(law.points, batch, 2, shared))
    if law.weights is not None:
        flat.weights = _flatten(law.weights.double(), batch, 1, law.weights.shape[:-1].numel() == 1)
    return flat


class SlicedProblem:
    """Gives the sliced field and squared distance for any new position of the source's points.

    `source` and `target` come from `checked_pair`. Calls do not wait for the device.
    """

    def __init__(
        self, source: Cloud, target: Law, *, bins: int | None, backend: str, shards: Shards
    ) -> None:
        self.source, self.shards = source, shards
        batch = source.points.shape[:-2]
        target = target.to(source.points.dtype) if isinstance(target, Cloud) else target
        flat, flat_target = _flatten_law(source, batch), _flatten_law(target, batch)
        assert isinstance(flat, Cloud)
        sizes = shards.share((source.size, target.size if isinstance(target, Cloud) else 0))
        source_sizes, target_sizes = [n for n, _ in sizes], [m for _, m in sizes]
        use_kernel = (
            backend == "auto"
            and source.points.device.type == "cpu"
            and (bins is not None or max(sum(source_sizes), sum(target_sizes)) <= KERNEL_MAX_POINTS)
            and not torch._C._are_functorch_transforms_active()
        )
        laws = flat, flat_target, use_kernel
        self._matcher: ExactMatcher | BinnedMatcher | ShardedMatcher
        if bins is not None:
            self._matcher = BinnedMatcher(*laws, bins, shards, max(source_sizes + target_sizes))
        elif shards.group is not None:
            self._matcher = ShardedMatcher(*laws, shards, source_sizes, target_sizes)
        else:
            self._matcher = ExactMatcher(*laws)

    def presort(self, directions: Tensor) -> None:
        """Promise that every later call has these directions, so the target is sorted once."""
        with full_precision(directions.device):
            self._matcher.presort(directions)

    def __call__(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The field `(..., N, n)` and the squared distance `(...)`, along unit `directions`."""
        batch = points.shape[:-2]
        with full_precision(points.device):
            field, cost = self._matcher(
                points.reshape(batch.numel(), *points.shape[-2:]), directions
            )
        return field.reshape(points.shape), cost.reshape(batch)
