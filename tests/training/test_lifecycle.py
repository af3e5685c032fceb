"""Gradient modes, checkpoints, resuming and devices, for every trainer."""

from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchslice as ts
from torchslice.training import (
    MLP,
    CloudDataModule,
    ControllerTuning,
    FeedbackDistillation,
    SlicedMatching,
)

STORED = Path(__file__).parent / "stored"
KINDS = [SlicedMatching, FeedbackDistillation, ControllerTuning]


def oscillator(horizon=1.0):
    return ts.LinearSystem([[0, 1], [-1, 0]], torch.eye(2), horizon)


def parts(kind):
    """The arguments that a checkpoint does not hold."""
    return {
        SlicedMatching: {"network": MLP(2, 2, width=4, depth=1)},
        FeedbackDistillation: {"system": oscillator(), "network": MLP(7, 2, width=4, depth=1)},
        ControllerTuning: {"system": oscillator()},
    }[kind]


def build(kind):
    options = {
        SlicedMatching: {"directions": 4},
        FeedbackDistillation: {"dimension": 2},
        ControllerTuning: {"dimension": 2, "directions": 3, "learn_directions": True, "times": 3},
    }
    return kind(**parts(kind), **options[kind], seed=5)


@pytest.fixture
def data():
    return CloudDataModule("normal", "moons", samples=37, batch_size=16, steps_per_epoch=2)


def flat(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach().clone()


@pytest.mark.parametrize("kind", KINDS)
def test_validate_fit_test_and_predict_work_on_one_instance(kind, data, make_trainer):
    model, trainer = build(kind), make_trainer()
    start = flat(model)
    first = trainer.validate(model, data, verbose=False)
    assert trainer.validate(model, data, verbose=False) == first
    trainer.fit(model, data)
    assert not torch.equal(flat(model), start)
    assert trainer.test(model, data, verbose=False)[0]["test_distance"] > 0
    assert trainer.predict(model, data)[0].shape == (37, 2)
    middle = flat(model)
    make_trainer().fit(model, data)
    assert not torch.equal(flat(model), middle)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_reloads_and_resumes_exactly(kind, data, make_trainer, tmp_path):
    model = build(kind)
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    make_trainer(2, callbacks=[saver], enable_checkpointing=True).fit(model, data)
    loaded = kind.load_from_checkpoint(tmp_path / "epoch=1.ckpt", **parts(kind))
    assert torch.equal(*(make_trainer().predict(each, data)[0] for each in (model, loaded)))
    resumed = build(kind)
    make_trainer(2).fit(resumed, data, ckpt_path=tmp_path / "epoch=0.ckpt", weights_only=True)
    assert torch.equal(flat(resumed), flat(model))


@pytest.mark.parametrize("kind", KINDS)
def test_checkpoints_of_version_1_still_give_their_outputs(kind, make_trainer):
    record = torch.load(STORED / "outputs.pt", weights_only=True)
    model = kind.load_from_checkpoint(STORED / f"{kind.__name__}.ckpt")
    data = CloudDataModule(record["source"], record["target"], held_out=0)
    (moved,) = make_trainer().predict(model, data)
    torch.testing.assert_close(moved, record[kind.__name__], atol=1e-3, rtol=0)


def test_the_wrong_checkpoint_is_refused(data, make_trainer, tmp_path):
    path, trainer = tmp_path / "tuned.ckpt", make_trainer()
    trainer.fit(build(ControllerTuning), data)
    trainer.save_checkpoint(path)
    with pytest.raises(ValueError, match="pass the same system="):
        ControllerTuning.load_from_checkpoint(path)
    with pytest.raises(ValueError, match="horizon"):
        ControllerTuning.load_from_checkpoint(path, system=oscillator(2.0))
    with pytest.raises(ValueError, match="holds a ControllerTuning"):
        FeedbackDistillation.load_from_checkpoint(path)
    checkpoint = torch.load(path, weights_only=True)
    checkpoint["torchslice"]["version"] = 2
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match="format version 2"):
        ControllerTuning.load_from_checkpoint(path, system=oscillator())
    with pytest.raises(ValueError, match="format version 2"):
        make_trainer(2).fit(build(ControllerTuning), data, ckpt_path=path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        ControllerTuning.load_from_checkpoint(path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("setting", ["64-true", "bf16-mixed", "cuda"])
def test_other_precisions_and_devices_agree(kind, setting, data, make_trainer, score):
    if setting == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs CUDA")
    options = {"accelerator": "cuda", "devices": 1} if setting == "cuda" else {"precision": setting}
    model = build(kind)
    make_trainer(**options).fit(model, data)
    expected = score(model, data, **options)["distance"]
    assert score(model.float(), data)["distance"] == pytest.approx(expected, rel=0.03)
