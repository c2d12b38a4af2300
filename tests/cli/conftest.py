import pytest

from lqinfer.cli import main
from tests.helpers import log_frame


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("ab"):
        log_frame(seed=seed).to_csv(f"{name}.csv", index=False)

    def run(*arguments):
        words = [w for a in arguments for w in (a.split() if isinstance(a, str) else map(str, a))]
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        return (status, *capsys.readouterr())

    return run
