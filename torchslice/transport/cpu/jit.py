"""How every kernel is compiled."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba.extending
from numba.core import event
from numpy.typing import NDArray

Array = NDArray[Any]
# Untyped, since callers do not pass the typing context that Numba's annotation asks for.
intrinsic: Any = numba.extending.intrinsic


class _CompileNotice(event.Listener):
    """Logs why a first call is slow."""

    def on_start(self, started: Any) -> None:
        function = started.data["dispatcher"]
        if function.__module__.startswith("torchslice.") and function.targetoptions.get("nogil"):
            logging.getLogger("torchslice").info(
                "compiling the CPU kernel %s; later runs reuse it", function.__name__
            )

    def on_end(self, ended: Any) -> None:
        return None


event.register("numba:compile", _CompileNotice())


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` to run without the GIL, cached on disk wherever that is possible."""
    if function is None:
        return partial(kernel, **options)
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    # With neither the install nor the user's cache folder writable, each process compiles anew.
    with suppress(RuntimeError):
        compiled.enable_caching()
    return compiled


def helper(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile a function that only kernels call; it is cached as a part of each of them.

    It may not allocate: reference counting is off, since its atomic updates stall inner loops.
    """
    if function is None:
        return partial(helper, **options)
    lean: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, error_model="numpy", **lean, **options)


# Lets sums vectorize. Unlike full fast-math, it keeps the meaning of NaN and infinity.
REORDER = {"reassoc", "contract"}
