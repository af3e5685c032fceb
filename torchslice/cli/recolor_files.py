"""The work of `torchslice recolor`."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from tqdm import tqdm

from torchslice._core.spelling import BadArgument
from torchslice.cli import options
from torchslice.cli.recolor_summary import summarize
from torchslice.color import ColorMap
from torchslice.color.grain import grain_growth
from torchslice.files.image import Picture, read_picture
from torchslice.files.image_writers import (
    ANIMATION_SUFFIXES,
    FORMATS,
    on_white,
    output_format,
    to_8_bits,
    write_animation,
    write_picture,
)
from torchslice.files.output import atomic_directory, atomic_file

_EXTRA_SUFFIXES = {"cube": (".cube",), "strip": tuple(FORMATS), "animation": ANIMATION_SUFFIXES}
_PREVIEW_SIDE = 480
_STRIP_FRAMES, _ANIMATION_FRAMES = 6, 21


def recolor_files(args: argparse.Namespace) -> None:
    sources = [file for given in args.sources for file in _images_in(given)]
    extras = {flag: path for flag in _EXTRA_SUFFIXES if (path := getattr(args, flag))}
    results, in_folder = _result_paths(args, sources)
    _check_request(args, results, extras)
    device = options.open_device(args.device)
    inputs = [*sources, args.reference, args.mask, args.reference_mask]
    read = functools.lru_cache(maxsize=1)(read_picture)  # a lone source is decoded once

    with ExitStack() as stack:
        # Nothing appears until everything is written.
        staged = {
            key: stack.enter_context(atomic_file(each, inputs)) for key, each in extras.items()
        }
        if in_folder:
            names = [result.name for result in results]
            folder = stack.enter_context(atomic_directory(args.out, inputs, names=names))
            drafts = [folder / name for name in names]
        else:
            drafts = [stack.enter_context(atomic_file(result, inputs)) for result in results]

        mask, reference_mask = _read_mask(args.mask), _read_mask(args.reference_mask)
        look = ColorMap().fit(
            (
                _as_image(read(each), each, mask, args.mask)
                for each in _progress(sources, "reading")
            ),
            _as_image(read(args.reference), args.reference, reference_mask, args.reference_mask),
            smoothness=args.smoothness,
            mask=mask,
            reference_mask=reference_mask,
        )
        paint = functools.partial(_recolored, look, device, args.keep_detail)
        growth = 1.0
        notes: dict[str, Path] = {}  # each is told once, however many frames it concerns
        for source, draft, result in zip(sources, _progress(drafts, "writing"), results):  # noqa: B905
            picture = read(source)
            pixels = paint(picture.pixels, args.strength, mask)
            if not args.keep_detail:
                growth = max(growth, _grain_growth(look, picture, args.strength, mask))
            for note in write_picture(draft, dataclasses.replace(picture, pixels=pixels)):
                notes.setdefault(note, result)
        if not results and not args.keep_detail:
            growth = _grain_growth(look, read(sources[-1]), args.strength, mask)
        if args.cube:
            look.save_cube(staged["cube"], strength=args.strength)
        if args.strip:
            frames = _evolution(paint, read(sources[0]), args.strength, mask, _STRIP_FRAMES)
            write_picture(staged["strip"], Picture(np.hstack(frames)))
        if args.animation:
            frames = _evolution(paint, read(sources[0]), args.strength, mask, _ANIMATION_FRAMES)
            write_animation(staged["animation"], frames)

    for note, result in notes.items():
        warnings.warn(f"{result}: {note}", stacklevel=1)
    summarize(look, args, [*([args.out] if results else []), *extras.values()], growth)


def _images_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.iterdir()) if not file.name.startswith(".")]
    images = [file for file in files if file.suffix.lower() in FORMATS and file.is_file()]
    if not images:
        raise ValueError(f"the folder {path} holds no JPEG, PNG, TIFF or WebP image")
    return images


def _result_paths(args: argparse.Namespace, sources: list[Path]) -> tuple[list[Path], bool]:
    """Where each source's result goes, and whether --out is a folder."""
    if not args.out:
        return [], False
    out = Path(args.out)
    if not (out.is_dir() or args.out.endswith(("/", os.sep))):
        if len(sources) == 1 and sources == args.sources:
            return [out], False
        if out.suffix.lower() in FORMATS:
            raise BadArgument(f"with several sources --out must be a folder, got {out}")
    return [out / source.name for source in sources], True


