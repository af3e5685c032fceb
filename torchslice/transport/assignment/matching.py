"""`match`, the public solver of the linear assignment problem: the least Σ |xᵢ − y_σ(i)|².

In one dimension, sorting solves it. Otherwise each pair of clouds goes to
`cpu.assignment.multiscale`. Points on a device are copied to the host once for the whole batch.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchslice._core.numerics import check_finite, has_values
from torchslice.laws.cloud import Cloud
from torchslice.laws.pairs import aligned_pair
from torchslice.laws.reading import check_law
from torchslice.transport.assignment.plain import plain_pair_up
from torchslice.transport.cpu.threads import run_parallel
from torchslice.transport.hooks import run_kernel

# Threads share out a batch of clouds up to this size, and work together on each larger one.
_SMALL = 512


def match(source: Any, target: Any) -> Tensor:
    """Give each source point a target point of its own, at nearly the least squared distance.

    The result is exact in one dimension, up to 512 points, and up to 2,048 points of more than 8
    dimensions. Larger clouds take near-linear time and memory. The same input always gives the same
    order, and no random stream is touched.

    Args:
        source, target: Equally many points `(..., N, n)`, whose batch shapes broadcast.

    Returns:
        `order` `(..., N)`, on the points' device: `source[i]` goes to `target[order[i]]`.

    >>> source = torch.tensor([[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]])
    >>> match(source, torch.tensor([[2.0, 1.0], [0.0, 1.0], [1.0, 1.0]]))
    tensor([1, 2, 0])
    """
    cloud, law = aligned_pair(source, target)
    remedy = "ts.steer(source, target, land=True).assignment has a row for each point of any clouds"
    if not isinstance(law, Cloud):
        raise ValueError("match needs points as its target. Pass target.sample((count,)).")
    for name, each in ("source", cloud), ("target", law):
        check_law(each, name, values=each.weights is not None)
        if not has_even_weights(each):
            raise ValueError(f"match pairs points of even weight, but {name} has others. {remedy}.")
    if cloud.size != law.size:
        raise ValueError(
            f"match needs equal counts, but source has {cloud.size} points and target has "
            f"{law.size}. {remedy}."
        )
    x, y = torch.broadcast_tensors(cloud.points.detach(), law.points.detach())
    return _match(x, y) if has_values(x) else _match_op(x, y)


def has_even_weights(cloud: Cloud) -> bool:
    """Whether all the points are known to weigh the same."""
    weights = cloud.weights
    return weights is None or (has_values(weights) and bool((weights == weights[..., :1]).all()))


def _match(x: Tensor, y: Tensor) -> Tensor:
    pair = (x, y) if x.is_cpu else torch.stack([x, y]).cpu()
    for name, points in zip(("source", "target"), pair, strict=True):
        check_finite(points, name)
    count, dimension = x.shape[-2:]
    sources, targets = (each.numpy(force=True).reshape(-1, count, dimension) for each in pair)
    orders = np.empty(sources.shape[:2], np.int64)

    def solve(k: int) -> None:
        source, target = sources[k], targets[k]
        if dimension == 1:
            orders[k, source[:, 0].argsort(kind="stable")] = target[:, 0].argsort(kind="stable")
        else:
            orders[k] = run_kernel(
                "assignment.multiscale", "pair_up", plain_pair_up, source, target
            )

    if count <= _SMALL:
        run_parallel(solve, len(orders))
    else:
        for k in range(len(orders)):
            solve(k)
    return torch.from_numpy(orders).reshape(x.shape[:-1]).to(x.device)


def _match_mapped(info: Any, axes: tuple[int | None, ...], *pair: Tensor) -> tuple[Tensor, int]:
    x, y = (p if at is None else p.movedim(at, 0) for p, at in zip(pair, axes, strict=True))
    return _match_op(*torch.broadcast_tensors(x, y)), 0


# Through the operator, torch.compile, torch.func and meta tensors need not read any value.
_match_op = torch.library.custom_op("torchslice::match", _match, mutates_args=())
_match_op.register_fake(lambda x, y: x.new_empty(x.shape[:-1], dtype=torch.int64))
_match_op.register_vmap(_match_mapped)
