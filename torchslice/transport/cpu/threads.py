"""Run GIL-free kernels on as many threads as torch uses.

Numba's own threading layers are each unsafe either after a fork or from several Python threads.
A second pool would also fight torch's OpenMP workers, which spin between operations, so the
kernels borrow those workers where the runtime exposes them.
"""

from __future__ import annotations

import ctypes
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

Span = tuple[int, int]

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_KEYS_PER_THREAD = 8_000


def _find_openmp() -> Any:
    try:
        start_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start_team.argtypes = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start_team.restype = None
    return start_team


_start_team = _find_openmp()
_loading_process = os.getpid()


def _may_use_openmp() -> bool:
    # A forked child inherits OpenMP's record of its workers but not the workers, and would hang.
    return (
        _start_team is not None
        and os.getpid() == _loading_process
        and multiprocessing.parent_process() is None
    )


def _split(count: int, parts: int) -> list[Span]:
    return [(part * count // parts, (part + 1) * count // parts) for part in range(parts)]


def share_out(rows: int, columns: int, keys_each: int, turns: int = 1) -> list[tuple[Span, Span]]:
    """Cut a grid of equal jobs into `turns` rectangles for each thread that is worth waking.

    With several turns, a thread that runs ahead takes over work from one that lags.
    """
    parts = max(
        1, min(turns * torch.get_num_threads(), rows * columns * keys_each // _KEYS_PER_THREAD)
    )
    if rows % parts == 0 or rows >= min(4 * parts, columns):
        return [(span, (0, columns)) for span in _split(rows, min(rows, parts))]
    return [((0, rows), span) for span in _split(columns, min(columns, parts))]


def run_parallel(task: Callable[[int], object], count: int) -> None:
    """Call `task(i)` for every `i` below `count`, and re-raise the first error."""
    threads = min(count, torch.get_num_threads())
    if threads <= 1:
        for index in range(count):
            task(index)
        return

    pending = iter(range(count))
    errors: list[BaseException] = []

    def drain(_: object) -> None:
        try:
            for index in pending:
                task(index)
        except BaseException as error:
            errors.append(error)

    if _may_use_openmp():
        # Asking for torch's own team size keeps OpenMP from resizing its pool.
        _start_team(_Callback(drain), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(drain, None)
            drain(None)
    if errors:
        raise errors[0]
