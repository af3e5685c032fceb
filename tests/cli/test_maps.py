"""`map` in the config."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

STEER = ["steer", "a.csv", "b.csv", "--config", "site/c.yaml", "--strict", "--out"]


@pytest.fixture
def site(command):
    Path("a.csv").write_text("x,y\n1,1\n")
    Path("b.csv").write_text("x,y\n9,1\n")
    Path("site").mkdir()
    pixels = np.full((6, 10), 254, np.uint8)
    pixels[2:, 5] = 205
    Image.fromarray(pixels).save("site/steering.png")
    Path("site/ros.yaml").write_text(
        "image: steering.png\nresolution: 1\norigin: [0, 0, 0]\nnegate: 0\n"
        "occupied_thresh: 0.65\nfree_thresh: 0.25\n"
    )
    rows = ".....@....\n" * 4 + "..........\n" * 2
    Path("site/ai.map").write_text(f"type octile\nheight 6\nwidth 10\nmap\n{rows}")
    return lambda entry: Path("site/c.yaml").write_text(f"constraints:\n- {entry}")


@pytest.mark.parametrize(
    ("keys", "height"),
    [("file: ros.yaml", 4.25), ("file: ai.map", 4.25), ("file: ros.yaml, unknown: free", 1)],
)
def test_a_map_gives_walls_and_bounds(command, site, keys, height):
    site(f"{{map: {{{keys}}}, clearance: 0.25, states: [x, y]}}")
    result = command(*STEER, "out")
    assert (result.status, result.err) == (0, "")
    x, y = np.load("out/trajectory.npz")["states"].T
    assert height - 1e-9 <= y[np.abs(x - 5.5) < 0.5].min() < height + 0.4
    margins = json.loads(Path("out/summary.json").read_text())["margins"]
    assert margins[1]["constraint"] == "Bounds([0.25, 0.25], [9.75, 5.75], states=[0, 1])"


def test_no_output_replaces_the_picture_that_a_map_names(refused, site):
    site("map: {file: ros.yaml}")
    assert "would overwrite the input" in refused(*STEER, "site")


def test_a_map_needs_its_file(refused, site):
    site("map: {unknown: free}")
    assert "`map` needs `file`" in refused(*STEER, "out")
