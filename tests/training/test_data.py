from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchslice as ts
from torchslice.training import CloudDataModule


def numbered(count):
    return torch.arange(float(count))[:, None]


@given(st.integers(10, 200), st.floats(0.2, 0.8), st.integers(0, 9))
def test_splits_partition_the_points_and_weights_follow_them(count, held_out, seed):
    cloud = ts.Cloud(numbered(count), torch.arange(count) + 1.0)
    data = CloudDataModule(cloud, numbered(50), held_out=held_out, seed=seed)
    parts = [data.training_clouds[0], data.validation_clouds[0], data.test_clouds[0]]
    assert sorted(torch.cat([part.points[:, 0] for part in parts]).tolist()) == list(range(count))
    assert all(torch.equal(part.weights, part.points[:, 0] + 1) for part in parts)


def test_batches_are_drawn_in_proportion_to_the_weights():
    cloud = ts.Cloud(torch.tensor([[0.0], [1e6], [1.0], [1e6]]), torch.tensor([1.0, 0, 3, 0]))
    data = CloudDataModule(cloud, cloud, held_out=0, batch_size=20_000, steps_per_epoch=1)
    (batch,) = data.train_dataloader()
    assert batch.source.max() == 1
    assert batch.target.mean().item() == pytest.approx(0.75, abs=0.01)
    assert len(next(iter(data.predict_dataloader())).source) == 4


@given(st.integers(1, 5), st.integers(5, 20))
def test_the_ranks_shares_make_up_one_process_s_batch(ranks, size):
    def first_batch(rank, ranks):
        data = CloudDataModule(numbered(30), numbered(40), batch_size=size)
        data.trainer = SimpleNamespace(global_rank=rank, world_size=ranks, current_epoch=3)
        return next(iter(data.train_dataloader())).target

    assert torch.equal(torch.cat([first_batch(r, ranks) for r in range(ranks)]), first_batch(0, 1))


def test_files_are_matched_by_column_name_and_keep_their_weights(tmp_path):
    source, target = tmp_path / "source.csv", tmp_path / "target.csv"
    source.write_text("x;y;mass\r\n1,5;2;1\r\n3;4;3\r\n", encoding="utf-8-sig")
    target.write_text("y,x\n20,10\n")
    data = CloudDataModule(source, str(target), weights="mass", held_out=0)
    assert data.source.points.tolist() == [[1.5, 2], [3, 4]]
    assert data.source.probabilities.tolist() == [0.25, 0.75]
    assert data.target.points.tolist() == [[10, 20]]


def test_named_laws_and_distributions_follow_the_seed_alone(tmp_path):
    np.save(tmp_path / "target.npy", np.ones((20, 5)))
    state = torch.get_rng_state()
    first, again, other = (
        CloudDataModule("normal", tmp_path / "target.npy", samples=30, seed=s) for s in (1, 1, 2)
    )
    assert first.source.points.shape == (30, 5)
    assert torch.equal(first.source.points, again.source.points)
    assert not torch.equal(first.source.points, other.source.points)
    data = CloudDataModule(torch.distributions.Normal(7.0, 0.1), "eight_gaussians:3")
    assert data.source.points.mean().item() == pytest.approx(7, abs=0.01)
    assert data.target.points[:, :2].norm(dim=1).mean().item() == pytest.approx(3, abs=0.05)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "mons"}, "must be a file or one of"),
        ({"source": "moons:1"}, "dimension in 'moons:1'"),
        ({"source": torch.full((20, 2), torch.nan)}, "source must be finite"),
        ({"source": torch.zeros(20)}, "must have shape"),
        ({"target": torch.zeros(3, 2)}, "held_out=0"),
        ({"held_out": 1}, "held_out must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"weights": "mass"}, "no file"),
    ],
)
def test_bad_data_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        CloudDataModule(**{"source": "normal", "target": "moons", "samples": 50} | options)
