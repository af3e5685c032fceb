"""The longest step along the field that overshoots in no direction, 1/λ_max(mean θθᵀ)."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchslice._core.numerics import has_values
from torchslice._core.torch_internals import tensor_version

# A power of 2³² leaves an error of about 1e-10, however close the eigenvalues are.
_ROUNDS, _SQUARINGS = 8, 4
_KNOWN = WeakIdKeyDictionary()


def _largest_eigenvalue(gram: Tensor) -> Tensor:
    if gram.is_cpu:
        return torch.linalg.eigvalsh(gram)[..., -1]
    # eigvalsh would wait for the device. A high power projects onto the leading eigenvectors.
    power = gram.detach() / gram.detach().trace()
    for _ in range(_ROUNDS):
        for _ in range(_SQUARINGS):
            power = power @ power
        power = power / power.trace()
    return (gram * power).sum()


def _is_constant_on_device(tensor: Tensor) -> bool:
    if tensor.is_cpu or not has_values(tensor):
        return False
    return not (isinstance(tensor, nn.Parameter) or tensor.requires_grad or tensor.is_inference())


def full_step(directions: Tensor, origin: Tensor | None = None) -> Tensor:
    """For unit directions `(L, n)`, or on the CPU `(..., L, n)`, in float64.

    On a device, the result is remembered until `origin`, the tensor they came from, changes.
    """
    stamp = None
    if origin is not None and _is_constant_on_device(origin):
        version = tensor_version(origin)
        stamp = None if version is None else (version, directions.dtype)
    if stamp is not None and _KNOWN.get(origin, (None,))[0] == stamp:
        return _KNOWN[origin][1]
    wide = directions.double()
    count, dimension = wide.shape[-2:]
    step = count / _largest_eigenvalue(wide.mT @ wide if count > dimension else wide @ wide.mT)
    if stamp is not None and not step.is_inference():
        _KNOWN[origin] = stamp, step
    return step
