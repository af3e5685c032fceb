"""Tensor operations that are safe inside a step on a GPU.

None makes the host wait for the device, unless deterministic mode forces it to, and none loses
digits to TF32.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchslice._core.numerics import has_values
from torchslice._core.torch_internals import constant_when_compiled, tensor_from_numbers

# The most entries that are sent as kernel arguments, which a CUDA graph can capture. Their cost
# grows with each entry, so beyond this number one copy is much cheaper.
_MOST_AS_ARGUMENTS = 1024
# TF32 drops the last 13 bits of a float32.
_TF32_BITS = -(1 << 13)


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` on `device`, without waiting for the device if it comes from the CPU.

    A small tensor travels as the arguments of a kernel, which a CUDA graph can capture.
    """
    if not tensor.is_cpu or device.type == "cpu":
        return tensor.to(device)
    if tensor.ndim == 0:
        return torch.zeros((), dtype=tensor.dtype, device=device) + tensor
    if not (0 < tensor.numel() <= _MOST_AS_ARGUMENTS and _is_constant(tensor)):
        return tensor.to(device, non_blocking=True)
    return tensor_from_numbers(tensor.flatten().tolist(), tensor.dtype, device).view(tensor.shape)


def _is_constant(tensor: Tensor) -> bool:
    is_tracked = tensor.requires_grad and torch.is_grad_enabled()
    return has_values(tensor) and not is_tracked and forward_ad.unpack_dual(tensor).tangent is None


def running_sum(terms: Tensor, dim: int) -> Tensor:
    """`cumsum`, which CUDA refuses for floats under `torch.use_deterministic_algorithms`."""
    if terms.is_cuda and torch.are_deterministic_algorithms_enabled():
        return terms.cpu().cumsum(dim).to(terms.device)
    return terms.cumsum(dim)


@constant_when_compiled
def rounds_products() -> bool:
    """Whether torch may round the factors of a float32 matrix product on a GPU, as TF32 does."""
    matmul = torch.backends.cuda.matmul
    precision = getattr(matmul, "fp32_precision", None)  # from torch 2.9 on
    return matmul.allow_tf32 if precision is None else precision not in ("ieee", "none")


def project(directions: Tensor, points: Tensor) -> Tensor:
    """The projections `(B, L, N)`, to all their digits even under TF32, which would swap ranks."""
    if points.is_cpu or points.dtype != torch.float32 or not rounds_products():
        return directions @ points.mT
    # Each factor is a part that TF32 holds exactly, plus a rest whose rounding is negligible.
    theta, x = (
        (each.detach().view(torch.int32) & _TF32_BITS).view(torch.float32)
        for each in (directions, points)
    )
    left = torch.cat([theta, theta, directions - theta], -1)
    return left @ torch.cat([x, points - x, points], -1).mT
