"""Dask: partitions, a real cluster on the loopback interface, and a worker lost midway."""

import os

import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from joblib import parallel_config

import lqinfer as lq
from tests.helpers import COLUMNS, assert_same_replicas, estimator, log_frame, unit_cost
from tests.systems.random_systems import black_box


def fit(frame, columns=COLUMNS, **model):
    est = estimator(unit_cost(2, 1), lq.LeastSquares(**model), n_replicas=50)
    return est.fit(lq.Trajectories.from_frame(frame, **columns))


def holed(episodes, steps):
    frame = log_frame(episodes, steps)
    frame.loc[5::997, "T1"] = np.nan
    return frame[(frame.index % 1013 != 3) | (frame["Time"] == 0)]


@pytest.mark.parametrize(
    ("shape", "model"),
    [
        ((900, 30), {}),
        ((3, 9000), {"lags": 3}),
        ((20, 10), {}),
        ((4000, 7), {"time_varying": True}),
    ],
)
def test_partitions_leave_no_trace(shape, model):
    frame = holed(*shape)
    expected, n = fit(frame, **model), len(frame)
    uneven = [0, 1, n // 2, n // 2, n // 2 + 1, n // 2 + 3, n - 1, n]
    for cuts in (np.linspace(0, n, 14).astype(int), uneven):
        parts = dd.from_map(lambda a, b: frame[a:b], cuts[:-1], cuts[1:], meta=frame[:0])
        found = fit(parts, **model)
        assert_same_replicas(found, expected)
        assert str(found.summary()) == str(expected.summary())


def test_scattered_episodes_and_unknown_columns_are_refused():
    frame = dd.from_pandas(
        log_frame().sort_values("Time", kind="stable").reset_index(), npartitions=3
    )
    with pytest.raises(ValueError, match="scattered"):
        fit(frame)
    with pytest.raises(ValueError, match="no column 'Q9'"):
        lq.Trajectories.from_frame(frame, "T1", "Q9")


def test_threads_leave_no_trace(system):
    logs = system.sample(15_000, random_state=0)
    for dynamics in (None, system.dynamics):
        one, three = (
            estimator(system.cost, dynamics, n_replicas=100, n_jobs=n).fit(logs) for n in (1, 3)
        )
        assert_same_replicas(one, three, atol=1e-13)


@pytest.mark.slow
def test_groups_of_rollout_replicas_leave_no_trace(system):
    def run(simulator, n_jobs):
        oracle = lq.ZerothOrderOracle(3_400_000, "rollout", radius=0.1)
        settings = {"preconditioner": None, "burn_in": 0, "batch_size": 200, "n_replicas": 200}
        step = lq.PolynomialDecay(1e-4, 0.6)
        est = lq.BootstrapPGEstimator(oracle, step=step, random_state=0, n_jobs=n_jobs, **settings)
        return est.fit(simulator)

    grouped, whole = run(system, 2), run(black_box(system), 1)
    assert_same_replicas(grouped, whole)
    assert grouped.n_rollouts_ == whole.n_rollouts_


class DieOnce(WorkerPlugin):
    """Ends the first worker to finish a second partition's sums, losing those it holds."""

    def __init__(self, marker):
        self.marker, self.finished = marker, 0

    def transition(self, key, start, finish, **kwargs):
        self.finished += finish == "memory" and start == "executing" and "reduce" in str(key)
        if self.finished == 2:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.mark.slow
def test_a_cluster_gives_the_replicas_of_one_process(tmp_path, system):
    frame, marker = holed(2000, 30), tmp_path / "worker died"
    dd.from_pandas(frame, npartitions=17).to_parquet(tmp_path / "logs")
    expected = fit(frame)

    def study(**options):
        return lq.coverage_study(
            system, estimator(system.cost), 20, n_runs=6, random_state=0, **options
        )

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert_same_replicas(fit(dd.read_parquet(tmp_path / "logs")), expected)
        with parallel_config("dask"):
            np.testing.assert_allclose(study(n_jobs=-1)["width"], study(n_jobs=1)["width"])
        client.register_plugin(DieOnce(marker))
        assert_same_replicas(fit(dd.read_parquet(tmp_path / "logs")), expected)
    assert marker.exists()
