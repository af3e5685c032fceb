"""Progress bars, and time limits."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Progress:
    """Call it with the steps that were done. Work that may stop early reads `is_late`."""

    def __init__(self, bar: Any = None, time_limit: float | None = None) -> None:
        self._bar, self.time_limit = bar, time_limit
        self._deadline = None if time_limit is None else time.monotonic() + time_limit

    def __call__(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def describe(self, work: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(work, refresh=False)
            self._bar.update(0)

    @property
    def is_late(self) -> bool:
        return self._deadline is not None and time.monotonic() > self._deadline


@contextmanager
def progress_bar(
    shown: bool, name: str, total: int | None, time_limit: float | None = None
) -> Iterator[Progress]:
    """The bar appears only on a long run in a terminal."""
    if not shown:
        yield Progress(None, time_limit)
        return
    from tqdm import tqdm

    options: dict[str, Any] = {"delay": 1.0, "leave": False, "disable": None, "miniters": 0}
    with tqdm(desc=name, total=total, unit="step", **options) as bar:
        yield Progress(bar, time_limit)
