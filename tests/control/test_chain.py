"""A chain of motions, against one motion through the same whole states."""

import pickle

import pytest
import torch

import torchslice as ts
from torchslice.control.boundary import whole_state
from torchslice.control.chain import ChainedMotion

VARYING = ts.LinearSystem([[0, 1], [-1, 0]], lambda t: [[0], [1 + t]], horizon=3.0)


@pytest.mark.parametrize(
    "plant",
    [ts.systems.Integrator(3.0), VARYING, VARYING.sampled(12)],
    ids=["free", "ltv", "steps"],
)
def test_windows_between_whole_states_add_up_to_the_whole_motion(plant):
    system, times = plant.snapshot(), [0.0, 1.0, 1.75, 3.0]
    states = torch.randn(4, 5, 2, dtype=torch.float64)
    conditions = sum((whole_state(t, 2) for t in times[1:]), ())
    whole = system.through(states[0], conditions, torch.cat([*states[1:]], -1))
    windows = [system.trajectory_solver().during(*times[k : k + 2]) for k in range(3)]
    parts = [each.connect(states[k], states[k + 1]) for k, each in enumerate(windows)]
    chain = ChainedMotion(system, parts, conditions)
    grid = torch.tensor([0, 0.5, 1, 2.25, 3], dtype=torch.float64)
    torch.testing.assert_close(chain.states(grid), whole.states(grid))
    torch.testing.assert_close(chain.controls(grid[:-1]), whole.controls(grid[:-1]))
    torch.testing.assert_close(list(chain.follow(grid)), list(whole.follow(grid)))
    torch.testing.assert_close(*(each.feedback(1.0, states[0], 0.25) for each in (chain, whole)))
    if plant is not VARYING:
        assert torch.equal(pickle.loads(pickle.dumps(chain)).state(2.0), chain.state(2.0))
