"""A p-value is the miss rate at which the interval in use just excludes the value."""

import numpy as np
import pytest
from scipy import stats

import lqinfer as lq
from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.anytime import Look
from lqinfer.inference.hypotheses import step_down_pvalues, wald
from lqinfer.inference.intervals import interval
from lqinfer.inference.pvalues import pvalues
from tests.helpers import estimator, simulate, unit_cost


def skewed(df, size=40):
    """Replicas with a long tail, some of them wholly to one side of the estimate."""
    rng = np.random.default_rng(0)
    deviations = rng.gamma(3, size=(399, size)) - rng.uniform(-1, 6, size)
    return ReplicaSample(
        np.geomspace(1, 60, size) * rng.normal(size=size),
        deviations * rng.choice([-1, 1], size),
        df,
    )


def excluded(sample, alpha, method, alternative="two-sided"):
    lower, upper = interval(sample, alpha, method, alternative)
    return (lower > 0) | (upper < 0)


@pytest.mark.filterwarnings("ignore::lqinfer.CoverageWarning")
@pytest.mark.parametrize("df", [11, np.inf])
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize(
    "method", [lq.Quantile(), lq.StandardError(), lq.Simultaneous(), Look(100, 100)], ids=repr
)
def test_a_value_is_rejected_exactly_where_it_is_excluded(method, alternative, df):
    sample = skewed(df)
    for alpha in (1e-6, 0.001, 0.013, 0.05, 0.3):
        found = pvalues(sample, 0.0, method, alternative, alpha)
        np.testing.assert_array_equal(found < alpha, excluded(sample, alpha, method, alternative))
    assert 0 < np.mean(found < alpha) < 1


@pytest.mark.parametrize("df", [11, np.inf])
def test_normal_replicas_give_students_pvalues_far_past_the_last_replica(df):
    normal, t = stats.norm.ppf(np.arange(1, 1000) / 1000), np.array([0.3, 2, 2.5, 5, 9, 20])
    sample = ReplicaSample(t, np.tile(normal[:, None], len(t)), df)
    np.testing.assert_allclose(pvalues(sample, 0.0, lq.Quantile()), 2 * stats.t.sf(t, df), 0.01)


def test_what_the_band_excludes_the_step_down_test_rejects():
    sample = skewed(11, 12)
    adjusted = step_down_pvalues(sample, 0.0)
    assert (adjusted >= pvalues(sample, 0.0, lq.Quantile())).all()
    for alpha in np.geomspace(1e-4, 0.5, 30):
        assert (adjusted < alpha)[excluded(sample, alpha, lq.Simultaneous())].all()
    assert not excluded(sample, 0.99 * adjusted.min(), lq.Simultaneous()).any()


def test_the_wald_test_is_about_the_replicas_center():
    deviations = np.random.default_rng(0).normal(size=(1000, 3)) + [3, 0, -3]
    sample = ReplicaSample(np.zeros(3), deviations, 49)
    near, far = (wald(sample, null, 50, lq.Quantile()) for null in (np.array([3, 0, -3]), 0.0))
    assert near.statistic < 0.05 and far.statistic == pytest.approx(6 * 47 / 49, rel=0.15)


def test_every_statement_of_a_fit_agrees_near_a_unit_root():
    est = estimator(unit_cost(1, 1, 30), lq.LeastSquares())
    est.fit(lq.Trajectories(*simulate(1, 0.1, 1, 200, noise=0.2)))
    for end in ("lower", "upper"):
        null = est.conf_int()[end].values
        hypothesis = f"K[0,u0,x0] = {null[0].item()}"
        one_sided = est.t_test(hypothesis, alternative="greater" if end == "lower" else "less")
        found = [est.t_test(hypothesis).pvalue, est.wald_test(hypothesis).pvalue]
        found += [2 * one_sided.pvalue, *est.adjusted_pvalues(null)["pvalue"].values.ravel()]
        np.testing.assert_allclose(found, 0.05, rtol=1e-6)
    first = est.to_frame().loc[0, ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(est.t_test("K[0,u0,x0] = 0").conf_int()[0], first)


@pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")
@pytest.mark.parametrize("method", ["quantile", "se", "simultaneous", "norm_ball", "anytime"])
def test_the_summary_never_contradicts_itself(system, method):
    est = estimator(system.cost, lq.LeastSquares()).fit(system.sample(12, random_state=0))
    lines = est.summary(method=method, stages="all").as_csv().splitlines()
    rows = [line.split(",") for line in lines if line.count(",") == 8 and ",x" in line]
    p, lower, upper = np.array([row[-3:] for row in rows], dtype=float).T
    clear = (p != 0.05) & (lower * upper != 0)
    assert len(rows) == 80 and (p > 0.05).any() and ((p < 0.05).any() or method == "norm_ball")
    np.testing.assert_array_equal((p < 0.05)[clear], (lower * upper > 0)[clear])
