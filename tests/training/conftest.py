import pytest
from lightning.pytorch import Trainer


@pytest.fixture
def make_trainer(tmp_path):
    def make(epochs=1, **options):
        quiet = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "accelerator": "cpu",
        }
        return Trainer(max_epochs=epochs, default_root_dir=tmp_path, **quiet | options)

    return make


@pytest.fixture
def score(make_trainer):
    """A model's metrics on the test split."""

    def measure(model, data, **options):
        (metrics,) = make_trainer(**options).test(model, data, verbose=False)
        return {name.removeprefix("test_"): value for name, value in metrics.items()}

    return measure
