"""Where Numba cannot be imported, a flow warns once and takes the plain path."""

import subprocess
import sys
from pathlib import Path

import torch

import torchslice as ts

SCRIPT = """
import sys
sys.modules["numba"] = None
import torch
import torchslice as ts

state, x = torch.load(sys.argv[1])
flow = ts.SlicedFlow(seed=0)
{work}
torch.save(result, sys.argv[1])
"""


def without_numba(work, state, x, file):
    torch.save((state, x), file)
    command = [sys.executable, "-c", SCRIPT.format(work=work), file]
    done = subprocess.run(command, cwd=Path(ts.__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("cannot use its CPU kernels") == 1
    return torch.load(file)


def test_a_loaded_flow_moves_many_points(flow, tmp_path):
    x = torch.randn(10_000, 2, dtype=torch.float64)
    work = "flow.load_state_dict(state); result = flow(x), flow.inverse(x)"
    result = without_numba(work, flow.state_dict(), x, tmp_path / "flow.pt")
    torch.testing.assert_close(result, (flow(x), flow.inverse(x)))


def test_a_fit_gives_the_density_that_the_kernels_give(normal, moons, tmp_path):
    x = moons(300)
    work = (
        "noise = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))\n"
        "result = flow.fit(noise, x).converged, flow.log_prob(x)"
    )
    converged, log_prob = without_numba(work, {}, x, tmp_path / "flow.pt")
    assert converged
    torch.testing.assert_close(log_prob, ts.SlicedFlow(seed=0).fit(normal(2), x).log_prob(x))
