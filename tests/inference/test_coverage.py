"""Small versions of the studies in benchmarks/.

One study is too noisy to tell 0.95 from 0.92, so each is held only to its Monte Carlo error, and
their pool to a narrow range. The same fits show that the range rejects intervals of a wrong width.
"""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from joblib import parallel_config

import lqinfer as lq
from tests.helpers import estimator
from tests.systems import plants
from tests.systems.random_systems import random_system


class TooNarrow:
    factor = 0.9

    def bounds(self, sample, alpha, alternative):
        right = lq.Quantile().bounds(sample, alpha, alternative)
        return tuple(sample.estimate + self.factor * (end - sample.estimate) for end in right)


class TooWide(TooNarrow):
    factor = 1.15


RIGHT, WRONG = ["quantile", "se"], ["TooNarrow", "TooWide"]
METHODS = [*RIGHT, TooNarrow(), TooWide()]


def assert_covers(study, low=0.93, high=0.975):
    """Within the range, give or take twice the Monte Carlo error."""
    study = study.drop_sel(statement=WRONG, errors="ignore")
    found, slack = study["coverage"], 2 * study["mc_error"]
    assert ((low - slack <= found) & (found <= high + slack) & (found < 1)).all(), found.to_series()
    assert not study["refused"].any()


def assert_pool_tells_right_from_wrong(studies, low, high):
    parts = [
        study["coverage"].isel(size=0, drop=True).sel(statement=RIGHT + WRONG) for study in studies
    ]
    pooled = xr.concat(parts, "case").mean("case").to_series()
    assert pooled[RIGHT].between(low, high).all(), pooled
    assert pooled["TooNarrow"] < low and pooled["TooWide"] > high, pooled


def benchmark_logs(episodes, length=None, noise="gaussian", weights="exponential"):
    system = lq.benchmark_system(noise=noise)
    est = estimator(system.cost, lq.LeastSquares(), weights=weights)
    return {"system": system, "estimator": est, "sizes": episodes, "length": length}


def random_logs(d, p, radius):
    system = random_system(d, d, p, radius)
    return {"system": system, "estimator": estimator(system.cost, lq.LeastSquares()), "sizes": 20}


LOGS = {
    "10 episodes": partial(benchmark_logs, 10),
    "20 episodes, heavy tails": partial(benchmark_logs, 20, None, "student_t", "folded_normal"),
    "100 episodes": partial(benchmark_logs, 100, weights="folded_normal"),
    "one record": partial(benchmark_logs, 1, 200, "student_t"),
    "unequal episodes": partial(benchmark_logs, 12, [200] + [5] * 11),
    "2 states, unstable": partial(random_logs, 2, 1, 1.5),
    "3 states": partial(random_logs, 3, 2, 0.9),
    "5 states, unstable": partial(random_logs, 5, 3, 1.2),
    "set point": plants.set_point,
    "second order": plants.second_order,
    "disturbed": plants.disturbed,
    "time-varying": plants.time_varying,
    "stationary": plants.stationary,
}


def logs_study(name):
    arguments = LOGS[name]()
    arguments["estimator"].set_params(n_replicas=400)
    seed = list(LOGS).index(name)
    return lq.coverage_study(**arguments, n_runs=150, methods=METHODS, random_state=seed)


def test_intervals_from_logs():
    """One test, so that parallel workers do not each repeat the studies for the pool."""
    studies = {name: logs_study(name) for name in LOGS}
    for study in studies.values():
        assert_covers(study)
    assert np.mean([study["warned"] for study in studies.values()]) < 0.05
    assert_pool_tells_right_from_wrong(studies.values(), 0.938, 0.965)


def test_raw_folded_weights_undercover_and_say_so(system):
    est = estimator(
        system.cost, lq.LeastSquares(), weights=lq.FoldedNormal(standardize=False), n_replicas=400
    )
    study = lq.coverage_study(system, est, 100, n_runs=100, random_state=0)
    assert_covers(study, 0.80, 0.84)
    assert study["warned"] == 1


@pytest.mark.slow
def test_joint_statements(system):
    options = {"methods": ["norm_ball", "simultaneous"], "checks": plants.joint_statements(system)}
    est = estimator(system.cost, lq.LeastSquares(), n_replicas=400)
    study = lq.coverage_study(system, est, 50, n_runs=200, random_state=0, **options)
    conservative = "Saving over a nearly optimal policy"
    assert_covers(study.drop_sel(statement=conservative))
    assert study["coverage"].sel(statement=conservative) > 0.93


def test_a_study_answers_how_much_data_and_ignores_the_workers(system):
    def run(n_jobs):
        est = estimator(system.cost, lq.LeastSquares(unit="episode"), n_replicas=200)
        return lq.coverage_study(
            system, est, [2, 50, 200], n_runs=10, random_state=0, n_jobs=n_jobs
        )

    study = run(1)
    np.testing.assert_array_equal(study["refused"], [1, 0, 0])
    assert float(study["width"][1, 0] / study["width"][2, 0]) == pytest.approx(2, rel=0.1)
    with parallel_config("loky"):
        np.testing.assert_allclose(run(2)["width"], study["width"])
