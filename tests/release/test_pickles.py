"""What this code pickles names no module of ours, and says which version it is."""

import copyreg
import importlib
import inspect
import io
import pickle
import pickletools
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchslice as ts
from torchslice._core.pickling import Stored
from torchslice._core.versions import PICKLE, Format
from torchslice._migrations.former_modules import FORMER_MODULES
from torchslice._migrations.names import STORED_NAMES, stored_class, stored_name

from . import cases

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::torchslice.EnergyWarning"),
]


def is_ours(cls):
    return cls.__module__.startswith("torchslice.")


def our_globals(value):
    operations = pickletools.genops(pickle.dumps(value, protocol=2))
    names = {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}
    return {name for name in names if name.startswith("torchslice")}


@pytest.mark.parametrize("file", cases.FILES)
def test_a_migrated_object_is_stored_under_public_names(file):
    assert our_globals(cases.load(file)) <= {"torchslice restore", "torchslice.directions uniform"}


@pytest.mark.parametrize("name", cases.REPRODUCIBLE)
def test_a_new_object_is_stored_under_public_names(name):
    value = cases.OBJECTS[name].build()
    assert our_globals(value) <= {"torchslice restore", "torchslice.directions uniform"}


def test_a_new_pickle_opens_before_torchslice_is_imported(tmp_path):
    chain = ts.LinearSystem.integrator_chain(2)
    path = ts.steer(torch.randn(30, 2), torch.randn(30, 2) + 1, chain)
    torch.save(path, tmp_path / "path.pt")
    code = "import sys, torch; print(torch.load(sys.argv[1], weights_only=False).energy.item())"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "path.pt"])
    assert float(printed) == path.energy.item()


class Subclass(ts.SlicedDiscrepancy):
    pass


@pytest.mark.parametrize("kind", [ts.SlicedDiscrepancy, Subclass])
def test_a_pickle_from_a_later_release_asks_for_an_upgrade(kind, monkeypatch):
    file = io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr("torchslice._core.pickling.PICKLE", Format(PICKLE.version + 1))
        torch.save(kind(), file)
    with pytest.raises(ValueError, match=r"newer release.*Upgrade"):
        torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert type(pickle.loads(pickle.dumps(kind()))) is kind


def test_a_reader_takes_earlier_versions_and_tells_newer_from_damaged():
    assert [Format(3).check(found, "it") for found in (1, torch.tensor(2), 3)] == [1, 2, 3]
    with pytest.raises(ValueError, match="newer release"):
        Format(3).check(4, "it")
    for found in (None, 0, -1, "1", 1.5, True, torch.ones(2)):
        with pytest.raises(ValueError, match="damaged"):
            Format(3).check(found, "it")


def test_every_class_that_can_be_pickled_has_one_stored_name():
    for module in pkgutil.walk_packages(ts.__path__, "torchslice."):
        if not re.search("__main__|cpu|kernel", module.name):
            importlib.import_module(module.name)

    def leaves(base):
        children = [each for each in base.__subclasses__() if is_ours(each)]
        return set().union(*map(leaves, children)) if children else {base}

    classes = leaves(Stored) | set(filter(is_ours, copyreg.dispatch_table))
    assert len(classes) > 60
    assert [each for each in classes if not (stored_name(each) or inspect.isabstract(each))] == []
    assert all(stored_name(stored_class(name)) for name in STORED_NAMES)


def test_an_unknown_stored_name_is_called_damaged():
    with pytest.raises(ValueError, match="damaged: torchslice has no Nothing"):
        ts.restore("Nothing", 2)


def test_importing_torchslice_installs_no_import_hook_and_loads_no_torch():
    code = (
        "import sys; before = list(sys.meta_path); import torchslice\n"
        "assert sys.meta_path == before and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("former", FORMER_MODULES)
def test_no_former_module_hides_a_present_one(former):
    place = Path(ts.__file__).parent.joinpath(*former.split("."))
    assert not place.with_suffix(".py").exists()
    assert not (place / "__init__.py").exists()


@pytest.mark.parametrize(
    ("module", "exported"),
    [
        ("planning.landing", ts.planning.Land),
        ("planning.reassign", ts.planning.Reassign),
        ("planning.sliced", ts.planning.MatchColumns),
        ("planning.sliced", ts.planning.Refine),
        ("planning.sliced", ts.planning.Slice),
        ("systems.motion", ts.systems.Motion),
        ("systems.protocol", ts.systems.System),
    ],
)
def test_a_pickled_class_opens_under_its_released_module(module, exported):
    stored = f"ctorchslice.{module}\n{exported.__name__}\n."  # as protocol 0 names a class
    assert pickle.loads(stored.encode()) is exported
