"""Costs that are indefinite, or given for fewer states than the model has."""

import numpy as np
import pytest
from scipy import optimize

import lqinfer as lq
from tests.helpers import estimator, simulate, two_state_logs, unit_cost


def test_a_short_cost_serves_the_fitted_model():
    est = estimator(unit_cost(2, 1), lq.LeastSquares(lags=3)).fit(
        lq.Trajectories(*two_state_logs())
    )
    np.testing.assert_allclose(lq.solve_riccati(est.dynamics_, est.oracle.cost).gain, est.gain_)
    with pytest.raises(ValueError, match="8 states"):
        lq.solve_riccati(est.dynamics_, unit_cost(3, 1))


def trading(horizon, risk=0.5, **settings):
    """A decaying signal and a position, which earns their product."""
    return lq.QuadraticCost(Q=[[0, -0.5], [-0.5, risk]], R=1, horizon=horizon, **settings)


def test_an_indefinite_cost_is_minimized():
    dynamics = lq.LinearDynamics(np.diag([0.8, 1.0]), [[0], [1]])
    with pytest.raises(ValueError, match="indefinite=True"):
        trading(3)
    cost = trading(3, indefinite=True)
    best = optimize.minimize(
        lambda K: lq.policy_cost(dynamics, cost, K.reshape(3, 1, 2), initial_cov=1, noise_cov=1),
        np.zeros(6),
    )
    np.testing.assert_allclose(lq.solve_riccati(dynamics, cost).gain.ravel(), best.x, atol=1e-4)
    stationary, long = (
        lq.solve_riccati(dynamics, trading(T, indefinite=True)) for T in (None, 200)
    )
    np.testing.assert_allclose(stationary.gain[0], long.gain[0])
    for horizon in (9, None):
        with pytest.raises(ValueError, match="no minimum"):
            lq.solve_riccati(dynamics, trading(horizon, -0.3, indefinite=True))


def test_replicas_without_a_minimum_are_counted():
    plain = estimator(unit_cost(1, 1)).fit(lq.Trajectories(*simulate(0.5, 1, 20, 10)))
    weight = 0.9 / plain.dynamics_.B.item() ** 2
    est = plain.with_cost(lq.QuadraticCost(Q=-weight, R=1, horizon=1, indefinite=True))
    saddles = []
    plain.statistic(lambda plant, _: saddles.append(weight * plant.B.item() ** 2 >= 1) or 0)
    assert est.results_.attrs["n_diverged"] == sum(saddles) > 0


def test_a_number_weighs_every_state_or_action_alike(system, tmp_path):
    logs, target = system.sample(20, random_state=0), [1, 2, 3, 4]
    full = lq.QuadraticCost(Q=2 * np.eye(4), R=0.5 * np.eye(2), horizon=3, x_target=target)
    expected = estimator(full, lq.LeastSquares(lags=2), n_replicas=5).fit(logs)
    for given in (target, None):
        cost = lq.QuadraticCost(Q=2, R=0.5, horizon=3, x_target=given)
        est = estimator(cost, lq.LeastSquares(lags=2), n_replicas=5).fit(logs)
        est.save(tmp_path / "fit.nc")
        for gain in (
            est.gain_,
            lq.load(tmp_path / "fit.nc").gain_,
            lq.solve_riccati(est.dynamics_, cost).gain,
        ):
            np.testing.assert_allclose(gain, expected.gain_)
    known = [lq.LQSimulator(system.dynamics, each).optimal_gain for each in (cost, full)]
    np.testing.assert_allclose(*known)
    with pytest.raises(ValueError, match="for 1 states"):
        estimator(lq.QuadraticCost(Q=[[2]], R=0.5, horizon=3)).fit(logs)
