"""A program that was written for least squares, on a fit that chose further states."""

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from tests.helpers import estimator, unit_cost
from tests.systems.working_plants import VALVE, S

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")
PLANT = VALVE.but(load=0.03, sensor=0.02, rows=2000)


@pytest.fixture(scope="module", params=[(8, 3, 0), (None, 0, 0.3)], ids=["delay", "feedthrough"])
def est(request):
    horizon, delay, D = request.param
    model = lq.HiddenState(order=2, delay=delay, drift=True, feedthrough=bool(D))
    est = estimator(unit_cost(1, 1, horizon, x_target=1), model, n_replicas=200)
    return est.fit(PLANT.but(delay=delay, feedthrough=D).sample(0))


def rest_state(est, reading):
    """From the model's own equations: the state and action that repeat, with no drift."""
    model, n = est.dynamics_, est.gain_.shape[-1]
    rows = np.vstack([np.hstack([np.eye(n) - model.A, -model.B]), np.eye(1, n + 1)])
    return np.linalg.solve(rows, np.append(model.intercept, reading))[:n]


def test_readings_alone_are_a_state_at_rest(est):
    whole = rest_state(est, 2.0)
    for given in ([2.0], 2.0, {"x0": 2.0}, pd.Series({"u0": 7, "x0": 2.0})):
        np.testing.assert_allclose(est.predict(given), est.predict(whole))
    assert est.predict([[2.0], [3.0], [4.0]]).shape == (3, 1)
    found = est.predict_interval([[2.0], [3.0]]).isel(row=0)
    np.testing.assert_allclose(found["estimate"], est.predict(whole))
    assert found["lower"] < found["estimate"] < found["upper"]
    for name in ("expected", "upper"):
        short, long = (est.excess_cost(initial_state=x)[name] for x in ([2.0], whole))
        np.testing.assert_allclose(short, long, rtol=1e-6)
    with pytest.raises(ValueError, match="the 1 readings .* or all"):
        est.predict([1.0, 2.0])


def test_gains_may_be_given_for_the_readings_alone(est):
    own = est.gain_[..., :1]
    padded = np.eye(1, est.gain_.shape[-1]) * 0.2
    for given in (0.2, [[0.2]], pd.DataFrame({"x0": [0.2]}, ["u0"])):
        assert est.saving(given, initial_state=[2]).equals(est.saving(padded, initial_state=[2]))
    assert est.conf_region().contains(own) and not est.conf_region(t=0).contains(own[0] + 1e3)
    found = est.adjusted_pvalues(own)["statistic"]
    assert (found[..., 0] == 0).all() and found[..., 1:].isnull().all()
    np.testing.assert_allclose(est.t_test(np.eye(len(own))).effect, own.ravel())
    assert est.conf_int(entries=np.ones(own.shape, bool))["lower"].shape == own.shape
    lq.plot_gains(est, truth=own)


def test_every_statement_can_be_made(est, tmp_path):
    held_out, results = PLANT.sample(1), est.get_results()
    found = [results.optimal_cost(initial_state=[2]), results.feedforward_interval()]
    found += [results.stability(), results.dynamics_interval(), results.step_response(9)]
    found += [results.function_interval(np.sum), results.statistic(lambda p, _: p.A).conf_int()]
    for table in found:
        assert np.isfinite(table[["lower", "upper"]].to_array()).all()
    assert results.wald_test("K[0,u0,x0] = 0").pvalue < 0.01
    assert len(results.to_frame()) == len(results.cov_params()) == len(results.params)
    assert "drift(x0) fades over about" in str(results.summary(baseline=[[0.2]], full=True))
    results.report(tmp_path / "page.html", validation=held_out)
    for plot in (lq.plot_replicas, lq.plot_excess_cost, lq.plot_residuals):
        plot(est)


def test_fits_that_chose_other_states_are_compared_at_rest():
    def fit(model, plant, seed):
        return estimator(unit_cost(1, 1), model, n_replicas=400).fit(plant.sample(seed))

    plain, drifting = fit(lq.LeastSquares(), S, 0), lq.HiddenState(order=1, drift=True)
    same = plain.compare(fit(drifting, S.but(load=0.02), 1))
    assert same["estimate"].shape == (5, 1, 1) and same["joint_pvalue"] > 0.05
    assert fit(drifting, S.but(load=0.02, A=0.7), 1).compare(plain)["joint_pvalue"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "B", "noise"),
    [
        ([[0.8, 0.5], [0, 0.99]], [[0.5], [0]], [0.01, 0.003]),
        ([[0.8, 0.5, 0], [0, 0, 1], [0, 0, 0]], [[0], [0], [1]], [0.01, 0, 0]),
        ([[0.8, 0.3, 0.5], [0, 0.99, 0], [0, 0, 0]], [[0], [0], [1]], [0.01, 0.01, 0]),
    ],
    ids=["drift", "delay", "both"],
)
def test_a_study_takes_the_true_gains_in_the_basis_that_the_default_chose(A, B, noise):
    cost = unit_cost(1, 1)
    system = lq.LQSimulator(
        lq.LinearDynamics(A, B), cost, noise_cov=noise, sensor_cov=0.01, n_sensors=1
    )
    est = estimator(cost, n_replicas=200)
    study = lq.coverage_study(system, est, 1, length=2000, n_runs=10, random_state=0)
    assert study["right_order"] >= 0.7 and study["coverage"] > 0.8 and study["error"] < 0.05
