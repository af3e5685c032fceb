"""The exact sliced field of laws whose points are spread over the ranks of a process group.

A distributed sort would take many rounds. Here one all-to-all exchange transposes the work: each
rank gets every particle's projection on its own share of the directions, and sorts those alone. A
second exchange returns the residuals to the ranks that own the particles.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice._core.shards import Shards
from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.mixture import GaussianMixture
from torchslice.laws.reading import Law, needs_grad
from torchslice.transport.blocks import average_blocks, direction_blocks
from torchslice.transport.exact import ExactMatcher
from torchslice.transport.normals import projected_deviations


class ShardedMatcher:
    """`ExactMatcher` for laws whose shards have the sizes `sizes` and `target_sizes`."""

    def __init__(
        self,
        source: Cloud,
        target: Law,
        use_kernel: bool,
        shards: Shards,
        sizes: list[int],
        target_sizes: list[int],
    ) -> None:
        self.target, self.use_kernel, self.shards = target, use_kernel, shards
        self.sizes, self.target_sizes = sizes, target_sizes
        self.weights = self._whole_weights(source, sizes)
        if isinstance(target, Cloud):
            self.target_weights = self._whole_weights(target, target_sizes)

    def _whole_weights(self, cloud: Cloud, sizes: list[int]) -> Tensor | None:
        if cloud.weights is None:
            return None
        return self.shards.collect(cloud.weights.expand(self.shards.count, -1, -1), sizes)

    def presort(self, directions: Tensor) -> None:
        """Nothing is kept: a sorted target would put its whole length on every rank, many times."""

    def _whole_rows(
        self, points: Tensor, weights: Tensor | None, shares: Tensor, sizes: list[int]
    ) -> Cloud:
        """All ranks' projections on this rank's directions, as a batch of 1-D clouds."""
        projections = shares.unsqueeze(1) @ points.mT
        rows = self.shards.collect(projections.flatten(1, 2), sizes)
        if weights is not None and len(weights) > 1:
            weights = weights.repeat_interleave(shares.shape[1], 0)
        return unchecked_cloud(rows.unsqueeze(-1), weights)

    def _target_rows(self, shares: Tensor, batch: int) -> Law:
        target = self.target
        if isinstance(target, Cloud):
            points = target.points.expand(batch, -1, -1)
            return self._whole_rows(points, self.target_weights, shares, self.target_sizes)
        own = shares[self.shards.rank].double()
        parts = target.weights[:, None], own @ target.means.mT, projected_deviations(target, own)
        weights, means, deviations = (
            part.expand(batch, len(own), -1).flatten(0, 1) for part in parts
        )
        return GaussianMixture(weights, means[..., None], deviations[..., None, None] ** 2)

    def __call__(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        (batch, _, dimension), shards = points.shape, self.shards

        def block_sums(block: slice) -> tuple[Tensor, Tensor]:
            some = directions[block]
            # Zero directions fill the last shares. They add nothing, and keep all ranks in step.
            padded = torch.nn.functional.pad(some, (0, 0, 0, -len(some) % shards.count))
            shares = padded.view(shards.count, -1, dimension)
            rows = self._whole_rows(points, self.weights, shares, self.sizes)
            match = ExactMatcher(rows, self._target_rows(shares, batch), self.use_kernel)
            residuals, costs = match(rows.points, points.new_ones(1, 1))
            own = shards.hand_back(residuals.squeeze(-1), self.sizes)
            own = own.unflatten(1, (batch, shares.shape[1])).movedim(0, 1).flatten(1, 2)
            return own.mT @ padded, costs.view(batch, -1).sum(1)

        keys = batch * max(sum(self.sizes), sum(self.target_sizes)) // shards.count
        blocks = direction_blocks(len(directions), keys, points.device, shards.count)
        field, cost = average_blocks(
            block_sums, blocks, needs_grad(self.target, points, directions)
        )
        return field, shards.sum(cost)
