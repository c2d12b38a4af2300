"""The estimator's contract with scikit-learn, and with users' own strategies."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted

import lqinfer as lq
from tests.helpers import (
    assert_same_replicas,
    checks,
    estimator,
    log_frame,
    two_state_logs,
    unit_cost,
)

LOGS = lq.Trajectories(*two_state_logs())


@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimator_repr",
        "check_estimator_cloneable",
        "check_do_not_raise_errors_in_init_or_set_params",
    ],
)
def test_scikit_learn_checks(check):
    getattr(estimator_checks, check)("lqinfer", lq.BootstrapPGEstimator(lq.ZerothOrderOracle()))


def test_clone_nested_parameters_and_pickle():
    est = estimator(unit_cost(2, 1), weights=lq.FoldedNormal()).fit(LOGS)
    other = clone(est).set_params(
        oracle__dynamics__unit=5, oracle__cost__horizon=3, weights__standardize=False
    )
    with pytest.raises(NotFittedError):
        check_is_fitted(other)
    assert other.fit(LOGS).unit_ == 5 and len(other.gain_) == 3 and est.oracle.cost.horizon == 5
    revived = pickle.loads(pickle.dumps(est))
    assert_same_replicas(revived.partial_fit(LOGS[:3]), est.partial_fit(LOGS[:3]), atol=0)


@pytest.mark.parametrize("use", ["conf_int()", "summary()", "predict([0, 0])", "gain_", "results_"])
def test_results_wait_for_enough_data(use):
    est = estimator(unit_cost(2, 1))
    with pytest.raises(NotFittedError, match="call fit"):
        eval(f"est.{use}")
    est.partial_fit(lq.Trajectories(np.zeros((1, 2)), np.zeros((0, 1))))
    est.partial_fit(lq.Trajectories(*two_state_logs(1, 2)))
    with pytest.raises(NotFittedError, match="too few data: 2 transitions"):
        eval(f"est.{use}")
    assert not hasattr(est, "gain_")
    check_is_fitted(est.partial_fit(LOGS))


def test_a_refused_fit_changes_nothing():
    est, bad = estimator(unit_cost(2, 1)), lq.Trajectories(*two_state_logs(1, 3))
    with pytest.raises(lq.NotIdentifiedError):
        est.fit(bad)
    assert not est.__sklearn_is_fitted__()
    before = pickle.dumps(est.fit(LOGS))
    huge = lq.Trajectories(*(1e200 * array for array in two_state_logs()))
    for call, data in ((est.fit, bad), (est.fit, "logs.csv"), (est.partial_fit, huge)):
        with pytest.raises(ValueError):
            call(data)
    assert pickle.dumps(est) == before


@pytest.mark.parametrize(
    "change",
    [
        {"n_replicas": 7},
        {"random_state": 3},
        {"weights": "folded_normal"},
        {"correction": False},
        {"oracle__dynamics__lags": 2},
        {"oracle__cost__R": 3},
    ],
)
def test_a_stream_refuses_changed_settings(change):
    est = estimator(unit_cost(2, 1)).fit(LOGS)
    est.set_params(interval="se", n_jobs=2, verbose=False).partial_fit(LOGS)
    before = est.gain_
    with pytest.raises(ValueError, match="has changed since the first batch"):
        est.set_params(**change).partial_fit(LOGS)
    np.testing.assert_array_equal(est.gain_, before)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_replicas": 1}, "n_replicas"),
        ({"n_replicas": 10**10}, "GB of memory"),
        ({"weights": "poisson"}, "weights"),
        ({"weights": stats.norm(1)}, "positive"),
        ({"interval": "bca"}, "interval"),
        ({"random_state": -1}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"n_jobs": "all"}, "n_jobs"),
        ({"burn_in": 5}, "burn_in has no effect"),
        ({"oracle": None}, "oracle must be"),
        ({"oracle__dynamics__unit": "row"}, "unit"),
        ({"oracle__dynamics__lags": 0}, "lags"),
        ({"oracle__cost": unit_cost(3, 1)}, "3 states.*2 states"),
        ({"oracle__cost__horizon": 10**9}, "GB of memory"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        estimator(unit_cost(2, 1)).set_params(**settings).fit(LOGS)


def test_users_can_add_a_weight_law_and_an_interval_method():
    class TwoPoint:
        def ppf(self, q):
            return np.where(q < 0.5, 1.0, 5.0)

        def mean(self):
            return 3.0

        def std(self):
            return 2.0

    class ThreeSigma:
        def bounds(self, sample, alpha, alternative):
            assert sample.df == 299
            margin = 3 * sample.deviations.std(axis=0, ddof=1)
            return sample.estimate - margin, sample.estimate + margin

    logs = lq.Trajectories(*two_state_logs(300))
    est = estimator(unit_cost(2, 1), weights=TwoPoint(), interval=ThreeSigma()).fit(logs)
    usual = estimator(unit_cost(2, 1)).fit(logs).results_["std_err"]
    np.testing.assert_allclose(est.conf_int()["upper"] - est.gain_, 3 * usual, rtol=0.1)


def test_results_cannot_be_changed_from_outside(fitted):
    before = fitted.conf_int()
    for values in (
        fitted.gain_,
        fitted.results_["gain"].values,
        fitted.conf_int()["estimate"].values,
    ):
        values[:] = 0
    assert fitted.conf_int().identical(before)


def test_warnings_point_at_the_users_line():
    with pytest.warns(lq.CoverageWarning) as caught:
        estimator(unit_cost(2, 1), lq.LeastSquares(unit="episode")).fit(LOGS[:5])
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "code", ["import lqinfer", "from lqinfer.cli import main; main(['--help'])"]
)
def test_starting_up_loads_nothing_heavy(code):
    report = "import atexit, sys; atexit.register(lambda: print('loaded:', *sys.modules))"
    output = subprocess.check_output([sys.executable, "-c", f"{report}\n{code}"], text=True)
    loaded = set(output.split("loaded:")[1].split())
    assert "lqinfer" in loaded and not loaded & {"numba", "statsmodels", "matplotlib"}


def test_the_fitted_model_is_handed_out_as_a_copy(system):
    for dynamics in (None, system.dynamics):
        est = estimator(system.cost, dynamics, n_replicas=20).fit(system.sample(40, random_state=0))
        A, cost = est.dynamics_.A.copy(), est.optimal_cost()
        est.dynamics_.A[:] = 0
        est.statistic(lambda plant, policy: plant.A.fill(0) or policy.gain.fill(0) or 0)
        assert (est.dynamics_.A == A).all() and est.optimal_cost().identical(cost)


def test_results_stay_as_they_were_taken():
    est = estimator(unit_cost(2, 1)).fit(LOGS)
    results, before = est.get_results(), est.conf_int()
    est.partial_fit(lq.Trajectories(*two_state_logs(seed=1))).set_params(interval="se")
    assert results.conf_int().identical(before) and not est.conf_int().equals(before)
    with pytest.raises(AttributeError):
        results.gain = 0


def test_a_statistic_is_taken_on_each_replica(fitted):
    of_plant = fitted.statistic(lambda plant, policy: plant.B).conf_int(0.1, "se")
    expected = fitted.dynamics_interval(0.1, "se").sel(input=["u0", "u1"])
    np.testing.assert_allclose(of_plant.to_array(), expected.to_array())
    of_policy = fitted.statistic(lambda plant, policy: policy.gain)
    assert isinstance(of_policy, lq.ReplicaSample)
    np.testing.assert_allclose(of_policy.conf_int().to_array(), fitted.conf_int().to_array())
    with pytest.raises(ValueError, match="f's value.*NaN"):
        fitted.statistic(lambda plant, policy: np.nan)


def test_one_record_with_overlapping_rows_is_fitted_with_a_warning():
    record = log_frame(1, 300)
    logs = lq.Trajectories.from_frame(pd.concat([record[:200], record[100:]]), ["T1", "T2"], "Q1")
    assert "repeated episodes" in checks(estimator(unit_cost(2, 1)).fit(logs))


def test_an_ensemble_with_stages_takes_arrays_without_them():
    """As many replicas as stages, so that one axis could pass for the other."""
    noise = np.arange(1.0, 5)[:, None, None]
    A, resampling = np.ones((4, 4, 1, 1)), lq.Bootstrap().resampling(9)
    plants = lq.PlantEnsemble(A=A, B=A, noise_cov=noise, resampling=resampling)
    np.testing.assert_array_equal(plants.randomness.noise[:, 0], noise)
    with pytest.raises(ValueError, match="intercept must have shape") as caught:
        lq.PlantEnsemble(A=A, B=A, noise_cov=1, intercept=[1, 2], resampling=resampling)
    assert not isinstance(caught.value, lq.NotIdentifiedError)
