"""Lags, disturbances, changing dynamics, stationary gains and records that arrive in pieces."""

import control
import numpy as np
import pytest

import lqinfer as lq
from tests.helpers import (
    COLUMNS,
    assert_same_replicas,
    checks,
    estimator,
    log_frame,
    simulate,
    two_state_logs,
    unit_cost,
)
from tests.systems import plants


def sample(case, size):
    return case["sampler"](size, np.random.default_rng(0))


def test_lags_recover_a_second_order_plant():
    case = plants.second_order()
    logs, est = sample(case, 400), case["estimator"].set_params(random_state=0)
    model = est.fit(logs).dynamics_
    assert model.state_names == ("x0", "x0[t-1]", "u0[t-1]") and not checks(est)
    np.testing.assert_allclose(model.A, case["system"].dynamics.A, atol=0.03)
    np.testing.assert_array_equal(np.hstack([model.A, model.B])[1:], [[1, 0, 0, 0], [0, 0, 0, 1]])
    with pytest.warns(lq.ModelWarning, match="lags=2"):
        est.set_params(oracle__dynamics__lags=1).fit(logs)


def test_three_lags_shift_exactly():
    x, u = simulate(0.5 * np.eye(2), np.eye(2), 20, 20)
    model = estimator(unit_cost(2, 2), lq.LeastSquares(lags=3)).fit(lq.Trajectories(x, u)).dynamics_
    inputs = np.array([*model.state_names, "u0", "u1"])
    sources = inputs[np.hstack([model.A, model.B])[2:].argmax(axis=1)]
    for name, source in zip(model.state_names[2:], sources, strict=True):
        assert source == name.replace("[t-1]", "").replace("t-2", "t-1")


def test_predict_compensates_a_measured_disturbance():
    case = plants.disturbed()
    est = case["estimator"].set_params(random_state=0).fit(sample(case, 400))
    model = est.dynamics_
    np.testing.assert_allclose(model.E[:, 0], [0.5, -0.2], atol=0.02)
    held = lq.LinearDynamics(
        model.A, model.B, model.intercept + model.E @ (7 - model.disturbance_mean)
    )
    exact = lq.solve_riccati(held, est.oracle.cost)
    np.testing.assert_allclose(
        est.predict([1, 2], 3, [7]), exact.feedforward[3] - exact.gain[3] @ [1, 2]
    )
    np.testing.assert_allclose(est.predict([0, 0], 3), est.feedforward_[3])
    system = model.to_control(dt=0.5)
    assert system.input_labels == ["u0", "w0"] and system.dt == 0.5
    np.testing.assert_array_equal(system.B, np.hstack([model.B, model.E]))


def test_stationary_gain_holds_the_set_point():
    cost = lq.QuadraticCost(Q=1, R=1e-8, horizon=None, x_target=50)
    est = estimator(cost).fit(lq.Trajectories(*simulate(0.9, 0.5, 50, 20, noise=0.01, drift=2)))
    x = np.zeros(1)
    for t in range(5):
        x = 0.9 * x + 0.5 * est.predict(x, t) + 2
    assert x == pytest.approx(50, abs=0.2)


def test_stationary_gain_and_stability():
    est = estimator(unit_cost(2, 1, None)).fit(lq.Trajectories(*two_state_logs()))
    K, _, poles = control.dlqr(est.dynamics_.to_control(), np.eye(2), 1)
    np.testing.assert_allclose(est.gain_, [K])
    found = est.stability()
    assert found["lower"] < found["estimate"] < found["upper"] < 1 == found["stabilized"]
    assert found["estimate"] == pytest.approx(np.abs(poles).max())
    assert "Replica plants stabilized" in str(est.summary(full=True))
    weak = estimator(unit_cost(1, 1, None)).fit(lq.Trajectories(*simulate(1.2, 1e-4, 30, 10)))
    assert weak.stability()["stabilized"] < 0.9 and "unclear effect" in checks(weak)
    assert "weakly identified" in " ".join(weak.summary().warnings)


def test_time_varying_fit_is_least_squares_stage_by_stage():
    x, u = two_state_logs(40, 6)
    est = estimator(unit_cost(2, 1), lq.LeastSquares(time_varying=True)).fit(lq.Trajectories(x, u))
    for t in range(5):
        expected = np.linalg.lstsq(np.c_[x[:, t], u[:, t], np.ones(40)], x[:, t + 1])[0].T
        np.testing.assert_allclose(est.dynamics_interval()["estimate"][t], expected)
    with pytest.raises(ValueError, match="0 transitions at stage 6"):
        est.set_params(oracle__cost__horizon=7).fit(lq.Trajectories(x, u))


