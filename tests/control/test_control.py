import json

import control
import numpy as np
import pytest
import quantecon
from scipy import linalg, optimize

import lqinfer as lq
from lqinfer.control.dynamics import Plants
from lqinfer.control.moments import Randomness, costs_for_weights
from lqinfer.control.riccati import policies_for_weights
from tests.helpers import riccati, stage_terms, unit_cost
from tests.systems.random_systems import random_problem, random_system


def test_benchmark_check_values(system):
    assert system.expected_cost(system.optimal_gain) == pytest.approx(182.7214, abs=5e-5)
    assert system.expected_cost(0.4) == pytest.approx(645.70, abs=5e-3)
    expected = [[-0.08828, -0.10353, -0.20660, -0.33073], [0.05995, 0.11486, 0.07542, 0.02601]]
    np.testing.assert_allclose(system.optimal_gain[1], expected, atol=6e-6)


@pytest.mark.parametrize("stationary", [None, 40_000])
def test_published_cases(shared, stationary):
    for case in json.loads((shared / "reference_systems.json").read_text())["cases"]:
        settings = {
            key: case[key] for key in ("Q", "R", "N", "discount", "Q_terminal") if key in case
        }
        if case["name"] == "darex_1.1" and stationary:
            # With R = 0, the last action needs a terminal cost that it can move.
            settings["Q_terminal"] = 3 * np.eye(2)
        cost = lq.QuadraticCost(horizon=case.get("horizon", stationary), **settings)
        found = lq.solve_riccati(lq.LinearDynamics(case["A"], case["B"]), cost)
        for key, value in (("K", found.gain[0]), ("P", found.cost_to_go[0])):
            if key in case["published"]:
                expected = np.reshape(case["published"][key], value.shape)
                np.testing.assert_allclose(
                    value, expected, rtol=1e-8, atol=1e-9, err_msg=case["name"]
                )


def test_liquidation_follows_the_almgren_chriss_schedule():
    problem = lq.optimal_liquidation(price_weight=0.0)
    held = np.cumprod([1, *(1 + problem.optimal_gain[:, 0, 1])])
    urgency = np.arccosh(1 + problem.cost.Q[1, 1] / problem.cost.R[0, 0] / 2)
    np.testing.assert_allclose(
        held, np.sinh(urgency * np.arange(11, 0, -1)) / np.sinh(11 * urgency)
    )


