import signal
import subprocess
import sys
import warnings
from importlib.metadata import version

import pytest

from torchslice.cli import steer
from torchslice.files.output import atomic_directory

STEER = ["steer", "a", "b", "--out", "out"]


def test_help_does_not_import_torch():
    script = (
        "import sys; from torchslice.cli import main\n"
        "for name in [], ['steer'], ['demo'], ['fit'], ['apply']:\n"
        "    assert main([*name, '--help']) == 0\n"
        "assert 'torch' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "--inverse" in result.stdout


def test_version(command):
    assert command("--version").out == f"torchslice {version('torchslice')}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ster"], "invalid choice: 'ster'"),
        (STEER[:3], "required: --out"),
        ([*STEER, "--seed", "-1"], "expected a whole number"),
        (STEER, "a: No such file or directory"),
    ],
)
def test_mistakes_take_one_line(refused, arguments, message):
    assert message in refused(*arguments)


def test_warning_is_one_plain_line(command, monkeypatch):
    monkeypatch.setattr(steer, "run", lambda args: warnings.warn("two\n  lines", stacklevel=1))
    result = command(*STEER)
    assert (result.status, result.err) == (0, "torchslice: warning: two lines\n")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_leaves_nothing_behind(command, monkeypatch, tmp_path, number):
    def run(args):
        with atomic_directory(args.out) as folder:
            (folder / "half").touch()
            signal.raise_signal(number)

    monkeypatch.setattr(steer, "run", run)
    # A background job starts with SIGINT ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert command(*STEER).status == 128 + number
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not list(tmp_path.iterdir())
