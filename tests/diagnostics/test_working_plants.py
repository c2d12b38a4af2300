"""Sound logs of plants at work are not blamed, and the same logs with a flaw are."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import lqinfer as lq
from tests.helpers import checks, estimator, unit_cost
from tests.systems.working_plants import PAIR, UNDER_PI, VALVE, S

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")
either_model = pytest.mark.parametrize("model", [None, lq.HiddenState()], ids=["default", "hidden"])


def found(logs, model=None):
    cost = unit_cost(len(logs.state_names), len(logs.action_names), horizon=20)
    return checks(estimator(cost, model, n_replicas=200).fit(logs))


def record(y, u):
    return lq.Trajectories(y, u[: len(y) - 1])


def retuned(seed):
    """The valve under a sluggish PI, and then under a brisk one."""
    rng, x, total, rows = np.random.default_rng(seed), np.zeros(2), 0.0, []
    for t, target in enumerate(rng.uniform(-0.5, 0.5, 30).repeat(100)):
        y = x[0] + VALVE.sensor * rng.normal()
        gain, reset = (0.5, 0.02) if t < 1500 else (3, 0.15)
        total += reset * (target - y)
        rows.append([y, gain * (target - y) + total])
        x = VALVE.A @ x + np.ravel(VALVE.B) * rows[-1][1] + VALVE.noise * rng.normal(size=2)
    return record(*np.hsplit(np.array(rows), 2))


def ramps_and_steps(seed):
    rng, time = np.random.default_rng(seed), np.arange(200) / 200
    u, v = np.array([time, -time, time >= 0.1, -0.6 * (time >= 0.1)]), np.zeros((4, 201))
    for t in range(200):
        v[:, t + 1] = 0.905 * v[:, t] + 0.0476 * u[:, t]
    return lq.Trajectories((v + 0.02 * rng.normal(size=v.shape))[..., None], u[..., None])


def encoder(seed, noise=1e-6):
    axis = S.but(A=[[1, 0.01], [0, 0.98]], B=[[0], [0.02]], noise=0, sensor=noise, hold=50)
    return axis.but(rows=2000).sample(seed)


SOUND = {
    "a load that wanders": S.but(sensor=0.05, load=0.05).sample,
    "a load on two sensors": PAIR.but(load=0.03).sample,
    "a valve under PI": UNDER_PI.but(rows=6000).sample,
    "a load under PI": UNDER_PI.but(load=0.01).sample,
    "a controller that is changed": retuned,
    "ramps and steps": ramps_and_steps,
    "fast sampling": S.but(A=0.999, B=0.001, noise=0, sensor=0.01, hold=1000, rows=8000).sample,
    "fast sampling of a quiet sensor": S.but(
        A=0.999, B=0.001, noise=1e-5, sensor=1e-4, hold=1000, rows=8000
    ).sample,
    "an encoder": encoder,
    "feedthrough": S.but(noise=0, sensor=0.05, feedthrough=0.5).sample,
}
