"""Move the points of a file with a flow from `torchslice fit`. Columns are found by the names they
had in the fit, and the others are carried through."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

from torchslice.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("flow", type=Path, metavar="FLOW", help="the .pt file from torchslice fit")
    parser.add_argument("points", type=Path, metavar="POINTS", help=options.FORMATS)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the moved points, in any of these"
    )
    parser.add_argument("--inverse", action="store_true", help="move from the target to the source")
    options.add_table_options(parser)


def run(args: argparse.Namespace) -> None:
    import torch

    from torchslice.cli.flow_file import FlowFile
    from torchslice.files.output import atomic_file
    from torchslice.files.points import read_table, select
    from torchslice.files.write import check_format, write_points

    with atomic_file(args.out, [args.flow, args.points]) as file:
        check_format(args.out)
        stored = FlowFile.load(args.flow)
        flow = stored.flow
        if flow.converged is False:
            warnings.warn(f"the fit of {args.flow} did not converge", stacklevel=1)
        table = read_table(args.points, args.encoding, args.decimal)
        columns = args.columns
        if columns is None and table.has_names:
            columns = stored.target_columns if args.inverse else stored.source_columns
            if lacking := [name for name in columns or [] if table.named(name) is None]:
                raise ValueError(
                    f"{args.points} lacks {', '.join(lacking)}, which the flow was fitted on; "
                    "if the names differ, give them in the order of the fit with --columns"
                )
        points = select(table, columns)
        if len(points.coordinates) != flow.dimension:
            raise ValueError(
                f"the dimensions differ: the flow has {flow.dimension} and {args.points} has "
                f"{len(points.coordinates)}; choose the coordinates with --columns"
            )
        values = torch.from_numpy(points.values())
        moved = flow.inverse(values) if args.inverse else flow(values)
        write_points(file, moved.numpy(), points)
    print(f"points    {options.describe(points, len(values))}")
    print(f"wrote     {args.out}")
