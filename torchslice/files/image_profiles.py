"""Colour management, by Little CMS: from an image's own space to sRGB."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import imagecodecs
import numpy as np

_PROFILE_SPACES = {b"GRAY": "gray", b"RGB ": "rgb", b"CMYK": "cmyk"}
_BAND_SAMPLES = 2**23
_SRGB_CHROMATICITIES = (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)


@functools.cache
def srgb_profile() -> bytes:
    profile = imagecodecs.cms_profile("srgb")
    # A fixed creation date makes equal pictures equal files.
    return profile[:24] + np.array([2000, 1, 1, 0, 0, 0], ">u2").tobytes() + profile[36:]


def png_profile(info: Mapping[Any, Any]) -> bytes | None:
    """The embedded profile, or else the one that the gAMA and cHRM chunks describe."""
    if info.get("icc_profile") or "srgb" in info or not info.get("gamma"):
        return info.get("icc_profile")
    gamma, xy = 1 / info["gamma"], info.get("chromaticity", _SRGB_CHROMATICITIES)
    # Writers mean sRGB by a gamma of 2.2 with its primaries.
    if abs(gamma - 2.2) < 0.05 and np.allclose(xy, _SRGB_CHROMATICITIES, atol=0.002):
        return None
    white, *primaries = ([x, y, 1.0] for x, y in zip(xy[::2], xy[1::2], strict=True))
    return imagecodecs.cms_profile(
        "rgb", whitepoint=white, primaries=list(itertools.chain(*primaries)), gamma=gamma
    )


def to_srgb(colors: np.ndarray, space: str, profile: bytes | None) -> tuple[np.ndarray, str]:
    """Convert `colors` (H, W, C) to sRGB (H, W, 3) of the same depth, with a note or ""."""
    if not profile:
        note = "CMYK with no profile is converted by the plain formula" if space == "cmyk" else ""
        return _unmanaged(colors, space), note
    profile_space = _PROFILE_SPACES.get(profile[16:20])
    if space == "gray" and profile_space == "rgb":
        colors, space = _unmanaged(colors, space), "rgb"
    if profile_space != space:
        return _unmanaged(colors, space), "its colour profile does not fit it and is ignored"
    try:
        if space == "rgb" and _is_srgb(profile):
            return colors, ""
        converted = _transform(colors, space, profile)
    except imagecodecs.CmsError:
        return _unmanaged(colors, space), "its colour profile is damaged and is ignored"
    if space == "gray":
        return converted, ""
    return converted, "converted from its colour profile to sRGB, clipping colours outside sRGB"


def _unmanaged(colors: np.ndarray, space: str) -> np.ndarray:
    if space == "gray":
        return colors.repeat(3, axis=2)
    if space == "cmyk":
        top = np.iinfo(colors.dtype).max
        light = np.multiply(~colors[..., :3], ~colors[..., 3:], dtype=np.uint32)
        return ((light + top // 2) // top).astype(colors.dtype)
    return colors


def _is_srgb(profile: bytes) -> bool:
    """The many editions of sRGB differ by rounding, which is not worth a conversion."""
    probe = np.array([list(itertools.product(range(0, 256, 15), repeat=3))], np.uint8)
    return bool(np.abs(_transform(probe, "rgb", profile).astype(int) - probe).max() <= 2)


def _transform(colors: np.ndarray, space: str, profile: bytes) -> np.ndarray:
    flags = imagecodecs.CMS.FLAGS.BLACKPOINTCOMPENSATION.value
    if space == "gray" or colors.dtype == np.uint16:
        # Its shortcut for these, a coarse table, is up to 10 % off in shadows and vivid colours.
        flags |= imagecodecs.CMS.FLAGS.NOOPTIMIZE.value
    convert = functools.partial(
        imagecodecs.cms_transform,
        profile=profile,
        outprofile=srgb_profile(),
        colorspace=space,
        outcolorspace="rgb",
        intent=imagecodecs.CMS.INTENT.RELATIVE_COLORIMETRIC,
        flags=flags,
    )
    if space == "gray":
        levels = np.arange(np.iinfo(colors.dtype).max + 1, dtype=colors.dtype)
        return convert(levels[None])[0, :, 1][colors].repeat(3, axis=2)
    bands = np.array_split(colors, min(len(colors), 1 + colors.size // _BAND_SAMPLES))
    with ThreadPoolExecutor() as pool:
        return np.concatenate(list(pool.map(convert, map(np.ascontiguousarray, bands))))