@pytest.mark.parametrize("seed", range(8))
def test_finite_horizon_matches_quantecon(seed):
    A, B, w = random_problem(seed)
    terminal = 2 * w["Q"]
    cost = lq.QuadraticCost(horizon=7, discount=0.9, Q_terminal=terminal, **w)
    found = lq.solve_riccati(lq.LinearDynamics(A, B), cost)
    peer = quantecon.LQ(w["R"], w["Q"], A, B, N=w["N"].T, beta=0.9, T=7, Rf=terminal)
    for t in reversed(range(7)):
        peer.update_values()
        np.testing.assert_allclose(found.gain[t], peer.F, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(found.cost_to_go[t], peer.P, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_stationary_matches_python_control_in_any_units(seed):
    A, B, w = random_problem(seed)
    K, P, _ = control.dlqr(A, B, w["Q"], w["R"], w["N"])
    system = control.ss(A, B, np.eye(len(A)), 0, dt=0.1)
    found = lq.solve_riccati(system, lq.QuadraticCost(horizon=None, **w))
    np.testing.assert_allclose(found.gain, [K], rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found.cost_to_go, [P, P], rtol=1e-7)
    s = 10.0 ** np.random.default_rng(seed).integers(-5, 6, len(A))
    cost = lq.QuadraticCost(
        Q=w["Q"] / np.outer(s, s), R=w["R"], N=w["N"] / s[:, None], horizon=None
    )
    scaled = lq.solve_riccati(lq.LinearDynamics(s[:, None] * A / s, s[:, None] * B), cost)
    np.testing.assert_allclose(scaled.gain[0] * s, K, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("A", "B", "Q", "horizon", "gain"),
    [
        ([[0.5, 1], [0, 0]], [[0], [1]], np.eye(2), 200, [0.09307033, 0.18614066]),
        (2, 1, 0, None, [1.5]),
        (1.2, 1e-4, 1, None, [3666.666856]),
        (1.2, -1e-4, 1, None, [-3666.666856]),
    ],
)
def test_hard_cases(A, B, Q, horizon, gain):
    found = lq.solve_riccati(lq.LinearDynamics(A, B), lq.QuadraticCost(Q=Q, R=1, horizon=horizon))
    np.testing.assert_allclose(found.gain[0, 0], gain, rtol=1e-7)


def test_stage_varying_problem_with_targets_is_minimized():
    rng = np.random.default_rng(0)
    dynamics = lq.LinearDynamics(*(rng.normal(size=s) for s in [(3, 2, 2), (3, 2, 1), (3, 2)]))
    cost = lq.QuadraticCost(
        Q=[k * np.eye(2) for k in (1, 0, 3)],
        R=[[[1]], [[2]], [[0]]],
        N=[[[0.1], [0.2]], [[0], [0]], [[0], [0]]],
        Q_terminal=np.eye(2),
        horizon=3,
        discount=0.8,
        x_target=rng.normal(size=(4, 2)),
        u_target=rng.normal(size=(3, 1)),
    )
    moments = {"initial_mean": [1, 2], "initial_cov": 1, "noise_cov": 0.5}

    def total(v):
        return lq.policy_cost(
            dynamics, cost, v[:6].reshape(3, 1, 2), feedforward=v[6:, None], **moments
        )

    found = lq.solve_riccati(dynamics, cost)
    best = optimize.minimize(total, np.zeros(9)).x
    np.testing.assert_allclose(
        np.r_[found.gain.ravel(), found.feedforward.ravel()], best, atol=1e-3
    )


@pytest.mark.parametrize("discount", [1.0, 0.9])
def test_stationary_policy_and_cost_are_limits_of_long_horizons(discount):
    A, B, w = random_problem(3)
    dynamics = lq.LinearDynamics(A, B, np.ones(len(A)))
    costs = [
        lq.QuadraticCost(horizon=T, discount=discount, x_target=2.0, u_target=-1.0, **w)
        for T in (None, 400, 401)
    ]
    forever, long = (lq.solve_riccati(dynamics, cost) for cost in costs[:2])
    np.testing.assert_allclose(forever.feedforward[0], long.feedforward[0], rtol=1e-8)
    settings = {
        "feedforward": forever.feedforward[0],
        "initial_mean": 3,
        "initial_cov": 1,
        "noise_cov": 1,
    }
    totals = [lq.policy_cost(dynamics, cost, forever.gain[0], **settings) for cost in costs]
    assert totals[0] == pytest.approx(totals[1] if discount < 1 else totals[2] - totals[1])


@pytest.mark.parametrize("seed", range(4))
def test_gradient_matches_finite_differences(seed):
    A, B, w = random_problem(seed)
    cost = lq.QuadraticCost(horizon=4, discount=0.9, x_target=seed % 2, **w)
    problem = (lq.LinearDynamics(A, B, seed // 2), cost)
    settings = {"initial_mean": 1, "initial_cov": 2, "noise_cov": 0.3, "feedforward": 0.2}
    K = 0.1 * np.random.default_rng(seed).normal(size=(4, *B.T.shape))
    steps = 0.01 * np.eye(K.size).reshape(-1, *K.shape)
    up, down = ([lq.policy_cost(*problem, K + s * h, **settings) for h in steps] for s in (1, -1))
    gradient = lq.policy_gradient(*problem, K, **settings)
    np.testing.assert_allclose(gradient.ravel(), np.subtract(up, down) / 0.02, rtol=1e-7, atol=1e-7)


def test_large_problem_matches_the_twin():
    big = random_system(0, 40, 7, 1.1, horizon=6)
    expected = riccati(big.dynamics.A, big.dynamics.B, big.cost.Q, big.cost.R, 6)
    np.testing.assert_allclose(big.optimal_gain, expected, atol=1e-10)
    assert np.abs(stage_terms(big, big.optimal_gain)[2]).max() < 1e-8


def test_symmetry_up_to_rounding_is_accepted():
    cost = lq.QuadraticCost(Q=[[100, (0.1 + 0.2) * 100], [30, 100]], R=1, horizon=2)
    assert linalg.issymmetric(cost.Q)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"Q": [[1, 1.2], [1.2, 1]]}, r"Q.*eigenvalue -0\.2"),
        ({"Q": [[1e12, 1.2], [1.2, 1e-12]]}, "semidefinite"),
        ({"Q": [[1e-20, 0], [0, -1e-20]]}, "semidefinite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [[1, np.nan], [0, 1]]}, "Q holds NaN"),
        ({"Q": [1, 2]}, "Q must be a matrix"),
        ({"Q": [np.eye(2)] * 3}, "Q_terminal is required"),
        ({"R": [[[1]]] * 2}, "R has 2 stages"),
        ({"R": -1}, "R must be positive semidefinite"),
        ({"N": [[0.1, 0.1]]}, "N must be states by actions"),
        ({"N": [[2], [0]]}, "cross term"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"discount": 1.1}, "discount"),
        ({"x_target": [1, 2, 3]}, "x_target"),
    ],
)
def test_bad_costs_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        lq.QuadraticCost(**{"Q": np.eye(2), "R": 1, "horizon": 3, **settings})


