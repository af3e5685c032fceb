"""Run a kernel, or fall back with one warning if Numba, llvmlite or OpenMP lacks what it needs."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

_COMPILERS = {"numba", "llvmlite"}
_KERNELS = "its CPU kernels"
_warned: set[str] = set()
_loaded: dict[tuple[str, str], Callable[..., Any]] = {}


def warn_once(what: str, consequence: str, error: BaseException) -> None:
    if what not in _warned:
        _warned.add(what)
        cause = "".join(traceback.format_exception_only(error)).strip().partition("\n")[0]
        warnings.warn(
            f"torchslice cannot use {what} here ({cause}). {consequence}; results are still right. "
            "The versions in torchslice's constraints.txt are known to work on Linux.",
            RuntimeWarning,
            stacklevel=2,
        )


@contextmanager
def optional_hook(what: str, consequence: str) -> Iterator[None]:
    """Skip the rest of the block if it finds something missing."""
    try:
        yield
    except (AttributeError, ImportError, OSError, TypeError) as error:
        warn_once(what, consequence, error)


def _is_from_a_compiler(error: Exception) -> bool:
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    return any(module.partition(".")[0] in _COMPILERS for module in modules)


class KernelsUnavailableError(RuntimeError):
    """A kernel with no fallback cannot run, so its caller must switch to the torch path."""


def kernels_work() -> bool:
    """False once any kernel has failed to load or to compile. None of them runs after that."""
    return _KERNELS not in _warned


def run_kernel(module: str, name: str, fallback: Callable[..., Any], *arguments: Any) -> Any:
    """Call `<module>.<name>`, or `fallback` if the kernels do not work.

    `module` is a name within `transport.cpu`, or a full one that begins with "torchslice.".
    """
    function = _loaded.get((module, name))
    try:
        if kernels_work():
            if function is None:
                is_full = module.startswith("torchslice.")
                home = import_module(module if is_full else f"torchslice.transport.cpu.{module}")
                function = _loaded[module, name] = getattr(home, name)
            return function(*arguments)
    except (MemoryError, Warning):
        raise
    except Exception as error:
        if function is not None and not _is_from_a_compiler(error):
            raise
        warn_once(_KERNELS, "It uses plain torch instead, which is slower", error)
    return fallback(*arguments)
