"""One decoder a format. Each checks the size in the header before it touches a pixel."""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, JpegImagePlugin, PngImagePlugin, PpmImagePlugin, WebPImagePlugin

from torchslice.files.image_profiles import png_profile

# Above the 200 megapixels of the largest phone cameras.
MAX_PIXELS = 250_000_000

# From the width and the height. It raises `UnsupportedImage` if they are too large.
SizeCheck = Callable[[int, int], None]

_PHOTOMETRIC = tifffile.PHOTOMETRIC
_TIFF_SPACES: dict[int, tuple[str, int]] = {
    _PHOTOMETRIC.MINISWHITE: ("gray", 1),
    _PHOTOMETRIC.MINISBLACK: ("gray", 1),
    _PHOTOMETRIC.PALETTE: ("rgb", 1),
    _PHOTOMETRIC.RGB: ("rgb", 3),
    _PHOTOMETRIC.SEPARATED: ("cmyk", 4),
}
_UNITS_PER_INCH: dict[int, float] = {tifffile.RESUNIT.INCH: 1.0, tifffile.RESUNIT.CENTIMETER: 2.54}


class UnsupportedImage(ValueError):
    """A sound file that we do not read. The message continues a sentence begun by its name."""


@dataclass(eq=False)
class Raster:
    """An image as stored: `colors` (H, W, C) in `space`, which is "gray", "rgb" or "cmyk"."""

    colors: np.ndarray
    space: str
    alpha: np.ndarray | None
    profile: bytes | None
    orientation: int
    dpi: tuple[float, float] | None
    has_more_frames: bool
    exif: bytes = b""


# Pillow's plugins are called directly, since Image.open has a lower size limit of its own.
def jpeg(file: BinaryIO, check_size: SizeCheck) -> Raster:
    return _from_pillow(JpegImagePlugin.JpegImageFile(file), check_size)


def webp(file: BinaryIO, check_size: SizeCheck) -> Raster:
    return _from_pillow(WebPImagePlugin.WebPImageFile(file), check_size)


def pgm(file: BinaryIO, check_size: SizeCheck) -> Raster:
    image = PpmImagePlugin.PpmImageFile(file)
    if image.mode == "L":
        return _from_pillow(image, check_size)
    check_size(*image.size)  # Pillow stretches deeper samples to 16 bits, and holds them in 32
    return _describe(image, image.getexif(), np.asarray(image).astype(np.uint16))


