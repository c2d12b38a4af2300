"""Plants with noisy sensors and hidden states, for the studies and the tests."""

import numpy as np
from scipy import linalg

import lqinfer as lq


def system(A, B, d, horizon=20, R=1.0, **options):
    """The first d states are read, and only they cost anything."""
    cost = lq.QuadraticCost(Q=np.eye(d), R=R * np.eye(np.shape(B)[1]), horizon=horizon)
    return lq.LQSimulator(lq.LinearDynamics(A, B), cost, n_sensors=d, **options)


def two_states(sensor_sd, d=2, **options):
    A, B = [[0.9, 0.2], [-0.1, 0.8]], [[0.0], [0.5]]
    return system(A, B, d, noise_cov=0.04, sensor_cov=sensor_sd**2, **options)


def slow(a, horizon, sensor_sd=0.1, **options):
    A, B = [[a, 0.05], [0.0, 0.8]], [[0.1], [0.3]]
    return system(A, B, 2, horizon, 10.0, noise_cov=0.05, sensor_cov=sensor_sd**2, **options)


def heater(period=5.0):
    """Two coupled heaters, each read by a sensor that lags it. The sensors' states come first."""
    rates = np.zeros((6, 6))
    rates[:2, :4] = np.hstack([-np.eye(2), np.eye(2)]) / 20
    rates[2:4, 2:4] = -np.eye(2) / 160 + np.array([[-1, 1], [1, -1]]) / 500
    rates[2:4, 4:] = np.diag([0.005, 0.003])
    step = linalg.expm(period * rates)
    options = {"noise_cov": [0, 0, 1e-4, 1e-4], "sensor_cov": 0.15**2, "initial_cov": 0.0}
    return system(step[:4, :4], step[:4, 4:], 2, 20, 0.01, **options)


def held_actions(plant, steps, rng, hold=12, size=50.0):
    """One record under random levels, each held for a while."""
    A, B, d = plant.dynamics.A, plant.dynamics.B, plant.n_sensors
    u = rng.uniform(0, 2 * size, (steps // hold + 1, B.shape[1])).repeat(hold, axis=0)[:steps]
    x = np.zeros((steps + 1, len(A)))
    pushes = u @ B.T + rng.multivariate_normal(x[0], plant.noise_cov, steps)
    for t in range(steps):
        x[t + 1] = A @ x[t] + pushes[t]
    y = x[:, :d] + rng.multivariate_normal(np.zeros(d), plant.sensor_cov, steps + 1)
    return lq.Trajectories(y, u)


def random_plant(seed, n, d, p, feedback=False):
    """Normal entries, with A scaled to a spectral radius of 0.7 to 0.95."""
    rng = np.random.default_rng([seed, n, d, p])
    A, B = rng.standard_normal((n, n)), rng.standard_normal((n, p))
    A *= rng.uniform(0.7, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    gain = np.zeros((p, d))
    if feedback:
        gain = 0.5 * rng.standard_normal((p, d))
        while np.abs(np.linalg.eigvals(A - B @ gain @ np.eye(d, n))).max() > 0.97:
            gain *= 0.8
    return system(A, B, d, noise_cov=0.04, sensor_cov=0.09, logging_gain=gain)


def true_step_response(plant, steps):
    A, B = plant.dynamics.A, plant.dynamics.B
    responses = [B]
    for _ in range(steps - 1):
        responses.append(A @ responses[-1] + B)
    return np.array(responses)[:, : plant.n_sensors]


def step_coverage(plant, est, steps=20):
    """Where the intervals hold the true step response."""
    found, truth = est.step_response(steps), true_step_response(plant, steps)
    return (found["lower"].values <= truth) & (truth <= found["upper"].values)
