"""Long horizons, whose steady middle stages are computed once, against stage-by-stage twins."""

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.control.moments import steady_stages
from tests.helpers import estimator, simulate

A, B = np.array([[0.6, 0.3], [-0.2, 0.5]]), np.array([[0.4], [1.0]])
Q, R, N = np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([[0.5]]), np.array([[0.1], [-0.2]])
DRIFT, NOISE, TARGET = np.array([0.3, -0.1]), np.diag([0.2, 0.1]), np.array([1.0, -2.0])


def second_moments(A, B, drift, noise, K, k, mean, cov):
    """Of [x, 1], at every stage."""
    first = np.append(mean, 1)
    found = [np.pad(cov, (0, 1)) + np.outer(first, first)]
    for gain, offset in zip(K, k, strict=True):
        F = np.block([[A - B @ gain, (drift + B @ offset)[:, None]], [np.zeros((1, 2)), 1]])
        found.append(F @ found[-1] @ F.T + np.pad(noise, (0, 1)))
    return found


@pytest.mark.parametrize("discount", [1.0, 0.99])
@pytest.mark.parametrize("scale", [1.0, 1.66], ids=["settles", "drifts"])
@pytest.mark.parametrize("odd_stage", [None, 0, 200, 299])
def test_a_policy_costs_what_its_stages_add_up_to(discount, scale, odd_stage):
    K, k = np.full((300, 1, 2), 0.01), np.full((300, 1), 0.2)
    if odd_stage is not None:
        K[odd_stage] += 0.3
    mean, cov, weight = np.array([3.0, 1.0]), np.eye(2), np.block([[Q, N], [N.T, R]])
    *moments, last = second_moments(scale * A, B, DRIFT, NOISE, K, k, mean, cov)
    error = np.c_[np.eye(2), -TARGET]
    expected = discount**300 * np.trace(Q @ error @ last @ error.T)
    for t, moment in enumerate(moments):
        both = np.vstack([error, np.c_[-K[t], k[t] - 0.5]])
        expected += discount**t * np.trace(weight @ both @ moment @ both.T)
    cost = lq.QuadraticCost(
        Q=Q, R=R, N=N, horizon=300, discount=discount, x_target=TARGET, u_target=[0.5]
    )
    law = {"initial_mean": mean, "initial_cov": cov, "noise_cov": NOISE, "feedforward": k}
    found = lq.policy_cost(lq.LinearDynamics(scale * A, B, DRIFT), cost, K, **law)
    assert found == pytest.approx(expected, rel=1e-11)


def test_one_replica_ends_the_steady_stages():
    values = np.ones((50, 2000, 2))
    assert steady_stages(values) == 2000
    values[37, 1234, 1] += 1e-9
    assert steady_stages(values) == 1234


@pytest.fixture(scope="module")
def long_fit():
    cost = lq.QuadraticCost(Q=Q, R=R, horizon=200, discount=0.995, x_target=TARGET)
    logs = lq.Trajectories(*simulate(A, B, 30, 10, drift=DRIFT))
    return estimator(cost, n_replicas=200).fit(logs), cost


@pytest.mark.parametrize("feedforward", [False, True])
def test_the_excess_cost_counts_every_stage(long_fit, feedforward):
    est, cost = long_fit
    assert est.get_results()._ensemble.n_steady > 100
    model, table, start = est.dynamics_, est.results_, np.array([1.0, 2.0])
    plant = model.A, model.B, model.intercept, model.noise_cov
    moments = second_moments(*plant, est.gain_, est.feedforward_, start, np.zeros((2, 2)))
    P = lq.solve_riccati(model, cost).cost_to_go[1:]
    weights = 0.995 ** np.arange(200) * (R + 0.995 * model.B.T @ P @ model.B)[:, 0, 0]
    offsets = (est.feedforward_ - table["feedforward_replicas"].values) * feedforward
    errors = np.concatenate([(table["replicas"].values - est.gain_)[:, :, 0], offsets], axis=-1)
    products = np.einsum("t,ati,tij,btj->ab", weights, errors, moments[:-1], errors, optimize=True)
    centering = np.eye(200) - 1 / 200
    expected = 2 * np.linalg.eigvalsh(centering @ products @ centering)[::-1] / 199

    found = est.excess_cost(method="bootstrap", initial_state=start, feedforward=feedforward)
    assert found["expected"] == pytest.approx(np.diag(products).mean(), rel=1e-9)
    assert found["eigenvalues"].size == 200 * (2 + feedforward)
    np.testing.assert_allclose(found["eigenvalues"][:200], expected, atol=1e-10 * expected[0])


@pytest.mark.parametrize("method", ["quantile", "se", "simultaneous"])
def test_a_summary_of_some_stages_has_the_intervals_of_all(long_fit, method):
    est, _ = long_fit
    tables = est.summary(method=method, stages=[199, 3]).parts[1:3]
    wanted = est.conf_int(method=method), est.feedforward_interval(method=method)
    for table, intervals in zip(tables, wanted, strict=True):
        assert {row[0] for row in table.rows} == {"199", "3"}
        shown = [float(row[-1]) for row in table.rows]
        np.testing.assert_allclose(shown, intervals["upper"].values[[199, 3]].ravel(), rtol=1e-3)
