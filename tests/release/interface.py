"""Describe signatures and flags as JSON, and say how a later one breaks an earlier one.

A parameter is [name, kind] or [name, kind, repr of its default].
"""

import argparse
import inspect
import pkgutil
from pathlib import Path
from unittest import mock

from torchslice.cli import main

from .releases import example

KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: "positional",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "either",
    inspect.Parameter.VAR_POSITIONAL: "*",
    inspect.Parameter.KEYWORD_ONLY: "keyword",
    inspect.Parameter.VAR_KEYWORD: "**",
}
BY_POSITION = ("positional", "either", "*")


def resolve(name):
    """A public object by its dotted name. `<result>` stands for a result of an unnamed class."""
    if not name.startswith("<"):
        return pkgutil.resolve_name(name)
    owner, member = name.split(".")
    return getattr(example(owner), member)


def parameters(function):
    described = []
    for each in inspect.signature(function).parameters.values():
        default = [] if each.default is each.empty else [repr(each.default)]
        described.append([each.name, KINDS[each.kind], *default])
    return described


def signature_breaks(released, current):
    now = {name: (index, kind, default) for index, (name, kind, *default) in enumerate(current)}
    breaks, is_placed = [], True
    for index, (name, kind, *default) in enumerate(released):
        if name.startswith("_"):
            is_placed = False
        elif kind in ("*", "**"):
            if not any(each[1] == kind for each in current):
                breaks.append(f"{kind}{name} is gone")
        elif name not in now:
            breaks.append(f"{name} is gone")
        else:
            new_index, new_kind, new_default = now[name]
            if new_kind != kind and (is_placed or new_kind == "positional"):
                breaks.append(f"{name} changed kind")
            elif is_placed and kind in BY_POSITION and new_index != index:
                breaks.append(f"{name} moved")
            if default and new_default != default:
                breaks.append(f"{name} changed default")
    known = {name for name, *_ in released}
    for name, kind, *default in current:
        # Whoever could not call it without private arguments loses nothing by another.
        is_internal = name.startswith("_") and not is_placed
        if not (name in known or default or kind in ("*", "**") or is_internal):
            breaks.append(f"{name} is new and required")
    return breaks


def flags(*command):
    """The arguments of a command and of its subcommands. Positional ones go by their place."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        main([*command, "--help"])
    return dict(_arguments(print_help.call_args.args[0], " ".join(["torchslice", *command])))


def _arguments(parser, prefix):
    place = 0
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for name, subparser in action.choices.items():
                yield f"{prefix} {name}", {"required": False}
                yield from _arguments(subparser, f"{prefix} {name}")
            continue
        place += not action.option_strings
        default = action.default.as_posix() if isinstance(action.default, Path) else action.default
        for flag in action.option_strings or [f"#{place}"]:
            if not flag.startswith("--trainer."):  # these are Lightning's
                yield (
                    f"{prefix} {flag}",
                    {
                        "required": action.required,
                        "nargs": action.nargs,
                        "default": str(default),
                        "choices": action.choices and list(action.choices),
                    },
                )


def flag_breaks(released, current):
    breaks = []
    for name, old in released.items():
        if (new := current.get(name)) is None:
            breaks.append(f"{name} is gone")
            continue
        if new["required"] and not old["required"]:
            breaks.append(f"{name} is now required")
        if new.get("nargs") != old.get("nargs"):
            breaks.append(f"{name} takes another number of values")
        if not old["required"] and new.get("default") != old.get("default"):
            breaks.append(f"{name} changed default")
        if new.get("choices") and not (old["choices"] and {*old["choices"]} <= {*new["choices"]}):
            breaks.append(f"{name} lost a choice")
    added = {name: new for name, new in current.items() if name not in released}
    for name, new in added.items():
        if new["required"] and name.rpartition(" ")[0] not in added:
            breaks.append(f"{name} is new and required")
    return breaks
