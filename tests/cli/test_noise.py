"""`noise` in a config."""

import json
from pathlib import Path

import numpy as np
import pytest

STEER = ["steer", "a.npy", "b.npy", "--out", "out", "--config", "c.yaml"]


@pytest.fixture
def configure(command):
    points = np.random.default_rng(0).normal(size=(2, 300, 2))
    np.save("a.npy", points[0])
    np.save("b.npy", 0.3 * points[1] + 2)
    return Path("c.yaml").write_text


def test_noise_makes_the_rollout_stochastic(command, configure):
    configure("noise: 0.5\n")
    result = command(*STEER, "--strict")
    assert result.status == 0
    assert "stochastic, converged under noise 0.5" in result.out
    assert json.loads(Path("out/summary.json").read_text())["config"]["noise"] == 0.5
    with np.load("out/trajectory.npz") as run:
        steps = np.diff(run["times"])[:, None, None]
        kicks = (np.diff(run["states"], axis=0) - steps * run["controls"]) / steps**0.5
    assert kicks.std() == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("noise: 0", "With no noise, leave it out"),
        ("noise: 1\nrollout: planned", "has no noise"),
        ("noise: 1\nland: true", "has no land"),
        ("noise: 1\nhold_from: 0.5", "has no hold_from"),
        ("rollout: integrator\nhold_from: 0.5", "has no hold_from"),
        ("rollout: stochastic", "needs `noise`"),
    ],
)
def test_keys_that_do_not_go_with_noise(text, message, refused, configure):
    configure(text)
    assert message in refused(*STEER)
