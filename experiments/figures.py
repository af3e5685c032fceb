"""Creating and saving the experiments' figures, with no window and no global state."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image


def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path, *, dpi: int = 110) -> None:
    """Write the figure; a PNG gets a palette, which makes it small enough for the docs."""
    figure.savefig(path, dpi=dpi, bbox_inches="tight", pad_inches=0.05)
    if path.suffix == ".png":
        with Image.open(path) as image:
            reduced = image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
        # The palette averages the background with its neighbours; make it white again.
        reduced.putpalette([255 if level > 250 else level for level in reduced.getpalette()])
        reduced.save(path, optimize=True)
