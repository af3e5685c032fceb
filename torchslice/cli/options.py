"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import csv
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from torchslice._core.seeds import MAX_SEED
from torchslice._core.spelling import BadArgument
from torchslice.files.config import Key, describe_keys
from torchslice.files.text import check_encoding

if TYPE_CHECKING:
    import torch

    from torchslice.files.points import Points
    from torchslice.files.table import Table

FORMATS = (
    ".csv, .tsv, .csv.gz, .xlsx, .parquet, .npy, .npz, .pt, .mat, .ply, .obj, .off or .stl; "
    "FILE:NAME chooses a sheet or a variable"
)
WRITTEN_FORMATS = ".csv, .tsv, .npy, .npz or .pt"


def add_seed(parser: argparse.ArgumentParser, default: int | None = 0) -> None:
    parser.add_argument(
        "--seed", type=_seed, default=default, metavar="S", help="of the directions (default: 0)"
    )


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", default="cpu", metavar="NAME", help="where to compute, e.g. cuda (default: cpu)"
    )


def open_device(name: str) -> torch.device:
    """The device that --device names, once it has computed something in float64."""
    import torch

    try:
        device = torch.device(name)
    except RuntimeError:
        raise BadArgument(f"--device {name} names no device; try cpu, cuda or cuda:1") from None
    try:
        torch.ones(2, dtype=torch.float64, device=device).sum().item()
    except Exception as error:  # each backend has its own way to be missing
        cause = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
        raise ValueError(f"--device {name} cannot be used ({cause}); try --device cpu") from None
    return device


def add_strict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--strict",
        action="store_true",
        help="exit with status 3 if the plan does not converge or breaks a constraint",
    )


def add_pair(parser: argparse.ArgumentParser) -> None:
    """SOURCE, TARGET and the options that say how to read them."""
    parser.add_argument("source", type=Path, metavar="SOURCE", help=f"a point a row: {FORMATS}")
    parser.add_argument("target", type=Path, metavar="TARGET", help="the cloud to reach, likewise")
    group = add_table_options(parser)
    group.add_argument("--weights", metavar="W", help="the column of weights, in either or both")
    group.add_argument(
        "--target-columns", type=_names, metavar="A,B", help="the target's, if named otherwise"
    )
    group.add_argument("--target-weights", metavar="W", help="likewise for its weights")


def add_table_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("reading tables")
    group.add_argument(
        "--columns",
        type=_names,
        metavar="X,Y",
        help="the coordinates, by name or by position from 1; other columns are carried through",
    )
    group.add_argument(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="of text that is not Unicode, e.g. cp1251",
    )
    group.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help=". or , for numbers such as 1,234 that do not show their decimal mark",
    )
    group.add_argument(
        "--numeric-header",
        action=argparse.BooleanOptionalAction,
        help="whether a first row such as 0,1,2 or 2019,2020 names the columns",
    )
    group.add_argument(
        "--drop-missing",
        action="store_true",
        help="leave out the rows that lack a coordinate or a weight, and count them",
    )
    return group


def read_table(path: Path, args: argparse.Namespace) -> Table:
    """The file, as the arguments of `add_table_options` describe it."""
    from torchslice.files import readers

    reading = args.encoding, args.decimal, args.numeric_header, args.drop_missing
    return readers.read_table(path, *reading)


def list_keys(title: str, schema: Mapping[str, Key]) -> str:
    """A section of --help that describes a config."""
    lines = [
        textwrap.fill(text, 79, initial_indent=f"{key:<23} ", subsequent_indent=" " * 24)
        for key, text in describe_keys(schema)
    ]
    return "\n".join([f"{title}:", *lines])


def read_points(args: argparse.Namespace) -> tuple[Points, Points]:
    """The source and the target, as the arguments of `add_pair` describe them."""
    from torchslice.files.points import select_pair

    source, target = read_table(args.source, args), read_table(args.target, args)
    return select_pair(
        source, target, args.columns, args.weights, args.target_columns, args.target_weights
    )


def describe(points: Points, count: int) -> str:
    """One line that shows how a file was understood."""
    table = points.table
    parts = [f"{table.path}, {count:,} x {len(points.coordinates)}"]
    if table.has_header:
        parts[0] += f" ({table.labels(points.coordinates)})"
    if points.weight_column is not None:
        parts.append(f"weighted by column {table.label(points.weight_column)}")
    elif table.weights is not None:
        parts.append("weighted")
    if others := [index for index in points.carried if index != points.weight_column]:
        parts.append(f"not coordinates: {table.labels(others)}")
    if dropped := len(table.columns[points.coordinates[0]].numbers()) - len(points.rows):
        parts.append(f"incomplete rows left out: {dropped:,}")
    return "; ".join(parts)


def split_at_commas(text: str) -> list[str]:
    """The parts of an argument, which may be quoted as in a CSV file."""
    return [part.strip() for part in next(csv.reader([text], skipinitialspace=True), [])]


def _names(text: str) -> list[str]:
    names = split_at_commas(text)
    if not names or not all(names) or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError(f"expected different names between commas, got {text!r}")
    return names


def _encoding(text: str) -> str:
    try:
        return check_encoding(text)
    except BadArgument as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) <= MAX_SEED):
        raise argparse.ArgumentTypeError(
            f"expected a whole number from 0 to 2**63 - 1, got {text!r}"
        )
    return int(text)
