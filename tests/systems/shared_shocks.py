"""Logs whose episodes share a day's shocks, made without the package's simulator."""

import numpy as np

import lqinfer as lq

A, B = np.array([[0.8, 0.2], [0.0, 0.7]]), np.array([[0.2], [0.6]])
COST = lq.QuadraticCost(Q=np.eye(2), R=0.5, horizon=8)


def arrays(seed, n_days=30, per_day=16, share=0.5, steps=8, sensor=0.0, B=B):
    """States, actions and each episode's day. A `share` of the noise's variance is the day's."""
    rng, count = np.random.default_rng(seed), n_days * per_day
    day = np.arange(n_days).repeat(per_day)
    shocks = np.sqrt(share) * rng.normal(size=(n_days, steps, 2))[day]
    shocks += np.sqrt(1 - share) * rng.normal(size=(count, steps, 2))
    x, u = np.zeros((count, steps + 1, 2)), rng.normal(size=(count, steps, 1))
    x[:, 0], errors = 2 + rng.normal(size=(count, 2)), sensor * rng.normal(size=x.shape)
    for t in range(steps):
        u[:, t] -= 0.3 * (x[:, t, 1:] + errors[:, t, 1:])
        x[:, t + 1] = x[:, t] @ A.T + (B @ u[:, t, :, None])[..., 0] + 0.5 * shocks[:, t]
    return x + errors, u, day


def logs(seed, grouped=True, **settings):
    x, u, day = arrays(seed, **settings)
    return lq.Trajectories(x, u, groups=day if grouped else None)
