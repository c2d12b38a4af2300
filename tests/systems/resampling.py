"""A plant that is logged faster than it is controlled."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

import lqinfer as lq


def resampled_coverage(actions, n_runs, a=0.98, b=0.05, stride=10, n_steps=300):
    """How often the interval covers the gain of the plant sampled every `stride` rows, or warns."""
    A, B = a**stride, b * (1 - a**stride) / (1 - a)
    P = solve_discrete_are([[A]], [[B]], [[1.0]], [[1.0]]).item()
    gain, counts = A * B * P / (1 + B * B * P), np.zeros(2)
    for seed in range(n_runs):
        rng, n = np.random.default_rng(seed), stride * n_steps + 1
        u = actions(rng, n)
        x = lfilter([0, 1], [1, -a], b * u + 0.05 * rng.normal(size=n))
        frame = pd.DataFrame({"t": np.arange(n), "x": x, "u": u})
        logs = lq.Trajectories.from_frame(frame, "x", "u", time="t", period=stride)
        cost = lq.QuadraticCost(Q=1, R=1, horizon=None)
        est = lq.BootstrapPGEstimator(lq.ExactOracle(cost), n_replicas=200, random_state=seed)
        interval = est.fit(logs).conf_int()
        lower, upper = (interval[end].values.ravel() for end in ("lower", "upper"))
        # A fit with further states has no gain to compare, and counts as a miss.
        counts += [len(lower) == 1 and lower[0] <= gain <= upper[0], bool(logs._reading.findings)]
    return counts / n_runs


ACTIONS = {
    "Held for each step": lambda rng, n: rng.normal(size=n).repeat(10)[:n],
    "Drawn afresh every second": lambda rng, n: rng.normal(size=n),
    "Held for 10 s, but changed in mid-step": lambda rng, n: rng.normal(size=n).repeat(10)[
        5 : n + 5
    ],
}