def png(file: BinaryIO, check_size: SizeCheck) -> Raster:
    check_size(*PngImagePlugin.PngImageFile(file).size)
    file.seek(0)
    data = file.read()
    image = PngImagePlugin.PngImageFile(io.BytesIO(data))
    image.info["icc_profile"] = png_profile(image.info)
    if data[24] in (1, 2, 4) and image.mode in ("1", "L") and "transparency" in image.info:
        # Pillow stretches such samples to 8 bits, but not the grey that is transparent.
        top = 2 ** data[24] - 1
        image.info["transparency"] = (image.info["transparency"] & top) * (255 // top)
    if data[24] != 16:
        return _from_pillow(image, check_size)
    # Pillow would cut the samples to 8 bits, and would decode them all to look for late EXIF.
    exif = image.getexif() if b"eXIf" in data else Image.Image.getexif(image)
    return _describe(image, exif, imagecodecs.png_decode(data))


def _from_pillow(image: Image.Image, check_size: SizeCheck) -> Raster:
    check_size(*image.size)
    mode = image.mode
    if image.has_transparency_data:
        mode = "LA" if mode in ("1", "L", "LA") else "RGBA"
    elif mode in ("1", "P"):
        mode = "L" if mode == "1" else "RGB"
    samples = np.asarray(image if mode == image.mode else image.convert(mode))
    return _describe(image, image.getexif(), samples)


def _describe(image: Image.Image, exif: Image.Exif, samples: np.ndarray) -> Raster:
    samples = np.atleast_3d(samples)
    channels = samples.shape[2]
    space, count = ("gray", 1) if channels < 3 else ("rgb", 3)
    if image.mode == "CMYK":
        space, count = "cmyk", 4
    orientation = exif.pop(ExifTags.Base.Orientation, 1)
    try:
        kept = exif.tobytes() if exif else b""
    except Exception:  # cameras write malformed tags, which are no reason to refuse the picture
        kept = b""
    return Raster(
        colors=samples[..., :count],
        space=space,
        alpha=samples[..., count] if channels > count else None,
        profile=image.info.get("icc_profile"),
        orientation=orientation,
        dpi=image.info.get("dpi"),
        has_more_frames=getattr(image, "is_animated", False),
        exif=kept,
    )


def tiff(file: BinaryIO, check_size: SizeCheck) -> Raster:
    with tifffile.TiffFile(file) as container:
        page = container.pages.first
        check_size(page.imagewidth, page.imagelength * page.imagedepth)
        space, count = _tiff_space(page)
        samples = page.asarray(squeeze=False)[:, 0]  # (planes, H, W, interleaved)
        samples = np.moveaxis(samples, 0, -1).reshape(page.imagelength, page.imagewidth, -1)
        colors, alpha = samples[..., :count], None
        if page.photometric == _PHOTOMETRIC.PALETTE:
            colors = _tiff_palette(page)[colors[..., 0].astype(np.uint16)]
        else:
            colors = _full_range(colors, page.bitspersample)
        if page.photometric == _PHOTOMETRIC.MINISWHITE:
            colors = ~colors
        # An extra sample of unspecified meaning is a saved selection or a spot colour.
        kind = page.extrasamples[0] if page.extrasamples else tifffile.EXTRASAMPLE.UNASSALPHA
        if samples.shape[2] > count and kind != tifffile.EXTRASAMPLE.UNSPECIFIED:
            alpha = _full_range(samples[..., count], page.bitspersample)
            if kind == tifffile.EXTRASAMPLE.ASSOCALPHA:
                colors = _unmultiply(colors, alpha)
        units = _UNITS_PER_INCH.get(page.resolutionunit)
        return Raster(
            colors=colors,
            space=space,
            alpha=alpha,
            profile=page.iccprofile,
            orientation=page.tags.valueof("Orientation", 1),
            dpi=(page.resolution[0] * units, page.resolution[1] * units) if units else None,
            has_more_frames=page.imagedepth > 1
            or any(not other.aspage().is_reduced for other in container.pages[1:3]),
        )


def _tiff_space(page: tifffile.TiffPage) -> tuple[str, int]:
    """The colour space and its number of samples, if the page is one that we read."""
    if page.is_reduced or page.is_dng or page.parent.filehandle.name.lower().endswith(".cr2"):
        raise UnsupportedImage(
            "starts with a preview, as camera raw files do; develop it to a 16-bit TIFF first"
        )
    if page.sampleformat != tifffile.SAMPLEFORMAT.UINT or page.bitspersample > 16:
        raise UnsupportedImage(
            f"has {page.dtype} samples, whose white level is unknown; export it with 8 or 16 bits"
        )
    if page.photometric == _PHOTOMETRIC.YCBCR and page.compression == tifffile.COMPRESSION.JPEG:
        return "rgb", 3  # the JPEG codec converts it
    if page.photometric not in _TIFF_SPACES or page.samplesperpixel > 8:
        raise UnsupportedImage(
            f"has {page.samplesperpixel} channels of {_PHOTOMETRIC(page.photometric).name} colour; "
            "export it as RGB, grey or CMYK"
        )
    return _TIFF_SPACES[page.photometric]


def _tiff_palette(page: tifffile.TiffPage) -> np.ndarray:
    palette = np.asarray(page.colormap).T
    # Entries have 16 bits by the standard, but some writers store 8.
    return (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)


def _full_range(samples: np.ndarray, bits: int) -> np.ndarray:
    """Stretch samples of 1 to 16 bits to fill uint8 or uint16."""
    if bits in (8, 16):
        return samples
    dtype = np.uint8 if bits < 8 else np.uint16
    levels = np.linspace(0, np.iinfo(dtype).max, 2**bits).round().astype(dtype)
    return levels[samples.astype(dtype)]


def _unmultiply(colors: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    top = np.iinfo(colors.dtype).max
    straight = colors * (np.float32(top) / np.maximum(alpha, 1))[..., None]
    return np.minimum(straight.round(out=straight), top, out=straight).astype(colors.dtype)


def check_photograph_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise UnsupportedImage(
            f"has {width:,} × {height:,} pixels, past the limit of {MAX_PIXELS // 10**6} "
            "megapixels; scale it down"
        )
