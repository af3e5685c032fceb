"""Writing a picture, keeping what the format can and saying what it cannot."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, PngImagePlugin

from torchslice.files.image import Picture
from torchslice.files.image_profiles import srgb_profile

FORMATS = {
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".png": "PNG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".webp": "WebP",
}
ANIMATION_SUFFIXES = (".gif", ".png", ".webp")
_LONGEST_SIDE = {"JPEG": 65500, "WebP": 16383}
_JPEG_EXIF_BYTES = 65533
_PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk


def output_format(path: Path, shape: tuple[int, ...] = (1, 1)) -> str:
    """The format that the suffix names, if it can hold an image of `shape` (H, W, ...)."""
    kind = FORMATS.get(path.suffix.lower())
    if kind is None:
        raise ValueError(f"the output image {path.name} must end in one of {', '.join(FORMATS)}")
    if kind in _LONGEST_SIDE and max(shape[:2]) > _LONGEST_SIDE[kind]:
        raise ValueError(
            f"{path.name}: {kind} holds at most {_LONGEST_SIDE[kind]:,} pixels a side, "
            f"got {shape[1]:,} × {shape[0]:,}; write PNG or TIFF"
        )
    return kind


def write_picture(path: Path, picture: Picture) -> list[str]:
    """Write `picture`, tagged as sRGB, and return a note on each thing that the format lost."""
    kind = output_format(path, picture.pixels.shape)
    pixels, exif, notes = picture.pixels, picture.exif, []
    if exif and (kind == "TIFF" or (kind == "JPEG" and len(exif) > _JPEG_EXIF_BYTES)):
        exif = b""
        notes.append(f"the EXIF data is not kept in {kind}; PNG and WebP keep it")
    if kind == "PNG":
        _write_png(path, picture)
    elif kind == "TIFF":
        _write_tiff(path, picture)
    else:
        if pixels.dtype == np.uint16:
            pixels = to_8_bits(pixels)
            notes.append(f"{kind} holds 8 bits a channel, not 16; PNG and TIFF keep them all")
        if kind == "JPEG" and pixels.shape[2] == 4:
            if pixels[..., 3].min() < 255:
                notes.append("JPEG has no alpha, so the image is laid on white; PNG keeps it")
            pixels = on_white(pixels)
        options: dict[str, Any] = {"exif": exif, "icc_profile": srgb_profile()}
        if kind == "JPEG":
            options |= {"quality": 95, "subsampling": 0, "dpi": picture.dpi or (0, 0)}
        else:
            options |= {"lossless": True, "exact": True, "quality": 25, "method": 1}
        Image.fromarray(pixels).save(path, kind, **options)
    return notes


def write_animation(path: Path, frames: list[np.ndarray]) -> None:
    """Write 8-bit RGB frames as a loop that rests on the first and the last."""
    first, *others = map(Image.fromarray, frames)
    if path.suffix.lower() == ".gif":
        first, *others = map(_dither, (first, *others))
    milliseconds = [600, *[80] * (len(frames) - 2), 1500]
    first.save(path, save_all=True, append_images=others, duration=milliseconds, loop=0, quality=90)


def _dither(image: Image.Image) -> Image.Image:
    """256 colours would band a sky, and Pillow dithers only to a palette it is given."""
    return image.quantize(palette=image.quantize(method=Image.Quantize.FASTOCTREE))


def to_8_bits(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels
    return (np.arange(65536) / 257).round().astype(np.uint8)[pixels]


def on_white(pixels: np.ndarray) -> np.ndarray:
    """8-bit RGB or RGBA as RGB."""
    if pixels.shape[2] == 3:
        return pixels
    image = Image.fromarray(pixels)
    canvas = Image.new("RGB", image.size, "white")
    canvas.paste(image, mask=image)
    return np.asarray(canvas)


def _write_png(path: Path, picture: Picture) -> None:
    # Pillow writes no 16-bit colour, and imagecodecs no metadata.
    encoded = memoryview(imagecodecs.png_encode(np.ascontiguousarray(picture.pixels)))
    with path.open("wb") as file:
        file.write(encoded[:_PNG_HEADER_BYTES])
        PngImagePlugin.putchunk(file, b"sRGB", b"\0")
        if picture.dpi:
            per_metre = (round(each / 0.0254) for each in picture.dpi)
            PngImagePlugin.putchunk(file, b"pHYs", struct.pack(">IIB", *per_metre, 1))
        if picture.exif:
            PngImagePlugin.putchunk(file, b"eXIf", picture.exif.removeprefix(b"Exif\0\0"))
        file.write(encoded[_PNG_HEADER_BYTES:])


def _write_tiff(path: Path, picture: Picture) -> None:
    tifffile.imwrite(
        path,
        picture.pixels,
        photometric="rgb",
        planarconfig="contig",
        extrasamples=["unassalpha"] if picture.pixels.shape[2] == 4 else None,
        compression="zlib",
        predictor=True,
        iccprofile=srgb_profile(),
        resolution=picture.dpi,
        metadata=None,
    )
