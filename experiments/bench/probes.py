"""Measurements that need a process of their own. Each prints one line of JSON."""

from __future__ import annotations

import json
import os
import sys
import time
from pathlib import Path


def first_call() -> dict[str, float]:
    marks = [time.perf_counter()]
    import torch

    marks.append(time.perf_counter())
    from torchslice import SlicedDiscrepancy, steer  # noqa: F401

    marks.append(time.perf_counter())
    SlicedDiscrepancy()(*torch.randn(2, 1000, 3))
    marks.append(time.perf_counter())
    return {name: marks[i + 1] - marks[i] for i, name in enumerate(("torch", "ours", "call"))}


def _status(name: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(name))


def memory(size: str, device: str) -> int:
    """The peak bytes of one value and gradient, beyond what the process held with its inputs."""
    import torch

    import torchslice as ts

    compare = ts.SlicedDiscrepancy(ts.directions.fibonacci(256)).to(device)
    x, y = (torch.randn(int(size), 3, device=device) for _ in range(2))
    compare(x[:100].requires_grad_(), y[:100]).distance.backward()
    before = torch.cuda.memory_allocated() if x.is_cuda else _status("VmRSS")
    compare(x.requires_grad_(), y).distance.backward()
    return (torch.cuda.max_memory_allocated() if x.is_cuda else _status("VmHWM")) - before


def rank(number: str, store: str, size: str) -> float:
    """The largest difference between a quarter-and-three-quarters sharding and one process."""
    import torch
    import torch.distributed as dist

    import torchslice as ts

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=int(number))
    torch.manual_seed(0)
    x, y = torch.randn(int(size), 3).double(), torch.rand(int(size), 3).double()
    own = [slice(len(x) // 4), slice(len(x) // 4, None)][int(number)]
    errors = []
    for bins in (None, 2048):
        results = []
        for group, rows in ((None, slice(None)), (dist.group.WORLD, own)):
            scale = torch.ones(3, dtype=torch.float64, requires_grad=True)
            out = ts.SlicedDiscrepancy(bins=bins, seed=0, process_group=group)(
                scale * x[rows], y[rows]
            )
            gradient = torch.autograd.grad(out.distance, scale)[0]
            dist.all_reduce(gradient)
            results.append(
                (out.field[own] if group is None else out.field, out.distance, gradient / 2)
            )
        errors += [(one - two).abs().max().item() for one, two in zip(*results, strict=True)]
    dist.destroy_process_group()
    return max(errors)


if __name__ == "__main__":
    probe = {"first_call": first_call, "memory": memory, "rank": rank}[sys.argv[1]]
    print(json.dumps(probe(*sys.argv[2:])))
