"""The maps experiment, on a folder of its own making."""

import pytest

from experiments.runner import execute


def test_it_reads_a_folder_of_maps_and_scenarios(tmp_path):
    (tmp_path / "bay.map").write_text("type octile\nheight 3\nwidth 5\nmap\n..@..\n..@..\n.....\n")
    trips = ["0\tbay.map\t5\t3\t0\t0\t1\t1\t1.41", "0\tbay.map\t5\t3\t4\t1\t3\t2\t1.41"]
    (tmp_path / "bay.scen").write_text("\n".join(["version 1", *trips]))
    numbers = execute("maps", small=True, out=tmp_path / "out", folder=str(tmp_path))
    assert [row["map"] for row in numbers["unlabelled"]] == ["bay"] * 2 + ["one-wide maze"] * 2
    assert [row["task"] for row in numbers["paired"]] == ["circle"] * 2 + ["bay"] * 2
    for row in numbers["unlabelled"] + numbers["paired"]:
        assert row["least_slack"] > 0
        assert row["worst_miss"] < 1e-4
    with pytest.raises(ValueError, match=r"has no \.map file"):
        execute("maps", small=True, out=tmp_path / "out", folder=str(tmp_path / "out"))
