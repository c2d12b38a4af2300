"""Intervals near a unit root, and the warnings for gains that are weakly identified."""

import warnings

import numpy as np
import pytest
from statsmodels.datasets import macrodata

import lqinfer as lq
from lqinfer.inference.pvalues import pvalues
from lqinfer.models.least_squares.bias import CoefficientBias
from tests.helpers import checks, estimator, simulate, two_state_logs, unit_cost
from tests.inference.test_coverage import METHODS, assert_covers
from tests.systems import plants


def fits(case, runs):
    for seed in range(runs):
        est = case["estimator"].set_params(n_replicas=200, random_state=seed)
        yield est.fit(case["sampler"](case["sizes"], np.random.default_rng(seed)))


@pytest.mark.slow
def test_intervals_hold_near_a_unit_root():
    cases = [
        plants.record(plants.slow_plant(0.997, 30), 200),
        plants.record(plants.slow_plant(1.0, 50), 200),
        plants.record(plants.slow_plant(0.997, 50), 200, gain=0.1),
        plants.record(plants.with_roots(0, [1, 0.6, -0.3], 2, 30), 300),
    ]
    studies = []
    for seed, case in enumerate(cases):
        case["estimator"].set_params(n_replicas=200)
        studies.append(
            lq.coverage_study(**case, n_runs=150, methods=METHODS[::2], random_state=seed)
        )
        assert_covers(studies[-1])
    right, narrow = np.mean([study["coverage"][0] for study in studies], axis=0)
    assert narrow < 0.937 < right < 0.97, (right, narrow)
    assert np.mean([study["warned"] for study in studies]) < 0.08


@pytest.mark.slow
def test_an_integrators_gain_is_covered_and_tested_at_its_level():
    found = []
    for system in (plants.integrator(), plants.integrator(0.1, 0.01, 0.1)):
        truth = system.optimal_gain[0].item()
        for est in fits(plants.record(system, 200), 400):
            gain = est.get_results()._ensemble.gain[0]
            lower, upper = np.ravel(lq.Quantile().bounds(gain, 0.05, "two-sided") - gain.estimate)
            error = truth - gain.estimate.item()
            accepted = pvalues(gain, truth, lq.Quantile()).item() > 0.05
            found.append([0.9 * lower < error < 0.9 * upper, lower < error < upper, accepted])
    narrow, covered, accepted = np.mean(found, axis=0)
    assert narrow < 0.945 < covered == accepted < 0.97, (narrow, covered, accepted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("episodes", "steps", "root"), [(1, 150, 0.97), (1, 150, 1), (12, 15, 0.9)]
)
def test_replicas_undo_the_bias_and_the_estimate_keeps_it(episodes, steps, root):
    """The bias is checked against its definition, the mean error over runs."""
    found = []
    for seed in range(200):
        x, u = simulate(root, 0.3, episodes, steps, seed)
        est = estimator(unit_cost(1, 1, 1), lq.LeastSquares(), n_replicas=50).fit(
            lq.Trajectories(x, u)
        )
        plants_ = est.get_results()._ensemble.plants.A.ravel()
        found.append((plants_[0], plants_[1:].mean()))
    raw, centered = np.mean(found, axis=0) - root
    assert abs(centered) < 0.35 * -raw + 2 * np.std(found) / np.sqrt(200) and raw < 0


def test_a_replica_nearer_the_unit_root_is_moved_further(monkeypatch):
    def replicas():
        est = estimator(unit_cost(1, 1), lq.LeastSquares()).fit(logs)
        return est.get_results()._ensemble.plants.A.ravel()[1:]

    logs = lq.Trajectories(*simulate(0.96, 0.3, 1, 200))
    own = replicas()
    monkeypatch.setattr(CoefficientBias, "at_replicas", lambda _, bias, __: bias[..., None])
    alike = np.sort(replicas())
    further = (np.sort(own) - alike)[alike < 1]
    assert further[0] < 0 < further[-1] and np.corrcoef(further, alike[alike < 1])[0, 1] > 0.9


def test_the_correction_of_the_estimate_removes_bias():
    def error(**settings):
        est = estimator(unit_cost(1, 1, 1), lq.LeastSquares(**settings), n_replicas=5)
        records = (lq.Trajectories(*simulate(0.97, 0.3, 1, 150, seed)) for seed in range(100))
        return 0.97 - np.mean([est.fit(logs).dynamics_.A[0, 0] for logs in records])

    assert error() > 0.02 and abs(error(bias_correction=True)) < 0.01


def test_the_order_and_units_of_the_columns_leave_no_trace():
    x, u = two_state_logs(1, 150)
    first, second = (
        estimator(unit_cost(2, 1), lq.LeastSquares(), n_replicas=50)
        .fit(lq.Trajectories(*logs))
        .results_["replicas"]
        for logs in ((x, u), (x[..., ::-1] + 100, -u))
    )
    np.testing.assert_allclose(first, -second[..., ::-1].values, atol=1e-9)


def test_symmetric_intervals_warn_where_the_replicas_are_off_center(fitted):
    est = estimator(unit_cost(1, 1), lq.LeastSquares()).fit(
        lq.Trajectories(*simulate(1, 0.3, 1, 300))
    )
    with pytest.warns(lq.CoverageWarning, match="to one side of the estimate.*'quantile'"):
        est.dynamics_interval(method="se")
    with warnings.catch_warnings(action="error"):
        fitted.conf_int(method="se")


def test_the_optimal_cost_holds_near_a_unit_root():
    case = plants.record(plants.slow_plant(0.997, 30), 200)
    start = lq.LQSimulator(
        case["system"].dynamics,
        case["system"].cost,
        noise_cov=0.05,
        initial_mean=[2, 0],
        initial_cov=0,
    )
    best = start.expected_cost(start.optimal_gain)
    held = [plants.covers(est.optimal_cost(initial_state=[2, 0]), best) for est in fits(case, 150)]
    assert 0.89 < np.mean(held) < 0.985


def test_only_several_unit_roots_warn():
    def warned(roots, horizon=50):
        case = plants.record(plants.with_roots(3, roots, 3, horizon), 200)
        return np.mean(["near unit root" in checks(est) for est in fits(case, 25)])

    assert warned([1, 1, 1]) > 0.3 and warned([1, 1, 1], 5) == warned([1, 0.7, 0.3]) == 0


def test_a_wrong_sign_from_little_exploration_is_warned_of():
    case = plants.portfolio(0.003)
    outcomes = [(est.gain_[0, 0, 0] < 0, bool(checks(est))) for est in fits(case, 50)]
    wrong, warned = np.transpose(outcomes)
    assert wrong.mean() > 0.1 and (wrong & ~warned).mean() <= 0.06
    assert not any(checks(est) for est in fits(plants.portfolio(0.3), 15))


def test_a_gain_that_is_simply_near_zero_is_not_warned_of():
    est = estimator(unit_cost(1, 1), lq.LeastSquares(), n_replicas=200)
    assert not any(checks(est.fit(lq.Trajectories(*simulate(0, 1, 30, 10, s)))) for s in range(10))


def test_few_replica_plants_stabilized():
    logs = lq.Trajectories.from_frame(macrodata.load_pandas().data, ["infl", "unemp"], "tbilrate")
    with pytest.warns(lq.IdentificationWarning) as caught:
        est = estimator(unit_cost(2, 1, None), lq.LeastSquares(lags=4)).fit(logs)
    share = float(est.stability()["stabilized"])
    assert share < 0.9 and any(f"stabilizes only {share:.1%}" in str(w.message) for w in caught)
