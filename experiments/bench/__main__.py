"""Run every comparison, and write the table that docs/benchmarks.md shows."""

from __future__ import annotations

import argparse
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import torch

import torchslice as ts
from experiments.bench import costs, races
from experiments.bench.harness import Bench, Row, check_agreement

CASES = {
    case.__name__: case
    for case in (
        races.gradient,
        races.weighted,
        races.batch,
        races.high_dimension,
        races.rollout,
        races.steer,
        races.binned,
        races.scaling,
        costs.memory,
        costs.sharding,
        races.per_key,
        costs.start_up,
    )
}
START, END = "<!-- table -->\n", "<!-- /table -->\n"


def check_device(device: torch.device) -> None:
    """Compare each path on `device` with the CPU's, before timing anything."""
    x, y = torch.randn(2, 5000, 3, dtype=torch.float64)
    for bins, size in ((None, 5000), (None, 3000), (256, 3000)):
        results = []
        for place in (device, "cpu"):
            source = x.to(place).detach().requires_grad_()
            controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(bins=bins, seed=0))
            path = ts.IntegratorRollout(controller, 4)(source, y[:size].to(place) + 1)
            results.append((path.final, path.energy, *torch.autograd.grad(path.energy, source)))
        for on_device, on_cpu in zip(*results, strict=True):
            check_agreement("the CPU", on_device, on_cpu, 1e-6)


def describe(device: torch.device) -> str:
    def installed(name: str) -> str:
        try:
            return f"{name} {version(name)}"
        except PackageNotFoundError:
            return f"no {name}"

    hardware, info = platform.processor(), Path("/proc/cpuinfo")
    if device.type == "cuda":
        hardware = torch.cuda.get_device_name(device)
    elif info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        hardware = names[0].split(": ")[1] if names else hardware
    packages = ", ".join(map(installed, ("torch", "numba", "POT", "ott-jax", "jax")))
    return f"Measured on {hardware}, {torch.get_num_threads()} threads, with {packages}."


def line(row: Row) -> str:
    verdict = {None: "", True: ", met", False: ", **missed**"}[row.met]
    return f"| {row.work} | {row.ours} | {row.beside} | {row.result} | {row.target}{verdict} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.bench", description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("outputs/bench"))
    parser.add_argument("--docs", type=Path, help="a page whose marked table to replace")
    args = parser.parse_args(argv)
    if args.device.partition(":")[0] not in ("cpu", "cuda"):
        parser.error(f"--device must be cpu or cuda, got {args.device}")
    bench = Bench(torch.device(args.device), args.small)
    if bench.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch, but torch finds none")
    page = args.docs.read_text("utf-8") if args.docs else START + END
    if START not in page or END not in page:
        parser.error(f"{args.docs} needs the lines {START.strip()} and {END.strip()}")

    torch.set_num_threads(args.threads)
    if bench.device.type != "cpu":
        check_device(bench.device)
    lines = [
        describe(bench.device),
        "",
        "| Work | torchslice | Beside | Result | Target |",
        "|---" * 5 + "|",
    ]
    print(*lines, sep="\n")
    for name in args.only:
        torch.manual_seed(0)
        for row in CASES[name](bench):
            lines.append(line(row))
            print(lines[-1], flush=True)

    table = "\n".join(lines) + "\n"
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "table.md").write_text(table, "utf-8")
    if args.docs:
        page = page.partition(START)[0] + START + table + END + page.partition(END)[2]
        args.docs.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
