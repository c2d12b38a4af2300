import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import grunfeld

import lqinfer as lq
from tests.helpers import COLUMNS, checks, estimator, log_frame, unit_cost

READ = "--states T1,T2 --actions Q1 --episode run --time Time"
COST = "--q 1 --r 1 --horizon 5"


def gains(output):
    return pd.DataFrame(json.loads(output)["gains"])


def test_demo():
    output = subprocess.check_output([sys.executable, "-m", "lqinfer", "demo"], text=True)
    assert "truth" in output and f"{lq.benchmark_system().optimal_gain[0, 0, 3]:.4f}" in output


def test_formats_agree_with_python(run):
    est = estimator(unit_cost(2, 1)).fit(lq.read_trajectories("a.csv", **COLUMNS))
    command, expected = f"fit a.csv {READ} {COST}", est.to_frame()
    assert run(command, "--full") == (0, f"{est.summary(full=True)}\n", "")
    brief, how = run(command)[1].split("- Left out:")
    assert str(est.summary()).startswith(brief) and "--full" in how
    pd.testing.assert_frame_equal(gains(run(command, "--format json")[1]), expected)
    table = pd.read_csv(io.StringIO(run(command, "--format csv")[1]))
    pd.testing.assert_frame_equal(table[expected.columns], expected)
    np.testing.assert_allclose(table["feedforward_estimate"][::2], est.feedforward_[:, 0])


def test_column_options_may_be_repeated(run):
    rest = f"--actions Q1 --episode run --time Time {COST}"
    assert run(f"fit a.csv --states T1 --states T2 {rest}") == run(f"fit a.csv {READ} {COST}")


def test_matrices_in_every_spelling(run):
    outputs = {
        run(f"fit a.csv {READ} --r 1 --horizon inf --x-target -1,2 --q {q}")
        for q in ("2 3", "2,3", "2,0;0,3", "[[2,0],[0,3]]")
    }
    assert len(outputs) == 1 and "stationary" in outputs.pop()[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"none.csv {READ} {COST}", "no file 'none.csv'"),
        (f"a.csv {READ}", "required: --q, --r, --horizon"),
        (f"a.csv {READ} {COST} --states T7", "columns are 'run'"),
        (f"a.csv {READ} {COST} --q 1,2,3", "--q takes"),
        (f"a.csv {READ} {COST} --q one", "--q must be numbers"),
        (f"a.csv {READ} {COST} --q 1,1.2;1.2,1", "-0.2"),
        (f"a.csv {READ} {COST} --horizon soon", "horizon"),
        (f"a.csv {READ} {COST} --alpha 2", "alpha"),
        (f"a.csv {READ} {COST} --random-coefficients step --lags 2", "other models' options"),
        (f"a.csv {READ} {COST} --replicas many", "--replicas"),
        (f"a.csv {READ} {COST} --report a.csv", "destroy"),
        (f"a.csv {READ} {COST} --save nowhere/fit.nc", "folder does not exist"),
        (f"a.csv {READ} {COST} --report b.csv", "destroy"),
        ("a.csv --resume b.csv", "not a file saved by lqinfer"),
    ],
)
def test_errors_are_one_line(run, arguments, message):
    status, output, error = run("fit", arguments)
    assert status and not output and message in error and error.count("\n") == 1


def test_resume_remembers_what_counts_as_a_gap(run):
    log_frame(seed=2).query("Time != 3").to_csv("c.csv", index=False)
    run(f"fit a.csv {READ} {COST} --max-gap None --save fit.nc")
    status, output, _ = run("fit c.csv --resume fit.nc")
    assert status == 0 and "Dropped" not in output


def test_a_confidence_level_given_as_alpha_is_pointed_out(run):
    assert "miss rate" in run(f"fit a.csv {READ} {COST} --alpha 0.95")[1]
    assert "miss rate" in run(f"fit a.csv {READ} {COST} --alpha 0.95 --format csv")[2]


