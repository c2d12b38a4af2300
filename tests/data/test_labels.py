"""Labeled input is aligned by name or refused, and never read in the wrong order."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lqinfer as lq
from tests.helpers import (
    COLUMNS,
    assert_same_replicas,
    estimator,
    log_frame,
    two_state_logs,
    unit_cost,
)

FRAME = log_frame()
LOGS = lq.Trajectories.from_frame(FRAME, **COLUMNS)
STATES, BACKWARDS = ["T1", "T2"], ["T2", "T1"]


@pytest.fixture(scope="module")
def est():
    return estimator(unit_cost(2, 1)).fit(LOGS)


def square(names):
    return pd.DataFrame([[0.5, 0.1], [0.1, 0.8]], names, names)


def test_a_problem_labeled_in_another_order_is_refused(est):
    target = pd.Series({"T2": 5.0, "T1": 20.0})
    dynamics = lq.LinearDynamics(square(BACKWARDS), [[1], [0]])
    cost = lq.QuadraticCost(Q=square(STATES), R=1, horizon=3)
    for use in (
        lambda: estimator(unit_cost(2, 1, x_target=target)).fit(LOGS),
        lambda: est.with_cost(lq.QuadraticCost(Q=square(BACKWARDS), R=1, horizon=3)),
        lambda: lq.QuadraticCost(Q=square(STATES), R=1, horizon=3, x_target=target),
        lambda: estimator(unit_cost(2, 1), dynamics).fit(LOGS),
        lambda: lq.solve_riccati(dynamics, cost),
        lambda: lq.solve_riccati(est.dynamics_, unit_cost(2, 1, x_target=target)),
        lambda: lq.LQSimulator(dynamics, unit_cost(2, 1), state_names=STATES),
    ):
        with pytest.raises(ValueError, match="the order elsewhere"):
            use()
    assert_same_replicas(
        est.with_cost(cost), est.with_cost(lq.QuadraticCost(Q=cost.Q, R=1, horizon=3))
    )


def test_gains_are_aligned_by_name(est):
    gain = 1.05 * est.results_["gain"]
    mask = abs(gain) > abs(gain).mean()
    for form in (gain[..., ::-1], gain[::-1], gain.T, 1.05 * est.params[::-1]):
        assert est.conf_region().distance(form) == est.conf_region().distance(gain.values)
        xr.testing.assert_equal(est.saving(form), est.saving(gain.values))
        xr.testing.assert_equal(est.adjusted_pvalues(form), est.adjusted_pvalues(gain.values))
    xr.testing.assert_equal(est.saving(gain[0, :, ::-1].to_pandas()), est.saving(gain.values[0]))
    xr.testing.assert_equal(
        est.adjusted_pvalues(entries=mask[..., ::-1]), est.adjusted_pvalues(entries=mask.values)
    )


def test_states_are_aligned_by_name(est):
    state = xr.DataArray([2.0, 1.0], {"state": BACKWARDS})
    np.testing.assert_array_equal(est.predict(state), est.predict([1, 2]))
    xr.testing.assert_equal(
        est.optimal_cost(initial_state=state), est.optimal_cost(initial_state=[1, 2])
    )


def test_a_running_gain_may_leave_out_the_lags():
    lagged = estimator(unit_cost(2, 1), lq.LeastSquares(lags=2)).fit(LOGS)
    xr.testing.assert_equal(lagged.saving([[0.3, 0.1]]), lagged.saving([[0.3, 0.1, 0, 0, 0]]))


def test_episodes_are_aligned_by_name(est):
    runs = [run for _, run in FRAME.groupby("run")]
    states = [run[BACKWARDS if k % 2 else STATES] for k, run in enumerate(runs)]
    actions = [run[["Q1"]][:-1] for run in runs]
    assert_same_replicas(estimator(unit_cost(2, 1)).fit(lq.Trajectories(states, actions)), est)
    with pytest.raises(ValueError, match="an earlier episode"):
        lq.Trajectories([states[0], states[0].rename(columns={"T2": "T3"})], actions[:2])


def test_rows_and_numbered_columns_keep_their_places():
    x, u = FRAME[STATES][:9].to_numpy(), FRAME[["Q1"]][:8].to_numpy()
    rows = [xr.DataArray(row, {"state": STATES}) for row in x]
    for form in (rows, [row.to_pandas() for row in rows], pd.DataFrame(x, columns=[1, 0])):
        np.testing.assert_array_equal(lq.Trajectories(form, u).to_frame().iloc[:, :2], x)
    shuffled = [pd.DataFrame(x), pd.DataFrame(x)[[1, 0]]]
    np.testing.assert_array_equal(lq.Trajectories(shuffled, [u, u])[1].to_frame().iloc[:, :2], x)


def test_variables_that_share_a_dimension_keep_their_names():
    rng = np.random.default_rng(0)
    variables = {name: (("time", "zone"), rng.normal(size=(30, 2))) for name in ("temp", "heat")}
    logs = lq.Trajectories.from_xarray(
        xr.Dataset(variables, {"zone": ["a", "b"]}), "temp", "heat", time="time"
    )
    assert list(logs.to_frame()) == ["temp_a", "temp_b", "heat_a", "heat_b"]


def test_a_frame_takes_the_readers_options():
    frame = FRAME.assign(T1=FRAME["T1"].map("{:.3f}".format).str.replace(".", ","))
    logs = lq.Trajectories.from_frame(frame, STATES, "Q1", "run", "Time", decimal=",")
    np.testing.assert_allclose(logs.to_frame()["T1"], FRAME["T1"], atol=6e-4)


def test_arguments_as_statsmodels_takes_them(est):
    R, names, cov = np.arange(20.0).reshape(2, 10) % 3, est.params.index, est.cov_params()
    np.testing.assert_allclose(est.cov_params(R), R @ cov.to_numpy() @ R.T)
    for column in ([3, 1], names[[3, 1]]):
        pd.testing.assert_frame_equal(est.cov_params(column=column), cov.iloc[[3, 1], [3, 1]])
    assert est.wald_test((R, None), use_f=True, scalar=True).pvalue == est.wald_test(R).pvalue
    assert est.t_test(names[:1], use_t=False).pvalue < est.t_test(names[0], use_t=True).pvalue
    rows, values = pd.DataFrame(R, ["a", "b"], names), pd.Series({"b": 2.0, "a": 1.0})
    assert est.wald_test((rows, values)).pvalue == est.wald_test((R, [1, 2])).pvalue
    assert "Boiler 3" in str(est.summary(title="Boiler 3"))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda est: est.wald_test("K[0,Q1,T1] = 0, K[0,Q1,T1] = 1"), "contradicts"),
        (lambda est: est.wald_test("K[0,Q1,T1]", use_f=False), "chi-square"),
        (lambda est: est.t_test([]), "no hypothesis"),
        (lambda est: est.summary(stages=[]), "selects nothing"),
        (lambda est: est.function_interval(3), "function of K"),
        (lambda est: est.function_interval(lambda K: 1j * K), "function's value"),
        (lambda est: est.save(io.BytesIO()), "file name"),
        (lambda est: lq.plot_gains(est.results_), "fitted estimator"),
        (lambda est: lq.read_trajectories(io.StringIO("T1"), "T1", "Q1"), "path"),
        (lambda est: estimator(unit_cost(2, 1), weights=np.random.gamma).fit(LOGS), "ppf"),
    ],
)
def test_misuse_names_its_cause(est, use, message):
    with pytest.raises(ValueError, match=message):
        use(est)


def test_labels_of_python_control_count():
    import control

    def system(dt=None, **labels):
        return control.ss([[0.9, 0.2], [0, 0.5]], [[0], [1]], np.eye(2), 0, dt, **labels)

    cost = lq.QuadraticCost(Q=square(BACKWARDS), R=1, horizon=3)
    for use in (lq.solve_riccati, lq.LQSimulator, lambda *problem: lq.policy_cost(*problem, 0)):
        with pytest.raises(ValueError, match="the order elsewhere"):
            use(system(states=STATES), cost)
    with pytest.raises(ValueError, match="the order elsewhere"):
        estimator(unit_cost(2, 1), system(states=BACKWARDS)).fit(LOGS)
    gains = [lq.solve_riccati(s, cost).gain for s in (system(states=BACKWARDS), system(0.1))]
    np.testing.assert_array_equal(*gains)


def test_an_initial_gain_is_aligned_by_name():
    known = lq.LinearDynamics([[0.8, 0.2], [-0.1, 0.5]], [[1.0], [0.5]])
    forms = (pd.DataFrame([[0.1, 0.7]], ["Q1"], BACKWARDS), [[0.7, 0.1]])
    assert_same_replicas(
        *(estimator(unit_cost(2, 1), known, initial_gain=K).fit(LOGS) for K in forms)
    )


def test_changing_one_table_of_intervals_leaves_the_next_alone():
    est = estimator(unit_cost(2, 1)).fit(lq.Trajectories(*two_state_logs()))
    expected, changed = est.conf_int().copy(deep=True), est.conf_int()
    changed["lower"].values[:] = 0
    changed["state"].attrs["unit"] = changed["upper"].attrs["unit"] = changed.attrs["by"] = "mine"
    assert est.conf_int().identical(expected)


def test_a_cost_of_the_wrong_size_is_named_once_its_numbers_are_expanded():
    cost = lq.QuadraticCost(Q=1, R=np.eye(3), horizon=5)
    with pytest.raises(ValueError, match="are for 2 states and 3 actions"):
        estimator(cost).fit(lq.Trajectories(*two_state_logs()))
