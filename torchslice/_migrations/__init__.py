"""Keeps what earlier releases pickled readable.

`names` says where each stored class lives now, `attributes` upgrades what an older version stored
in it, and `former_modules` answers for the modules that version 1 pickles name.
"""

from __future__ import annotations

from typing import Any

from torchslice._core.pickling import Catalogue, use_catalogue
from torchslice._core.versions import PICKLE
from torchslice._migrations.former_modules import alias_former_modules
from torchslice._migrations.names import stored_class, stored_name


def restore(name: str, version: int, *fields: Any) -> Any:
    """What a pickle calls to rebuild an object of this library. You never call it yourself.

    For `torch.load(weights_only=True)`, store a `state_dict` instead of the whole object.
    """
    PICKLE.check(version, f"This pickled {name}")
    if (cls := stored_class(name)) is None:
        raise ValueError(f"This pickle is damaged: torchslice has no {name}. Save it again.")
    return cls.__new__(cls, *fields)


restore.__module__ = "torchslice"


def _upgrade(stored: object, version: int) -> None:
    from torchslice._migrations.attributes import upgrade  # which imports torch

    upgrade(stored, version)


def prepare_pickling() -> None:
    use_catalogue(Catalogue(stored_name, restore, _upgrade))
    alias_former_modules()
