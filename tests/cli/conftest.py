from types import SimpleNamespace

import pytest

from torchslice.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `torchslice ARGUMENTS` in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def refused(command, tmp_path):
    """The one line that a failing command prints, having changed no file."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def run(*arguments):
        before = contents()
        result = command(*arguments)
        assert result.status != 0
        assert contents() == before
        (line,) = result.err.splitlines()
        return line

    return run
