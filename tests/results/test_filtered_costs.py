"""Costs and stability under a filter, against a simulation of the true states."""

import numpy as np
import pytest
from scipy import linalg

import lqinfer as lq
from lqinfer.control.filter import KalmanFilter
from tests.helpers import estimator

A, B = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.0], [0.5]])
W, V, DRIFT = np.diag([0.04, 0.02]), 0.09, np.array([0.3, -0.1])
P = linalg.solve_discrete_are(A.T, np.eye(2, 1), W, V)
M = P[:, :1] / (P[0, 0] + V)
START = np.array([1.0, -1.0])


class Given:
    """The true plant, read by one noisy sensor. The replicas' B is off by a few percent."""

    def init(self, data, bootstrap):
        return bootstrap

    def update(self, state, data):
        return state

    def plants(self, bootstrap):
        error = 1 + 0.05 * np.append(0, np.random.default_rng(0).normal(size=bootstrap.n_replicas))
        parts = (A, A @ M, M, P[:1, :1] + V, P[:1, :1] * (1 - M[0, 0]))
        transition, *filter = (np.tile(m, (len(error), 1, 1)) for m in parts)
        return lq.PlantEnsemble(
            A=transition,
            B=error[:, None, None] * B,
            intercept=DRIFT,
            noise_cov=A @ M @ (A @ M).T * (P[0, 0] + V),
            initial_mean=START,
            resampling=bootstrap.resampling(10**6),
            filter=KalmanFilter(*filter),
        )


def fit(**cost):
    cost = lq.QuadraticCost(Q=1, R=0.3, x_target=2, **cost)
    return estimator(cost, Given(), n_replicas=200).fit(lq.Trajectories([0, 1], [1]))


def simulated_cost(est, act, assumed_B=B, runs=200_000):
    rng, cost = np.random.default_rng(0), est.oracle.cost
    x, predicted = rng.multivariate_normal(START, P, runs), np.tile(START, (runs, 1))
    total = 0.0
    for t in range(cost.horizon):
        y = x[:, :1] + np.sqrt(V) * rng.normal(size=(runs, 1))
        corrected = predicted + (y - predicted[:, :1]) @ M.T
        u = act(corrected, y, t)
        total += cost.discount**t * np.mean((x[:, 0] - 2) ** 2 + 0.3 * u[:, 0] ** 2)
        x = x @ A.T + u @ B.T + DRIFT + rng.normal(size=x.shape) @ np.sqrt(W)
        predicted = corrected @ A.T + u @ assumed_B.T + DRIFT
    return total + cost.discount**cost.horizon * np.mean((x[:, 0] - 2) ** 2)


def test_costs_are_those_of_the_true_states():
    est = fit(horizon=8, discount=0.9)
    best = simulated_cost(est, lambda x, y, t: est.predict(x, t))
    raw = simulated_cost(est, lambda x, y, t: 3 - 1.5 * y)
    assert float(est.optimal_cost()["estimate"]) == pytest.approx(best, rel=0.005)
    saving = est.saving([[1.5]], feedforward=3)
    assert float(saving["estimate"]) == pytest.approx(raw - best, rel=0.02)


def test_the_excess_cost_counts_the_filters_error():
    est = fit(horizon=8)
    wrong = lq.solve_riccati(
        lq.LinearDynamics(A, 1.05 * B, DRIFT),
        lq.QuadraticCost(Q=np.diag([1, 0]), R=0.3, horizon=8, x_target=[2, 0]),
    )
    best = simulated_cost(est, lambda x, y, t: est.predict(x, t))
    worse = simulated_cost(
        est, lambda x, y, t: wrong.feedforward[t] - x @ wrong.gain[t].T, 1.05 * B
    )
    for method in ("bootstrap", "mixed_chi2"):
        expected = float(est.excess_cost(method=method)["expected"])
        assert expected == pytest.approx(worse - best, rel=0.25)


def test_the_stationary_loop_has_the_poles_of_the_gain_and_of_the_filter():
    est = fit(horizon=None)
    poles = np.linalg.eigvals([A - B @ est.gain_[0], A - A @ M @ np.eye(1, 2)])
    assert float(est.stability()["estimate"]) == pytest.approx(np.abs(poles).max())
    long, longer = (float(fit(horizon=T).optimal_cost()["estimate"]) for T in (100, 200))
    assert float(est.optimal_cost()["estimate"]) == pytest.approx((longer - long) / 100, rel=1e-3)
    assert est.dynamics_.to_control().output_labels == ["x0"]


def test_forecasts_agree_with_statsmodels():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as Peer

    rng = np.random.default_rng(0)
    u, x, y = rng.normal(size=(3000, 1)), START, np.empty((3000, 1))
    for t in range(3000):
        y[t] = x[0] + np.sqrt(V) * rng.normal()
        x = A @ x + B @ u[t] + DRIFT + np.sqrt(W) @ rng.normal(size=2)
    logs = lq.Trajectories(y, u[:-1]).to_frame()
    logs.iloc[200:210, 0] = np.nan
    peer = Peer(
        1, 2, design=np.eye(1, 2), obs_cov=[[V]], transition=A, selection=np.eye(2), state_cov=W
    )
    peer.bind(logs["x0"].to_numpy(copy=True))
    peer["state_intercept"] = B @ u.T + DRIFT[:, None]
    peer.initialize_known(START, P)
    est, data = fit(horizon=None), lq.Trajectories.from_frame(logs, "x0", "u0")
    found = est.validate(data, steps=1)
    np.testing.assert_allclose(
        found["forecast"][100:, 0], peer.filter().forecasts[0, 100:], atol=1e-6
    )
    for steps in (1, 5, None):
        assert 0.93 < float(est.validate(data, steps=steps)["coverage"][0]) < 0.97


def test_a_replica_whose_filter_is_unstable_still_has_an_optimal_cost():
    class OneUnstable(Given):
        def plants(self, bootstrap):
            plants = super().plants(bootstrap)
            for gain in plants.filter[:2]:
                gain[1] *= -5
            return plants

    usual = fit(horizon=None)
    est = estimator(usual.oracle.cost, OneUnstable(), n_replicas=200).fit(
        lq.Trajectories([0, 1], [1])
    )
    np.testing.assert_allclose(
        est.optimal_cost()["estimate"], usual.optimal_cost()["estimate"], 0.01
    )
