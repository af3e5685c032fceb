"""Robots on grid maps, each plan replayed through SciPy. Give the MovingAI maps with --folder."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from experiments.maps.tasks import TASKS, Config

__all__ = ["Config", "run"]


def run(config: Config, out: Path) -> dict[str, Any]:
    return {name: TASKS[name](config, out) for name in config.tasks}
