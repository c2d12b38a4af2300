"""Chosen lags, dead time, known entries and past disturbances in least squares."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from lqinfer.data.rows import Names
from lqinfer.models.least_squares.basis import Basis
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.identification import Regressors, plainly_independent
from tests.helpers import (
    COLUMNS,
    assert_same_replicas,
    checks,
    estimator,
    log_frame,
    regression_rows,
    simulate,
    two_state_logs,
    unit_cost,
)
from tests.systems import plants

A, B = np.array([[0.8, 0.2], [-0.1, 0.7]]), np.array([[0.5], [1.0]])
NAN = np.nan


def arx(seed, steps, poles=(0.9,), effects=(0.5,), delay=0, hold=1, noise=0.5):
    """One state, as columns: x[t+1] = sum poles[k] x[t-k] + sum effects[k] u[t-delay-k] + noise."""
    from scipy.signal import lfilter

    rng, denominator = np.random.default_rng(seed), [1, *(-np.array(poles))]
    u = rng.choice([-1.0, 1.0], steps + 1)[np.arange(steps + 1) // hold]
    x = lfilter([0] * (delay + 1) + [*effects], denominator, u)
    x += lfilter([noise], denominator, rng.normal(size=steps + 1))
    return x[:, None], u[:-1, None]


def fit(logs, cost=None, n_replicas=100, **settings):
    d, p = len(logs.state_names), len(logs.action_names)
    model = lq.LeastSquares(**settings)
    return estimator(cost or unit_cost(d, p, None), model, n_replicas=n_replicas).fit(logs)


def closed_loop(episodes=30, seed=0):
    system = lq.LQSimulator(lq.LinearDynamics(A, B), unit_cost(2, 1), noise_cov=0.25)
    return system, system.sample(episodes, 20, gain=[[0.3, 0.2]], exploration=0, random_state=seed)


@pytest.mark.parametrize("delay", [2, "auto"])
def test_dead_time_gives_the_predictor_gain(delay):
    est = fit(lq.Trajectories(*arx(0, 20_000, delay=2, hold=20)), delay=delay)
    assert est.dynamics_.state_names == ("x0", "u0[t-1]", "u0[t-2]") and "delay=2" in str(
        est.summary()
    )
    # The gain without dead time, on the state predicted two steps ahead.
    np.testing.assert_allclose(est.gain_[0, 0], 0.6242 * np.array([0.81, 0.5, 0.45]), atol=0.02)
    found = est.dynamics_interval().isel(next_state=0).sel(input=["u0", "u0[t-1]"])
    assert np.abs(found.to_array()).max() < 1e-100


@pytest.mark.parametrize("seed", range(6))
def test_the_order_and_delay_of_random_plants_are_found(seed):
    rng = np.random.default_rng(seed)
    lags, delay = 1 + seed % 3, int(rng.integers(8))
    poles = -np.poly(rng.uniform(0.5, 0.85, lags))[1:]
    logs = lq.Trajectories(*arx(seed, 3000, poles, rng.uniform(0.5, 1, lags), delay, hold=3))
    chosen, given = fit(logs, lags="auto", delay="auto"), fit(logs, lags=lags, delay=delay)
    assert_same_replicas(chosen, given)


def test_chosen_lags_stop_at_what_is_identified():
    """An exact equation makes any further lag a copy of other columns."""
    problem = lq.optimal_liquidation()
    logs = problem.sample(60, random_state=0)
    assert_same_replicas(fit(logs, problem.cost, lags="auto"), fit(logs, problem.cost))
    exact = lq.Trajectories(*arx(0, 300, (1.2, -0.4), (0.5, 0.3), noise=0))
    assert fit(exact, lags="auto", delay="auto").gain_.shape == (1, 1, 3)


def test_a_delay_that_the_logs_cannot_settle_is_named():
    def doubted(hold, noise):
        logs = (lq.Trajectories(*arx(s, 300, delay=3, hold=hold, noise=noise)) for s in range(12))
        return np.mean(["unclear delay" in checks(fit(each, delay="auto")) for each in logs])

    assert doubted(1, 0.5) == 0 and doubted(30, 1.5) > 0.5


@pytest.mark.parametrize("steps", [400, 12_000])
def test_choices_do_not_depend_on_batching(steps, tmp_path):
    x, u = arx(1, steps, (1.2, -0.4), (0.5, 0.3), delay=3)
    whole = fit(lq.Trajectories(x, u), lags="auto", delay="auto", n_replicas=20)
    parts = estimator(whole.oracle.cost, whole.oracle.dynamics, n_replicas=20, history=True)
    cuts = [cut for cut in (0, 1, 2, 9, 300, 9_999, 10_000, 10_001) if cut < steps] + [steps]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        parts.partial_fit(lq.Trajectories(x[start : stop + 1], u[start:stop]), continues=True)
        parts.save(tmp_path / "fit.nc")
        parts = lq.load(tmp_path / "fit.nc")
    assert_same_replicas(whole, parts)
    assert whole.gain_.shape == (1, 1, 6)


@pytest.mark.parametrize("rows", [1, 7])
def test_a_table_with_gaps_may_arrive_in_pieces(rows):
    frame = log_frame(3, 80).drop([20, 21, 100])
    frame.loc[40, "T1"] = frame.loc[120, "Q1"] = np.nan
    whole = fit(lq.Trajectories.from_frame(frame, **COLUMNS), lags="auto", delay=1, n_replicas=20)
    parts = estimator(whole.oracle.cost, whole.oracle.dynamics, n_replicas=20)
    for start in range(0, len(frame), rows):
        parts.partial_fit(
            lq.Trajectories.from_frame(frame[start : start + rows], **COLUMNS), continues=True
        )
    assert_same_replicas(whole, parts)


def test_a_choice_holds_across_partitions():
    dd = pytest.importorskip("dask.dataframe")
    x, u = arx(2, 30_000, (1.2, -0.4), (0.5, 0.3), delay=2)
    frame = pd.DataFrame({"x": x[:-1, 0], "u": u[:, 0]})
    local, spread = (
        fit(lq.Trajectories.from_frame(table, "x", "u"), lags="auto", delay="auto", n_replicas=20)
        for table in (frame, dd.from_pandas(frame, npartitions=7))
    )
    assert_same_replicas(local, spread)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_known_entries_give_restricted_least_squares(seed, intercept):
    rng = np.random.default_rng(seed)
    x, u = simulate(0.3 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), 20, 8, seed, drift=1)
    known = np.where(rng.random((3, 5)) < 0.4, rng.normal(size=(3, 5)), NAN)
    known[0] = known[0] if seed else 0.1
    est = fit(
        lq.Trajectories(x, u),
        unit_cost(3, 2),
        known_A=known[:, :3],
        known_B=known[:, 3:],
        fit_intercept=intercept,
    )
    Z, Y = (part.reshape(160, -1) for part in regression_rows(x, u))
    expected = np.c_[known, np.full(3, NAN if intercept else 0)]
    for row, target in zip(expected, Y.T, strict=True):
        free = np.isnan(row)
        row[free] = np.linalg.lstsq(Z[:, free], target - Z @ np.nan_to_num(row))[0]
    found = est.dynamics_interval()
    np.testing.assert_allclose(found["estimate"], expected, atol=1e-10)
    width = (found["upper"] - found["lower"]).values[:, :5]
    np.testing.assert_array_equal(width > 1e-10, np.isnan(known))


@pytest.mark.slow
@pytest.mark.parametrize(
    "known",
    [{"known_B": B}, {"known_A": A}, {"known_A": [[0.8, NAN], [NAN, NAN]], "known_B": [NAN, 1]}],
)
def test_known_entries_stand_in_for_exploration(known):
    system, _ = closed_loop()
    est = estimator(system.cost, lq.LeastSquares(**known), n_replicas=200)
    study = lq.coverage_study(
        system, est, 30, n_runs=120, sampler=lambda n, rng: closed_loop(n, rng)[1], random_state=0
    )
    assert abs(study["coverage"] - 0.95) < 2.5 * study["mc_error"] and study["refused"] == 0
    assert study["warned"] < 0.08


def test_too_few_known_entries_are_still_refused():
    with pytest.raises(lq.NotIdentifiedError, match="Without exploration.*known_B"):
        fit(closed_loop()[1], known_B=[0.5, NAN])


def test_known_entries_align_by_name_and_are_saved(tmp_path):
    logs = lq.Trajectories(*two_state_logs())
    labeled = pd.DataFrame([[0.5, NAN], [NAN, NAN]], ["x1", "x0"], ["x1", "x0"])
    est = fit(logs, known_A=labeled, bias_correction=True)
    assert_same_replicas(est, fit(logs, known_A=[[None, None], [None, 0.5]], bias_correction=True))
    assert est.dynamics_.A[1, 1] == 0.5
    est.save(tmp_path / "fit.nc")
    assert_same_replicas(lq.load(tmp_path / "fit.nc").partial_fit(logs), est.partial_fit(logs))


def test_known_entries_with_lags_and_a_delay():
    logs = lq.Trajectories(*arx(0, 500, (1.2, -0.4), (0.5, 0.3), delay=1))
    row = fit(logs, lags=2, delay=1, known_B=0.5, known_A=[NAN, -0.4, NAN, NAN]).dynamics_.A[0]
    assert row[1:3].tolist() == [-0.4, 0.5] and row[[0, 3]] == pytest.approx([1.2, 0.3], abs=0.06)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"delay": -1}, "delay, if not 'auto', must be a whole number"),
        ({"delay": [1, 2]}, "an entry for each of the 1 actions"),
        ({"delay": {"valve": 2}}, "delay names 'valve'"),
        ({"delay": 10**9}, "add up to 500"),
        ({"lags": "best"}, "lags must be a whole number"),
        ({"lags": "auto", "time_varying": True}, "needs a number for lags"),
        ({"known_A": np.eye(3)}, r"known_A must have shape \(2, 2\)"),
        ({"known_A": np.ones((2, 5)), "lags": "auto"}, r"known_A must have shape \(2, 2\)"),
        ({"known_B": [[np.inf], [1]]}, "known_B holds an infinite"),
        ({"known_B": "one"}, "known_B must be a matrix of numbers"),
        ({"known_B": [[1], [2, 3]]}, "known_B must be a matrix of numbers"),
        ({"delay": 15}, "no usable transition"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(lq.Trajectories(*two_state_logs()), unit_cost(2, 1), **settings)


def room(outdoors, noise=0.0):
    """Only the air is logged; the wall is hidden."""
    rng, x = np.random.default_rng(0), np.zeros((len(outdoors) + 1, 2))
    u = rng.normal(size=(len(outdoors), 1))
    for t, w in enumerate(outdoors):
        x[t + 1] = [[0.75, 0.2], [0.08, 0.84]] @ x[t] + np.array(
            [0.02 * u[t, 0] + 0.05 * w, 0.08 * w]
        )
        x[t + 1, 0] += noise * rng.normal()
    return lq.Trajectories(x[:, :1], u, disturbances=outdoors[:, None])


def test_lags_reach_the_disturbances():
    est = fit(room(np.random.default_rng(1).normal(size=500).cumsum()), lags=2)
    model = est.dynamics_
    assert model.E.shape == (3, 1) and model.disturbance_names == ("w0",)
    assert np.linalg.solve(np.eye(3) - model.A, model.E)[0, 0] == pytest.approx(1, abs=1e-8)
    assert est.predict([0, 0, 0], 0, [5.0]).shape == (1,)


def test_a_past_disturbance_that_adds_nothing_is_left_out():
    """A ramp's past is the ramp, less a constant."""
    logs = room(np.arange(400) / 100, noise=0.01)
    model = fit(logs, lags=2).dynamics_
    assert np.linalg.solve(np.eye(3) - model.A, model.E)[0, 0] == pytest.approx(1, abs=0.02)