@pytest.mark.parametrize("intercept", [True, False])
def test_time_varying_flags_a_state_that_always_starts_alike(intercept):
    base = lq.benchmark_system(horizon=4)
    system = lq.LQSimulator(
        base.dynamics, base.cost, initial_mean=[0, 5, 1, 2], initial_cov=[0, 0, 0, 1]
    )
    est = estimator(system.cost, lq.LeastSquares(intercept, time_varying=True))
    with pytest.warns(lq.IdentificationWarning, match="At stage 0"):
        found = est.fit(system.sample(300, random_state=0)).conf_int()
    assert np.isinf(found["upper"][0, 0]).values.tolist() == [True, True, True, False]
    assert np.isfinite(found["upper"][1:]).all() and np.isfinite(est.excess_cost()["upper"])
    action = est.predict_interval([[0, 5, 1, 3], [0, 5, 2, 3]])
    assert np.isfinite(action["upper"][:, 0]).values.tolist() == [True, False]

    # What is known must still hold its level: the finite entries, and the action where visited.
    visited = [0, 5, 1, 3]
    right = -system.optimal_gain[0] @ visited
    statements = {
        "action": lambda fit: plants.covers(fit.predict_interval(visited), right),
        "ball": lambda fit: fit.conf_region().contains(system.optimal_gain),
    }
    est.set_params(n_replicas=200)
    study = lq.coverage_study(system, est, 300, n_runs=80, checks=statements, random_state=0)
    gains, action, ball = study["coverage"].values[0]
    assert 0.935 < gains < 0.965 and 0.9 < action < 0.99 and ball > 0.88


@pytest.mark.parametrize("time_varying", [False, True])
def test_liquidation(time_varying):
    problem = lq.optimal_liquidation()
    est = estimator(problem.cost, lq.LeastSquares(time_varying=time_varying))
    found = est.fit(problem.sample(200, random_state=0)).conf_int(0.01, "simultaneous")
    assert plants.covers(found, problem.optimal_gain).all()
    assert np.isinf(found["upper"]).sum() == time_varying


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("rows", [1, 2, 7, 100])
def test_a_table_may_arrive_in_pieces(rows, lags):
    frame = log_frame(3, 50).drop([20, 21, 70])
    frame.loc[40, "T1"] = frame.loc[90, "Q1"] = np.nan
    whole, parts = (
        estimator(unit_cost(2, 1), lq.LeastSquares(lags=lags), n_replicas=20) for _ in "ab"
    )
    for start in range(0, len(frame), rows):
        parts.partial_fit(
            lq.Trajectories.from_frame(frame[start : start + rows], **COLUMNS), continues=True
        )
    assert_same_replicas(whole.fit(lq.Trajectories.from_frame(frame, **COLUMNS)), parts)
    assert whole.diagnostics().equals(parts.diagnostics())


def test_a_long_record_may_arrive_as_arrays():
    (x,), (u,) = two_state_logs(1, 25_000)
    whole, parts = (
        estimator(unit_cost(2, 1), lq.LeastSquares(lags=2), n_replicas=20) for _ in "ab"
    )
    cuts = [0, 1, 2, 9_999, 10_050, 10_051, 25_000]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        parts.partial_fit(lq.Trajectories(x[start : stop + 1], u[start:stop]), continues=True)
    assert_same_replicas(whole.fit(lq.Trajectories(x, u)), parts)
    assert checks(parts) == {"few replicas"}


def test_a_piece_from_the_past_is_refused():
    data = lq.Trajectories.from_frame(log_frame(1, 60), **COLUMNS)
    with pytest.raises(ValueError, match="before the end of the record"):
        estimator(unit_cost(2, 1)).fit(data).partial_fit(data, continues=True)


def test_history_of_batches(system):
    est = estimator(system.cost, history=True, n_replicas=50)
    for batch in range(30):
        est.partial_fit(system.sample(10, random_state=batch))
    replicas = est.results_["history_replicas"]
    spread = replicas.std("replica").mean(["t", "action", "state"])
    assert (
        replicas.sizes["iteration"] < 20 and spread.sel(iteration=30) < spread.sel(iteration=1) / 4
    )


def test_a_delayed_effect_is_not_taken_for_none():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(501, 1)), rng.normal(size=(500, 1))
    for t in range(1, 500):
        x[t + 1] += 0.5 * x[t] + u[t - 1]
    est = estimator(unit_cost(1, 1), lq.LeastSquares(lags=2))
    assert not checks(est.fit(lq.Trajectories(x, u)))
    assert checks(est.fit(lq.Trajectories(x, rng.permutation(u)))) == {"unclear effect"}
