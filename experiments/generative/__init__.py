"""SlicedFlow as a generative model: 2-D shapes beside flow matching, a density, and digits."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from experiments.generative import density, digits, plane
from experiments.generative.config import Config

__all__ = ["Config", "run"]


def run(config: Config, out: Path) -> dict[str, Any]:
    return {
        "plane": plane.run(config, out),
        "density": density.run(config, out),
        "digits": digits.run(config, out),
    }
