"""The checks' filter against dense algebra, and their scores against the normal law."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal

import lqinfer as lq
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.innovations import Innovations, powers

A, B = np.array([[0.9, 0.1, 0.2], [0, 0.7, -0.3], [0.1, 0, 0.5]]), np.array([[0.2], [0.5], [1.0]])
L, NOISE = np.array([[0.6, 0.1], [0, 0.3], [0.2, -0.1]]), np.array([[1, 0.3], [0.3, 0.5]])
C, INTERCEPT = np.eye(2, 3), np.array([1.0, -2, 0.5])


def plants():
    filter = lq.KalmanFilter(*(np.array([m, m]) for m in (L, L, NOISE, NOISE)))
    return lq.PlantEnsemble(
        A=np.array([A, A]),
        B=np.array([B, B]),
        intercept=INTERCEPT,
        noise_cov=L @ NOISE @ L.T,
        filter=filter,
        resampling=lq.Bootstrap().resampling(30),
    )


def logged(seed, count, gain=0.0, uneven=0.0):
    """Rows of the plant under integral action, and its true errors, whitened."""
    rng, root = np.random.default_rng(seed), np.linalg.cholesky(NOISE)
    white, u = rng.standard_t(5, (count, 2)) * 0.6**0.5, rng.normal(size=count)
    x, total, values = np.linalg.solve(np.eye(3) - A, INTERCEPT), 0.0, np.zeros((count, 3))
    for t in range(count):
        error = root @ white[t] * (1 + uneven * abs(values[t - 1, 2] - values[t - 2, 2]))
        y = C @ x + error
        total += 0.05 * (y[0] - 9)
        values[t] = *y, u[t] - gain * (y[0] - 9 + total)
        x = A @ x + B @ values[t, 2:] + INTERCEPT + L @ error
    index = np.arange(count)
    return Excerpt(values, 0 * index, index, np.nan * index, index), white


def test_short_episodes_are_filtered_from_the_first_state_that_was_fitted():
    """A dense Cholesky factor of the readings' covariance gives the same errors."""
    rng, steps = np.random.default_rng(0), 5
    mean, cov = np.array([3.0, -1, 2]), np.array([[2, 0.5, 1], [0.5, 1, 0.2], [1, 0.2, 1.5]])
    values, index = rng.normal(0, 3, (8, steps, 3)), np.arange(8 * steps)
    rows = Excerpt(values.reshape(-1, 3), index // steps, index % steps, np.nan * index, index)
    found = Innovations(replace(plants(), initial_mean=mean, initial_cov=cov), rows, 2)
    x, loads, misses, table = np.tile(mean, (8, 1)), np.eye(3, 3 + 2 * steps), [], []
    for t in range(steps):
        error = np.eye(2, 3 + 2 * steps, 3 + 2 * t)
        misses.append(values[:, t, :2] - x @ C.T), table.append(C @ loads + error)
        x, loads = x @ A.T + values[:, t, 2:] @ B.T + INTERCEPT, A @ loads + L @ error
    table = np.vstack(table)
    root = np.linalg.cholesky(table @ linalg.block_diag(cov, *[NOISE] * steps) @ table.T)
    white = np.linalg.solve(root, np.hstack(misses).T).T.reshape(-1, 2)
    assert not found.used[::steps].any() and found.used.mean() > 0.7
    np.testing.assert_allclose(found.white[found.used], white[found.used], atol=1e-5)


def test_the_errors_are_the_true_ones_once_the_start_is_forgotten():
    rows, white = logged(0, 400, gain=0.3)
    rows.values[200, 2] = np.nan
    own = Innovations(plants(), rows, 2)
    for part in np.s_[100:200], np.s_[300:]:
        np.testing.assert_allclose(own.white[part], white[part], atol=1e-5)
    assert not own.used[[0, 201]].any()


@pytest.mark.parametrize("seed", range(3))
def test_with_missing_readings_they_are_those_of_a_cholesky_factor(seed):
    count, rows = 30, logged(seed, 30)[0]
    rows.values[:, :2][np.random.default_rng(seed).random((count, 2)) < 0.2] = np.nan
    views = [C @ np.linalg.matrix_power(A, k) for k in range(count)]
    pulses = [np.eye(2), *(view @ L for view in views)]
    spread = np.block([[pulses[t - s] * (t >= s) for s in range(count)] for t in range(count)])
    cov = spread @ linalg.block_diag(*[NOISE] * count) @ spread.T
    cov += 1e8 * np.vstack(views) @ np.vstack(views).T
    pushes = rows.values[:, 2:] @ B.T + INTERCEPT
    mean = [
        sum((views[t - 1 - s] @ pushes[s] for s in range(t)), np.zeros(2)) for t in range(count)
    ]
    away = (rows.values[:, :2] - mean).ravel()
    read, expected = ~np.isnan(away), np.zeros(2 * count)
    expected[read] = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(read, read)]), away[read])
    white = Innovations(plants(), rows, 2).white.ravel()
    np.testing.assert_allclose(white[20:], expected[20:], atol=0.01)


def test_scores_have_unit_variance_under_feedback_and_uneven_noise():
    scores = []
    for seed in range(300):
        own = Innovations(plants(), logged(seed, 500, gain=0.3, uneven=0.3)[0], 2)
        signals = np.hstack([powers(own.z[:, 2:]), own.z[:, 2:] * (np.arange(500) > 250)[:, None]])
        scores.append(own.scores(own.driving(signals, np.tile(own.effects, 3))))
    assert np.abs(np.mean(scores, axis=0)).max() < 0.25 and 0.85 < np.std(scores) < 1.08


@pytest.mark.parametrize("noise", [1e-3, 1e-5])
@pytest.mark.parametrize("seed", range(10))
def test_the_filter_settles_on_a_precise_log_of_a_plant_with_many_resonances(seed, noise):
    """The states are the reading's differences, as in a fit, which makes the plant ill-scaled."""
    rng, n = np.random.default_rng(seed), 10
    poles, zeros = rng.uniform([[0.99], [0.6]], [[0.999], [0.95]], (2, n // 2))
    poles, zeros = (r * np.exp(1j * rng.uniform(0.2, 2.9, n // 2)) for r in (poles, zeros))
    own = np.eye(n) + np.eye(n, k=1)
    own[-1] -= np.poly(np.r_[poles, poles.conj()] - 1).real[:0:-1]
    gain = signal.place_poles(own.T, np.eye(n, 1), np.r_[zeros, zeros.conj()]).gain_matrix.T
    push, (u, white) = np.eye(n)[:, -1:], rng.normal(size=(2, 600))
    noise *= signal.dlsim((own, push, np.eye(1, n), 0, 1), u)[1].std()
    system = own, np.hstack([push, noise * gain]), np.eye(1, n), [[0, noise]], 1
    y, index = signal.dlsim(system, np.c_[u, white])[1], np.arange(600)
    cov = np.array([[noise**2]])
    ensemble = lq.PlantEnsemble(
        A=np.array([own, own]),
        B=np.array([push, push]),
        noise_cov=gain @ cov @ gain.T,
        filter=lq.KalmanFilter(*(np.array([m, m]) for m in (gain, gain, cov, cov))),
        resampling=lq.Bootstrap().resampling(30),
    )
    found = Innovations(ensemble, Excerpt(np.c_[y, u], 0 * index, index, np.nan * index, index), 1)
    np.testing.assert_allclose(found.white[300:, 0], white[300:], atol=0.05)
