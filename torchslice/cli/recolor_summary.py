"""What `torchslice recolor` says when it is done."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

from torchslice.color import ColorMap

# The share of the distance left that earns a warning, at smoothness 0 and at any other.
_POOR_CLOSE_MATCH, _POOR_MATCH = 0.25, 0.45
# The growth of grain that earns one.
_STRETCHED_GRAIN = 1.5


def summarize(look: ColorMap, args: argparse.Namespace, outputs: list[Path], growth: float) -> None:
    """`growth` is the factor by which the map stretches grain."""
    left = look.residual or 0.0
    at = "" if args.strength == 1 else " at full strength"
    at += " before --keep-detail" if args.keep_detail else ""
    print(f"Wrote {', '.join(map(str, outputs))}; {left:.1%} of the colour distance is left{at}")
    for advice in _advice(args, left, growth):
        warnings.warn(advice, stacklevel=1)


def _advice(args: argparse.Namespace, left: float, growth: float) -> Iterator[str]:
    if left > (_POOR_MATCH if args.smoothness else _POOR_CLOSE_MATCH):
        yield (
            "the match is loose: the palettes were close already, or the source has too few "
            "colours to spread over the reference's"
            + ("; a lower --smoothness spreads them further" if args.smoothness else "")
        )
    if growth > _STRETCHED_GRAIN:
        remedy = "add --keep-detail to leave it as it is"
        if args.cube:
            remedy += ". A look-up table cannot hold that; for the table, raise --smoothness"
        yield f"the map stretches the grain of flat areas {growth:.1f}×; {remedy}"
    if args.cube and args.keep_detail:
        yield f"{args.cube} holds the map alone: a look-up table cannot hold --keep-detail"
    if args.cube and args.mask:
        yield f"{args.cube} holds no mask; apply that in the editor"
