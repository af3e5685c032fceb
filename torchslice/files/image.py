"""Reading JPEG, PNG, TIFF, WebP and PGM files as a viewer shows them: upright and in sRGB."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchslice.files import image_decoders
from torchslice.files.formats import tolerating_deprecations
from torchslice.files.image_profiles import to_srgb
from torchslice.files.output import PathLike

_DECODERS = {
    rb"\xff\xd8\xff": image_decoders.jpeg,
    rb"\x89PNG": image_decoders.png,
    rb"II[*+]\x00|MM\x00[*+]": image_decoders.tiff,
    rb"RIFF....WEBP": image_decoders.webp,
    rb"P[25]\s": image_decoders.pgm,
}


@dataclass(frozen=True, eq=False)
class Picture:
    """sRGB `pixels` (H, W, 3), or (H, W, 4) with straight alpha, as uint8 or uint16."""

    pixels: np.ndarray
    exif: bytes = b""
    dpi: tuple[float, float] | None = None


@tolerating_deprecations()
def read_picture(
    path: PathLike, check_size: image_decoders.SizeCheck = image_decoders.check_photograph_size
) -> Picture:
    """Decode a file, whatever its suffix. What it cannot carry over is told in a warning."""
    raster = read_raster(path, check_size)
    pixels, note = to_srgb(raster.colors, raster.space, raster.profile)
    if note:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    if raster.has_more_frames:
        warnings.warn(f"{path} holds several frames; only the first is read", stacklevel=2)
    if raster.alpha is not None:
        pixels = np.dstack([pixels, raster.alpha])
    dpi = raster.dpi if raster.dpi and all(1 < each < 65536 for each in raster.dpi) else None
    if dpi and raster.orientation in (5, 6, 7, 8):
        dpi = dpi[::-1]
    pixels = np.require(_upright(pixels, raster.orientation), requirements=["C", "W"])
    return Picture(pixels, raster.exif, dpi)


@tolerating_deprecations()
def read_raster(path: PathLike, check_size: image_decoders.SizeCheck) -> image_decoders.Raster:
    """The samples as they are stored, with no regard for a colour profile or an orientation."""
    with Path(path).open("rb") as file:
        start = file.read(12)
        decode = next((d for sign, d in _DECODERS.items() if re.match(sign, start, re.S)), None)
        if decode is None:
            raise ValueError(
                f"{path} is {'not' if start else 'empty, not'} a JPEG, PNG, TIFF or WebP image; "
                "export it as one of these"
            )
        file.seek(0)
        try:
            return decode(file, check_size)
        except image_decoders.UnsupportedImage as error:
            raise ValueError(f"{path} {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own kinds of error for a broken file
            raise ValueError(f"{path} is damaged or cut short ({error})") from error


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
