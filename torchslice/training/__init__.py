"""Gradient training on Lightning: three trainers, and the data module that feeds them."""

from torchslice.training.data import CloudDataModule
from torchslice.training.distillation import FeedbackDistillation
from torchslice.training.matching import SlicedMatching
from torchslice.training.networks import MLP
from torchslice.training.tuning import ControllerTuning

__all__ = ["MLP", "CloudDataModule", "ControllerTuning", "FeedbackDistillation", "SlicedMatching"]
