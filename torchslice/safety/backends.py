"""Choose between the plain torch functions of the filter and their compiled twins.

Compiling takes as long as a thousand small steps. So "auto" runs the plain functions until they
have cost as much as compiling would, which is the ski-rental rule: it never spends more than about
twice what the better choice would have. The work is counted and not timed, so a program repeats.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchslice.transport.hooks import run_kernel

BACKENDS = "auto", "torch", "numba"
# The fixed cost of a plain step, and the cost of compiling, each as a number of particles filtered.
_STEP, _COMPILING = 400, 500_000
# The kernels serve the whole process, so all of its filters share one count.
_work = 0


def uses_kernels(backend: str, positions: Tensor) -> bool:
    """Count one step for these particles, and say whether the kernels should take it."""
    global _work
    if backend == "torch" or not positions.is_cpu:
        return False
    _work += _COMPILING if backend == "numba" else _STEP + len(positions)
    return _work >= _COMPILING


def run(plain: Callable[..., Any], is_compiled: bool, *arguments: Any) -> Any:
    """Call `module.plain_name`, or its twin `module_kernel.name`."""
    if not is_compiled:
        return plain(*arguments)
    name = plain.__name__.removeprefix("plain_")
    return run_kernel(f"{plain.__module__}_kernel", name, plain, *arguments)
