"""Run every experiment that has a config in configs/experiments, or the ones named."""

from __future__ import annotations

import argparse
from pathlib import Path

from experiments.runner import execute, exit_on_bad_input, names


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(names()))
    parser.add_argument("--small", action="store_true", help="use each config's small sizes")
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="results go to OUT/NAME")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in names()]:
        parser.error(f"no experiment named {unknown[0]!r}; choose from {', '.join(names())}")
    with exit_on_bad_input():
        for name in args.names or names():
            execute(name, small=args.small, out=args.out / name)


if __name__ == "__main__":
    main()
