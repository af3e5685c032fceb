import json
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

from experiments import __main__ as everything
from experiments import runner


@dataclass(frozen=True)
class Config:
    particles: int
    rates: list[float]
    seed: int = 0


GOOD = "version: 1\nparticles: 100\nrates: [1e-3, 2]\nsmall:\n  particles: 5\n"


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """An experiment named toy, the only one that has a config."""

    def run(config, out):
        (out / "figure.txt").write_text(str(config.particles))
        if config.particles < 0:
            raise ValueError("too few particles")
        return {"draw": torch.rand(2)}

    module = SimpleNamespace(Config=Config, run=run)
    monkeypatch.setitem(sys.modules, "experiments.toy", module)
    monkeypatch.setattr(runner, "CONFIGS", tmp_path)
    (tmp_path / "toy.yaml").write_text(GOOD)
    return tmp_path / "toy.yaml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_small_replaces_only_its_keys(toy, encoding):
    toy.write_text(GOOD, encoding=encoding, newline="\r\n")
    assert runner.load_config(Config, toy) == Config(100, [0.001, 2.0])
    assert runner.load_config(Config, toy, small=True) == Config(5, [0.001, 2.0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "sede: 1\n", "unknown key 'sede'"),
        (GOOD + "  partciles: 1\n", "unknown key 'partciles'"),
        (GOOD.replace("version: 1", "version: 2"), "expected 'version: 1', got 2"),
        (GOOD.replace("100", "many"), "particles"),
        (GOOD.replace("rates: [1e-3, 2]\n", ""), "rates"),
        ("", "key: value"),
        ("a: [", "not valid YAML"),
    ],
)
def test_a_bad_config_is_an_error(toy, text, message):
    toy.write_text(text)
    with pytest.raises(ValueError, match=message):
        runner.load_config(Config, toy)


def test_a_run_is_seeded_and_records_its_config(toy, tmp_path):
    everything.main(["--small", "--out", str(tmp_path / "out")])
    record = json.loads((tmp_path / "out" / "toy" / "results.json").read_text())
    assert record["version"] == 1
    assert record["config"]["particles"] == 5
    assert record["numbers"]["draw"] == torch.rand(2, generator=torch.manual_seed(0)).tolist()


def test_a_failed_run_keeps_the_previous_results(toy, tmp_path):
    out = tmp_path / "out"
    runner.main("toy.py", ["--out", str(out)])
    toy.write_text(GOOD.replace("100", "-1"))
    with pytest.raises(SystemExit, match="too few particles"):
        runner.main("toy.py", ["--out", str(out)])
    assert sorted(file.name for file in out.iterdir()) == ["figure.txt", "results.json"]
    assert (out / "figure.txt").read_text() == "100"
