"""ROS maps, MovingAI maps and plain pictures."""

import math
import struct
import warnings
import zlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import torchslice as ts
from torchslice.files import read_map
from torchslice.files.maps.picture import read_walls

MOVINGAI = "type octile\nheight 2\nwidth 4\nmap\n.G@O\nTS.W\n"


def ros_map(folder, pixels, image="map.pgm", **keys):
    if pixels is not None:
        Image.fromarray(np.asarray(pixels, np.uint8)).save(folder / image)
    keys = {
        "image": image,
        "resolution": 1,
        "origin": [0, 0, 0],
        "negate": 0,
        "occupied_thresh": 0.65,
        "free_thresh": 0.196,
    } | keys
    lines = [f"{key}: {value}\n" for key, value in keys.items() if value is not None]
    (folder / "map.yaml").write_text("".join(lines))
    return folder / "map.yaml"


def is_free(constraints, points):
    x = torch.tensor(np.array(points), dtype=torch.float64)
    return np.all([(each.slack(x[:, 0], x, x) > 0).numpy() for each in constraints], axis=0)


def free_in_a_row(constraints, count):
    return is_free(constraints, [[k + 0.5, 0.5] for k in range(count)]).astype(int).tolist()


@pytest.mark.parametrize(
    ("keys", "greys", "known", "with_unknown"),
    [
        ({}, [0, 89, 90, 205, 206, 254], [0, 0, 0, 0, 1, 1], [0, 0, 1, 1, 1, 1]),
        ({"free_thresh": 0.25}, [191, 192, 205, 254], [0, 1, 0, 1], [1, 1, 1, 1]),
        ({"negate": 1}, [0, 49, 50, 165, 166, 205], [1, 1, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0]),
        ({"negate": "true"}, [0, 255], [1, 0], [1, 0]),
        ({"mode": "scale", "free_thresh": 0.25}, [0, 128, 205], [0, 0, 1], [0, 1, 1]),
        ({"mode": "raw"}, [0, 19, 20, 66, 100, 255], [1, 1, 0, 0, 0, 0], [1, 1, 1, 0, 0, 1]),
    ],
)
def test_greys_are_judged_by_the_thresholds(tmp_path, keys, greys, known, with_unknown):
    path = ros_map(tmp_path, [greys], **keys)
    assert free_in_a_row(read_map(path), len(greys)) == known
    assert free_in_a_row(read_map(path, unknown="free"), len(greys)) == with_unknown


def test_colours_are_averaged_and_what_is_not_opaque_is_unknown(tmp_path):
    pixels = [[[255, 255, 255, 255], [255, 255, 0, 255], [255, 255, 255, 254], [0, 0, 0, 0]]]
    path = ros_map(tmp_path, pixels, "map.png", mode="scale")
    assert free_in_a_row(read_map(path), 4) == [1, 0, 0, 0]
    assert free_in_a_row(read_map(path, unknown="free"), 4) == [1, 1, 1, 1]


@pytest.mark.parametrize(
    "data",
    [
        b"P5\n# CREATOR: map_saver.cpp 0.050 m/pix\n3 1\n255\n\xfe\xcd\x00",
        b"P2\r\n3 1\r\n255\r\n254 205 0\r\n",
        b"P2 3 1 15 15 8 0\n",
        b"P5 3 1 65535\n\xfe\xfe\xcd\xcd\x00\xff",
        b"P2 3 1 1000 990 500 0\n",
    ],
)
def test_every_kind_of_pgm_is_read(tmp_path, data):
    (tmp_path / "map.pgm").write_bytes(data)
    path = ros_map(tmp_path, None, saved_by="another tool")
    assert free_in_a_row(read_map(path), 3) == [1, 0, 0]
    assert free_in_a_row(read_map(path, unknown="free"), 3) == [1, 1, 0]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from([0, math.pi / 2, math.pi, -math.pi / 2]) | st.floats(-4, 4), st.integers(0))
def test_a_map_lies_at_its_origin_and_a_turn_never_frees_a_wall(tmp_path_factory, yaw, seed):
    random = np.random.default_rng(seed)
    pixels = np.pad(random.choice([254, 0], (9, 14), p=[0.9, 0.1]), (3, 2), constant_values=205)
    path = ros_map(tmp_path_factory.mktemp("map"), pixels, resolution=0.2, origin=[-3, 7, yaw])
    cells = random.uniform(-2, 21, (2000, 2))  # from the picture's lower left corner
    world = (-3 + 7j) + 0.2 * (cells @ [1, 1j]) * np.exp(1j * yaw)
    found = is_free(read_map(path), np.stack([world.real, world.imag], -1))

    def truly_free(points):
        column, row = np.floor(points).astype(int).T
        return np.pad(pixels[::-1] == 254, 9)[row + 9, column + 9]

    assert not (found & ~truly_free(cells)).any()
    room = 0 if yaw % (math.pi / 2) == 0 else 0.71
    around = [truly_free(cells + room * np.array([i, j]) - room) for i, j in np.ndindex(3, 3)]
    assert found[np.all(around, axis=0)].all()