def _check_request(args: argparse.Namespace, results: list[Path], extras: dict[str, Path]) -> None:
    if not results and not extras:
        raise BadArgument("nothing to write; give --out, --cube, --strip or --animation")
    for flag in ("strength", "smoothness"):
        if not 0 <= (value := getattr(args, flag)) <= 1:
            raise BadArgument(f"--{flag} must be from 0 to 1, got {value:g}")
    if args.keep_detail and not results and list(extras) == ["cube"]:
        raise BadArgument(
            "a look-up table cannot hold --keep-detail, which depends on a pixel's neighbours; "
            "add --out, or drop it and raise --smoothness"
        )
    for result in results:
        try:
            output_format(result)
        except ValueError as error:
            raise BadArgument(str(error)) from None
    for flag, path in extras.items():
        if path.suffix.lower() not in _EXTRA_SUFFIXES[flag]:
            raise BadArgument(f"--{flag} must end in {' or '.join(_EXTRA_SUFFIXES[flag])}: {path}")
    taken = set()
    for path in (*results, *extras.values()):
        # Names that differ only in case are one file on macOS and Windows.
        if (name := os.path.realpath(path).casefold()) in taken:
            raise BadArgument(f"two outputs would both be written to {path}; rename one")
        taken.add(name)


def _read_mask(path: Path | None) -> Tensor | None:
    """Brightness times alpha; or alpha alone, for a shape of one colour on a clear ground."""
    if path is None:
        return None
    pixels = to_8_bits(read_picture(path).pixels)
    level = np.array(Image.fromarray(pixels).convert("L"))
    if pixels.shape[2] == 4 and pixels[..., 3].min() < 255:
        alpha = pixels[..., 3]
        painted = level[alpha > 0]
        if (painted == painted[:1]).all():
            level = alpha
        else:
            level = (level.astype(np.uint16) * alpha // 255).astype(np.uint8)
    if not level.any():
        raise ValueError(f"the mask {path} selects nothing; paint the chosen part white")
    return torch.from_numpy(level)


def _as_image(picture: Picture, path: Path, mask: Tensor | None, mask_path: Path | None) -> Tensor:
    """The picture as a tensor, once its mask is known to fit it."""
    height, width = picture.pixels.shape[:2]
    if mask is not None and mask.shape != (height, width):
        raise ValueError(
            f"the mask {mask_path} is {mask.shape[1]} × {mask.shape[0]} pixels, but {path} is "
            f"{width} × {height}; make them the same size"
        )
    return torch.from_numpy(picture.pixels).movedim(-1, 0)


def _recolored(
    look: ColorMap,
    device: torch.device,
    keep_detail: bool,
    pixels: np.ndarray,
    strength: float,
    mask: Tensor | None,
) -> np.ndarray:
    image = torch.from_numpy(pixels).movedim(-1, 0).to(device)
    result = look(image, strength=strength, mask=mask, keep_detail=keep_detail)
    return result.cpu().movedim(0, -1).contiguous().numpy()


def _grain_growth(look: ColorMap, picture: Picture, strength: float, mask: Tensor | None) -> float:
    image = torch.from_numpy(picture.pixels).movedim(-1, 0)
    return grain_growth(functools.partial(look, strength=strength), image, mask)


def _evolution(
    paint: Callable[..., np.ndarray],
    picture: Picture,
    strength: float,
    mask: Tensor | None,
    count: int,
) -> list[np.ndarray]:
    """Small 8-bit frames at equal steps from no change to `strength`."""
    small = _shrink(to_8_bits(picture.pixels))
    mask = None if mask is None else torch.from_numpy(_shrink(mask.numpy()))
    return [on_white(paint(small, t, mask)) for t in np.linspace(0, strength, count)]


def _shrink(pixels: np.ndarray) -> np.ndarray:
    image = Image.fromarray(pixels)
    image.thumbnail((_PREVIEW_SIDE, _PREVIEW_SIDE), Image.Resampling.BOX)
    return np.array(image)


def _progress(files: list[Path], verb: str) -> Iterable[Path]:
    return tqdm(files, verb, leave=False, delay=2, unit="image", disable=len(files) < 2 or None)
