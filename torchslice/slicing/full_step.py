"""The longest step along the sliced field that overshoots in no direction.

With ranks held fixed, the field is affine in x, with the Jacobian M = (1/L) Σ θθᵀ. So the step
x − h g(x) is gradient descent on a quadratic, and no mode passes its goal if h ≤ 1/λ_max(M).
On a device λ_max comes from the power method by repeated squaring, since `eigvalsh` would wait.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchslice._core.numerics import has_values
from torchslice._core.torch_internals import tensor_version

# 32 squarings leave an error of about 1e-10, however close the eigenvalues are. The power is
# rescaled after every four, which is often enough to prevent underflow.
_ROUNDS, _SQUARINGS = 8, 4
_KNOWN = WeakIdKeyDictionary()


def _largest_eigenvalue(gram: Tensor) -> Tensor:
    if gram.is_cpu:
        return torch.linalg.eigvalsh(gram)[..., -1]
    # A high power projects onto the leading eigenvectors.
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
    """1/λ_max in float64, for unit directions `(L, n)`, or on the CPU `(..., L, n)`.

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
