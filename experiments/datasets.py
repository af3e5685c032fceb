"""The laws and systems that the experiments steer. All data ships with the dependencies.

Samples are float64 tensors (N, n), drawn from torch's global generator, which the runner seeds.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path as Outline
from matplotlib.textpath import TextPath
from PIL import Image
from skimage import color, data
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

import torchslice as ts

# The photographs in scikit-image that are free of copyright restrictions.
PHOTO_CREDITS = {
    "astronaut": "NASA, public domain",
    "chelsea": "Stefan van der Walt, CC0",
    "coffee": "Rachel Michetti, CC0",
    "rocket": "SpaceX, public domain",
}
# Example 2 steers x = (Lab − LAB_CENTRE) / LAB_SCALE.
LAB_CENTRE = np.array([50.0, 0.0, 0.0])
LAB_SCALE = np.array([50.0, 110.0, 110.0])


def paper_mixtures() -> tuple[MixtureSameFamily, MixtureSameFamily]:
    """The initial and target laws of Example 1."""
    source = _mixture(
        [0.45, 0.35, 0.20],
        [[-2.8, 0.2], [-0.9, 2.4], [-2.2, -2.0]],
        [[[0.35, 0.10], [0.10, 0.25]], [[0.20, -0.06], [-0.06, 0.35]], [[0.22, 0], [0, 0.18]]],
    )
    target = _mixture(
        [0.40, 0.30, 0.30],
        [[1.2, 1.6], [3.0, -0.3], [1.7, -2.0]],
        [[[0.25, -0.05], [-0.05, 0.20]], [[0.30, 0.09], [0.09, 0.25]], [[0.18, 0], [0, 0.32]]],
    )
    return source, target


def _mixture(*parameters: list) -> MixtureSameFamily:
    weights, means, covariances = (torch.tensor(each, dtype=torch.float64) for each in parameters)
    return MixtureSameFamily(Categorical(weights), MultivariateNormal(means, covariances))


def mixture_samples(count: int) -> tuple[Tensor, Tensor]:
    """`count` samples of each law of Example 1."""
    source, target = paper_mixtures()
    return source.sample((count,)), target.sample((count,))


def paper_system() -> ts.LinearSystem:
    """The fully actuated, time-varying system of Example 2."""
    drift = [[-0.08, -0.22, 0.06], [0.18, -0.06, 0.03], [0.02, -0.05, -0.10]]
    return ts.LinearSystem(torch.tensor(drift, dtype=torch.float64), _paper_input_matrix)


def _paper_input_matrix(t: Tensor) -> Tensor:
    angle = 2 * math.pi * float(t)
    sin, cos, sin2 = math.sin(angle), math.cos(angle), math.sin(2 * angle)
    rows = [
        [1.10 + 0.12 * sin, 0.05 * cos, 0.0],
        [0.03 * sin, 0.95 + 0.10 * cos, 0.04 * sin2],
        [0.02 * cos, 0.03 * sin, 1.05 + 0.08 * sin2],
    ]
    return torch.tensor(rows, dtype=torch.float64)


def photo(name: str, size: int = 160) -> np.ndarray:
    """A photograph as 8-bit sRGB (H, W, 3), shrunk so that its longer side is `size`."""
    if name not in PHOTO_CREDITS:
        raise ValueError(f"photo must be one of {', '.join(PHOTO_CREDITS)}, got {name!r}")
    image = Image.fromarray(getattr(data, name)())
    image.thumbnail((size, size), Image.Resampling.LANCZOS)
    return np.asarray(image)


def colors_of(image: np.ndarray) -> Tensor:
    """The pixels of an sRGB image in Example 2's scaled CIELAB coordinates, (H·W, 3)."""
    return torch.from_numpy((color.rgb2lab(image).reshape(-1, 3) - LAB_CENTRE) / LAB_SCALE)


def lab_of(colors: Tensor) -> Tensor:
    """Scaled coordinates back to CIELAB."""
    return colors * torch.from_numpy(LAB_SCALE) + torch.from_numpy(LAB_CENTRE)


def photo_colors(
    count: int, source: str = "coffee", target: str = "rocket"
) -> tuple[Tensor, Tensor]:
    """The colours of `count` pixels from each of two photographs."""
    return subsample(colors_of(photo(source)), count), subsample(colors_of(photo(target)), count)


def digits() -> tuple[Tensor, Tensor]:
    """The 1,797 8×8 digits of Alpaydin and Kaynak (UCI), as pixels in [0, 1] and labels."""
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    return torch.from_numpy(pixels / 16), torch.from_numpy(labels)


def noise_and_digits(count: int) -> tuple[Tensor, Tensor]:
    """`count` standard normal points in 64 dimensions, and as many digits."""
    return torch.randn(count, 64, dtype=torch.float64), subsample(digits()[0], count)


def breast_cancer(count: int = 200) -> tuple[Tensor, Tensor]:
    """`count` benign and `count` malignant rows of Wolberg, Street and Mangasarian's table (UCI).

    The 30 columns are unscaled: their standard deviations span five decades.
    """
    from sklearn.datasets import load_breast_cancer

    rows, benign = map(torch.from_numpy, load_breast_cancer(return_X_y=True))
    return subsample(rows[benign == 1], count), subsample(rows[benign == 0], count)


def swarm_and_shape(count: int, text: str = "slice") -> tuple[Tensor, Tensor]:
    """States (x, y, vx, vy) of a whirling swarm, and of as many agents spelling `text` at rest."""
    radius = torch.rand(count, dtype=torch.float64).sqrt()
    angle = 2 * math.pi * torch.rand(count, dtype=torch.float64)
    x, y = radius * angle.cos(), radius * angle.sin()
    velocity = 4 * torch.stack([-y, x], dim=1) + 0.3 * torch.randn(count, 2, dtype=torch.float64)
    swarm = torch.cat([torch.stack([x, y], dim=1), velocity], dim=1)
    shape = _fill_text(text, count)
    return swarm, torch.cat([shape, torch.zeros_like(shape)], dim=1)


def _fill_text(text: str, count: int) -> Tensor:
    """Uniform points inside the letters, centred and 4 wide."""
    font = FontProperties(family="DejaVu Sans", weight="bold")
    contours = TextPath((0, 0), text, size=100, prop=font).to_polygons() if text.strip() else []
    if not contours:
        raise ValueError(f"text must have a visible character, got {text!r}")
    corners = np.concatenate(contours)
    low, high = corners.min(0), corners.max(0)
    points = np.empty((0, 2))
    while len(points) < count:
        tries = low + (high - low) * torch.rand(4 * count, 2, dtype=torch.float64).numpy()
        # Inside an even number of contours means outside the letter, or in its hole.
        inside = sum(Outline(contour).contains_points(tries) for contour in contours) % 2 == 1
        points = np.concatenate([points, tries[inside]])
    return torch.from_numpy(4 * (points[:count] - (low + high) / 2) / (high - low)[0])


def subsample(points: Tensor, count: int) -> Tensor:
    """`count` distinct rows, at random."""
    if not 0 < count <= len(points):
        raise ValueError(f"the data has {len(points)} rows; cannot take {count} of them")
    return points[torch.randperm(len(points))[:count]]
