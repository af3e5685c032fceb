"""A plan is made by a sequence of stages, each of which takes a `Plan` and returns a better one."""

from torchslice.planning.goals.landing import Land
from torchslice.planning.goals.sliced import MatchColumns, Refine, Slice
from torchslice.planning.pairing.reassign import Reassign
from torchslice.planning.pipeline import default_stages
from torchslice.planning.plan import Plan, Stage

__all__ = ["Land", "MatchColumns", "Plan", "Reassign", "Refine", "Slice", "Stage", "default_stages"]