@pytest.mark.parametrize(
    ("dynamics", "cost", "message"),
    [
        (lq.LinearDynamics(1, 0), lq.QuadraticCost(Q=1, R=0, horizon=3), "singular at stage 2"),
        (lq.LinearDynamics(2, 0), unit_cost(1, 1, None), "cannot stabilize"),
        (lq.LinearDynamics(2, 0), unit_cost(1, 1, 2000), "overflows"),
        (lq.LinearDynamics(1, 1), unit_cost(2, 1), "1 states and 1 actions"),
        (lq.LinearDynamics(1, 1), unit_cost(1, 1, 10**12), "GB of memory"),
        (lq.LinearDynamics(np.ones((2, 1, 1)), 1), unit_cost(1, 1), "2 stages"),
        (control.ss(1, 1, 1, 0), unit_cost(1, 1), "dt=0"),
    ],
)
def test_unsolvable_problems_are_refused(dynamics, cost, message):
    with pytest.raises(ValueError, match=message):
        lq.solve_riccati(dynamics, cost)


@pytest.mark.parametrize("horizon", [6, None])
def test_plants_with_costs_of_their_own_are_solved_as_each_alone(horizon):
    """More plants than a tile holds. Every fifth cost is a reward, which has no minimum."""
    rng, n, d, p = np.random.default_rng(0), 40, 3, 2
    A, B, drift = (rng.normal(size=(n, 1, d, k)) for k in (d, p, 1))
    plants, roots = Plants(0.5 * A, B, drift), rng.normal(size=(n, d + p, d + p))
    joint, targets = roots @ roots.mT + np.eye(d + p), rng.normal(size=(n, d + p))
    errors = np.insert(np.tile(np.eye(d + p), (n, 1, 1)), d, -targets, axis=2)
    rewards = np.arange(n) % 5 == 4
    weights = errors.mT @ joint @ errors * np.where(rewards, -1, 1)[:, None, None]
    start = Randomness(np.ones((n, d)), np.tile(np.eye(d), (n, 1, 1)), A @ A.mT)

    policies = policies_for_weights(plants, weights, horizon)
    costs = costs_for_weights(plants, weights, policies, start, horizon)
    assert np.isnan(policies[rewards]).all() and np.isinf(costs[rewards]).all()
    for k in np.flatnonzero(~rewards):
        dynamics, W = lq.LinearDynamics(plants.A[k, 0], B[k, 0], drift[k, 0, :, 0]), joint[k]
        cost = lq.QuadraticCost(
            Q=W[:d, :d],
            R=W[d:, d:],
            N=W[:d, d:],
            horizon=horizon,
            Q_terminal=horizon and 0,
            x_target=targets[k, :d],
            u_target=targets[k, d:],
        )
        alone = lq.solve_riccati(dynamics, cost)
        np.testing.assert_allclose(policies[k, ..., :d], alone.gain, atol=1e-9)
        np.testing.assert_allclose(-policies[k, ..., d], alone.feedforward, atol=1e-9)
        law = {"initial_mean": 1, "initial_cov": 1, "noise_cov": start.noise[k, 0]}
        expected = lq.policy_cost(dynamics, cost, alone.gain, feedforward=alone.feedforward, **law)
        assert costs[k] == pytest.approx(expected, rel=1e-9)
