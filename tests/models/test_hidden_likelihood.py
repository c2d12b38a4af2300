"""The likelihood against statsmodels and finite differences, and coverage of what it yields."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.varmax import VARMAX

import lqinfer as lq
from lqinfer.compiled.kalman import VAGUE_VARIANCE
from lqinfer.models.hidden_state.form import CanonicalForm, basis, indices_of, transformed
from lqinfer.models.hidden_state.likelihood import Likelihood
from lqinfer.models.hidden_state.optimize import LikelihoodFit
from lqinfer.models.hidden_state.search import OrderSearch
from lqinfer.models.hidden_state.signals import Scaling
from lqinfer.models.timing import Timing
from tests.helpers import checks, estimator
from tests.systems.hidden_plants import random_plant, slow, step_coverage, system, two_states
from tests.systems.real_plants import fitted_to, real_logs


def start(episodes, steps, fitted_start, holes):
    """A model of order 5 for logs in which each column misses its share of values."""
    rows = random_plant(0, 5, 2, 1).sample(episodes, steps, random_state=0)._rows
    rows.values[np.random.default_rng(0).random(rows.values.shape) < holes] = np.nan
    search = OrderSearch(Scaling.of(rows, 2, 1).series(rows, Timing.uniform(0, 1), fitted_start))
    return search, search.rough(5, 5)


@pytest.mark.parametrize("fitted_start", [False, True])
def test_likelihood_matches_statsmodels(fitted_start):
    search, fit = start(40, 60, fitted_start, [0.03, 0.03, 0])
    (A, B, L, S, mean, cov), (y, u, *_) = fit.system, search.signals
    mean, cov = (mean, cov) if fitted_start else (0 * mean, VAGUE_VARIANCE * np.eye(5))
    ours = Likelihood(search.series, np.zeros(2)).filter(fit.form, fit.system).deviance
    for first in range(0, 610, 61):
        rows = slice(first, first + 61)
        # The innovation joins the state, since statsmodels keeps its two noises apart.
        peer = KalmanFilter(2, 7, 2, tolerance=0)
        peer.bind(y[rows].copy())
        peer["design"], peer["selection"] = np.eye(2, 7) + np.eye(2, 7, 5), np.eye(7, 2, -5)
        peer["transition"], peer["state_cov"] = np.pad(np.hstack([A, L]), [(0, 2), (0, 0)]), S
        peer["state_intercept"] = np.pad(B @ u[rows].T, [(0, 2), (0, 0)])
        peer.initialize_known(np.pad(mean[:, 0], (0, 2)), np.pad(cov, (0, 2)) + np.pad(S, (5, 0)))
        theirs = -2 * peer.loglikeobs() - np.isfinite(y[rows]).sum(axis=1) * np.log(2 * np.pi)
        counted = search.likelihood.counted(fit.form)[rows]
        assert_allclose(ours[rows], theirs * counted, atol=1e-4)


@pytest.mark.parametrize("white_sensors", [False, True])
@pytest.mark.parametrize("fitted_start", [False, True])
def test_score_matches_finite_differences(fitted_start, white_sensors):
    search, fit = start(40, 25, fitted_start, 0.03)
    form = CanonicalForm(fit.form.indices, 2, fitted_start, white_sensors)
    theta = form.parameters(fit.system) * 0.999

    def deviance(at):
        return LikelihoodFit.at(search.likelihood, form, at).filtered.deviance.sum()

    slopes = [(deviance(theta - h) - deviance(theta + h)) / 4e-6 for h in 1e-6 * np.eye(form.size)]
    groups = search.series.episode % 7
    score, information, _ = search.likelihood.derivatives(form, theta, groups, 7)
    assert_allclose(score.sum(axis=0), slopes, rtol=1e-4, atol=1e-2)
    whole = search.likelihood.derivatives(form, theta)[1][0]
    assert_allclose(information.sum(axis=0), whole, rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("indices", [(3,), (2, 2), (1, 3), (4, 1, 2)])
def test_parameters_and_basis_round_trip(indices):
    form = CanonicalForm(indices, 3, True)
    theta = np.random.default_rng(sum(indices)).uniform(0.2, 1, form.size)
    model = form.system(theta)
    assert indices_of(model.A, len(indices)) == indices
    T = np.random.default_rng(0).standard_normal(model.A.shape)
    other = transformed(model, T)
    back = transformed(other, basis(other.A, np.linalg.inv(T)[: len(indices)], indices))
    assert_allclose(form.parameters(back), theta, atol=1e-8)


@pytest.mark.filterwarnings("ignore")
def test_estimates_match_varmax():
    plant = two_states(0.3)
    data = plant.sample(1, 400, random_state=0)
    table = data.to_frame().to_numpy()
    model = VARMAX(table[1:, :2], table[:-1, 2:], order=(1, 0), measurement_error=True)
    truth = [0, 0, 0.9, 0.2, -0.1, 0.8, 0, 0.5, 0.2, 0, 0.2, 0.09, 0.09]
    peer = model.fit(truth, disp=False, maxiter=200, cov_type="none").params
    fitted = estimator(plant.cost, lq.HiddenState(2)).fit(data).dynamics_
    # The two treat the first state differently, which is worth a fraction of a standard error.
    assert_allclose(np.append(fitted.A, fitted.B), peer[2:8], atol=0.006)


def study(plant, episodes, steps, runs):
    """Coverage of gains and responses, and of gains by intervals that are 15% narrower."""
    truth = plant.optimal_gain

    def narrower(est):
        found = est.conf_int()
        middle, half = (found["upper"] + found["lower"]) / 2, (found["upper"] - found["lower"]) / 2
        return np.abs(middle.values - truth) <= 0.85 * half.values

    est = estimator(plant.cost, lq.HiddenState(2), n_replicas=199)
    also = {"step": partial(step_coverage, plant), "narrower": narrower}
    found = lq.coverage_study(
        plant, est, episodes, length=steps, n_runs=runs, checks=also, random_state=0
    )
    assert found["right_order"].item() == 1
    return found["coverage"].values[0]


@pytest.mark.slow
def test_coverage():
    cases = [
        (two_states(0.3, logging_gain=[[0.5, 0.8]]), 1, 600),
        (two_states(0.3), 60, 10),
        (slow(1.0, 30), 1, 200),
    ]
    each = np.array([study(*case, runs=80) for case in cases])
    gains, step, narrower = each.mean(axis=0)
    assert each[:, :2].min() > 0.89
    assert 0.93 < gains < 0.972 and 0.93 < step < 0.972
    assert narrower < 0.93


def test_study_takes_the_true_gains_in_the_fitted_basis():
    plant = two_states(0.1, d=1)
    est = estimator(plant.cost, lq.HiddenState(), n_replicas=199)
    found = lq.coverage_study(plant, est, 1, length=2000, n_runs=4, random_state=0)
    assert found["right_order"].item() == 1
    assert found["error"].item() < 0.05 * np.abs(plant.optimal_gain).max() / 0.2
    assert found["coverage"].item() > 0.7


def test_simulated_sensors():
    options = {"noise_cov": 0.0, "initial_cov": 0.0, "logging_gain": [[0.4]], "exploration": 0.0}
    plant = system([[0.5, 1.0], [0.0, 0.2]], [[0.0], [1.0]], 1, sensor_cov=0.25, **options)
    y, u = plant.sample(1, 4000, random_state=0).to_frame().to_numpy()[:-1].T
    assert_allclose(u, -0.4 * y, atol=1e-12)
    x, errors = np.zeros(2), []
    for reading, action in zip(y, u, strict=True):
        errors.append(reading - x[0])
        x = plant.dynamics.A @ x + [0, action]
    assert np.std(errors) == pytest.approx(0.5, rel=0.05)
    assert plant.optimal_gain.shape == (20, 1, 2)
    with pytest.raises(ValueError, match="only 2 states"):
        lq.LQSimulator(plant.dynamics, plant.cost, n_sensors=3)


def test_costs_are_those_of_the_true_states():
    plant = two_states(0.3)
    cost = lq.QuadraticCost(Q=np.eye(2), R=1, horizon=None)
    est = estimator(cost, lq.HiddenState(2)).fit(plant.sample(1, 15_000, random_state=0))
    (A, B), K = (plant.dynamics.A, plant.dynamics.B), lq.solve_riccati(plant.dynamics, cost)
    predicted = lq.solve_riccati(
        lq.LinearDynamics(A.T, np.eye(2)),
        lq.QuadraticCost(Q=plant.noise_cov, R=plant.sensor_cov, horizon=None),
    ).cost_to_go[0][:2, :2]
    error = np.linalg.inv(np.linalg.inv(predicted) + np.linalg.inv(plant.sensor_cov))
    P, gain = K.cost_to_go[0][:2, :2], K.gain[0]
    truth = np.trace(P @ plant.noise_cov + gain.T @ (1 + B.T @ P @ B) @ gain @ error)
    assert est.optimal_cost()["estimate"].item() == pytest.approx(truth, rel=0.08)


@pytest.mark.slow
def test_real_plants(shared):
    for (name, train, test), least in zip(real_logs(shared), (80, 83, 65, 68), strict=False):
        est = fitted_to(train, lq.HiddenState())
        found, gains = est.validate(test, warm_up=50), est.conf_int()
        assert found["fit"].mean() > least
        assert found["coverage"].mean() > 0.8
        assert (found["upper"] - found["lower"]).median() < 3 * found["observed"].std()
        assert ((gains["lower"] <= gains["estimate"]) & (gains["estimate"] <= gains["upper"])).all()
        assert "not converged" not in checks(est)
        if name == "Heater board":
            stationary = lq.QuadraticCost(Q=np.eye(2), R=0.01, horizon=None)
            assert "integral" in repr(est.with_cost(stationary).controller(integral=True))
            shared_poles = fitted_to(train, lq.HiddenState(drift=False))
            assert "drifting mode" in checks(shared_poles.with_cost(stationary))