def test_resume_adds_a_log(run, tmp_path):
    whole = gains(run(f"fit a.csv b.csv {READ} {COST} --format json")[1])
    for repeated in ("", f"{READ} {COST}"):
        run(f"fit a.csv {READ} {COST} --save fit.nc --force")
        pd.testing.assert_frame_equal(
            gains(run("fit b.csv --resume fit.nc --format json", repeated)[1]), whole
        )
    before = (tmp_path / "fit.nc").read_bytes()
    assert "cost__R has changed" in run("fit a.csv --resume fit.nc --r 7")[2]
    assert "already seen" in run("fit b.csv --resume fit.nc")[2]
    assert (tmp_path / "fit.nc").read_bytes() == before and lq.load("fit.nc").df_ == 23


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "states", "actions", "gain", "errors"),
    [
        (
            "tclab_apmonitor/data.txt",
            ["Temperature 1", "Temperature 2"],
            ["Heater 1", "Heater 2"],
            [7.788087, -1.062416, -3.471046, 5.529050],
            [0.89, 0.71, 1.71, 0.41],
        ),
        ("tclab_notre_dame/*.csv", ["T1", "T2"], ["Q1"], [4.290426, -0.420724], [1.06, 0.18]),
    ],
)
def test_heater_logs_give_the_reference_gains(
    run, shared, tmp_path, pattern, states, actions, gain, errors
):
    paths = sorted(shared.glob(pattern))
    cost = lq.QuadraticCost(Q=np.eye(2), R=0.01 * np.eye(len(actions)), horizon=20)
    est = estimator(cost, lq.LeastSquares()).fit(lq.read_trajectories(paths, states, actions))
    options = "--least-squares --q 1 --r 0.01 --horizon 20 --format json --report page.html"
    printed = gains(run("fit", paths, "--states", states, "--actions", actions, options)[1])
    for table in (est.to_frame(), printed):
        np.testing.assert_allclose(table["estimate"][: len(gain)], gain, atol=1e-6)
        np.testing.assert_allclose(table["std_err"][: len(gain)], errors, rtol=0.25)
    assert "correlated residuals" in checks(est)
    assert "Correlated residuals" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "options", "target"),
    [
        (
            "tclab_notre_dame/*.csv",
            "--states T1 T2 --actions Q1 --time Time --lags 8 --r 0.001 --u-target 50",
            50,
        ),
        (
            "building/*.csv",
            "--states Ti Th --actions Ph --disturbances Ta --lags 2 --r 0.0001 --u-target 25",
            20,
        ),
    ],
)
def test_real_plants_are_held_at_their_set_points(run, shared, pattern, options, target):
    goal = f"--q 1 0 --x-target {target} 0 --horizon inf --save fit.nc --report page.html"
    assert run("fit", sorted(shared.glob(pattern)), options, goal)[0] == 0
    est = lq.load("fit.nc")
    A, B, drift = est.dynamics_.A, est.dynamics_.B, est.dynamics_.intercept
    rest = np.linalg.solve(np.eye(len(A)) - A + B @ est.gain_[0], B @ est.feedforward_[0] + drift)
    assert rest[0] == pytest.approx(target, abs=0.2)


def test_grunfeld_panel(run):
    grunfeld.load_pandas().data.to_csv("panel.csv", index=False)
    options = (
        "--states capital --actions invest --episode firm --time year --q 1 --r 1 --horizon 10"
    )
    status, output, _ = run("fit panel.csv --report page.html", options)
    assert status == 0 and "209 transitions in 11 episodes" in output


def test_model_flags_reach_the_model(run):
    for flags, shown in (
        ("--order 2", "hidden state, order 2"),
        ("--delay 1 --lags 2 --full", "Q1[t-2]"),
        ("--random-coefficients step", "per step"),
        ("--known-b 1 nan --known-a nan,nan;nan,0.5", "known"),
    ):
        status, output, _ = run(f"fit a.csv {READ} {COST} {flags} --replicas 200")
        assert status == 0 and shown in output
    assert (
        "--lags does not apply to HiddenState"
        in run(f"fit a.csv {READ} {COST} --order 2 --lags 2")[2]
    )


def test_held_out_logs_are_scored_and_not_fitted(run):
    logs, other = (lq.read_trajectories(name, **COLUMNS) for name in ("a.csv", "b.csv"))
    for flags, train, test in (
        ("--hold-out 0.25", logs[:9], logs[9:]),
        ("--validate b.csv", logs, other),
    ):
        fit = estimator(unit_cost(2, 1)).fit(train).validate(test)["fit"].values
        output = run(f"fit a.csv {READ} {COST} {flags}")[1]
        assert (
            f"in {len(train)} episodes" in output
            and f"{fit[0]:.3g}%" in output.split("held-out")[1]
        )


def test_a_plan_and_a_half_life_are_kept_on_resuming(run):
    assert run(f"fit a.csv {READ} {COST} --planned 50 --save plan.nc")[0] == 0
    assert "50 episodes; now at 24 episodes" in run("fit b.csv --resume plan.nc")[1]
    assert run(f"fit a.csv {READ} {COST} --half-life 80 --save drift.nc")[0] == 0
    assert "half-life 80 transitions" in run("fit b.csv --resume drift.nc")[1]
    assert "cannot forget" in run(f"fit a.csv {READ} {COST} --half-life 80 --hidden-state")[2]
