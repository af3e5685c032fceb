"""Every command takes the plain path where Numba cannot be imported."""

import subprocess
import sys

import numpy as np
import torch

from torchslice.color import read_image, recolor, write_image

SCRIPT = """if True:
    import sys
    sys.modules["numba"] = sys.modules["llvmlite"] = None
    from torchslice.cli import main
    for line in sys.argv[1:]:
        assert main(line.split()) == 0, line
"""
COMMANDS = [
    "recolor source.png reference.png --out out.png --strength 0.8",
    "steer a.npy b.npy --out run --strict",
    "fit normal b.npy --out flow.pt",
    "apply flow.pt a.npy --out moved.npy",
    "sample flow.pt --out drawn.npy",
    "train fit --model ControllerTuning --model.dimension 2 --model.times 2 --data.source a.npy "
    "--data.target b.npy --data.steps_per_epoch 1 --trainer.max_epochs 1",
]


def test_commands_warn_once_and_give_the_same_results(tmp_path):
    source, reference = (torch.randint(top, (3, 16, 16), dtype=torch.uint8) for top in (256, 99))
    write_image(tmp_path / "source.png", source)
    write_image(tmp_path / "reference.png", reference)
    a, b = np.random.default_rng(0).normal([[[0]], [[5]]], size=(2, 60, 2))
    np.save(tmp_path / "a.npy", a)
    np.save(tmp_path / "b.npy", b)

    command = [sys.executable, "-c", SCRIPT, *COMMANDS]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("cannot use its CPU kernels") == 1

    expected = recolor(source, reference, strength=0.8)
    assert (read_image(tmp_path / "out.png").int() - expected).abs().max() <= 2
    final = np.load(tmp_path / "run/trajectory.npz")["states"][-1]
    np.testing.assert_allclose(np.sort(final, 0), np.sort(b, 0), atol=1e-5)
    for name in ("moved.npy", "drawn.npy"):
        np.testing.assert_allclose(np.load(tmp_path / name).mean(0), b.mean(0), atol=0.5)
