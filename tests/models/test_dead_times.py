"""Least squares with a dead time for each action."""

import numpy as np
import pytest
from scipy.signal import lfilter

import lqinfer as lq
from tests.helpers import assert_same_replicas, estimator, unit_cost
from tests.systems.working_plants import wood_and_berry

EFFECTS = 0.5, -0.3


def logs(seed=0, delays=(0, 3), rows=1500):
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=(rows + 1, 2)), lfilter([0.1], [1, -0.8], rng.normal(size=rows + 1))
    for effect, delay, action in zip(EFFECTS, delays, u.T, strict=True):
        x += lfilter([0] * (delay + 1) + [effect], [1, -0.8], action)
    return lq.Trajectories(x[:, None], u[:-1], ["T"], ["heat", "fan"])


def fit(data, cost=None, **settings):
    model = lq.LeastSquares(**settings)
    return estimator(cost or unit_cost(1, 2, None), model, n_replicas=100).fit(data)


@pytest.mark.parametrize("delay", [(0, 3), np.array([0, 3]), {"fan": 3}, "auto"])
def test_only_the_past_actions_needed_join_the_state(delay):
    est = fit(logs(), delay=delay)
    assert est.dynamics_.state_names == ("T", "fan[t-1]", "fan[t-2]", "fan[t-3]")
    assert est.model_.delay == (0, 3) and "delay=(0, 3)" in str(est.summary())
    np.testing.assert_allclose(est.dynamics_.A[0], [0.8, 0, 0, -0.3], atol=0.01)
    np.testing.assert_allclose(est.dynamics_.B[0], [0.5, 0], atol=0.01)
    assert_same_replicas(est, fit(logs(), **est.model_.get_params()))


@pytest.mark.parametrize("seed", range(8))
def test_each_dead_time_is_found(seed):
    delays = tuple(np.random.default_rng(seed).choice(30, 2, replace=False).tolist())
    model = fit(logs(seed, delays), lags="auto", delay="auto").model_
    assert (model.lags, model.delay) == (1, delays)


@pytest.mark.parametrize("R_move", [None, np.diag([1.0, 2.0])])
def test_the_gain_is_that_of_the_plant_with_every_past_action(R_move):
    cost = unit_cost(1, 2, None, R_move=R_move)
    est = fit(logs(), cost, delay=(0, 2))
    (a, _, late), b = est.dynamics_.A[0, :3], est.dynamics_.B[0, 0]
    known = fit(logs(), cost, lags=3, known_A=[a, 0, 0, 0, 0, 0, late], known_B=[b, 0])
    places = [known.dynamics_.state_names.index(name) for name in est.dynamics_.state_names]
    np.testing.assert_allclose(est.gain_, known.gain_[..., places], atol=1e-7)


def test_known_effects_are_each_action_s_first():
    model = fit(logs(), delay=(0, 3), known_B=EFFECTS).dynamics_
    assert (model.B[0, 0], model.A[0, 3]) == EFFECTS


def test_controllers_forecasts_and_experiments_follow():
    est = fit(logs(), unit_cost(1, 2, None, x_target=1), delay=(0, 3))
    controller, x, sent = est.controller(integral=True), 0.0, [np.zeros(2)] * 3
    for _ in range(300):
        sent.append(controller.step([x]))
        x = 0.8 * x + 0.5 * sent[-1][0] - 0.3 * sent[-4][1] + 0.1
    assert x == pytest.approx(1, abs=1e-3)
    assert est.validate(logs(1))["fit"].item() > 75
    assert est.next_experiment(50, limits=(-1, 1))["action"].size


@pytest.mark.parametrize("delay", [{"fan": 3}, "auto"])
def test_a_saved_fit_goes_on(tmp_path, delay):
    est = fit(logs(rows=10_500), delay=delay)
    est.save(tmp_path / "fit.nc")
    assert_same_replicas(
        lq.load(tmp_path / "fit.nc").partial_fit(logs(1)), est.partial_fit(logs(1))
    )


def test_an_action_may_have_a_dead_time_for_each_path():
    data, truth = wood_and_berry(0, sensor=1e-3)
    est = fit(data, unit_cost(2, 2, None), lags=2, delay=[(1, 7), 3])
    np.testing.assert_allclose(est.step_response(40)["estimate"], truth, atol=0.3)
