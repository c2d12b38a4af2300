"""Small versions of the studies in benchmarks/. Too wide fails, as too narrow does."""

import numpy as np
import pytest
from joblib import parallel_config

import lqinfer as lq
from benchmarks import plants
from benchmarks.systems import black_box, random_system
from tests.helpers import estimator


def assert_covers(study, low=0.93, high=0.98):
    """Within the target range, give or take twice the Monte Carlo error."""
    found, slack = study["coverage"], 2 * study["mc_error"]
    assert ((low - slack <= found) & (found <= high + slack) & (found < 1)).all(), found.to_series()
    assert not study["refused"].any()


@pytest.mark.parametrize(
    ("episodes", "length", "noise", "weights"),
    [
        (10, None, "gaussian", "exponential"),
        (20, None, "student_t", "folded_normal"),
        (100, None, "gaussian", "folded_normal"),
        (1, 200, "student_t", "exponential"),
        (12, [200] + [5] * 11, "gaussian", "exponential"),
    ],
)
def test_benchmark_logs(episodes, length, noise, weights):
    system = lq.benchmark_system(noise=noise)
    est = estimator(system.cost, weights=weights, n_replicas=400)
    study = lq.coverage_study(
        system, est, episodes, length=length, methods=["quantile", "se"], random_state=0
    )
    assert_covers(study)
    assert study["warned"] < 0.05


@pytest.mark.parametrize(("d", "p", "radius"), [(2, 1, 1.5), (3, 2, 0.9), (5, 3, 1.2)])
def test_random_systems(d, p, radius):
    system = random_system(d, d, p, radius)
    assert_covers(
        lq.coverage_study(system, estimator(system.cost, n_replicas=400), 20, random_state=0)
    )


def test_raw_folded_weights_undercover_and_say_so(system):
    est = estimator(system.cost, weights=lq.FoldedNormal(standardize=False), n_replicas=400)
    study = lq.coverage_study(system, est, 100, n_runs=100, random_state=0)
    assert_covers(study, 0.80, 0.84)
    assert study["warned"] == 1


@pytest.mark.parametrize(
    "case",
    [
        plants.set_point,
        plants.second_order,
        plants.disturbed,
        plants.time_varying,
        plants.stationary,
    ],
)
def test_real_plants(case):
    arguments = case()
    arguments["estimator"].set_params(n_replicas=200)
    assert_covers(lq.coverage_study(**arguments, random_state=0))


def test_joint_statements(system):
    options = {"methods": ["norm_ball", "simultaneous"], "checks": plants.joint_statements(system)}
    est = estimator(system.cost, n_replicas=400)
    study = lq.coverage_study(system, est, 50, n_runs=250, random_state=0, **options)
    conservative = "Saving over a nearly optimal policy"
    assert_covers(study.drop_sel(statement=conservative), 0.92)
    assert study["coverage"].sel(statement=conservative) > 0.93


@pytest.mark.parametrize(
    ("seeded", "scale", "noise"),
    [(True, 1e-6, "gaussian"), (True, 1e6, "student_t"), (False, 1, "gaussian")],
)
def test_costs_only(seeded, scale, noise):
    system = random_system(1, 2, 2, 1.1, horizon=3, cost_scale=scale, noise=noise)
    est = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(), initial_gain=0.4, n_replicas=300)
    budget, box = 30_000 if seeded else 120_000, black_box(system, seeded)
    study = lq.coverage_study(
        system, est, budget, n_runs=30, sampler=lambda *_: box, random_state=0
    )
    assert_covers(study, 0.92)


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
