"""From a historian's export to PID settings, and from a table of visits to a dosing rule."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lqinfer as lq
from tests.systems.historian import GAIN, export, pi_loop

FIT = (
    "fit export.csv --time Timestamp --tag Tag --value Value --states TIC101.PV --actions "
    "TIC101.OP --x-target 60 --pid --baseline-kp 0.8 --baseline-ti 200 --replicas 200"
)


def inspected(run, *words):
    status, out, _ = run("inspect", *words)
    assert status == 0
    return " ".join(out.split()), " ".join(shlex.split(out.splitlines()[-1])[1:])


def test_the_command_that_inspect_suggests_tunes_the_loop_on_the_good_rows(run):
    export().to_csv("export.csv", index=False)
    printed, command = inspected(run, "export.csv")
    assert "'Quality' is 'Bad' in 29 rows" in printed
    assert re.search(r"'TIC101.PV' seems stuck.* 26 rows from 2026-03-02T05:50:00", printed)
    assert "Left out: 'FI205.PV'" in printed
    assert "--states TIC101.PV --actions TIC101.OP " in command
    assert re.search(r"Value --keep Quality=Good --x-target \d+ --pid$", command)
    status, out, _ = run(command, "--save fit.lq")
    assert (status, out.split("\n")[0]) == (0, "Should I switch this on? Yes.")
    assert "Times are in seconds" in out
    assert "29 of 8,520 with these tags (invalid value: 29)" in out
    gain = re.search(r"TIC101.OP  TIC101.PV  (\S+) \(", out)[1]
    assert float(gain) == pytest.approx(GAIN, abs=0.01)
    # Later logs are read the same way.
    export().assign(Quality="Bad").to_csv("later.csv", index=False)
    assert "'Quality' is never 'Good'" in run("fit later.csv --resume fit.lq")[2]


def test_a_quality_in_numbers_is_no_signal(run):
    long = export().replace({"Quality": {"Good": 192, "Bad": 0}})
    long[["Quality", "Timestamp", "Tag", "Value"]].to_csv("export.csv", index=False)
    assert "--tag Tag --value Value --keep Quality=192 " in inspected(run, "export.csv")[1]


def test_without_a_quality_each_fault_gets_its_flag(run):
    export().drop(columns="Quality").to_csv("export.csv", index=False)
    held = pi_loop()["PV"][2099]
    flags = f"--na-values TIC101.PV=-9999 --na-values TIC101.PV={held} "
    assert flags in inspected(run, "export.csv")[1]


def test_of_several_loops_one_is_tuned_by_its_own_quality(run):
    loops = [pi_loop(seed, 400).add_prefix(tag) for seed, tag in enumerate(["TC1_", "TC2_"])]
    marks = np.where(np.arange(400) == 9, "Bad", "Good")
    table = pd.concat(loops, axis=1).assign(TC1_PV_Quality=marks, TC2_PV_Quality=marks)
    table.to_csv("export.csv", index=False)
    printed, command = inspected(run, "export.csv")
    assert "--states TC1_PV --actions TC1_OP --keep TC1_PV_Quality=Good --x-target" in command
    assert "Tune 'TC2_PV' likewise" in printed


def test_a_code_does_not_flatten_the_plot(run, monkeypatch):
    export().to_csv("export.csv", index=False)
    limits, save = [], Figure.savefig

    def spy(figure, *arguments, **options):
        limits.extend(figure.axes[0].get_ylim())
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", spy)
    inspected(run, "export.csv --plot export.png")
    assert 50 < limits[0] < limits[1] < 70


def test_no_real_sensor_seems_stuck(run, shared):
    files = [path for kind in ("csv", "dat", "txt", "mat") for path in shared.glob(f"*/*.{kind}")]
    assert len(files) > 20
    assert not [path.name for path in files if "stuck" in run("inspect", [path])[1]]


@pytest.mark.parametrize(
    ("flags", "cause"), [("", "reads -9999"), ("--na-values -9999", "'TIC101.PV' is stuck")]
)
def test_a_corrupt_log_gets_its_cause_and_cure_and_no_settings(run, flags, cause):
    export().to_csv("export.csv", index=False)
    status, out, _ = run(FIT, flags, "--report loop.html")
    assert status == 0
    assert re.match(f"Should I .* Not yet.*{cause}.*Next step.*--na-values", " ".join(out.split()))
    page = Path("loop.html").read_text(encoding="utf-8")
    assert cause.replace("'", "&#39;") in page
    for figure in ("type in", "Saving over", "tolerance", "At every step"):
        assert figure not in out + page


def test_the_full_output_of_a_corrupt_log_has_the_settings(run):
    export().to_csv("export.csv", index=False)
    assert "Saving over the baseline" in run(FIT, "--full")[1]


def test_keep_needs_a_value(run):
    assert "--keep takes NAME=VALUE" in run(FIT, "--keep Quality")[2]


def visits():
    rng, rows = np.random.default_rng(0), []
    for patient in range(100):
        level = rng.normal(15, 3)
        for day in range(rng.integers(3, 9)):
            rows.append((f"P{patient}", day, level, dose := 6.5 - 0.3 * level + rng.normal(0, 0.5)))
            level = 0.7 * level + 2 * dose + rng.normal(0, 0.5)
    return pd.DataFrame(rows, columns=["patient", "day", "level", "dose"])


@pytest.mark.parametrize("name", ["patient", "animal"])
def test_the_episodes_of_a_dosing_table_are_guessed(run, name):
    visits().rename(columns={"patient": name}).to_csv("visits.csv", index=False)
    columns = f"--states level --actions dose --time day --episode {name} "
    assert columns in inspected(run, "visits.csv")[1]


def test_the_days_of_an_hourly_record_are_neither_its_episodes_nor_its_time(run):
    table = pi_loop(rows=240).assign(day=np.arange(240) // 24, hour=np.arange(240) % 24)
    table.to_csv("hours.csv", index=False)
    assert not re.search("--episode|--time", inspected(run, "hours.csv")[1])


def test_a_baseline_rule_has_its_own_intercept(run):
    visits().to_csv("visits.csv", index=False)
    command = (
        "fit visits.csv --states level --actions dose --episode patient --time day --q 1 --r 0.2 "
        "--horizon 5 --x-target 12 --u-target 2 --baseline-intercept 6.5"
    )
    assert "needs --baseline" in run(command)[2]
    assert "--baseline" in run(command, "--baseline 0.3 0.1")[2]
    out = run(command, "--baseline 0.3 --save fit.lq")[1]
    expected = lq.load("fit.lq").saving(gain=0.3, feedforward=6.5)["estimate"]
    saving = re.search(r"Saving over the baseline +(\S+)", out)[1]
    assert float(saving) == pytest.approx(float(expected), rel=0.01)
    # Through the targets, the rule would have an intercept of 2 + 0.3 * 12.
    plain = command.replace("--baseline-intercept 6.5", "--baseline 0.3")
    savings = (
        re.search("Saving over the baseline.*", run(plain, more)[1])[0]
        for more in ("", "--baseline-intercept 5.6")
    )
    assert len(set(savings)) == 1
