"""Colour transfer from scikit-learn's china.jpg to flower.jpg beside two other libraries, the
exported look-up table in other programs, and the cost of a large photograph.

The photographs are by danielbuechele and vultilion on Flickr, under CC BY 2.0.
"""

from __future__ import annotations

import functools
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image, ImageFilter
from sklearn.datasets import load_sample_image

from experiments.measures import sliced_distance
from experiments.runner import main, print_table
from torchslice import color

SKY = np.s_[:90, 270:]  # of china.jpg
# The command, then its own peak memory: getrusage would count this process's too.
MEASURED_COMMAND = """
import pathlib, re, sys
from torchslice.cli import main
status = main(sys.argv[1:])
if sys.platform == "linux":
    print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
sys.exit(status)
"""


@dataclass(frozen=True)
class Config:
    peers: list[str]
    repeats: int
    directions: int
    megapixels: float  # of the large photograph; 0 leaves it out


def as_tensor(image: np.ndarray) -> torch.Tensor:
    return torch.tensor(image).movedim(-1, 0)


def ours(source: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return color.recolor(as_tensor(source), as_tensor(reference)).movedim(0, -1).numpy()


def python_color_transfer(source: np.ndarray, reference: np.ndarray) -> np.ndarray:
    from python_color_transfer.color_transfer import ColorTransfer

    return ColorTransfer().pdf_transfer(source[..., ::-1], reference[..., ::-1])[..., ::-1]


def color_matcher(source: np.ndarray, reference: np.ndarray) -> np.ndarray:
    from color_matcher import ColorMatcher

    result = ColorMatcher().transfer(source.copy(), reference.copy(), method="hm-mkl-hm")
    return result.clip(0, 255).round().astype(np.uint8)


METHODS = {
    "torchslice": ours,
    "python-color-transfer": python_color_transfer,
    "color-matcher": color_matcher,
}


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def roughness(image: np.ndarray) -> float:
    """The RMS step between neighbouring pixels, in 8-bit levels."""
    return float(np.sqrt(np.mean([np.mean(np.diff(1.0 * image, axis=k) ** 2) for k in (0, 1)])))


def compare(config: Config, source: np.ndarray, reference: np.ndarray, out: Path) -> list[dict]:
    def distance(image: np.ndarray) -> float:
        clouds = (torch.tensor(each.reshape(-1, 3)) for each in (image, reference))
        return sliced_distance(*clouds, config.directions)

    initial, rows, images = distance(source), [], {"source": source, "reference": reference}
    for name in ("torchslice", *config.peers):
        if name not in METHODS:
            raise ValueError(f"peers must be among {', '.join(list(METHODS)[1:])}, got {name!r}")
        transfer = functools.partial(METHODS[name], source, reference)
        try:
            Image.fromarray(transfer()).save(out / f"{name}.png")
        except ModuleNotFoundError as error:
            print(f"Skipping {name} ({error}); install torchslice[bench]\n")
            continue
        times = [seconds(transfer) for _ in range(config.repeats)]
        images[name] = saved = np.asarray(Image.open(out / f"{name}.png"))
        rows.append(
            {
                "method": name,
                "distance_left_%": round(100 * distance(saved) / initial, 2),
                "seconds": round(statistics.median(times), 2),
                "sky_roughness": round(roughness(saved[SKY]), 1),
            }
        )
    draw(images, out / "comparison.jpg")
    return rows


def draw(images: dict[str, np.ndarray], path: Path) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(15, 7.4), layout="constrained")
    for ax in axes.flat:
        ax.set_axis_off()
    for ax, (name, image) in zip([*axes[0, :2], *axes[1]], images.items(), strict=False):
        ax.imshow(image)
        ax.set_title(name, fontsize=16)
    figure.savefig(path, dpi=100, pil_kwargs={"quality": 85})
    plt.close(figure)


def exported_table(source: np.ndarray, reference: np.ndarray, scratch: Path) -> list[dict]:
    look = color.ColorMap().fit(as_tensor(source), as_tensor(reference))
    look.save_cube(scratch / "look.cube")
    table = np.loadtxt(scratch / "look.cube", skiprows=2)
    lut = ImageFilter.Color3DLUT(round(len(table) ** (1 / 3)), table)
    results = {"Pillow": Image.fromarray(source).filter(lut)}
    if shutil.which("ffmpeg"):
        Image.fromarray(source).save(scratch / "in.png")
        command = ["ffmpeg", "-v", "error", "-i", "in.png", "-vf", "lut3d=look.cube", "out.png"]
        subprocess.run(command, cwd=scratch, check=True, stdin=subprocess.DEVNULL)
        results["ffmpeg lut3d"] = Image.open(scratch / "out.png")
    expected = look(as_tensor(source)).movedim(0, -1).numpy().astype(int)
    return [
        {"table_applied_by": name, "mean_difference_in_levels": np.abs(expected - image).mean()}
        for name, image in results.items()
    ]


def large_photograph(
    megapixels: float, source: np.ndarray, reference: np.ndarray, scratch: Path
) -> list[dict]:
    """The whole command, start-up included, on the source enlarged and given sensor noise."""
    height = round((megapixels * 1e6 / 1.5) ** 0.5)
    pixels = np.asarray(Image.fromarray(source).resize((round(1.5 * height), height)))
    noise = np.random.default_rng(0).integers(-2, 3, pixels.shape, dtype=np.int16)
    large = Image.fromarray((pixels + noise).clip(0, 255).astype(np.uint8))
    Image.fromarray(reference).save(scratch / "reference.png")
    codec = seconds(lambda: large.save(scratch / "large.png"))
    codec += seconds(lambda: Image.open(scratch / "large.png").load())
    arguments = ["recolor", "large.png", "reference.png", "--out", "result.png"]
    start = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-c", MEASURED_COMMAND, *arguments], cwd=scratch
    )
    total, peak = time.perf_counter() - start, printed.split()[-1]
    return [
        {
            "megapixels": megapixels,
            "Pillow_PNG_decode_and_encode,_s": round(codec, 1),
            "torchslice_recolor,_s": round(total, 1),
            "ratio": round(total / codec, 2),
            "peak_memory,_GB": round(int(peak) * 1024 / 1e9, 2) if peak.isdigit() else None,
        }
    ]


def run(config: Config, out: Path) -> dict:
    pair = load_sample_image("china.jpg"), load_sample_image("flower.jpg")
    with tempfile.TemporaryDirectory() as scratch:
        tables = {
            "methods": compare(config, *pair, out),
            "exported_table": exported_table(*pair, Path(scratch)),
        }
        if config.megapixels:
            tables["large_photograph"] = large_photograph(config.megapixels, *pair, Path(scratch))
    for rows in tables.values():
        print_table(rows)
    return tables


if __name__ == "__main__":
    main(__file__)
