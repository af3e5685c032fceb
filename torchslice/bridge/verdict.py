"""Whether noisy particles have reached their target, and why not.

They end as a random sample of their law, so they are held to what fresh samples of the target
achieve. Those are drawn by the bootstrap. The test of the target's local shape forgives a blur of
the tolerance, since no feedback under noise ends on a curve or a point.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchslice._core.seeds import torch_generator
from torchslice._core.shards import Shards
from torchslice.bridge.task import blurred
from torchslice.control.linear.forecast import Forecast
from torchslice.flow.fitting import samples
from torchslice.laws.cloud import Cloud, unchecked_cloud
from torchslice.laws.reading import Law
from torchslice.slicing.arrival import Arrival
from torchslice.slicing.formation import Formation
from torchslice.slicing.verdict import Verdict

# The errors may be this many times the largest of so many fresh samples'. Lower numbers would fail
# true samples by chance, and higher ones would pass a cluster with visibly wrong mass.
_ALLOWED, _FRESH_SAMPLES = 1.4, 16
_MOST_ROWS = (
    8192  # of the target, in the test of its shape; more would take longer in many dimensions
)


def judge(
    arrival: Arrival, target: Law, final: Tensor, tolerance: float, particles: int
) -> tuple[Verdict, str | None]:
    """The errors of the `final` values of the target's states, and what is wrong with them.

    `particles` is the size of the source that the feedback was fitted to.
    """
    source, draws = arrival.source, torch_generator(0)
    batch = source.batch_shape
    laws = blurred(target, tolerance, arrival.scale, batch, particles, draws)
    verdict = arrival.judge(final, tolerance)
    if verdict.fault() is not None:
        columns, joint = verdict.coordinate_allowances, verdict.joint_allowance
        for _ in range(_FRESH_SAMPLES):
            rows = (
                law.probabilities.multinomial(source.size, True, generator=draws) for law in laws
            )
            fresh = torch.stack([law.points[each] for law, each in zip(laws, rows, strict=True)])
            other = arrival.judge(fresh.view(final.shape).to(final), tolerance)
            columns = columns.maximum(_ALLOWED * other.coordinate_errors)
            joint = joint.maximum(_ALLOWED * other.joint_error)
        verdict = verdict._replace(coordinate_allowances=columns, joint_allowance=joint)
    if (fault := verdict.fault()) is not None:
        return verdict, fault
    laws = [samples.take(law, samples.permutation(law.size, draws)[:_MOST_ROWS]) for law in laws]
    parts = [law.points for law in laws], [law.probabilities for law in laws]
    padded = (pad_sequence(each, True) for each in parts)
    points, masses = (each.reshape(batch + each.shape[1:]) for each in padded)
    centred = unchecked_cloud(points - arrival.centre.cpu().unsqueeze(-2), masses)
    formation = Formation(source, centred, arrival.scale, Shards())
    arrival.formation = formation
    shape = formation.measure(arrival.centred(final))
    # Noise has tails, so a share equal to the tolerance may stray. `fault` allows twice this field.
    shape = shape._replace(fresh_stray_share=shape.fresh_stray_share + tolerance / 2)
    return verdict, shape.fault(tolerance) or arrival.hidden_fault(final, tolerance)


def too_narrow(
    forecast: Forecast, targets: Sequence[Cloud], floor: Tensor, resolution: Tensor
) -> tuple[list[int], str] | None:
    """The states in which a target is narrower than the covariance `floor`, and a sentence on it.

    Both are in the units of the noise. Lacking less than the `resolution` does not count.
    """
    outward = torch.linalg.inv(forecast.whitening)
    least = outward @ floor @ outward.mT
    resolutions = resolution.cpu().reshape(-1, len(floor)).expand(len(targets), -1)
    for target, allowed in zip(targets, resolutions, strict=True):
        wanted = outward @ samples.covariance(target) @ outward.mT
        asked, reached = wanted.diagonal().sqrt(), least.diagonal().sqrt()
        if columns := (reached - asked > allowed).nonzero()[:, 0].tolist():
            states = [forecast.states[column] for column in columns]
            lacks = (
                f"state {state} has the deviation {asked[column]:.3g}, where "
                f"{reached[column]:.3g} is the least that can be reached"
                for state, column in zip(states, columns, strict=True)
            )
            return states, "; ".join(lacks)
        whiten = torch.linalg.inv(torch.linalg.cholesky(least))
        along = whiten.mT @ torch.linalg.eigh(whiten @ wanted @ whiten.mT).eigenvectors[:, 0]
        along = along / along[(along * reached).abs().argmax()]
        asked, reached = ((along @ each @ along).sqrt() for each in (wanted, least))
        if reached - asked > (along * allowed).norm():
            terms = " ".join(
                f"{weight:+.3g} x[{state}]"
                for weight, state in zip(along.tolist(), forecast.states, strict=True)
            )
            return forecast.states, (
                f"the combination {terms} has the deviation {asked:.3g}, where {reached:.3g} is "
                "the least that can be reached"
            )
    return None
