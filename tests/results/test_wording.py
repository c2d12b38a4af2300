"""The figures that printed results put into words are the right ones."""

import re

import control
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter
from scipy import signal

import lqinfer as lq
from lqinfer.render.closed_loop import assessment_table
from lqinfer.results.report import _objective
from lqinfer.results.tables import time_in_words
from lqinfer.results.verdict import _room
from tests.helpers import estimator, simulate, unit_cost


@pytest.fixture(scope="module")
def lag():
    rng = np.random.default_rng(0)
    valve = rng.choice([-10, 10], 24).repeat(25)
    level = signal.lfilter([0, 0.03], [1, -0.95], valve + rng.normal(0, 1, 600))
    cost = lq.QuadraticCost.from_tolerances(readings=0.5, moves=0.25, x_target=2)
    logs = lq.Trajectories(level, valve, ["level"], ["valve"])
    return estimator(cost, lq.LeastSquares(), n_replicas=99).fit(logs)


def rows_of(found):
    return {label: cells for label, *cells in assessment_table(found).rows}


def test_a_disk_margin_is_put_as_python_controls_gain_and_phase():
    loop = control.tf([2], [1, 2, 1.5, 1])
    margin, decibels, degrees = control.disk_margins(loop, np.geomspace(0.01, 100, 500))
    found = map(float, re.findall(r"[\d.]+", _room(margin)))
    factor = 10 ** (decibels / 20)
    assert list(found)[:3] == pytest.approx([1 / factor, factor, round(degrees)], abs=0.006)
    assert "any gain" in _room(2.0) and "any gain" in _room(np.inf)


def test_an_overshoot_is_shown_with_its_move(lag):
    pid = lq.PID(kp=2, ti=4)
    peak = float(lag.simulate(pid, 300, [-1])["estimate"].sel(signal="level").max())
    rows = rows_of(lag.assess(pid, initial_state=[-1]))
    assert f"Overshoot of level, on a move of 3 ({(peak - 2) / 3:.0%})" in rows and peak > 2.3
    assert "Overshoot (in the readings' units)" in rows_of(lag.assess(pid, initial_state=[2]))


def test_a_saving_says_when_it_is_at_rest(lag):
    laws = lq.PID(kp=2, ti=20), lq.PID(kp=0.5, ti=40)
    assert "Saving over the baseline, at rest under noise" in rows_of(lag.assess(*laws))
    assert "Saving over the baseline" in rows_of(lag.assess(*laws, [0], 50))


def test_a_pids_report_folds_away_the_other_law(lag, tmp_path):
    lag.report(tmp_path / "page.html", controller=lag.pid())
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    shown = re.sub("<details>.*</details>", "", page, flags=re.S)
    assert "<pre>valve = " in page and "<pre>" not in shown and "Gains K" not in shown
    assert "verdict is for the PID" in shown and "How it was computed" in shown


def test_a_weight_on_moves_is_listed_as_one(lag):
    fit = lag.get_results()._ensemble
    assert _objective(fit.cost, fit.names, 1).rows == [
        ["level", "4", "2"],
        ["change in valve from step to step", "16", "0"],
    ]


def test_episodes_are_drawn_apart(system, fitted):
    logs = system.sample(20, random_state=1)
    panel, found = lq.plot_validation(fitted, logs)[0], fitted.validate(logs)
    rows, values = panel.lines[0].get_data()
    np.testing.assert_array_equal(values[rows % 1 == 0], found["observed"][:, 0])
    np.testing.assert_array_equal(rows[np.isnan(values)], 11 * np.arange(1, 20) - 0.5)
    assert panel.get_xlim() == (-0.5, 12 * 11 - 0.5)


def test_tests_show_as_tables_in_a_notebook():
    logs = lq.Trajectories(*simulate(0.5 * np.eye(2), np.ones((2, 1)), 30, 10), ["<b>", "y"], ["u"])
    est = estimator(unit_cost(2, 1), lq.LeastSquares(), n_replicas=99).fit(logs)
    row = pd.Series({"K[0,u,<b>]": 1, "K[0,u,y]": -2})

    def cells(test):
        page = DisplayFormatter().format(test)[0]["text/html"]
        assert "<b>" not in page
        return re.findall("<t[hd]>(.+?)</t[hd]>", page.split("<tbody>")[1])

    test = est.t_test((row, -0.2), alternative="less")
    label, effect, *_ = shown = cells(test)
    assert label == "K[0,u,&lt;b&gt;] - 2 K[0,u,y] = -0.2, against &lt;"
    assert float(effect) == pytest.approx(test.effect[0], rel=1e-3)
    assert float(shown[4]) == pytest.approx(test.pvalue, abs=1e-3)
    joint = est.wald_test((row, -0.2), scalar=False)
    assert float(cells(joint)[1]) == pytest.approx(joint.fvalue.item(), rel=1e-3)


def test_results_lead_with_what_was_asked(fitted):
    assert next(iter(fitted.excess_cost())) == "upper"
    assert "P>|t| by bootstrap" in str(fitted.summary())
    assert "by bootstrap" not in str(fitted.summary(method="se"))


@pytest.mark.parametrize(
    ("seconds", "words"), [(1, "1 second"), (90, "90 seconds"), (11980, "3.33 hours")]
)
def test_times_are_in_a_unit_that_suits_them(seconds, words):
    assert time_in_words(seconds, 3) == words


def test_with_no_baseline_the_saving_is_over_the_usual_action():
    """Held at 4, the plant rests at its target with a variance of 1 / (1 - 0.5²)."""
    rng = np.random.default_rng(0)
    u = 4 + rng.normal(size=20_000)
    x = signal.lfilter([0, 1], [1, -0.5], u + rng.normal(size=20_000))
    cost = lq.QuadraticCost(Q=1, R=1, horizon=None, x_target=8, u_target=4)
    est = estimator(cost, lq.LeastSquares(), n_replicas=99).fit(lq.Trajectories(x, u))
    saving = re.search(r"Saving over u = u_target +(\S+)", str(est.summary(full=True)))[1]
    assert float(saving) == pytest.approx(4 / 3 - control.dlqr(0.5, 1, 1, 1)[1].item(), rel=0.1)