def test_a_plan_goes_round_unknown_cells_and_stays_on_the_map(tmp_path):
    pixels = np.full((12, 20), 254)
    pixels[3:, 9:11] = 205  # from the bottom up to y = 4.5
    constraints = read_map(ros_map(tmp_path, pixels, resolution=0.5), clearance=0.2)
    ends = torch.tensor([[[1.0, 1.0]], [[9.0, 1.0]]], dtype=torch.float64)
    path = ts.steer(*ends, constraints=constraints)
    x, y = path.states[:, 0].T
    assert path.feasible
    assert 4.7 <= y[(x - 5).abs() < 0.5].min() <= y.max() <= 5.8


def test_an_unknown_margin_is_cropped_so_that_a_large_picture_fits(tmp_path):
    pixels = np.full((2400, 2400), 205, np.uint8)
    pixels[-1010:-1000, 500:520] = 254
    path = ros_map(tmp_path, pixels)
    _, bounds = read_map(path)
    assert (bounds.low.tolist(), bounds.high.tolist()) == ([499, 999], [521, 1011])
    with pytest.raises(ValueError, match=r"2400 × 2400 cells.*`resolution` larger"):
        read_map(path, unknown="free")


def test_a_huge_picture_is_refused_from_its_header(tmp_path):
    Image.new("L", (1, 1)).save(picture := tmp_path / "map.png")
    data = picture.read_bytes()
    header = b"IHDR" + struct.pack(">II", 15_000, 15_000) + data[24:29]
    picture.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])
    with pytest.raises(ValueError, match="15000 × 15000 cells, over the limit"):
        read_walls(str(picture), "dark", None)
    with pytest.raises(ValueError, match="15,000 × 15,000 pixels, over the limit"):
        read_map(ros_map(tmp_path, None, "map.png"))


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"resolution": None}, {}, "lacks resolution"),
        ({"resolution": "0,05"}, {}, "line 2: resolution: expected a number"),
        ({"origin": [0, 0]}, {}, r"origin must be \[x, y, yaw\]"),
        ({"origin": "[0, 0, nan]"}, {}, "line 3: origin"),
        ({"occupied_thresh": 65}, {}, "must rise from 0 to 1"),
        ({"mode": "trinery"}, {}, "did you mean trinary"),
        ({"Negate": 1}, {}, "given twice"),
        ({"negate": 1}, {}, "no free cell; check its `negate`"),
        ({}, {"cell": 2}, "its own resolution"),
        ({}, {"unknown": True}, "unknown must be one of"),
        ({}, {"clearance": 25}, "in the map's units"),
    ],
)
def test_mistakes_in_a_ros_map_are_named(tmp_path, keys, options, message):
    with pytest.raises(ValueError, match=message):
        read_map(ros_map(tmp_path, [[254, 254]], **keys), **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_movingai_map_has_the_coordinates_of_its_scenarios(tmp_path, encoding):
    (path := tmp_path / "a.map").write_text(MOVINGAI, encoding, newline="\r\n")
    constraints = read_map(path, [2, 0], cell=2, clearance=0.5)
    centres = [[2 * y + 1, 0, 2 * x + 1] for y in range(2) for x in range(4)]
    assert is_free(constraints, centres).astype(int).tolist() == [1, 1, 0, 0, 0, 1, 1, 0]
    assert is_free(constraints, [[0.4, 0, 1], [1, 0, 3.6]]).tolist() == [False, False]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("octile", "hex", "line 1: a MovingAI map starts with"),
        ("width 4\n", "", "line 3: a MovingAI map starts with"),
        ("map\n.G@O\nTS.W\n", "", "cut short"),
        ("TS.W\n", "", "1 rows, but its height is 2"),
        ("TS.W", "TS.", "line 6: 3 cells, but the width is 4"),
        ("G", "#", "line 5: '#' is no terrain"),
        ("2\nwidth 4", "15000\nwidth 15000", "over the limit"),
        (".G@O\nTS.W", "@@@@\n@@@@", "no free cell"),
    ],
)
def test_mistakes_in_a_movingai_map_are_named(tmp_path, old, new, message):
    (path := tmp_path / "a.map").write_text(MOVINGAI.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_map(path)


def test_the_picture_of_a_ros_map_is_not_taken_for_the_map(tmp_path):
    with pytest.raises(ValueError, match="file that names it"):
        read_map(tmp_path / "map.pgm")


def test_a_plain_picture_warns_of_grey_areas_but_not_of_smooth_edges(tmp_path):
    pixels, path = np.full((20, 20), 254, np.uint8), str(tmp_path / "map.png")
    pixels[:2] = [[0], [170]]
    Image.fromarray(pixels).save(path)
    with warnings.catch_warnings(action="error"):
        assert read_walls(path, "dark", None).sum() == 20
    pixels[5:, 9:11] = 205
    Image.fromarray(pixels).save(path)
    with pytest.warns(UserWarning, match=r"7\.9 % of the free pixels are mid-grey.*0\.80"):
        read_walls(path, "dark", None)
    with warnings.catch_warnings(action="error"):
        assert read_walls(path, "dark", 0.9).sum() == 70
