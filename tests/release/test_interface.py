"""A program, command line or config written for any release still runs."""

import importlib
import json

import pytest

from torchslice.cli import main

from .interface import flag_breaks, flags, parameters, resolve, signature_breaks
from .releases import EXAMPLES, RELEASES, example

pytestmark = pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")


def recorded(kind):
    """Runs a test on each entry of this kind, once for all the releases that agree on it."""
    entries = {}
    for release in RELEASES:
        for name, value in release.interface(kind).items():
            case = pytest.param(name, value, id=f"{release.commit}-{name}")
            entries.setdefault(json.dumps([name, value]), case)
    return pytest.mark.parametrize(("name", "released"), list(entries.values()))


@recorded("exports")
def test_exports_remain(name, released):
    module = importlib.import_module(name)
    assert set(released) <= set(module.__all__)
    assert [export for export in released if not hasattr(module, export)] == []


@recorded("bases")
def test_classes_keep_their_bases(name, released):
    assert set(released) <= {base.__name__ for base in resolve(name).__mro__}


@recorded("signature")
def test_signatures_are_compatible(name, released):
    assert signature_breaks(released, parameters(resolve(name))) == []


@recorded("attribute")
def test_attributes_remain(name, released):
    owner, _, attribute = name.rpartition(".")
    holder = example(owner) if owner in EXAMPLES else resolve(owner)
    assert not callable(getattr(holder, attribute))


@recorded("member")
def test_callable_attributes_remain(name, released):
    owner, _, attribute = name.rpartition(".")
    assert callable(getattr(example(owner), attribute))


def test_flags_are_compatible():
    current = flags()
    for name in list(current):
        if not (command := name.split()[-1]).startswith("-"):
            current |= flags(command)
    for release in RELEASES:
        assert flag_breaks(release.interface("flag"), current) == [], release.commit


@pytest.fixture
def stops_at_the_absent_source(tmp_path, capsys):
    """The config is read first, so only a valid one gets as far as the source."""

    def run(config):
        file, absent = tmp_path / "config.yaml", str(tmp_path / "absent.csv")
        file.write_text(json.dumps(config))
        main(["steer", absent, absent, "--out", str(tmp_path / "out"), "--config", str(file)])
        return "absent.csv" in capsys.readouterr().err

    return run


@recorded("config")
def test_config_keys_remain(name, released, stops_at_the_absent_source):
    assert stops_at_the_absent_source(released)


@recorded("training config")
def test_training_config_keys_remain(name, released, tmp_path, capsys):
    (file := tmp_path / "config.yaml").write_text(json.dumps(released))
    assert not main(["train", "fit", "--config", str(file), "--print_config"])
    assert released["model"]["class_path"].rpartition(".")[2] in capsys.readouterr().out


def test_a_lost_config_key_would_be_seen(stops_at_the_absent_source):
    assert not stops_at_the_absent_source({"never_a_key": 1})


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda x, steps=60, *, keep=1: 0, []),
        (lambda x, steps=60, seed=None, *, land="auto", keep=1: 0, []),
        (lambda x, times=60, *, keep=1: 0, ["steps is gone"]),
        (lambda x, steps=50, *, keep=1: 0, ["steps changed default"]),
        (lambda x, steps, *, keep=1: 0, ["steps changed default"]),
        (lambda x, steps=60, *, keep=1, seed: 0, ["seed is new and required"]),
        (lambda x, steps=60, *, keep=1, _seed: 0, ["_seed is new and required"]),
        (lambda x, seed=None, steps=60, *, keep=1: 0, ["steps moved"]),
        (lambda x, *, steps=60, keep=1: 0, ["steps changed kind"]),
    ],
)
def test_the_comparison_of_signatures(later, expected):
    released = parameters(lambda x, steps=60, *, keep=1: 0)
    assert signature_breaks(released, parameters(later)) == expected


def test_private_parameters_and_the_places_after_them_are_not_promised():
    released = parameters(lambda x, _plant, _kept, done=None: 0)
    assert signature_breaks(released, parameters(lambda x, _record, *, done=None: 0)) == []
    assert signature_breaks(released, parameters(lambda x, _record: 0)) == ["done is gone"]


def test_the_comparison_of_flags():
    seed = {"required": False, "nargs": None, "default": "0", "choices": None}
    released = {"fit --seed": seed}
    assert flag_breaks(released, released | {"fit --land": seed}) == []
    for later in [
        {"fit --random": seed},
        {"fit --seed": seed | {"default": "1"}},
        {"fit --seed": seed | {"choices": [0]}},
        released | {"fit --land": seed | {"required": True}},
    ]:
        assert len(flag_breaks(released, later)) == 1
