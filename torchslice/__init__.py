"""Steer whole distributions through linear dynamics with sliced optimal transport."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchslice import baselines, color, directions, files, gains, gaussian, plot, training
    from torchslice.checks import ConvergenceWarning, EnergyWarning
    from torchslice.cloud import Cloud
    from torchslice.controller import SlicedControllerLayer
    from torchslice.discrepancy import Discrepancy, SlicedDiscrepancy
    from torchslice.flow import SlicedFlow
    from torchslice.rollouts.feedback import IntegratorRollout, LTVRollout
    from torchslice.rollouts.gaussian import GaussianRollout
    from torchslice.rollouts.planned import PlannedRollout, steer
    from torchslice.rollouts.trajectory import Trajectory
    from torchslice.systems import LinearSystem

__version__ = "0.1.0"

__all__ = [
    "Cloud",
    "ConvergenceWarning",
    "Discrepancy",
    "EnergyWarning",
    "GaussianRollout",
    "IntegratorRollout",
    "LTVRollout",
    "LinearSystem",
    "PlannedRollout",
    "SlicedControllerLayer",
    "SlicedDiscrepancy",
    "SlicedFlow",
    "Trajectory",
    "baselines",
    "color",
    "directions",
    "files",
    "gains",
    "gaussian",
    "plot",
    "steer",
    "training",
]

# Names load on first use, so that the command line starts without torch.
_HOMES = {
    "Cloud": "cloud",
    "ConvergenceWarning": "checks",
    "Discrepancy": "discrepancy",
    "EnergyWarning": "checks",
    "GaussianRollout": "rollouts.gaussian",
    "IntegratorRollout": "rollouts.feedback",
    "LTVRollout": "rollouts.feedback",
    "LinearSystem": "systems",
    "PlannedRollout": "rollouts.planned",
    "SlicedControllerLayer": "controller",
    "SlicedDiscrepancy": "discrepancy",
    "SlicedFlow": "flow",
    "Trajectory": "rollouts.trajectory",
    "steer": "rollouts.planned",
}


def __dir__() -> list[str]:
    return sorted(__all__)


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'torchslice' has no attribute {name!r}")
        module = import_module(f"torchslice.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]
