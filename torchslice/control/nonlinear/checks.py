"""What shooting needs of a user's f, tested at the source before any search."""

from __future__ import annotations

import torch
from torch import Tensor

from torchslice.control.nonlinear.linearization import differentiating
from torchslice.control.system import System

# The share of the points near the source at which a slope may be NaN. A smaller one would refuse an
# f that has a kink there, and a larger one would miss a fault on one side of a branch.
_MOSTLY_NAN = 0.2


def require_smooth_rows(system: System, x: Tensor, u: Tensor) -> None:
    """Raise unless f is finite and differentiable at these rows, and treats each by itself."""
    with differentiating():
        x, u = x.clone(), u.clone().requires_grad_()
        value = system.velocity(system.plan_start, x, u)
        if not value.isfinite().all():
            raise ValueError(
                "f(t, x, u) gives NaN or infinity at the source, with u = 0 and with other inputs. "
                "If it is defined only for some inputs, give their range as InputBounds."
            )
        if not value.requires_grad:
            raise ValueError(
                "f(t, x, u) must depend on u through torch operations, so that it can be "
                "differentiated. Build its result with torch.stack, not torch.tensor or NumPy."
            )
        if not torch.allclose(system.velocity(system.plan_start, x[:1], u[:1]), value[:1]):
            raise ValueError(
                "f(t, x, u) must treat each particle by itself, and the same way at each call. "
                "Index the last dimension, as in x[..., 0], and put a module in eval mode."
            )
        # A slope may be NaN at rest, as that of a norm is, but not at points all round it.
        noise = torch.Generator().manual_seed(0)
        near = torch.cat([x, u.detach()], -1).repeat(-(-16 // len(x)), 1)
        shifts = torch.randn(near.shape, generator=noise, device="cpu").to(near)
        near = (near + 1e-3 * (near.abs() + 1) * shifts).requires_grad_()
        value = system.velocity(system.plan_start, *near.tensor_split([x.shape[-1]], -1))
        is_nan = torch.autograd.grad(value.sum(), near)[0].isnan() & value.isfinite().all(-1, True)
        if is_nan.any(-1).double().mean() > _MOSTLY_NAN:
            column, n = int(is_nan.sum(0).argmax()), x.shape[-1]
            name = f"x[..., {column}]" if column < n else f"u[..., {column - n}]"
            raise ValueError(
                f"The slope of f(t, x, u) in {name} is NaN near the source. The usual cause is a "
                "root or a logarithm in the unused branch of torch.where: clamp its argument."
            )
