"""Simulation, forecasts and step responses of fitted models."""

import control
import numpy as np
import pytest

import lqinfer as lq
from tests.helpers import estimator, two_state_logs, unit_cost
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
