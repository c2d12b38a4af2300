"""Threads and processes that share an estimator, a file or a simulator."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest
from joblib import parallel_config

import lqinfer as lq
from tests.helpers import estimator, log_frame, unit_cost


def test_threads_in_partial_fit_lose_nothing(system):
    batches = [system.sample(300, random_state=seed) for seed in range(16)]
    shared, in_turn = (estimator(system.cost, n_replicas=200) for _ in "ab")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(shared.partial_fit, batches))
    for batch in batches:
        in_turn.partial_fit(batch)
    assert shared.df_ == 16 * 300 - 1
    np.testing.assert_allclose(shared.gain_, in_turn.gain_, atol=1e-10)


def test_two_commands_on_one_file_both_count(tmp_path):
    for day in range(3):
        log_frame(seed=day).to_csv(tmp_path / f"{day}.csv")
    first = lq.read_trajectories(tmp_path / "0.csv", ["T1", "T2"], "Q1", "run")
    estimator(unit_cost(2, 1), n_replicas=20).fit(first).save(path := tmp_path / "fit.nc")
    # Each command dawdles after loading, so that without a lock they would overlap.
    script = """
import sys, time, lqinfer, lqinfer.cli
load = lqinfer.load
lqinfer.load = lambda path: (load(path), time.sleep(1))[0]
sys.exit(lqinfer.cli.main(sys.argv[1:]))
"""
    arguments = [
        ["fit", tmp_path / f"{day}.csv", "--resume", path, "--format", "json"] for day in (1, 2)
    ]
    commands = [subprocess.Popen([sys.executable, "-c", script, *words]) for words in arguments]
    assert [command.wait() for command in commands] == [0, 0]
    assert lq.load(path).df_ == 3 * 12 - 1


class Scalar(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self):
        self.trace = np.zeros(200_000)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.trace[0] = self.np_random.normal()
        return self.trace[:1].copy(), {}

    def step(self, action):
        time.sleep(0)
        self.trace[0] = 0.9 * self.trace[0] + action[0] + 0.3 * self.np_random.normal()
        return self.trace[:1].copy(), -(self.trace[0] ** 2 + action[0] ** 2), False, False, {}


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_do_not_share_an_environment(backend):
    def gains(n_jobs):
        oracle = lq.ZerothOrderOracle(1500)
        est = lq.BootstrapPGEstimator(
            oracle, n_replicas=5, batch_size=40, random_state=0, n_jobs=n_jobs
        )
        return est.fit(lq.GymSimulator(Scalar(), horizon=2)).gain_

    with parallel_config(backend):
        np.testing.assert_array_equal(gains(2), gains(1))
