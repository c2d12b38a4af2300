"""Logs whose episodes share a day's shocks. `arrays` does without the package's simulator."""

import numpy as np

import lqinfer as lq

A, B = np.array([[0.8, 0.2], [0.0, 0.7]]), np.array([[0.2], [0.6]])
COST = lq.QuadraticCost(Q=np.eye(2), R=0.5, horizon=8)


def arrays(seed, n_days=30, per_day=16, share=0.5, steps=8, sensor=0.0, B=B, load=0.0):
    """States, actions and each episode's day. A `share` of the noise's variance is the day's.

    A day also has a `load` of its own that lasts throughout, in units of the noise.
    """
    rng, count = np.random.default_rng(seed), n_days * per_day
    day = np.arange(n_days).repeat(per_day)
    shocks = np.sqrt(share) * rng.normal(size=(n_days, steps, 2))[day]
    shocks += np.sqrt(1 - share) * rng.normal(size=(count, steps, 2))
    x, u = np.zeros((count, steps + 1, 2)), rng.normal(size=(count, steps, 1))
    x[:, 0], errors = 2 + rng.normal(size=(count, 2)), sensor * rng.normal(size=x.shape)
    shocks += load * rng.normal(size=(n_days, 1, 2))[day]
    for t in range(steps):
        u[:, t] -= 0.3 * (x[:, t, 1:] + errors[:, t, 1:])
        x[:, t + 1] = x[:, t] @ A.T + (B @ u[:, t, :, None])[..., 0] + 0.5 * shocks[:, t]
    return x + errors, u, day


def logs(seed, grouped=True, **settings):
    x, u, day = arrays(seed, **settings)
    return lq.Trajectories(x, u, groups=day if grouped else None)


def plant(share=0.5, per_day=16, **settings):
    """The same plant as the package's simulator, which knows the true costs."""
    known = {"noise_cov": 0.25, "initial_mean": 2, "logging_gain": [[0, 0.3]]}
    shared = {"group_size": per_day, "shared_noise": share}
    return lq.LQSimulator(lq.LinearDynamics(A, B), COST, **known | shared | settings)


def held(system, est):
    """The share of the gains that are covered; whether the saving is, and the excess cost bound."""
    K, before = system.optimal_gain, system.logging_gain
    if est.gain_.shape != K.shape:
        return [np.nan] * 3
    gains, saving = est.conf_int(), est.saving(before)
    # Between episodes the best rule has a feedforward, so the gains are not judged alone.
    whole, k = bool(system.B_spread.any()), system.optimal_feedforward
    excess = system.expected_cost(est.gain_, whole * est.feedforward_) - system.expected_cost(K, k)
    ours = system.expected_cost(est.gain_, est.feedforward_)
    return [
        ((gains["lower"].values <= K) & (gains["upper"].values >= K)).mean(),
        float(saving["lower"] <= system.expected_cost(before) - ours <= saving["upper"]),
        float(excess <= est.excess_cost(feedforward=whole)["upper"]),
    ]


def without_groups(logs):
    frame = logs.to_frame().reset_index()
    names = logs.state_names, logs.action_names
    return lq.Trajectories.from_frame(frame, *names, episode="episode")
