"""The file that `fit` writes and `apply` reads: a SlicedFlow and the names of its columns."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import torch

from torchslice.files.arrays import load_weights
from torchslice.flow import SlicedFlow

FORMAT_VERSION = 1


@dataclass
class FlowFile:
    flow: SlicedFlow
    source_columns: list[str] | None
    target_columns: list[str] | None

    def save(self, path: Path) -> None:
        stored = {
            "version": FORMAT_VERSION,
            "flow": self.flow.state_dict(),
            "source_columns": self.source_columns,
            "target_columns": self.target_columns,
        }
        with path.open("wb") as file:
            torch.save(stored, file)

    @classmethod
    def load(cls, path: Path) -> FlowFile:
        stored = load_weights(path)
        if isinstance(stored, dict) and "format_version" in stored:  # flow.state_dict() itself
            stored = {"version": FORMAT_VERSION, "flow": stored}
        if not isinstance(stored, dict) or not {"version", "flow"} <= stored.keys():
            raise ValueError(f"{path} holds no flow; `torchslice fit` writes one")
        if stored["version"] != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {stored['version']}, but this torchslice reads "
                f"version {FORMAT_VERSION}; upgrade torchslice, or fit the flow again"
            )
        flow = SlicedFlow()
        try:
            flow.load_state_dict(stored["flow"])
        except (ValueError, RuntimeError, TypeError) as error:
            raise ValueError(f"{path}: {error}") from None
        return cls(flow, stored.get("source_columns"), stored.get("target_columns"))
