"""Differentiable collectives over the ranks that share a law. With no group, they do nothing.

A sum's backward pass is again a sum. So when every rank differentiates the same global loss, each
gets its own share of the gradient times the number of ranks, and DDP's average is the gradient.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchslice._core.pickling import Stored


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, group: Any) -> Tensor:
        ctx.group = group
        total = value.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(grad, ctx.group), None


class _Exchange(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, flat: Tensor, send: list[int], receive: list[int], group: Any) -> Tensor:
        ctx.reverse = receive, send, group
        received = flat.new_empty(sum(receive))
        dist.all_to_all_single(received, flat.contiguous(), receive, send, group=group)
        return received

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _Exchange.apply(grad, *ctx.reverse), None, None, None


class Shards(Stored):
    """The ranks of a process group, or a single process if `group` is None."""

    def __init__(self, group: Any = None) -> None:
        if not (group is None or (dist.is_available() and isinstance(group, dist.ProcessGroup))):
            raise ValueError(
                f"process_group must be a torch.distributed ProcessGroup or None, got {group!r}. "
                "After init_process_group, pass torch.distributed.group.WORLD."
            )
        self.group = group
        self.count = 1 if group is None else dist.get_world_size(group)
        self.rank = 0 if group is None else dist.get_rank(group)

    def __deepcopy__(self, memo: object) -> Shards:
        return self

    def __getstate__(self) -> dict[str, Any]:
        # A group is a live connection. What is stored loads as a single-process module.
        return vars(Shards())

    def sum(self, value: Tensor) -> Tensor:
        return value if self.group is None else _Sum.apply(value, self.group)

    def stack(self, value: Tensor) -> Tensor:
        """Every rank's `value`, along a new first dimension."""
        slots = value.new_zeros(self.count, *value.shape)
        slots[self.rank] = value
        return self.sum(slots)

    def share(self, value: object) -> list[Any]:
        """Every rank's small Python `value`."""
        values = [value] * self.count
        if self.group is not None:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def agree(self, value: Tensor) -> Tensor:
        """The first rank's `value`, with gradients still reaching this rank's."""
        if self.group is None:
            return value
        first = value.detach().clone(memory_format=torch.contiguous_format)
        source = dist.get_global_rank(self.group, 0)
        if first.is_cpu:
            # NCCL carries no CPU tensor, but any backend carries an object.
            box = [first]
            dist.broadcast_object_list(box, source, group=self.group)
            first = box[0]
        else:
            dist.broadcast(first, source, group=self.group)
        return first + (value - value.detach())

    def collect(self, rows: Tensor, sizes: list[int]) -> Tensor:
        """All-to-all: send piece k of `(ranks, R, own size)` to rank k; return `(R, total)`."""
        send = [rows[0].numel()] * self.count
        receive = [rows.shape[1] * size for size in sizes]
        pieces = _Exchange.apply(rows.flatten(), send, receive, self.group).split(receive)
        return torch.cat([p.view(rows.shape[1], n) for p, n in zip(pieces, sizes, strict=True)], 1)

    def hand_back(self, rows: Tensor, sizes: list[int]) -> Tensor:
        """The inverse of `collect`."""
        send = [len(rows) * size for size in sizes]
        flat = torch.cat([piece.flatten() for piece in rows.split(sizes, 1)])
        received = _Exchange.apply(flat, send, [send[self.rank]] * self.count, self.group)
        return received.view(self.count, len(rows), sizes[self.rank])
