"""Sampled, drifting, unstable and nonlinear plants, checked against SciPy and IPOPT."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.plants import parts


@dataclass(frozen=True)
class Config:
    parts: list[str]
    particles: int = 500
    paired_particles: int = 20
    seeds: int = 3
    holds: int = 80
    seed: int = 100


def run(config: Config, out: Path) -> dict[str, Any]:
    if unknown := set(config.parts) - set(parts.PARTS):
        raise ValueError(f"no part named {unknown.pop()!r}; choose from {', '.join(parts.PARTS)}")
    return {name: parts.PARTS[name](config, out) for name in config.parts}
