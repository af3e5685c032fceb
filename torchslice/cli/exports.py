"""`steer --export`: the plan as the files that drones fly."""

from __future__ import annotations

import argparse
import math
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchslice._core.spelling import BadArgument
from torchslice.cli.options import split_at_commas
from torchslice.cli.targets import state_number

if TYPE_CHECKING:
    from torchslice.cli.settings import Settings
    from torchslice.files.points import Points
    from torchslice.rollouts.trajectory import Trajectory

OUTPUTS = {"crazyswarm": "crazyswarm", "skybrush": "skybrush.zip"}
# For each flag, the formats that read it.
_FLAGS = {"positions": OUTPUTS, "height": OUTPUTS, "pieces": ["crazyswarm"], "rate": ["skybrush"]}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("files for drones")
    group.add_argument(
        "--export",
        action="append",
        choices=list(OUTPUTS),
        default=[],
        help="also write the plan in this format, and check the constraints on it; may be repeated",
    )
    group.add_argument(
        "--positions",
        type=split_at_commas,
        metavar="X,Y,Z",
        help="the states that are positions, by name or counted from 0 (default: the first ones)",
    )
    group.add_argument("--height", type=float, metavar="Z", help="at which to fly a planar plan")
    group.add_argument(
        "--pieces",
        type=int,
        metavar="N",
        help="the most in a Crazyswarm file (default: 31, or more if the constraints need them)",
    )
    group.add_argument(
        "--rate",
        type=float,
        metavar="HZ",
        help="Skybrush's samples a second (default: 5, or more if the constraints need them)",
    )


def check_flags(args: argparse.Namespace, settings: Settings) -> None:
    """Refuse what is wrong whatever the tables hold."""
    for flag, kinds in _FLAGS.items():
        if getattr(args, flag) is not None and not set(kinds) & set(args.export):
            raise BadArgument(f"--{flag} needs --export {' or '.join(kinds)}")
    if not args.export:
        return
    if settings.rollout != "planned":
        raise ValueError(f"--export needs a plan, which `rollout: {settings.rollout}` lacks")

    from torchslice._core.checks import check_count, check_positive
    from torchslice.files.drones.skybrush import checked_rate

    try:
        if args.height is not None:
            check_positive(args.height, "--height", or_zero=True)
        if args.pieces is not None:
            check_count(args.pieces, "--pieces", 2)
        if args.rate is not None:
            checked_rate(args.rate)
    except ValueError as error:
        raise BadArgument(str(error)) from None


def prepare(
    args: argparse.Namespace, source: Points, count: int, inputs: int
) -> tuple[list[int] | None, list[str]]:
    """Before the plan is made: the states that are positions, and the files to come."""
    for kind, name in OUTPUTS.items():
        if kind not in args.export and (args.out / name).exists():
            warnings.warn(
                f"{args.out / name} is left from an earlier plan; remove it or add --export {kind}",
                stacklevel=2,
            )
    if not args.export:
        return None, []

    from torchslice.files.drones.crazyswarm import check_no_strays
    from torchslice.files.drones.flat_outputs import checked_positions
    from torchslice.files.drones.flight import file_names

    named = args.positions and [
        state_number(w, source, Path("--positions")) for w in args.positions
    ]
    positions = checked_positions(named, args.height, len(source.coordinates), inputs)
    names = [OUTPUTS["skybrush"]] * ("skybrush" in args.export)
    if "crazyswarm" in args.export:
        check_no_strays(args.out / OUTPUTS["crazyswarm"], file_names(count))
        names += [f"{OUTPUTS['crazyswarm']}/{name}" for name in file_names(count)]
    return positions, names


def write(
    args: argparse.Namespace, folder: Path, path: Trajectory, positions: list[int] | None
) -> dict[str, dict[str, Any]]:
    """Write each format, and return what summary.json says of it."""
    from torchslice.files import write_crazyswarm, write_skybrush

    common: dict[str, Any] = {"positions": positions, "height": args.height}
    summaries = {}
    for kind in dict.fromkeys(args.export):
        if kind == "crazyswarm":
            export = write_crazyswarm(path, folder / OUTPUTS[kind], pieces=args.pieces, **common)
        else:
            export = write_skybrush(path, folder / OUTPUTS[kind], rate=args.rate, **common)
        margins = [each if math.isfinite(each) else None for each in export.margins]
        summaries[kind] = asdict(export) | {"margins": margins}
    return summaries


def report(summaries: dict[str, dict[str, Any]]) -> None:
    for kind, each in summaries.items():
        size = (
            f"{each['pieces']} pieces" if each["pieces"] else f"{each['rate']:g} samples a second"
        )
        verdict = {True: "feasible", False: "NOT FEASIBLE", None: "NOT FULLY CHECKED"}
        notes = [size, f"within {each['deviation']:.2g} of the plan"]
        notes += [verdict[each["feasible"]]] * bool(each["margins"])
        notes += ["TOO LONG FOR A DRONE'S MEMORY"] * (each["fits_memory"] is False)
        print(f"export    {kind}: {', '.join(notes)}")


def has_failed(summaries: dict[str, dict[str, Any]]) -> bool:
    return any(False in (each["feasible"], each["fits_memory"]) for each in summaries.values())
