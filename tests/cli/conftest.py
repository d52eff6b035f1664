import shlex
from pathlib import Path

import pytest

from torchmetro.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder. Returns all that it printed, or the line of its error."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        before = set(Path().iterdir())
        assert main(shlex.split(command)) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        if status:
            assert set(Path().iterdir()) == before and printed.err.count("torchmetro: error:") == 1
            return printed.err.splitlines()[-1]
        return " ".join((printed.out + printed.err).split())

    return run
