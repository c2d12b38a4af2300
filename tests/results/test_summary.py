"""The summary on one screen, and what it says of the plant."""

import re

import numpy as np
import pytest
from scipy import signal

import lqinfer as lq
from lqinfer.analysis.process_model import overshoots, process_models, response_after
from lqinfer.controllers.pid.settings import settings_of
from tests.helpers import estimator, simulate, unit_cost

HEATER = np.array([[0.8, 0.2], [0, 0.95]]), np.array([[0], [0.1]])


@pytest.fixture(scope="module")
def heater():
    cost = unit_cost(1, 1, None)
    noise = {"noise_cov": 0.0004, "sensor_cov": 0.01, "n_sensors": 1}
    plant = lq.LQSimulator(lq.LinearDynamics(*HEATER), cost, **noise)
    return estimator(cost, n_replicas=200).fit(plant.sample(1, 1500, random_state=0))


def figures(cell):
    return [float(text) for text in re.split(r" \(| to ", cell.rstrip(")"))]


def step_table(summary):
    return next(part for part in summary.parts if part.title.startswith("Step response"))


def test_usual_fits_take_one_screen(fitted, heater):
    for est in (fitted, heater):
        lines = str(est.summary()).splitlines()
        assert len(lines) <= 32 and max(map(len, lines)) <= 88
        assert est.summary().as_html().count("<tr>") <= 25
        assert "summary(full=True" in " ".join(lines[-2:])


def test_one_row_gives_the_cost_of_being_wrong(fitted):
    (row,) = (row for row in fitted.summary().parts[-1].rows if row[0].startswith("Excess"))
    assert float(row[-1]) == pytest.approx(float(fitted.excess_cost()["upper"]), rel=1e-3)
    assert str(fitted.summary(full=True)).count("the same, by bootstrap") == 2


def test_unnamed_states_are_shown_on_request(heater):
    text = str(heater.summary())
    assert "diff(x0)" not in text and "a part of the law" in text and "1 unnamed state" in text
    assert text.index("Step response") < text.index("Gains K[t]")
    assert heater.summary().tables[1].title.startswith("Gains")
    for asked in ({"full": True}, {"stages": "all"}):
        assert "diff(x0)" in str(heater.summary(**asked))


def test_the_plant_is_described_as_a_step_test_would(heater):
    _, (response,) = signal.dstep((*HEATER, [[1, 0]], [[0]], 1), n=400)
    gain = response[-1, 0]
    early, late = np.interp(1 - np.exp([-1 / 3, -1]), response[:, 0] / gain, np.arange(400))
    truth = gain, 1.5 * (late - early), late - 1.5 * (late - early)
    for cell, value in zip(step_table(heater.summary()).rows[0][2:], truth, strict=True):
        _, lower, upper = figures(cell)
        assert 0.7 * value < lower < value < upper < 1.3 * value


@pytest.mark.parametrize("lag", [3, 40, 1e5])
def test_a_delayed_lag_is_read_exactly(lag):
    a = np.exp(-1 / lag)
    A = np.array([[a, -4 * (1 - a), 0], [0, 0, 1], [0, 0, 0]])
    found = process_models(A[None], np.array([[[0], [0], [1.0]]]), 1)
    np.testing.assert_allclose(found[0, 0, 0], [-4, lag, 2], rtol=1e-4)


def test_an_oscillator_is_no_lag():
    A, B = np.array([[1.6, -0.9], [1, 0]]), np.array([[1.0], [0]])
    assert overshoots(A, B, 1).item() and not overshoots(*HEATER, 1).item()
    _, (response,) = signal.dstep((A, B, np.eye(2), [[0], [0]], 1), n=14)
    np.testing.assert_allclose(response_after(13, A, B)[:, 0], response[13])


def test_an_integrator_gets_no_steady_gain():
    logs = lq.Trajectories(*simulate(1.0, 0.5, 20, 40, noise=0.1))
    est = estimator(unit_cost(1, 1, None), lq.LeastSquares(), n_replicas=200).fit(logs)
    table = step_table(est.summary())
    assert "may not settle" in table.title and table.headers[2:] == ["after 4", "after 20"]
    assert figures(table.rows[0][3])[0] == pytest.approx(10, rel=0.05)


def test_an_unbounded_setting_is_explained(heater):
    spec = heater.pid()._spec
    assert "unbounded" not in str(settings_of(spec))
    spec.parameters[1, 0, 0] = -np.inf
    table = settings_of(spec)
    assert table.rows[0][-2] == "unbounded" and "An end is unbounded" in str(table)
