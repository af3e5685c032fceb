"""Files that a release wrote open whole, and later code gives that release's numbers."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch

import torchslice as ts

from . import cases, write_samples
from .releases import RELEASES, in_each_release

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::torchslice.EnergyWarning"),
    pytest.mark.filterwarnings("ignore::torchslice.ConstraintWarning"),
]


@cache
def released(release):
    return release.load("outputs.pt", weights_only=True)


def assert_same(actual, expected, where, corrected=None):
    if isinstance(expected, dict | list):
        assert len(actual) == len(expected), where
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_same(actual[key], expected[key], f"{where}/{key}", corrected)
    elif isinstance(expected, torch.Tensor):
        tolerance = (corrected or {}).get(where, 1e-8 if expected.dtype == torch.float64 else 1e-4)
        torch.testing.assert_close(
            actual, expected, rtol=tolerance, atol=tolerance, msg=lambda text: f"{where}: {text}"
        )
    else:
        assert actual == expected, where


def assert_as_released(release, name, read, *arguments):
    assert_same(cases.outputs(read, *arguments), released(release)[name], name, release.corrected)


@pytest.mark.parametrize(**in_each_release(lambda release: release.pickles))
def test_a_stored_object_gives_its_outputs_and_can_be_stored_again(release, name):
    value, case = release.load(name), Path(name).stem
    saved_again = cases.dumps(value, name)
    assert repr(value)
    for each in value, cases.loads(saved_again, name):
        assert_as_released(release, case, release.objects[case].read, each)


@pytest.mark.parametrize(**in_each_release(lambda release: release.rollouts))
def test_a_stored_state_dict_gives_its_outputs(release, name):
    build, read = release.rollouts[name]
    rollout = build()
    rollout.load_state_dict(release.load("state_dicts.pt", weights_only=True)[name])
    assert_as_released(release, f"{name}_state", read, rollout)


@pytest.mark.parametrize(**in_each_release(lambda release: release.written))
def test_a_written_file_gives_its_outputs(release, name, tmp_path):
    (file := tmp_path / name).write_bytes(cases.unpacked(name, release.samples))
    assert_as_released(release, name, release.written[name].read, file)


@pytest.mark.parametrize(**in_each_release(lambda release: release.reproducible))
def test_a_new_object_gives_the_numbers_of_the_release(release, name):
    build, read = release.reproducible[name]
    assert_as_released(release, name, read, build())


@pytest.mark.parametrize(**in_each_release(lambda release: release.runs))
def test_a_run_gives_the_numbers_of_the_release(release, name):
    assert_as_released(release, name, release.runs[name])


FRESH_PROCESS = """
import io, lzma, pickle, sys, torch

assert "torchslice" not in sys.modules
for file in sys.argv[1:]:
    data = io.BytesIO(lzma.open(file).read())
    value = pickle.load(data) if ".pickle" in file else torch.load(data, weights_only=False)
    print(type(value).__name__, float(getattr(value, "energy", 0)))
"""


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.commit)
def test_stored_objects_open_before_torchslice_is_imported(release):
    classes = {
        "path_planned_system.pickle": "Trajectory",
        "sliced_part_way.pt": "SlicedDiscrepancy",
        "rollout_instantaneous.pt": "LTVRollout",
        "gaussian_path_system.pt": "GaussianTrajectory",
        "flow_from_noise.pt": "SlicedFlow",
        "color_map.pt": "ColorMap",
        "plan_unicycle_constrained.pt": "Trajectory",
        "plan_grid.pt": "Trajectory",
        "flow_estimator.pt": "FlowEstimator",
    }
    classes = {file: kind for file, kind in classes.items() if file in release.pickles}
    files = [str(release.samples / f"{file}.xz") for file in classes]
    done = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS, *files],
        cwd=Path(ts.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    names, energies = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    assert list(names) == list(classes.values())
    energy = released(release)["path_planned_system"]["energy"]
    assert float(energies[0]) == pytest.approx(energy.item())


def test_the_samples_are_never_regenerated():
    with pytest.raises(SystemExit, match="never regenerated"):
        write_samples.main()
