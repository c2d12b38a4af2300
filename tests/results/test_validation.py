"""Simulation, forecasts and step responses of fitted models, and costs that are indefinite."""

import control
import numpy as np
import pytest
from scipy import optimize

import lqinfer as lq
from tests.helpers import estimator, simulate, two_state_logs, unit_cost
from tests.systems import plants


@pytest.mark.parametrize(("lags", "steps"), [(1, None), (3, None), (1, 1), (2, 4)])
def test_forecasts_are_the_model_run_by_hand(lags, steps):
    est = estimator(unit_cost(2, 1), lq.LeastSquares(lags=lags))
    model = est.fit(lq.Trajectories(*two_state_logs(drift=3))).dynamics_
    x, u = two_state_logs(3, 30, seed=1, drift=3)
    found, expected = est.validate(lq.Trajectories(x, u), 5, steps), np.full(x.shape, np.nan)
    for k, t in np.ndindex(3, 31):
        if (last := t - steps if steps else 4) >= 4 and t > last:
            past = np.arange(last, last - lags, -1)
            state = np.append(x[k, past], u[k, past[1:]])
            for action in u[k, last:t]:
                state = model.A @ state + model.B @ action + model.intercept
            expected[k, t] = state[:2]
    np.testing.assert_allclose(found["forecast"], expected.reshape(-1, 2))
    rows = ~np.isnan(expected[..., 0])
    misfit = np.linalg.norm((x - expected)[rows], axis=0) / x[rows].std(axis=0) / rows.sum() ** 0.5
    np.testing.assert_allclose(found["fit"], 100 * (1 - misfit))


@pytest.mark.parametrize("case", [plants.second_order, plants.disturbed, plants.time_varying])
@pytest.mark.parametrize("steps", [None, 2])
def test_bands_hold_their_level(case, steps):
    case = case()
    sampler = case.get("sampler", lambda n, rng: case["system"].sample(n, random_state=rng))
    train, test = (sampler(1000, np.random.default_rng(seed)) for seed in (0, 1))
    est = case["estimator"].set_params(random_state=0, n_replicas=100).fit(train)
    np.testing.assert_allclose(est.validate(test, steps=steps)["coverage"], 0.95, atol=0.015)


def test_a_gap_starts_a_new_stretch_and_a_missed_reading_does_not():
    est = estimator(unit_cost(2, 1)).fit(lq.Trajectories(*two_state_logs()))
    frame = lq.Trajectories(*two_state_logs(1, 40, seed=1)).to_frame()
    frame.iloc[10, 0] = frame.iloc[20, 2] = np.nan
    found = est.validate(lq.Trajectories.from_frame(frame, ["x1", "x0"], "u0"), warm_up=3)
    assert np.flatnonzero(np.isnan(found["forecast"][:, 0])).tolist() == [0, 1, 2, 21, 22, 23]
    assert np.isfinite(found["fit"]).all() and list(found["state"]) == ["x0", "x1"]


def test_bad_validation_is_refused(fitted, system):
    logs = system.sample(3, random_state=0)
    for arguments, message in (
        ((logs, 11), "nothing is left"),
        ((logs, 0), "warm_up"),
        ((logs, 1, 0), "steps"),
        ((logs.to_frame(),), "must be Trajectories"),
        ((lq.Trajectories(*two_state_logs()),), "states"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.validate(*arguments)


def test_step_responses_agree_with_python_control():
    est = estimator(unit_cost(2, 1), lq.LeastSquares(lags=2)).fit(
        lq.Trajectories(*two_state_logs())
    )
    found = est.step_response(12)
    peer = control.step_response(est.dynamics_.to_control(), np.arange(13), squeeze=False).outputs
    np.testing.assert_allclose(found["estimate"], peer[:2, :, 1:].transpose(2, 0, 1))
    first = est.dynamics_interval().sel(next_state=["x0", "x1"], input=["u0"])
    np.testing.assert_allclose(found.sel(t=1).to_array(), first.to_array())
    band = lq.plot_step_response(est, 12).collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == found["upper"][:, 0].max()


def test_a_short_cost_serves_the_fitted_model():
    est = estimator(unit_cost(2, 1), lq.LeastSquares(lags=3)).fit(
        lq.Trajectories(*two_state_logs())
    )
    np.testing.assert_allclose(lq.solve_riccati(est.dynamics_, est.oracle.cost).gain, est.gain_)
    with pytest.raises(ValueError, match="8 states"):
        lq.solve_riccati(est.dynamics_, unit_cost(3, 1))


def trading(horizon, risk=0.5, **settings):
    """A decaying signal and a position, which earns their product."""
    return lq.QuadraticCost(Q=[[0, -0.5], [-0.5, risk]], R=1, horizon=horizon, **settings)


def test_an_indefinite_cost_is_minimized():
    dynamics = lq.LinearDynamics(np.diag([0.8, 1.0]), [[0], [1]])
    with pytest.raises(ValueError, match="indefinite=True"):
        trading(3)
    cost = trading(3, indefinite=True)
    best = optimize.minimize(
        lambda K: lq.policy_cost(dynamics, cost, K.reshape(3, 1, 2), initial_cov=1, noise_cov=1),
        np.zeros(6),
    )
    np.testing.assert_allclose(lq.solve_riccati(dynamics, cost).gain.ravel(), best.x, atol=1e-4)
    stationary, long = (
        lq.solve_riccati(dynamics, trading(T, indefinite=True)) for T in (None, 200)
    )
    np.testing.assert_allclose(stationary.gain[0], long.gain[0])
    for horizon in (9, None):
        with pytest.raises(ValueError, match="no minimum"):
            lq.solve_riccati(dynamics, trading(horizon, -0.3, indefinite=True))


def test_replicas_without_a_minimum_are_counted():
    plain = estimator(unit_cost(1, 1)).fit(lq.Trajectories(*simulate(0.5, 1, 20, 10)))
    weight = 0.9 / plain.dynamics_.B.item() ** 2
    est = plain.with_cost(lq.QuadraticCost(Q=-weight, R=1, horizon=1, indefinite=True))
    saddles = []
    plain.statistic(lambda plant, _: saddles.append(weight * plant.B.item() ** 2 >= 1) or 0)
    assert est.results_.attrs["n_diverged"] == sum(saddles) > 0


def test_a_number_weighs_every_state_or_action_alike(system, tmp_path):
    logs, target = system.sample(20, random_state=0), [1, 2, 3, 4]
    full = lq.QuadraticCost(Q=2 * np.eye(4), R=0.5 * np.eye(2), horizon=3, x_target=target)
    expected = estimator(full, lq.LeastSquares(lags=2), n_replicas=5).fit(logs)
    for given in (target, None):
        cost = lq.QuadraticCost(Q=2, R=0.5, horizon=3, x_target=given)
        est = estimator(cost, lq.LeastSquares(lags=2), n_replicas=5).fit(logs)
        est.save(tmp_path / "fit.nc")
        for gain in (
            est.gain_,
            lq.load(tmp_path / "fit.nc").gain_,
            lq.solve_riccati(est.dynamics_, cost).gain,
        ):
            np.testing.assert_allclose(gain, expected.gain_)
    known = [lq.LQSimulator(system.dynamics, each).optimal_gain for each in (cost, full)]
    np.testing.assert_allclose(*known)
    with pytest.raises(ValueError, match="for 1 states"):
        estimator(lq.QuadraticCost(Q=[[2]], R=0.5, horizon=3)).fit(logs)
