"""Pickles that name no module but `torchslice`, so that classes can move and be renamed.

A pickle holds `torchslice.restore`, a class's stored name, a version and its attributes. The names
and the upgrades of old attributes belong to `_migrations`, which knows every layer of the package.
It hands them down through `use_catalogue` when torchslice is imported.
"""

from __future__ import annotations

import copyreg
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torchslice._core.versions import PICKLE

_Class = TypeVar("_Class", bound=type)
_VERSION_KEY = "pickle_version"


class Catalogue(NamedTuple):
    """What pickling needs to know about the classes above it."""

    stored_name: Callable[[type], str | None]  # None for a class that is not ours
    restore: Callable[..., Any]  # from a stored name and a version to an empty object
    upgrade: Callable[[object, int], None]  # brings attributes from that version up to date


_catalogue: Catalogue


def use_catalogue(catalogue: Catalogue) -> None:
    global _catalogue
    _catalogue = catalogue


class Stored:
    """The first base of every class of ours that can end up in a pickle."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        if (name := _catalogue.stored_name(type(self))) is not None:
            maker, arguments = _catalogue.restore, (name, PICKLE.version)
            state = self.__getstate__() or {}
        elif isinstance(parts := super().__reduce_ex__(protocol), tuple) and len(parts) > 2:
            maker, arguments, state = parts[:3]  # a user's subclass goes by its own name
        else:
            return parts
        if isinstance(state, dict):
            state = {**state, _VERSION_KEY: PICKLE.version}
        elif isinstance(state, tuple) and type(self).__setstate__ is Stored.__setstate__:
            state = {**(state[0] or {}), _VERSION_KEY: PICKLE.version}, state[1]
        return maker, arguments, state

    def __setstate__(self, state: Any) -> None:
        state, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in slots.items():  # of a user's subclass with __slots__
            object.__setattr__(self, name, value)
        state = dict(state or {})
        version = PICKLE.check(state.pop(_VERSION_KEY, 1), f"This pickled {type(self).__name__}")
        getattr(super(), "__setstate__", vars(self).update)(state)
        if version < PICKLE.version:
            _catalogue.upgrade(self, version)


def stored_tuple(cls: _Class) -> _Class:
    """`Stored` for a NamedTuple, which can have no base."""

    def reduce(fields: Any) -> Any:
        return _catalogue.restore, (_catalogue.stored_name(cls), PICKLE.version, *fields)

    copyreg.pickle(cls, reduce)
    return cls
