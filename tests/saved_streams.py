"""Streams of two batches, one for each kind of state that a file can hold.

`python -m tests.saved_streams N`, run on the release that fixes format N, writes its fixtures: each
stream after its first batch, and the gains after its second. Those are never rewritten.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import lqinfer as lq
from tests.helpers import COLUMNS, estimator, log_frame, simulate, unit_cost
from tests.systems.hidden_plants import two_states
from tests.systems.random_systems import random_system

SYSTEM = random_system(0, 2, 1, 0.9, horizon=3)
FIXTURES = Path(__file__).parent / "fixtures"
RECORDS = ("record", "long_record")


def logs(*sizes):
    return [SYSTEM.sample(size, random_state=size) for size in sizes]


def small(dynamics=None, cost=SYSTEM.cost, **settings):
    return estimator(cost, dynamics, n_replicas=5, **settings)


def costs_only(budget, replicas):
    oracle = lq.ZerothOrderOracle(budget, replicas)
    return lq.BootstrapPGEstimator(oracle, n_replicas=5, random_state=0, history=200), [SYSTEM] * 2


def record_in_pieces():
    frame = log_frame(1, 200).rename(columns={"T1": "θ/°C"})
    columns = {**COLUMNS, "states": ["θ/°C", "T2"]}
    est = small(lq.LeastSquares(lags=2), unit_cost(2, 1, None, x_target=1))
    return est, [lq.Trajectories.from_frame(part, **columns) for part in (frame[:90], frame[90:])]


def long_record():
    (x,), (u,) = simulate(0.8, 0.5, 1, 10_500)
    parts = [lq.Trajectories(x[a : b + 1], u[a:b]) for a, b in ((0, 10_200), (10_200, 10_500))]
    return small(cost=unit_cost(1, 1)), parts


def disturbed(lags):
    frame = log_frame(20, 8)
    columns = {**COLUMNS, "states": "T1", "disturbances": "T2"}
    parts = [lq.Trajectories.from_frame(part, **columns) for part in (frame[:108], frame[108:])]
    return small(lq.LeastSquares(lags=lags), unit_cost(1, 1)), parts


def with_history():
    weights = pd.Series({"K[0,u0,x1]": 2.0, "K[0,u0,x0]": 1.0})
    est = small(history=True, weights=stats.gamma(2, scale=3), interval=lq.NormBall(weights))
    return est.partial_fit(*logs(15)), logs(20, 30)


def hidden_state():
    plant = two_states(0.1, d=1)
    parts = [plant.sample(4, 100, random_state=seed) for seed in (0, 1)]
    return small(lq.HiddenState(2), plant.cost), parts


def learned_cost():
    parts = []
    for seed in (0, 1):
        x, u = simulate(0.8, 0.5, 20, 5, seed)
        costs = (x[:, :-1] ** 2 + u**2)[..., 0] + np.random.default_rng(seed).normal(
            0, 0.1, (20, 5)
        )
        parts.append(lq.Trajectories(x, u, costs=costs))
    return small(cost=lq.LearnedCost(3)), parts


def constant_gain():
    oracle = lq.ZerothOrderOracle(3000, stationary=True)
    return lq.BootstrapPGEstimator(oracle, n_replicas=5, random_state=0), [SYSTEM] * 2


# The streams that format 1 could not hold.
SINCE_2 = {"hidden_state": hidden_state, "learned_cost": learned_cost, "constant": constant_gain}
STREAMS = {
    "episodes": lambda: (small(weights=lq.FoldedNormal()), logs(20, 30)),
    "history": with_history,
    "too_few": lambda: (small(interval=lq.NormBall(np.ones(6))), logs(1, 30)),
    "record": record_in_pieces,
    "long_record": long_record,
    "disturbances": lambda: disturbed(1),
    "lagged_disturbances": lambda: disturbed(2),
    "time_varying": lambda: (small(lq.LeastSquares(time_varying=True)), logs(20, 30)),
    "known": lambda: (small(SYSTEM.dynamics, burn_in=2), logs(23, 30)),
    "fresh": lambda: (small(SYSTEM.dynamics, step=lq.LineSearch(), batch_size=500), [SYSTEM] * 2),
    "linearized": lambda: costs_only(5000, "linearized"),
    "rollout": lambda: costs_only(20_000, "rollout"),
    **SINCE_2,
}


if __name__ == "__main__":
    gains = {}
    for name, stream in STREAMS.items():
        est, (first, second) = stream()
        if not (path := FIXTURES / f"version_{sys.argv[1]}_{name}.nc").exists():
            est.partial_fit(first).save(path)
        gains[name] = lq.load(path).partial_fit(second, name in RECORDS).gain_.tolist()
    (FIXTURES / f"version_{sys.argv[1]}_resumed.json").write_text(json.dumps(gains) + "\n")
