"""Stand-ins for the modules that old pickles name, and that have since moved.

Version 1 names the module of every class. Later ones still do for a class that is itself pickled,
such as the base of a user's class under cloudpickle. Unpickling imports a module and asks it for a
name. An entry in `sys.modules` answers that with no import hook, and loads nothing until then.
"""

from __future__ import annotations

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

from torchslice._migrations.names import stored_class

# Each former module, and where to look for those of its names that are not stored classes.
FORMER_MODULES = {
    "checks": ["_core.checks", "_core.numerics"],
    "cloud": ["laws.cloud"],
    "discrepancy": ["slicing.discrepancy"],
    "gaussian.moments": [],
    "planning.landing": [],
    "planning.reassign": [],
    "planning.sliced": [],
    "rollouts.gaussian.flow": [],
    "rollouts.gaussian.gain": [],
    "rollouts.gaussian.rollout": [],
    "rollouts.gaussian.state": [],
    "rollouts.gaussian.trajectory": [],
    "rollouts.plants": ["_migrations.attributes"],
    "slicer": ["slicing.slicer"],
    "systems.constant": [],
    "systems.frozen": [],
    "systems.motion": [],
    "systems.protocol": ["systems"],
    "systems.realization": ["systems"],
    "systems.varying": [],
    "transport.laws": ["laws.reading"],
    "transport.matching": ["transport.ranked"],
    "transport.shards": ["_core.shards"],
}
_RENAMED = {"GaussianFlow": "MomentEquations", "Integrator": "Plant", "LinearPlant": "Plant"}


def _find(former: str, name: str) -> Any:
    if not name.startswith("__"):
        current = _RENAMED.get(name, name)
        if (found := stored_class(current)) is not None:
            return found
        for home in FORMER_MODULES[former]:
            if (found := getattr(import_module(f"torchslice.{home}"), current, None)) is not None:
                return found
    raise AttributeError(f"module 'torchslice.{former}' has no attribute {name!r}")


def alias_former_modules() -> None:
    for former in FORMER_MODULES:
        module = module_from_spec(ModuleSpec(f"torchslice.{former}", None))
        vars(module)["__getattr__"] = partial(_find, former)
        sys.modules[module.__name__] = module
