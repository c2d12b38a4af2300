"""A fit gives each warning once."""

import pickle
import warnings

import pytest

import lqinfer as lq
from tests.helpers import estimator, simulate, unit_cost


def given(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lq.LQInferWarning)
        call()
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def logs(episodes, seed=0):
    return lq.Trajectories(*simulate(0.8, 1.0, episodes, 30, seed))


@pytest.fixture
def est():
    return estimator(unit_cost(1, 1), lq.LeastSquares(unit="episode"), n_replicas=100)


def test_nothing_is_said_twice(est):
    def statements(fit):
        for own in (fit, fit.with_cost(unit_cost(1, 1, 7)), fit.get_results()):
            own.conf_int(), own.saving(0.1), own.optimal_cost(), own.assess(own.controller())

    at_fit = given(lambda: est.fit(logs(5)))
    later = given(lambda: statements(est))
    assert at_fit and later and len(set(at_fit + later)) == len(at_fit + later)
    assert not given(lambda: statements(est))
    assert given(lambda: est.fit(logs(5))) == at_fit
    assert given(lambda: statements(est)) == later


def test_a_summary_neither_uses_up_a_warning_nor_loses_one(est):
    before = str(est.fit(logs(5)).summary())
    assert given(lambda: est.optimal_cost())
    assert str(est.summary()) == before


def test_a_new_cost_warns_of_what_it_causes(est):
    est.fit(logs(5))
    far = unit_cost(1, 1, x_target=100)
    (new,) = given(lambda: est.with_cost(far).gain_)
    assert "would take" in new
    assert not given(lambda: est.with_cost(unit_cost(1, 1, x_target=101)).gain_)


def test_a_new_batch_warns_only_of_what_is_new(est):
    est.fit(logs(5))
    assert not given(lambda: est.partial_fit(logs(1, 1)).gain_)
    assert "few units" in set(est.diagnostics()["check"])
    x, u = simulate(0.8, 1.0, 1, 30, 2)
    x[0, 9] = -9999
    assert "-9999" in given(lambda: est.partial_fit(lq.Trajectories(x, u)).gain_)[0]


def test_a_loaded_fit_tells_its_new_user(est, tmp_path):
    at_fit = given(lambda: est.fit(logs(5)))
    est.save(tmp_path / "fit.nc")
    for loaded in (lq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(est))):
        assert given(lambda own=loaded: (own.gain_, own.with_cost(unit_cost(1, 1)).gain_)) == at_fit
