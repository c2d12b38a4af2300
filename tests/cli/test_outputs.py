"""A command checks all of its destinations first, and a refusal leaves every file as it was."""

import os
from pathlib import Path

import pytest

import lqinfer as lq
from lqinfer.cli import main
from tests.storage.released import write_days

FIT = "fit day0.csv --states T1 T2 --actions Q --time Time --q 1 0 --r 0.1 --horizon inf"


@pytest.fixture(autouse=True)
def _days(tmp_path, monkeypatch):
    write_days(tmp_path)
    monkeypatch.chdir(tmp_path)


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def refusal(command, capsys):
    before = files()
    capsys.readouterr()
    assert main(command.split()) == 1 and files() == before
    return capsys.readouterr()


def test_a_fit_that_was_built_up_is_kept_before_any_fitting(capsys, monkeypatch):
    for more in ("", "--lags 2 --period 1", "--hold-out 0.3", ""):
        assert main(f"{FIT} --save fit.nc {more}".split()) == 0
    assert main(["fit", "day1.csv", "--resume", "fit.nc"]) == 0
    with monkeypatch.context() as patch:
        patch.setattr(lq.BootstrapPGEstimator, "fit", lambda *_: pytest.fail("it fitted first"))
        assert "--force" in refusal(f"{FIT} --save fit.nc --report new.html", capsys).err
    assert main(f"{FIT} --save fit.nc".replace("day0.csv", "day0.csv day1.csv").split()) == 0
    built_up = lq.load("fit.nc").df_
    assert main(f"{FIT} --save fit.nc --force".split()) == 0
    assert lq.load("fit.nc").df_ < built_up


def test_a_c_file_from_a_yes_is_kept_against_a_worse_verdict(capsys):
    assert main(f"{FIT} --c-file law.c --save fit.nc".split()) == 0
    assert "switch this on? Yes." in Path("law.c").read_text()
    unreachable = f"{FIT} --x-target 50 0 --limits -1 1 --c-file law.c --save fit.nc"
    said = refusal(unreachable, capsys)
    assert "switch this on? No." in said.out and '"yes"' in said.err and "--force" in said.err
    assert "not yet" in refusal(f"{FIT} --replicas 9 --c-file law.c", capsys).err
    assert main([*unreachable.split(), "--force"]) == 0
    assert "switch this on? No." in Path("law.c").read_text()
    assert main(f"{FIT} --c-file law.c".split()) == 0
    assert "switch this on? Not assessed." in lq.load("fit.nc").controller().to_c("law")


@pytest.mark.parametrize(
    "command",
    [
        f"{FIT} --save day0.csv",
        f"{FIT} --save soft",
        f"{FIT} --report hard",
        f"{FIT} --validate day1.csv --c-file day1.csv",
        f"{FIT} --save out --report ./out",
        "fit day1.csv --resume fit.nc --report fit.nc",
        "fit day1.csv --resume fit.nc --save other.nc --save-controller fit.nc",
        "experiment fit.nc --steps 5 --limits -1 1 --output fit.nc",
    ],
)
def test_not_even_force_writes_over_an_input_or_another_output(command, capsys):
    assert main(f"{FIT} --replicas 9 --save fit.nc".split()) == 0
    os.symlink("day0.csv", "soft")
    os.link("day0.csv", "hard")
    assert "used twice" in refusal(f"{command} --force", capsys).err


@pytest.mark.slow
def test_real_logs_become_a_report_a_fit_and_a_c_file(shared, capsys):
    logs = sorted(map(str, (shared / "tclab_notre_dame").glob("*.csv")))
    options = (
        "--states T1 T2 --actions Q1 --time Time --period 10 --q 1 0 --r 0.001 --x-target 45 0 "
        "--horizon inf --limits 0 100 --integral --baseline 5 0 --lags 3 "
        "--report heater.html --save heater.nc --c-file heater.c"
    )
    for _ in range(2):
        assert main(["fit", *logs, *options.split()]) == 0
    verdict = capsys.readouterr().out.split("Should I switch this on? ")[1].splitlines()[0]
    assert f"switch this on? {verdict}" in Path("heater.c").read_text()
    assert f"<b>{verdict}</b>" in Path("heater.html").read_text(encoding="utf-8")
    controller = lq.load("heater.nc").controller(limits=(0, 100), integral=True)
    assert controller.step([20, 20]).tolist() == [100]
