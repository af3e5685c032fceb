"""Image files as tensors. The codecs are imported on first use."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from torchslice.color.tensors import ImageLike, as_images, from_unit, to_unit
from torchslice.files.output import PathLike, atomic_file


def read_image(path: PathLike) -> Tensor:
    """Read a JPEG, PNG, TIFF or WebP file, upright and in sRGB.

    Returns ``(3, H, W)``, or ``(4, H, W)`` with alpha; uint8, or uint16 if the file is deeper.
    """
    from torchslice.files.image import read_picture

    return torch.from_numpy(read_picture(path).pixels).movedim(-1, 0)


def write_image(path: PathLike, image: ImageLike) -> None:
    """Write an sRGB `image` ``(C, H, W)`` atomically, in the format that the suffix names.

    Floats are stored in 16 bits, or in 8 in JPEG and WebP. A warning tells of lost alpha or depth.
    """
    from torchslice.files.image import Picture
    from torchslice.files.image_writers import output_format, write_picture

    image = as_images(image, "image").detach().cpu()
    if image.ndim != 3:
        raise ValueError(f"image must be one image (C, H, W), got {tuple(image.shape)}")
    with atomic_file(path) as staged:
        if image.is_floating_point():
            deep = output_format(staged) in ("PNG", "TIFF")
            image = from_unit(to_unit(image).clamp(0, 1), torch.uint16 if deep else torch.uint8)
        for note in write_picture(staged, Picture(image.movedim(0, -1).contiguous().numpy())):
            warnings.warn(f"{path}: {note}", stacklevel=2)
