"""From a log, its columns and a target to a controller and its verdict."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from tests.helpers import COLUMNS, estimator

FIT = "fit a.csv --states T1 T2 --actions Q1 --episode run --time Time --replicas 200"
QUESTION = "Should I switch this on? "


def verdict(output):
    return output.split(QUESTION)[1].splitlines()[0]


def test_a_target_is_enough(run):
    status, output, _ = run(FIT, "--x-target T1=0.5 --save fit.nc --save-controller law.nc")
    assert status == 0 and verdict(output) == "Yes." and "Gains K[t]" not in output
    plant, controller = lq.load("fit.nc").dynamics_, lq.Controller.load("law.nc")
    x = np.zeros(2)
    for _ in range(300):
        x = plant.A[:2, :2] @ x + plant.B[:2] @ (controller.step(x) + 0.3)
    assert x[0] == pytest.approx(0.5, abs=0.01)
    again = shlex.split(output.split("start from:\n")[1].splitlines()[0])
    assert run(FIT, again)[1] == output


def test_the_verdict_leads_and_no_finding_is_printed_twice(run):
    log = pd.read_csv("a.csv")
    log.loc[30, "T1"] = -9999
    log.to_csv("b.csv", index=False)
    command = FIT.replace("a.csv", "b.csv") + " --x-target T1=50 --save fit.nc"
    refused = run(command)[2]
    assert "integral action is not safe" in refused and "-9999" in refused
    assert "--no-integral" in refused
    _, output, error = run(command, "--no-integral")
    found, text = lq.load("fit.nc").diagnostics(), " ".join((output + error).split())
    assert output.startswith(QUESTION) and max(map(len, output.splitlines()[:5])) <= 88
    counts = [text.count(problem) for problem in found["problem"]]
    assert max(counts) == 1 and counts[0] == 1
    beside = " ".join(run(command, "--no-integral --format csv")[2].split())
    assert beside.count(found["problem"][0]) == 1


def test_default_tolerances_do_not_depend_on_units(run):
    pd.read_csv("a.csv").eval("T1 = 1000 * T1").eval("Q1 = Q1 / 10").to_csv("b.csv", index=False)
    run(FIT, "--x-target T1=0.5 --save a.nc")
    run(FIT.replace("a.csv", "b.csv"), "--x-target T1=500 --save b.nc")
    first, second = (lq.load(name).gain_[0, 0] for name in ("a.nc", "b.nc"))
    np.testing.assert_allclose(second * [1e4, 10, 1], first, rtol=1e-6)


def test_flags_give_the_pid_that_python_does(run):
    flags = (
        "--x-target T1=0.2 --tolerance 0.5 --move-tolerance 0.4 --u-target 0 --derivative "
        "--pairs Q1=T1 --limits -3 3 --rate-limits 0.5 --baseline-kp 0.05 --baseline-ti 20 "
        "--c-file law.c --c-dtype float --save-controller law.nc"
    )
    status, output, _ = run(FIT, flags)
    cost = lq.QuadraticCost.from_tolerances({"T1": 0.5}, moves=0.4, x_target={"T1": 0.2})
    est = estimator(cost).set_params(n_replicas=200).fit(lq.read_trajectories("a.csv", **COLUMNS))
    pid = est.pid(derivative=True, pairs={"Q1": "T1"}, limits=(-3, 3), rate_limits=0.5)
    found = est.assess(pid, baseline=lq.PID(0.05, 20, pairs={"Q1": "T1"}))
    assert status == 0 and str(pid) in output and verdict(output).lower() == f"{found.verdict}."
    assert f"{found['estimate'].sel(quantity='saving').item():.4g}" in output
    source = pid.to_c("law", verdict=found.verdict, dtype="float")
    assert Path("law.c").read_text() == source


def test_a_resumed_fit_keeps_its_tolerances(run):
    first = run(FIT, "--x-target T1=0.5 --save fit.nc")[1]
    assert "differs from the saved" in run("fit b.csv --resume fit.nc --tolerance 7")[2]
    later = run("fit b.csv --resume fit.nc --x-target T1=0.5")[1]
    stated = first.split("start from:\n")[1].splitlines()[0]
    assert "24 episodes" in later and stated in later and QUESTION in later


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give just --x-target"),
        ("--x-target T9=1", "once for any of 'T1', 'T2'"),
        ("--x-target T1=hot", "--x-target must be numbers"),
        ("--x-target 1 2 3", "one number, or 2"),
        ("--x-target T1=1 --tolerance 0", "positive"),
        ("--x-target T1=1 --tolerance inf", "--tolerance must be finite"),
        ("--x-target T1=1 --tolerance T2=1", "but --x-target does not"),
        ("--x-target T1=nan", "x_target"),
        ("--tolerance 1 --q 1", "tolerances or weights"),
        ("--x-target 1 --pid --cautious", "does not go with --pid"),
        ("--x-target 1 --pid --pairs Q1=T9", "T9"),
        ("--x-target 1 --pairs Q1=T1", "needs --pid"),
        ("--x-target 1 --baseline-ti 3", "need --baseline-kp"),
        ("--x-target 1 --rate-limits -1", "rate_limits"),
        ("--x-target 1 --c-dtype float", "needs --c-file"),
    ],
)
def test_errors_are_one_line(run, flags, message):
    status, output, error = run(FIT, flags)
    assert status and not output and message in error and error.count("\n") == 1


@pytest.mark.slow
def test_real_logs_become_pid_settings_a_verdict_and_a_report(run, shared):
    flags = (
        "--states T1 T2 --actions Q1 --time Time --period 10 --x-target T1=45 --limits 0 100 "
        "--pid --report heater.html --save-controller pid.nc"
    )
    status, output, _ = run("fit", sorted(shared.glob("tclab_notre_dame/*.csv")), flags)
    controller = lq.Controller.load("pid.nc")
    kp, ti, _ = controller.parameters["estimate"].values[0]
    assert status == 0 and verdict(output) == "Yes." and str(controller) in output
    # Typed into a PI block, on a rough heater: 0.6 degrees a percent, a lag of 150 s, 20 s late.
    T, total, heat = 22.0, 0.0, [0.0, 0.0]
    for _ in range(360):
        total += 10 * (45 - T)
        heat.append(np.clip(kp * (45 - T + total / ti), 0, 100))
        T += (22 + 0.6 * heat[-3] - T) * 10 / 150
    assert abs(T - 45) < 0.2
    assert "<b>Yes.</b>" in Path("heater.html").read_text(encoding="utf-8")
