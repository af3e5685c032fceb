"""A smoothing spline of limited slope that moves colours x near their goals y, fitted by ADMM.

The map f is a tensor-product quadratic B-spline on the colour cube. For a smoothness s it minimizes

    mean |f(x) − y|² + s³ · bending · ∫|∇²f|² + plainness · ∫|∇f − P|²,

where P is a plain linear map, and tone (the mean of the channels) and hue (the rest) have weights
of their own. There are three limits: no singular value of ∇f exceeds 1/s, luminance rises with each
channel at a least rate, and the control points stay in the gamut [0, 1]³.

Without the limits this is one linear system, and projecting on each limit alone is simple. ADMM
alternates between the two, and needs the system inverted only once.
"""

from __future__ import annotations

from functools import cache, reduce
from itertools import product

import numpy as np
import torch
from scipy import sparse
from scipy.interpolate import BSpline
from torch import Tensor

from torchslice.color.lab import LUMINANCE, luminance_slope
from torchslice.color.lut import SIZE

# On each axis. More follow the goals more closely, but the system has (_SPANS + 2)³ unknowns.
_SPANS = 6
_KNOTS = np.r_[0, 0, np.linspace(0, 1, _SPANS + 1), 1, 1]
_BASIS = BSpline(_KNOTS, np.eye(_SPANS + 2), 2)
# Penalties at smoothness 1. A bend in hue draws a ring in a sky, where one in tone is only a curve.
_TONE_BENDING, _HUE_BENDING = 4e-4, 5e-2
_PLAINNESS = 1e-3  # the pull towards the plain map, which decides where the source has no colours
# The least slope of luminance is `smoothness`, but at most the first of these, and at most the
# second times the contrast of the goals. Higher values keep more detail, and match less closely.
_MOST_CONTRAST_KEPT, _CONTRAST_EXCESS = 0.6, 1.5
# The penalty on tinting black and white, which is in full once the source is _FAR from them.
_NEUTRALITY, _FAR = 0.01, 0.3
_ROUGHEST = 1e-3  # the least smoothness; so few spans cannot reach a slope of 1 over it
# ADMM's steps and penalty parameters. Stiffer limits are met sooner, but the fit moves more slowly.
_ITERATIONS = 40
_SLOPE_STIFFNESS, _GAMUT_STIFFNESS = 0.02, 0.3


def fit_spline(source: Tensor, goal: Tensor, smoothness: float, tone_weight: float) -> Tensor:
    """A table that takes sRGB `source` (N, 3) near `goal`, with slopes up to 1 / `smoothness`.

    A miss in tone costs `tone_weight` times as much as one in hue.
    """
    smoothness = max(smoothness, _ROUGHEST)
    x, y = source.double().numpy(), goal.double().numpy()
    red, green, blue = _BASIS(x.T)
    design = sparse.csr_array(np.einsum("ni,nj,nk->nijk", blue, green, red).reshape(len(x), -1))
    values, slopes = _probes(2 * _SPANS + 1)
    plain, contrast = _plain_map(x, y)
    least_gain = min(smoothness, _MOST_CONTRAST_KEPT, _CONTRAST_EXCESS * contrast)

    # The limits must push hardest where the colours pull hardest.
    mass = design.mean(0)
    near = values @ mass
    stiffness = _SLOPE_STIFFNESS * np.tile(near / near.sum() + 1 / len(near), 3)[:, None]
    gamut_stiffness = _GAMUT_STIFFNESS * (mass + 1 / len(mass))[:, None]
    plainness = _PLAINNESS / len(near)
    fitting = (design.T @ design / len(x) + plainness * slopes.T @ slopes).toarray()
    limits = (slopes.T @ (2 * stiffness * slopes)).toarray() + np.diagflat(gamut_stiffness)
    bending = smoothness**3 * _bending()
    solve_tone = np.linalg.inv(tone_weight * (fitting + _TONE_BENDING * bending) + limits)
    solve_hue = np.linalg.inv(fitting + _HUE_BENDING * bending + limits + _neutral_ends(x))
    pull = design.T @ y / len(x) + plainness * (slopes.T @ plain.repeat(len(near), axis=0))
    pull -= (1 - tone_weight) * pull.mean(1, keepdims=True)

    centres = (_KNOTS[1:-2] + _KNOTS[2:-1]) / 2
    controls = (np.array(list(product(centres, repeat=3)))[:, ::-1] - x.mean(0)) @ plain + y.mean(0)
    steep, flat, outside = 0.0, 0.0, 0.0  # ADMM's scaled multipliers, one for each limit
    for _ in range(_ITERATIONS):
        jacobians = (slopes @ controls).reshape(3, -1, 3)  # [input, probe, output]
        gentle = _limit_slope(jacobians + steep, 1 / smoothness)
        rising = _keep_contrast(
            jacobians + flat, values @ controls, least_gain * LUMINANCE[:, None]
        )
        inside = (controls + outside).clip(0, 1)
        steep, flat = steep + jacobians - gentle, flat + jacobians - rising
        outside = outside + controls - inside
        wanted = (gentle - steep + rising - flat).reshape(-1, 3)
        force = pull + slopes.T @ (stiffness * wanted) + gamut_stiffness * (inside - outside)
        tone = force.mean(1, keepdims=True)
        controls = solve_tone @ tone + solve_hue @ (force - tone)
    return _tabulate(_shrink_to_slope(controls.clip(0, 1), mass, 1 / smoothness))


