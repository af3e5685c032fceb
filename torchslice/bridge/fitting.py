"""The bridge between two clouds, by the method that suits the strength of the noise."""

from __future__ import annotations

from dataclasses import replace

from torch import Generator

from torchslice.bridge.likelihood import fit_potential, gaussian_bridge
from torchslice.bridge.matching import fit_pairs
from torchslice.bridge.mixture import MixtureBridge
from torchslice.flow.fitting import samples
from torchslice.laws.cloud import Cloud

# The likelihood is used up to this ratio of the laws' spread to the noise. Its steps grow in number
# with the ratio, while the energy that matching wastes falls with the fourth power.
_MOST_SPREAD = 6.0


def fit_bridge(source: Cloud, target: Cloud, generator: Generator) -> MixtureBridge:
    """Both are float64 `(N, n)` on the CPU, and the target's covariance is positive definite."""
    centres = [law.probabilities @ law.points for law in (source, target)]
    x, y = (
        samples.take(law.with_points(law.points - centre), samples.permutation(law.size, generator))
        for law, centre in zip((source, target), centres, strict=True)
    )
    # Roughly the geometric mean of the two laws' deviations.
    spread = ((samples.covariance(x) * samples.covariance(y)).sum() / x.dimension) ** 0.25
    fit = fit_pairs if spread > _MOST_SPREAD else fit_potential
    bridge = fit(x, y, generator) or gaussian_bridge(x, y)
    return replace(bridge, source_centre=centres[0], target_centre=centres[1])