def test_intervals_cover_with_a_chosen_delay():
    dynamics = lq.LinearDynamics([[0.9, 0, 0.5], [0, 0, 0], [0, 1, 0]], [[0], [1], [0]])
    system = lq.LQSimulator(dynamics, lq.QuadraticCost(Q=np.diag([1, 0, 0]), R=1, horizon=None))
    est = plants.from_logs(unit_cost(1, 1, None), lq.LeastSquares(delay="auto"), n_replicas=200)
    study = lq.coverage_study(
        system,
        est,
        1000,
        n_runs=100,
        sampler=lambda steps, rng: lq.Trajectories(*arx(rng, steps, delay=2, hold=5)),
        random_state=0,
    )
    assert abs(study["coverage"] - 0.95) < 2.5 * study["mc_error"]


def test_chosen_lags_whiten_the_heater(shared):
    files = sorted((shared / "tclab_notre_dame").glob("*.csv"))
    logs = lq.read_trajectories(files, ["T1", "T2"], "Q1")
    est = fit(logs, unit_cost(2, 1, 20), lags="auto")
    assert est.gain_.shape[-1] > 10 and "correlated residuals" not in checks(est)


def test_the_quick_test_of_independence_passes_nothing_that_the_full_one_refuses():
    rng, names, outcomes = np.random.default_rng(0), Names(("a", "b"), ("u",), ()), set()
    for apart, grid, offset in product([1, 0.3, 0.1, 1e-5], [1e-9, 1, 3], [0, 1e4, 1e15]):
        table = rng.normal(size=(300, 1)) + apart * rng.normal(size=(300, 3))
        table = np.round(table / grid) * grid + offset
        basis = Basis.fitted_to(wide := np.column_stack([table, table[:, 0]]), 3, True)
        moments = basis.apply(wide).T @ basis.apply(wide) / len(wide)
        try:
            full = bool(
                Regressors(moments, basis, names, Design(), True, "").independent(np.arange(3))
            )
        except lq.NotIdentifiedError:
            full = False
        outcomes.add((plainly_independent(table), full))
    assert outcomes == {(True, True), (False, True), (False, False)}
