import shlex

import pytest

from lqinfer.cli import main


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def inspected(capsys):
    """What `lqinfer inspect` prints, on one line, and the words of the command that it ends on."""

    def run(*words):
        assert main(["inspect", *map(str, words)]) == 0
        printed = capsys.readouterr().out
        return " ".join(printed.split()), shlex.split(printed.splitlines()[-1])[1:]

    return run
