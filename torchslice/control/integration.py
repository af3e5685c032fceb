"""Numerical integration of a swarm's dynamics.

`integrate` is the adaptive Dormand–Prince 5(4) method, from torchdiffeq. It gives the states that a
user sees whenever no closed form does, so that they never depend on an optimizer's own steps.
`runge_kutta` is one step of the classical fourth-order method, for rollouts that must be quick.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

Velocity = Callable[[float, Tensor, Tensor], Tensor]

# The error allowed in a step, relative to each state's size. Steps shrink with its fifth root.
_TOLERANCE = 1e-10
# A longer stride could pass over a pulse of the input without sampling it.
_FEWEST_STRIDES = 32
# Dynamics that need more steps than this between two times are refused as stiff.
_MOST_STRIDES = 20_000
# How torchdiffeq's assertions begin when it gives up.
_SOLVER_FAILURES = ("underflow in dt", "max_num_steps exceeded", "non-finite values")


def odeint(*arguments: Any, **options: Any) -> Any:
    """torchdiffeq's, which makes its tables on the default device when it is first imported."""
    with torch.device("cpu"):
        import torchdiffeq

    return torchdiffeq.odeint(*arguments, **options)


def integrate(
    slope: Callable[[float, Tensor], Tensor],
    state: Tensor,
    start: float,
    end: float,
    breakpoints: Sequence[float],
    horizon: float,
) -> Tensor:
    """The float64 state `(..., k)` at `end`. `slope` is never asked across a breakpoint."""
    if state.is_meta:
        return state + slope(start, state)
    stride = horizon / _FEWEST_STRIDES
    cuts = [start, *sorted({time for time in breakpoints if start < time < end}), end]
    for first, last in pairwise(cuts):
        interior = math.nextafter(first, last), math.nextafter(last, first)

        def inside(t: Tensor, state: Tensor, ends: tuple[float, float] = interior) -> Tensor:
            return slope(min(max(float(t.detach()), ends[0]), ends[1]), state)

        times = torch.tensor([first, last], dtype=torch.float64, device=state.device)
        with torch.no_grad():
            count = 3 + math.ceil(2 * (last - first) / stride)
            probes = torch.linspace(first, last, count, dtype=torch.float64, device="cpu")
            fastest = reduce(torch.maximum, (inside(t, state).abs() for t in probes))
            sizes = state.abs() + horizon * fastest
        where = f"between t = {first:g} and {last:g}"
        if not sizes.isfinite().all():
            raise ValueError(f"The input or the dynamics give NaN or infinity {where}.")
        # Each column is judged in its own units; one that is still at rest borrows the others'.
        sizes = sizes.reshape(-1, state.shape[-1]).amax(0)
        floor = _TOLERANCE * torch.where(sizes > 0, sizes, 1e-3 * sizes.amax() + 1e-6)
        options = {
            "norm": lambda error: error.abs().max(),
            "max_step": stride,
            "first_step": stride / 8,
            "max_num_steps": _MOST_STRIDES,
            "step_t": times[1:],
        }
        try:
            state = odeint(inside, state, times, rtol=_TOLERANCE, atol=floor, options=options)[-1]
        except AssertionError as error:
            if not str(error).startswith(_SOLVER_FAILURES):
                raise
            raise ValueError(
                f"The motion cannot be integrated {where}: the states blow up, the dynamics are "
                "stiff, or the input is random or jumps. List jumps in breakpoints; for stiff "
                "dynamics, define the system's coast and the motion's follow."
            ) from error
    return state


def runge_kutta(
    velocity: Velocity, start: float, end: float, x: Tensor, u: Sequence[Tensor]
) -> Tensor:
    """One classical step, under the inputs `u` at its start, middle and end."""
    step, middle = end - start, (start + end) / 2
    first = velocity(start, x, u[0])
    second = velocity(middle, x.add(first, alpha=step / 2), u[1])
    third = velocity(middle, x.add(second, alpha=step / 2), u[1])
    fourth = velocity(end, x.add(third, alpha=step), u[2])
    return x.add((first + fourth).add(second + third, alpha=2), alpha=step / 6)
