from pathlib import Path

import numpy as np
import pytest
import torch

SAMPLE = Path(__file__).parent / "samples" / "flow_v1.pt"  # (x, y) to (u, v) = (2x + 10, y − 5)


def load(name, **options):
    return np.loadtxt(name, delimiter=",", skiprows=1, **options)


def test_fit_then_apply_to_new_points_and_back(command):
    rng = np.random.default_rng(0)
    source, target, new = rng.normal(size=(3, 500, 2))
    np.savetxt("a.csv", source, delimiter=",", header="x,y")
    np.savetxt("b.csv", target * [1, 2] + [-5, 10], delimiter=",", header="Y,X")
    table = np.column_stack([new[:, 1], rng.normal(size=500), new[:, 0]])
    np.savetxt("new.csv", table, delimiter=",", header="y,other,x")

    assert "converged" in command("fit", "a.csv", "b.csv", "--out", "flow.pt").out
    assert torch.load("flow.pt", weights_only=True)["source_columns"] == ["x", "y"]
    assert command("apply", "flow.pt", "new.csv", "--out", "moved.csv").status == 0
    moved = load("moved.csv")
    assert np.array_equal(moved[:, 1], table[:, 1])
    assert np.abs(moved[:, [2, 0]] - (new * [2, 1] + [10, -5])).mean() < 0.25
    assert command("apply", "flow.pt", "moved.csv", "--inverse", "--out", "back.csv").status == 0
    np.testing.assert_allclose(load("back.csv"), table, atol=1e-8)


@pytest.mark.parametrize(
    ("table", "arguments", "expected"),
    [
        ("y,x\n0.5,1", [], [-4.5, 12]),
        ("v,u\n-4.5,12", ["--inverse"], [0.5, 1]),
        ("b,a\n0.5,1", ["--columns", "a,b"], [-4.5, 12]),
        ("1,0.5", [], [12, -4.5]),
    ],
)
def test_stored_sample_still_applies(command, table, arguments, expected):
    Path("p.csv").write_text(table)
    assert command("apply", SAMPLE, "p.csv", "--out", "q.csv", *arguments).status == 0
    row = Path("q.csv").read_text().splitlines()[-1]
    assert [float(cell) for cell in row.split(",")] == pytest.approx(expected, abs=0.01)


def test_bare_state_dict_applies(command):
    torch.save(torch.load(SAMPLE)["flow"], "flow.pt")
    np.save("p.npy", np.float32([[1, 0.5]]))
    assert command("apply", "flow.pt", "p.npy", "--out", "q.npy").status == 0
    np.testing.assert_allclose(np.load("q.npy"), [[12, -4.5]], atol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["apply", SAMPLE, "xz.csv", "--out", "q.csv"], "xz.csv lacks y"),
        (["apply", SAMPLE, "three.pt", "--out", "q.csv"], "the flow has 2 and three.pt has 3"),
        (["apply", SAMPLE, "xz.csv", "--out", "xz.csv"], "would overwrite the input"),
        (["apply", SAMPLE, "xz.csv", "--out", "q.xlsx"], "must end in one of"),
        (["apply", "three.pt", "xz.csv", "--out", "q.csv"], "holds no flow"),
        (["apply", "future.pt", "xz.csv", "--out", "q.csv"], "format version 2"),
        (["fit", "three.pt", "three.pt", "--out", "three.pt"], "would overwrite the input"),
        (["fit", "three.pt", "three.pt", "--out", "flow.csv"], "must end in .pt"),
    ],
)
def test_refusals(refused, arguments, message):
    Path("xz.csv").write_text("x,z\n1,2")
    torch.save(torch.ones(5, 3), "three.pt")
    torch.save(torch.load(SAMPLE) | {"version": 2}, "future.pt")
    assert message in refused(*arguments)
