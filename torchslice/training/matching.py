"""Train a generator or an encoder f by minimizing SW₂²(f(source), target) on minibatches.

These are the sliced Wasserstein generator and, with a decoder, the sliced Wasserstein autoencoder.
The loss needs only sorting, so there is no adversary to train and no density to evaluate.
"""

from __future__ import annotations

from torch import Tensor, nn

from torchslice._core.checks import check_count, check_positive
from torchslice.training.base import Metrics, SlicedTrainer
from torchslice.training.batches import Batch
from torchslice.training.networks import run_network


class SlicedMatching(SlicedTrainer):
    """Minimize SW₂²(network(source), target).

    A generator takes noise to data; an encoder takes data to a prior. With a decoder, the loss
    gains reconstruction_weight · E|decoder(network(x)) − x|² / (numbers in x).

    Args:
        network: Maps a batch of source points (N, ...) to points of the target's size.
        decoder: Maps the network's outputs back to the source.
        reconstruction_weight: The weight of the decoder's error; 1 if not given.
        directions: Fresh directions in each step.
        bins: Use histograms of this many bins in place of sorting.
        learning_rate: Adam's initial rate.
        seed: Fixes the directions.
    """

    kind = "SlicedMatching"

    def __init__(
        self,
        network: nn.Module,
        *,
        decoder: nn.Module | None = None,
        reconstruction_weight: float | None = None,
        directions: int = 64,
        bins: int | None = None,
        learning_rate: float = 3e-3,
        seed: int = 0,
    ) -> None:
        super().__init__(learning_rate, seed, network=network, decoder=decoder)
        if decoder is None and reconstruction_weight is not None:
            raise ValueError("reconstruction_weight needs a decoder.")
        self.network, self.decoder = network, decoder
        weight = 1.0 if reconstruction_weight is None else reconstruction_weight
        self.reconstruction_weight = check_positive(weight, "reconstruction_weight")
        self.directions = check_count(directions, "directions")
        self.bins = None if bins is None else check_count(bins, "bins", 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def objective(self, batch: Batch, seed: int) -> Metrics:
        outputs = self._outputs(batch)
        moved, target = batch._replace(
            source=outputs.flatten(1), target=batch.target.flatten(1)
        ).clouds()
        loss = self.discrepancy(self.directions, seed, self.bins)(moved, target).squared_distance
        return self._with_reconstruction({"loss": loss}, outputs, batch)

    def evaluate(self, batch: Batch, seed: int) -> Metrics:
        outputs = self._outputs(batch)
        flat = batch._replace(source=batch.source.flatten(1), target=batch.target.flatten(1))
        metrics = self.arrival(outputs.flatten(1), flat)
        return self._with_reconstruction(
            {"loss": metrics["distance"] ** 2, **metrics}, outputs, batch
        )

    def move(self, batch: Batch, seed: int) -> Tensor:
        return self._outputs(batch)

    def _outputs(self, batch: Batch) -> Tensor:
        outputs = run_network(self.network, batch.source, "network", batch.target)
        # On a GPU this would wait in every step. There the epoch's end catches a divergence.
        if outputs.is_cpu and not outputs.isfinite().all():
            raise ValueError(
                "the network gives NaN or infinity. If training diverged, lower learning_rate."
            )
        return outputs

    def _with_reconstruction(self, metrics: Metrics, outputs: Tensor, batch: Batch) -> Metrics:
        if self.decoder is None:
            return metrics
        decoded = run_network(self.decoder, outputs, "decoder", batch.source)
        errors = (decoded.flatten(1) - batch.source.flatten(1)).square().mean(1)
        error = self.mean(errors, batch.source_weights)
        loss = metrics["loss"] + self.reconstruction_weight * error
        return {**metrics, "loss": loss, "reconstruction": error}
