"""Small builders, and plain NumPy twins of the package's formulas."""

import numpy as np
import pandas as pd

import lqinfer as lq
from tests.systems.plants import from_logs


def estimator(cost, dynamics=None, **settings):
    return from_logs(cost, dynamics, **{"random_state": 0, **settings})


def unit_cost(d, p, horizon=5, **settings):
    return lq.QuadraticCost(Q=np.eye(d), R=np.eye(p), horizon=horizon, **settings)


def simulate(A, B, episodes, steps, seed=0, noise=1.0, drift=0.0):
    rng = np.random.default_rng(seed)
    A, B = np.atleast_2d(A), np.atleast_2d(B)
    x = rng.normal(size=(episodes, steps + 1, len(A)))
    u = rng.normal(size=(episodes, steps, B.shape[1]))
    for t in range(steps):
        x[:, t + 1] = x[:, t] @ A.T + u[:, t] @ B.T + drift + noise * x[:, t + 1]
    return x, u


def two_state_logs(episodes=20, steps=10, **settings):
    return simulate([[0.8, 0.2], [-0.1, 0.5]], [[1.0], [0.5]], episodes, steps, **settings)


def log_frame(episodes=12, steps=20, seed=0):
    x, u = two_state_logs(episodes, steps + 1, seed=seed)
    rows = np.concatenate([x[:, :-1], u], axis=-1).reshape(-1, 3).round(4)
    frame = pd.DataFrame(rows, columns=["T1", "T2", "Q1"])
    frame.insert(0, "Time", np.tile(0.5 * np.arange(steps + 1), episodes))
    frame.insert(0, "run", np.arange(episodes).repeat(steps + 1))
    return frame


COLUMNS = {"states": ["T1", "T2"], "actions": ["Q1"], "episode": "run", "time": "Time"}


def checks(est):
    return set(est.diagnostics()["check"])


def assert_same_replicas(first, second, atol=1e-8):
    assert (first.unit_, first.df_) == (second.unit_, second.df_)
    for name in ("gain", "replicas", "feedforward_replicas"):
        np.testing.assert_allclose(first.results_[name], second.results_[name], rtol=0, atol=atol)


def riccati(A, B, Q, R, horizon):
    P, gains = Q, []
    for _ in range(horizon):
        gains.append(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))
        P = Q + A.T @ P @ (A - B @ gains[-1])
    return np.array(gains[::-1])


def regression_rows(x, u):
    Z = np.concatenate([x[:, :-1], u, np.ones((*u.shape[:2], 1))], axis=-1)
    return Z, x[:, 1:]


def gains_from(coefficients, cost):
    d = cost.n_states
    return riccati(coefficients[:d].T, coefficients[d:-1].T, cost.Q, cost.R, cost.horizon)


def weights_of(est, n_units):
    """(units, 1 + replicas), the first column being the estimate's ones."""
    return est._run.bootstrap.weights(np.arange(n_units))


def stage_terms(system, K):
    """S[t], M[t] and E[t] under the gains K."""
    A, B, Q, R = system.dynamics.A, system.dynamics.B, system.cost.Q, system.cost.R
    S = [system.initial_cov + np.outer(system.initial_mean, system.initial_mean)]
    for gain in K[:-1]:
        S.append((A - B @ gain) @ S[-1] @ (A - B @ gain).T + system.noise_cov)
    P, M, E = Q, [], []
    for gain in K[::-1]:
        M.append(R + B.T @ P @ B)
        E.append(M[-1] @ gain - B.T @ P @ A)
        P = Q + gain.T @ R @ gain + (A - B @ gain).T @ P @ (A - B @ gain)
    return np.array(S), np.array(M[::-1]), np.array(E[::-1])
