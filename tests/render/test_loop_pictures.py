"""The report's pictures of the closed loop, and the order of its page."""

import re

import control
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lqinfer as lq
from lqinfer.render.closed_loop import draw_closed_loop
from lqinfer.results.loop_pictures import loop_pictures
from tests.systems.nonlinear_plants import NONLINEAR_PLANTS
from tests.systems.plants import from_logs


def fitted(plant, logs, lags=2):
    model = lq.LeastSquares(lags=lags)
    return from_logs(plant.cost("gentle"), model, n_replicas=100, random_state=0).fit(logs)


@pytest.fixture(scope="module")
def two_loops():
    plant = NONLINEAR_PLANTS["quadruple tank"]
    est = fitted(plant, plant.log("steps", 0))
    controller = est.controller(integral=True, limits=plant.limits)
    pictures = loop_pictures(est.get_results()._ensemble, controller, plant.baseline, 0.05)
    return plant, est, controller, pictures


def test_the_response_is_python_controls_with_the_other_loop_closed(two_loops):
    _, est, controller, pictures = two_loops
    found = pictures.response
    z = np.exp(2j * np.pi * found["frequency"].values * 5)
    L = (-controller.to_control() * est.dynamics_.to_control()[:2, :])(z)
    for i, j in ((0, 1), (1, 0)):
        alone = L[i, i] - L[i, j] * L[j, i] / (1 + L[j, j])
        np.testing.assert_allclose(found["estimate"][0, i], alone, rtol=1e-6)
    inner, outer = found["replicas"].values, found["plausible"].values
    assert (outer[0] <= inner[0]).all() and (inner[0] < inner[1]).all()
    assert (inner[1] <= outer[1]).all() and (inner[1] < outer[1]).any()


def test_logs_that_begin_at_the_target_still_show_a_step(two_loops):
    plant, est, controller, pictures = two_loops
    run = pictures.run
    start = run["estimate"].values[0, 0, :2]
    assert pictures.displaced and (abs(start - plant.target) > plant.swing / 3).all()
    np.testing.assert_array_equal(run["time"], 5 * run["t"])
    for law, given in (("controller", controller), ("baseline", plant.baseline)):
        expected = est.simulate(given, run.sizes["t"], start)["estimate"]
        np.testing.assert_allclose(run["estimate"].sel(law=law), expected)


@pytest.mark.parametrize(("law", "part"), [(0, "upper"), (1, "estimate")], ids=["band", "baseline"])
def test_what_runs_away_does_not_flatten_the_run(two_loops, law, part):
    run = two_loops[3].run.copy(deep=True)
    run[part].values[law, -5:] = 1e13
    for k, panel in enumerate(draw_closed_loop(run, ax=Figure())):
        line, (bottom, top) = run["estimate"].values[0, :, k], panel.get_ylim()
        assert bottom < line.min() and line.max() < top < bottom + 20 * np.ptp(line)


def test_dates_give_a_clock_in_hours():
    plant = NONLINEAR_PLANTS["building"]
    frame = plant.log("steps", 0, rows=600).to_frame()
    frame["when"] = pd.date_range("2024-01-01", periods=600, freq="15min")
    est = fitted(plant, lq.Trajectories.from_frame(frame, "indoors", "heating", time="when"))
    run = loop_pictures(est.get_results()._ensemble, est.controller(), None, 0.05).run
    assert run.unit == "hours" and run["time"][4] == 1 and run.step == "15 minutes"


def test_the_page_opens_with_the_answer_and_the_loop(two_loops, tmp_path):
    plant, est, _, _ = two_loops
    pid = est.pid(limits=plant.limits)
    unstable = control.ss([], [], [], -50 * np.eye(2), True)
    est.report(tmp_path / "page.html", controller=pid, baseline=unstable)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:4] == [
        "Should I switch this on?",
        "What would it do?",
        "How much margin does it have?",
        "Does the model follow the data?",
    ]
    opening = page[: page.index("What would it do?")]
    assert f">{pid.parameters['estimate'].values[0, 0]:.4g}<" in opening
    assert page[: page.index("Does the model")].count("<img") == 2
    assert not [title for title in re.findall("<caption.*", page) if "true plant" in title]
