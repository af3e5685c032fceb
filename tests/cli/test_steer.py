import csv
import json
from pathlib import Path

import numpy as np
import ot
import pytest
from PIL import Image

from torchslice.cli import pictures

CONFIGS = Path(__file__).parents[2] / "configs" / "steer"
SAMPLES = Path(__file__).parent / "samples"
STEER = ["steer", "a.npy", "b.npy", "--out", "out"]


def clouds(dimension=2, count=100):
    rng = np.random.default_rng(0)
    source, target = rng.normal(size=(count, dimension)), rng.uniform(3, 6, (count, dimension))
    np.save("a.npy", source)
    np.save("b.npy", target)
    return source, target


def summary():
    return json.loads(Path("out/summary.json").read_text())


@pytest.fixture
def steer(command, monkeypatch):
    """Steer a.npy to b.npy under a config, without the cost of drawing."""
    monkeypatch.setattr(pictures, "draw_steering", lambda file, *_: file.touch())

    def run(config="version: 1", *arguments):
        Path("c.yaml").write_text(config)
        result = command(*STEER, "--config", "c.yaml", *arguments)
        assert result.status == 0, result.err
        with np.load("out/trajectory.npz") as stored:
            return dict(stored), result

    return run


def test_tables_end_to_end(command):
    source, target = clouds()
    rows = [f"={i};{x};{y}".replace(".", ",") for i, (x, y) in enumerate(source)]
    Path("a.csv").write_text("\n".join(["My robots", "", "id;$x_$;高", *rows]), encoding="utf-16")
    np.savetxt("b.csv", target[:, ::-1], delimiter=",", header="高,$X_$", encoding="utf-8")
    result = command("steer", "a.csv", "b.csv", "--out", "out")
    assert (result.status, result.err) == (0, "")
    assert "converged" in result.out

    with open("out/final.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["id", "$x_$", "高"]
    assert [row[0] for row in rows] == [f"'={i}" for i in range(100)]
    final = np.array([row[1:] for row in rows], dtype=float)
    with np.load("out/trajectory.npz") as stored:
        times, states, controls = stored["times"], stored["states"], stored["controls"]
    assert np.array_equal(states[[0, -1]], [source, final])
    np.testing.assert_allclose(np.diff(states, axis=0), controls * np.diff(times)[:, None, None])

    figures = summary()
    assert figures["converged"] is True
    for key, points in [("initial_distance", source), ("final_distance", final)]:
        reference = ot.sliced_wasserstein_distance(points, target, n_projections=3000, seed=0)
        assert figures[key] == pytest.approx(reference, rel=0.1)
    assert figures["final_distance"] < 0.02 * figures["initial_distance"]
    assert figures["energy"] == pytest.approx(ot.emd2([], [], ot.dist(source, target)), rel=0.02)
    with Image.open("out/steering.png") as image:
        assert np.asarray(image).std() > 10


def test_one_weighted_column(command):
    Path("a.csv").write_text("x,w\n3,0.25\n0,0.75\n")
    Path("b.csv").write_text("x\n0\n1\n")
    assert command("steer", "a.csv", "b.csv", "--out", "out", "--weights", "w").status == 0
    assert summary()["initial_distance"] ** 2 == pytest.approx(1.25)
    final = np.loadtxt("out/final.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(final, [[1, 0.25], [1 / 3, 0.75]])


def test_stored_formats_have_not_changed(steer):
    np.save("a.npy", [0.0, 1.0])
    np.save("b.npy", [2.0, 4.0])
    stored, _ = steer((SAMPLES / "config_v1.yaml").read_text())
    with np.load(SAMPLES / "trajectory_v1.npz") as sample:
        for key in sample:
            np.testing.assert_allclose(stored[key], sample[key], atol=1e-9)
    sample = json.loads((SAMPLES / "summary_v1.json").read_text())
    assert sample.keys() <= summary().keys()
    for key in sample.keys() - {"seconds", "torchslice", "iterations", "config"}:
        assert summary()[key] == pytest.approx(sample[key], abs=1e-9)


def test_seed_and_recorded_config_repeat_a_run(steer):
    np.save("b.npy", clouds()[1][:90])
    first = steer("seed: 1\nsteps: 2", "--seed", 7)[0]["states"]
    assert np.array_equal(steer(json.dumps(summary()["config"]))[0]["states"], first)
    assert not np.array_equal(steer("seed: 1\nsteps: 2")[0]["states"], first)


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_shipped_configs_approach_the_target(steer, config):
    dimension = {"double_integrator": 4, "sampled_drones": 4, "unicycle": 3}.get(config.stem, 2)
    _, target = clouds(dimension)
    if config.stem == "unicycle":
        np.save("b.npy", target[:, :2])
    steer(config.read_text())
    left = summary()["final_distance"] / summary()["initial_distance"]
    assert left < (0.3 if config.stem.startswith("paper") else 0.03)


@pytest.mark.parametrize(
    "system", ["{preset: integrator_chain, horizon: 2}", "{A: [[0,1],[0,0]], B: [0,1], horizon: 2}"]
)
def test_double_integrator_spends_the_known_energy(steer, system):
    np.save("a.npy", [[0.0, 0.0]])
    np.save("b.npy", [[1.0, 0.0]])
    stored, _ = steer(f"system: {system}\nsteps: 10\nkeep: 5")
    assert summary()["energy"] == pytest.approx(12 / 2**3, rel=1e-3)
    np.testing.assert_allclose(stored["times"], [0, 1, 2])
    np.testing.assert_allclose(stored["controls"].ravel(), [1.5, 0], atol=1e-3)


@pytest.mark.parametrize(
    "config",
    [
        "rollout: integrator\ngain: linear_decay\nsampler: fibonacci\ndirections: 16",
        "rollout: integrator\ngain: constant\ngain_value: 12\nbins: 256",
        "rollout: finite_step\nsystem: {preset: integrator_chain, order: 1}",
        "rollout: instantaneous\nsystem: {preset: integrator_chain, order: 1}",
        "rollout: integrator\nsampler: low_discrepancy\ndirections: 16",
        "rollout: integrator\nsampler: adaptive\ndirections: 16",
    ],
)
def test_the_papers_rollouts(steer, config):
    clouds(3)
    steer(config)
    assert summary()["converged"] is None
    assert summary()["final_distance"] < 0.1 * summary()["initial_distance"]


def test_the_outputs_name_the_row_of_the_target_s_file_that_each_point_took(command):
    Path("a.csv").write_text("x,y\n0,0\nNA,0\n1,0\n2,0\n")
    Path("b.csv").write_text("x,y\n,5\n2,5\n0,5\n1,5\n")
    assert command("steer", "a.csv", "b.csv", "--out", "out", "--drop-missing").status == 0
    assert Path("out/assignment.csv").read_text() == "source_row,target_row\n1,3\n3,4\n4,2\n"
    with np.load("out/trajectory.npz") as stored:
        assert stored["assignment"].tolist() == [2, 3, 1]


def test_land_in_the_config_and_as_a_flag(steer):
    target = clouds()[1][:90]
    np.save("b.npy", target)
    stored, _ = steer("land: true")
    assert np.allclose(stored["states"][-1], target[stored["assignment"]])
    assert "assignment" in steer(json.dumps(summary()["config"]))[0]
    assert "assignment" not in steer("land: true", "--no-land")[0]
    assert not summary()["landed"]
    assert Path("out/assignment.csv").read_text() == "source_row,target_row\n"


def test_unconverged_run_says_so(steer):
    np.save("b.npy", clouds(4)[1][:90])
    _, result = steer("max_iterations: 1\ntolerance: 1e-9")
    assert summary()["converged"] is False
    assert "DID NOT CONVERGE" in result.out
    assert result.err.startswith("torchslice: warning:")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("step: 3", "did you mean steps"),
        ("gain: linear_decay", "`rollout: planned` has no gain"),
        ("rollout: integrator\ntolerance: 0.1", "has no tolerance"),
        ("rollout: integrator\ngain: constant", "go together"),
        ("rollout: finite_step", "needs a `system`"),
        ("rollout: integrator\nsystem: {A: 0, B: 1}", "has no system"),
        ("system: {A: 0}", "either A and B"),
        ("system: {A: 0, B: 1}", "the system has 1 states, but the points have 2"),
        ("system: {A: [[0, 0], [0, 0]], B: [1, 0]}", "reach"),
        ("sampler: fibonacci\ndirections: 8", "for 3 coordinates"),
        ("steps: 1e6", "over the limit of 4 GB; set `keep: ends`"),
    ],
)
def test_bad_configs(refused, config, message):
    clouds(count=1000)
    Path("c.yaml").write_text(config)
    assert message in refused(*STEER, "--config", "c.yaml")


@pytest.mark.parametrize(
    ("source", "message"),
    [([[0, np.nan]], "NaN"), (np.zeros((0, 2)), "empty"), ([[1, 2, 3]], "dimensions differ")],
)
def test_bad_clouds(refused, source, message):
    clouds()
    np.save("a.npy", source)
    assert message in refused(*STEER)


def test_result_is_not_steered_over_itself(steer, refused):
    clouds()
    steer("steps: 1")
    assert "would overwrite the input" in refused("steer", "out/final.csv", *STEER[2:])


def test_demo(command, monkeypatch):
    monkeypatch.setattr("torchslice.cli.demo._SIZE", (48, 32))
    result = command("demo")
    assert (result.status, result.err) == (0, "")
    assert "Stefan van der Walt, CC0" in result.out
    folder = Path("outputs/demo")
    figures = json.loads((folder / "summary.json").read_text())
    assert figures["final_distance"] < 0.02 * figures["initial_distance"]
    red, _, blue = np.loadtxt(folder / "final.csv", delimiter=",", skiprows=1).mean(0)
    assert blue > red  # the tabby has taken the colours of dusk
    assert {path.suffix for path in folder.iterdir()} == {".npz", ".csv", ".json", ".png"}