def _plain_map(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The matrix P that shrinks tone and hue each to the spread of `y`, and its factor for tone."""

    def shrinkage(part: np.ndarray) -> float:
        before, after = (np.linalg.norm((each @ part).std(0)) for each in (x, y))
        return float(after / before) if after < before else 1.0

    tone = np.outer(LUMINANCE, np.ones(3))
    hue = np.eye(3) - tone
    return shrinkage(tone) * tone + shrinkage(hue) * hue, shrinkage(tone)


def _neutral_ends(x: np.ndarray) -> np.ndarray:
    """A penalty on the hue of black and white where `x` lacks them, or a trend would tint them."""
    gaps = np.array([np.quantile(np.linalg.norm(x - end, axis=1), 0.005) for end in (0, 1)])
    weights = np.zeros((_SPANS + 2) ** 3)
    weights[[0, -1]] = _NEUTRALITY * np.minimum(gaps / _FAR, 1) ** 2
    return np.diag(weights)


def _limit_slope(jacobians: np.ndarray, limit: float) -> np.ndarray:
    """The nearest `jacobians` (3, P, 3) whose singular values are at most `limit`."""
    matrices = jacobians.swapaxes(0, 1).copy()
    suspect = np.square(matrices).sum((1, 2)) ** 0.5 > limit
    some = matrices[suspect]
    squares, axes = np.linalg.eigh(some.swapaxes(1, 2) @ some)
    factors = np.minimum(limit / np.sqrt(squares.clip(min=1e-12)), 1)
    matrices[suspect] = some @ (axes * factors[:, None]) @ axes.swapaxes(1, 2)
    return matrices.swapaxes(0, 1)


def _keep_contrast(jacobians: np.ndarray, colors: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The nearest `jacobians` by which each input brightens its `colors` by at least `least`."""
    brighter = LUMINANCE * luminance_slope(colors)
    brighter /= brighter.sum(1, keepdims=True)
    lack = (least - (jacobians * brighter).sum(-1)).clip(min=0)
    return jacobians + (lack / np.square(brighter).sum(1))[..., None] * brighter


def _shrink_to_slope(controls: np.ndarray, mass: np.ndarray, limit: float) -> np.ndarray:
    """Remove the last few percent of slope, which the iterations leave between their probes."""
    matrices = (_probes(4 * _SPANS + 1)[1] @ controls).reshape(3, -1, 3).swapaxes(0, 1)
    steepest = np.linalg.eigvalsh(matrices.swapaxes(1, 2) @ matrices).max() ** 0.5
    centre = mass @ controls
    return controls if steepest <= limit else centre + (controls - centre) * limit / steepest


def _tabulate(controls: np.ndarray) -> Tensor:
    axis = _BASIS(np.linspace(0, 1, SIZE))
    cube = controls.reshape(*[axis.shape[1]] * 3, 3)
    table = np.einsum("bi,gj,rk,ijkc->cbgr", axis, axis, axis, cube, optimize=True)
    return torch.from_numpy(table).float().contiguous()


@cache
def _probes(count: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Matrices that take the control points to values, and to slopes along red, green and blue.

    Both are at the probes, a grid of `count`³ colours at which the limits are imposed.
    """
    value, slope = (sparse.csr_array(_BASIS(np.linspace(0, 1, count), order)) for order in (0, 1))
    factors = [[slope if axis == along else value for axis in range(3)] for along in (2, 1, 0)]
    slopes = sparse.vstack([reduce(sparse.kron, each) for each in factors])
    return sparse.csr_array(reduce(sparse.kron, [value] * 3)), sparse.csr_array(slopes)


@cache
def _bending() -> np.ndarray:
    """The mean square of all second derivatives, as a quadratic form in the controls."""
    points = (np.arange(3 * _SPANS) + 0.5) / (3 * _SPANS)
    grams = [_BASIS(points, order).T @ _BASIS(points, order) / len(points) for order in range(3)]
    pairs = product(range(3), repeat=2)
    terms = [reduce(np.kron, [grams[pair.count(axis)] for axis in range(3)]) for pair in pairs]
    return np.sum(terms, axis=0)
