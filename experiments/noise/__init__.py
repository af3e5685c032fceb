"""Steering under noise: against closed forms, the paper's feedback and known entropic plans."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from experiments.noise.tasks import TASKS, Config

__all__ = ["Config", "run"]


def run(config: Config, out: Path) -> dict[str, Any]:
    return {name: TASKS[name](config, out) for name in config.tasks}
