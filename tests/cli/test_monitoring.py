"""`lqinfer monitor`, on files from a loop that `lqinfer fit` tuned."""

import json

import pytest

import lqinfer as lq
from tests.systems.monitored_loops import LINEAR_LOOPS, Change

LOOP = LINEAR_LOOPS["one state"]


def write(name, logs, targets):
    logs.to_frame().assign(SP=targets[:, 0]).to_csv(name, index=False)


@pytest.fixture
def est(run):
    LOOP.log(0).to_frame().to_csv("steps.csv", index=False)
    saves = "--replicas 200 --save fit.nc --save-controller law.nc"
    assert run("fit steps.csv --states y0 --actions u0 --x-target 10", saves)[0] == 0
    return lq.load("fit.nc")


def test_a_saved_controller_is_checked_as_in_python(run, est):
    controller = lq.Controller.load("law.nc")
    logs, targets = LOOP.under(controller, 0, Change(gain=0.7), rows=400)
    write("week.csv", logs, targets)
    command, expected = (
        "monitor fit.nc week.csv --controller law.nc",
        est.monitor(logs, controller, targets),
    )
    status, output, _ = run(command, "--reference SP")
    assert status == 0 and "as promised? No." in output and "gain of 'u0' has fallen" in output
    printed = json.loads(run(command, "--reference y0=SP --format json")[1])
    for name, row in printed["quantities"].items():
        assert row["estimate"] == pytest.approx(expected["estimate"].sel(quantity=name).item())
    assert "give --reference or --x-target" in run(command)[1]


def test_a_pid_is_given_by_its_settings(run, est):
    pid = est.controller(law=lq.PID(0.5, 8))
    write("week.csv", *LOOP.under(pid, 0, rows=300, moving=False))
    assert "as promised? Yes." in run("monitor fit.nc week.csv --kp 0.5 --ti 8")[1]
    assert "not this controller's" in run("monitor fit.nc week.csv --kp 1 --ti 8")[1]
    for flags, message in (
        ("", "say what ran the plant"),
        ("--controller law.nc --kp 1", "say what ran the plant"),
        ("--controller fit.nc", "Controller.save"),
        ("--kp 1 --reference none", "'none'"),
        ("--kp 1 --reference SP --x-target 3", "not both"),
    ):
        status, output, error = run("monitor fit.nc week.csv", flags)
        assert status and not output and message in error and error.count("\n") == 1
