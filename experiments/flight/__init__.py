"""Plans flown under disturbances, replanned after upsets, and flown by RotorPy's quadrotors."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from experiments.flight.tasks import TASKS, Config

__all__ = ["Config", "run"]


def run(config: Config, out: Path) -> dict[str, Any]:
    return {name: TASKS[name](config, out) for name in config.tasks}
