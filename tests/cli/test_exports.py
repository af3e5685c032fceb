"""`steer --export`."""

import json
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

STEER = ["steer", "a.csv", "b.csv", "--out", "out", "--config", "c.yaml"]


@pytest.fixture(autouse=True)
def tables(command):
    Path("a.csv").write_text("north,east\n0.2,0\n")
    Path("b.csv").write_text("north,east\n0.2,6\n")
    Path("c.yaml").write_text(
        "system: {horizon: 6}\nconstraints:\n- ball: {centre: [0, 3], radius: 1}"
    )


def exports():
    return json.loads(Path("out/summary.json").read_text())["exports"]


def test_both_formats_are_written_and_judged(command):
    flags = "--export crazyswarm --export skybrush --positions east,north --height 2 --strict"
    result = command(*STEER, *flags.split())
    assert (result.status, result.err) == (0, "")
    assert [each["feasible"] for each in exports().values()] == [True, True]
    assert f"export    crazyswarm: {exports()['crazyswarm']['pieces']} pieces" in result.out
    table = np.loadtxt("out/crazyswarm/drone_000.csv", delimiter=",", skiprows=1)
    assert [table[:, 0].sum(), *table[0, 1::8]] == pytest.approx([6, 0, 0.2, 2, 0])
    with ZipFile("out/skybrush.zip") as archive:
        last = archive.read("drone_000.csv").split()[-1]
    assert list(map(float, last.split(b","))) == pytest.approx([6000, 6, 0.2, 2])


def test_strict_fails_a_feasible_plan_whose_files_are_not(command):
    Path("out/crazyswarm").mkdir(parents=True)
    result = command(*STEER, "--export", "skybrush", "--height", 1, "--rate", 0.5, "--strict")
    assert result.status == 3
    assert "plan      feasible" in result.out
    assert "NOT FEASIBLE" in result.out
    assert "Set --rate higher" in result.err
    assert "left from an earlier plan" in result.err
    assert exports()["skybrush"]["margins"][0] < 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--export skybrush", "Give the height to fly at with --height"),
        ("--export skybrush --pieces 9", "--pieces needs --export crazyswarm"),
        ("--export skybrush --height nan", "--height must be"),
        ("--export crazyswarm --positions east,up", "the states are 0 to 1, or north, east"),
    ],
)
def test_mistakes_are_refused(refused, flags, message):
    assert message in refused(*STEER, *flags.split())


def test_an_export_does_not_replace_an_input(refused):
    Path("out/crazyswarm").mkdir(parents=True)
    source = Path("a.csv").rename("out/crazyswarm/drone_000.csv")
    line = refused("steer", source, *STEER[2:], "--export", "crazyswarm", "--height", 1)
    assert "would overwrite the input" in line
