"""Fit a look-up table that carries one palette to another: sliced transport, then regression.

Iterative distribution transfer gives each colour of the source a goal. It repeats x ← x − 3 g(x) in
CIELAB, where g is the sliced field on random orthonormal frames, and 3 is its full step.

That moves each colour freely, so neighbours part ways, and a map that followed them all would draw
rings, noise and JPEG blocks. So the table is a smooth spline that comes near those goals. For a
close match (smoothness 0), two steps then alternate: transport the colours again, and move the
table by the local mean of their displacements.
"""

from __future__ import annotations

from functools import partial

import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from torchslice.color.lab import lab_to_rgb, rgb_to_lab
from torchslice.color.lut import Smoother, identity, look_up
from torchslice.color.spline import fit_spline
from torchslice.color.tones import nudge_tones, order_tones
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.slicing.unseen import unseen_distance

# The first transport decides which colour goes where. Weighting lightness keeps its order, and
# with it the picture's shapes; it also leans less on chroma, which JPEG stores coarsely.
_FIRST_LIGHTNESS_WEIGHT = 6.0
_FIRST_STEPS = 12
# A miss in tone costs little, so that a limit on the slope dims a colour and does not tint it.
_TONE_WEIGHT = 0.15
_CLOSE_START = 0.08  # the smoothness of the spline from which a close match starts
# The same two settings for each later round, which starts near its goal.
_LIGHTNESS_WEIGHT = 4.0
_STEPS = 3
# Of the local means in a round, in cells. A wide one is smoother, and a narrow one matches closer.
_WIDTHS = (1.0, 0.5, 0.5)
_MAX_ROUNDS = 20
_FRAMES = 4  # in each step of transport; more give less noisy goals, and take longer
# Matched means this fraction of the distance left, or less than half an 8-bit level.
_TOLERANCE = 0.015
_INVISIBLE = 0.5 / 255
# The rounds stop once the last _PATIENCE of them gain less than the fraction _WORTHWHILE. More
# would only fold the table, which shows as bands of hue.
_PATIENCE, _WORTHWHILE = 4, 0.04
# A source this close to one line of the colour cube is grey or toned.
_MONOCHROME = 2 / 255


def fit_table(source: Tensor, target: Tensor, smoothness: float) -> tuple[Tensor, float]:
    """The table for sRGB palettes (N, 3), and the fraction of their sliced distance it leaves."""
    slicer = SlicedDiscrepancy(3 * _FRAMES, seed=0)
    judge = partial(unseen_distance, count=24, seed=1)
    target_lab = rgb_to_lab(target)

    def transport(colors: Tensor, lightness_weight: float, steps: int) -> Tensor:
        scale = colors.new_tensor([lightness_weight, 1, 1])
        points, goal = rgb_to_lab(colors) * scale, target_lab * scale
        for _ in range(steps):
            points = points - 3 * slicer(points, goal).field
        return lab_to_rgb(points / scale)

    def distance(table: Tensor) -> float:
        return float(judge(look_up(table, source), target))

    initial = float(judge(source, target))
    if initial == 0:
        return identity(), 0.0
    monochrome = torch.linalg.eigvalsh(source.double().T.cov())[1] < _MONOCHROME**2
    if monochrome:
        goal = _pair_by_lightness(source, target)
    else:
        goal = transport(source, _FIRST_LIGHTNESS_WEIGHT, _FIRST_STEPS)
    smooth = Smoother(source)
    firmness = _firmness(smooth.mass[0])

    def finish(table: Tensor) -> Tensor:
        return order_tones(_flatten_like(table, target), firmness)

    if smoothness:
        table = finish(fit_spline(source, goal, smoothness, _TONE_WEIGHT))
        return table, distance(table) / initial
    table = start = finish(fit_spline(source, goal, _CLOSE_START, tone_weight=1))
    distances = [distance(table)]
    for done in range(_MAX_ROUNDS):
        now = distances[-1]
        stalled = done > _PATIENCE and now > (1 - _WORTHWHILE) * distances[-1 - _PATIENCE]
        if stalled or now <= max(_TOLERANCE * initial, _INVISIBLE):
            break
        if done and not monochrome:
            goal = transport(look_up(table, source), _LIGHTNESS_WEIGHT, _STEPS)
        for width in _WIDTHS:
            table = table + smooth(goal - look_up(table, source), width)
        table = nudge_tones(table, firmness)
        distances.append(distance(table))
    table = min(finish(table), start, key=distance)
    return table, distance(table) / initial


def _firmness(mass: Tensor) -> Tensor:
    """How firmly each node keeps its value while tones are put in order.

    It is the source's mass at the node, plus a small term that falls with the distance from any.
    """
    away = torch.from_numpy(distance_transform_edt(mass.numpy() == 0))
    return mass + 1e-3 * torch.exp(-away / 2)


def _pair_by_lightness(source: Tensor, target: Tensor) -> Tensor:
    """Goals by 1-D transport along L*, for a grey or toned source.

    Full transport would make its line of colours wind through the whole of the target's palette.
    """
    source_order, target_order = (
        rgb_to_lab(each)[:, 0].argsort(stable=True) for each in (source, target)
    )
    return target[target_order][source_order.argsort()]


def _flatten_like(table: Tensor, target: Tensor) -> Tensor:
    """Remove the directions in which the target does not vary, so a grey one gives pure grey."""
    variances, axes = torch.linalg.eigh(target.double().T.cov())
    flat = axes[:, variances < 1e-12]
    nodes = table.movedim(0, -1).double()
    nodes = nodes - (nodes - target.double().mean(0)) @ flat @ flat.T
    return nodes.movedim(-1, 0).contiguous().float()
