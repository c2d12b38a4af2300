"""Arrays, frames and neighboring libraries as input."""

from types import SimpleNamespace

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

X, U = two_state_logs(3, 4)


def read(frame, **options):
    return lq.Trajectories.from_frame(frame, **{**COLUMNS, **options})


def counts(data):
    return data.n_episodes, data.n_transitions, data.n_dropped


def changed(array, index, value):
    array = array.astype(type(value))
    array[index] = value
    return array


def test_every_array_form_gives_the_same_rows():
    expected = lq.Trajectories(X, U).to_frame()
    episodes = [SimpleNamespace(observations=x, actions=u[:, 0]) for x, u in zip(X, U, strict=True)]
    for data in (lq.Trajectories(list(X), U.tolist()), lq.Trajectories.from_episodes(episodes)):
        pd.testing.assert_frame_equal(data.to_frame(), expected)
    assert counts(lq.Trajectories(X[0], U[0])) == (1, 4, 0)
    assert counts(lq.Trajectories([X[0], X[1, :2], X[2, :1]], [U[0], U[1, :1], U[2, :0]])) == (
        3,
        5,
        0,
    )


def test_xarray_datasets():
    padded = np.concatenate([U, np.full((3, 1, 1), np.nan)], axis=1)[..., 0]
    dataset = xr.Dataset(
        {"x": (("run", "time", "sensor"), X.copy()), "u0": (("time", "run"), padded.T)},
        {"sensor": ["x0", "x1"]},
    )
    data = lq.Trajectories.from_xarray(dataset, "x", "u0", episode="run")
    pd.testing.assert_frame_equal(data.to_frame(), lq.Trajectories(X, U).to_frame())
    dataset["x"][1, 3:] = np.nan
    assert counts(lq.Trajectories.from_xarray(dataset, "x", "u0", episode="run")) == (3, 10, 0)


@pytest.mark.parametrize(
    ("states", "actions", "message"),
    [
        (changed(X, (1, 2, 0), np.nan), U, r"states holds NaN at index \(1, 2, 0\)"),
        (X, changed(U, (0, 0, 0), np.inf), "actions holds an infinite"),
        (np.ma.masked_greater(X, 1), U, "NaN"),
        (X + 1j, U, "real numbers"),
        (X[:, :-2], U, "one more row"),
        (X[:2], U, "2 episodes but actions has 3"),
        (X[None], U, "shape"),
        ([X[0], X[1, :, :1]], U[:2], r"states\[1\]"),
        ([], [], "shape"),
    ],
)
def test_bad_arrays(states, actions, message):
    with pytest.raises(ValueError, match=message):
        lq.Trajectories(states, actions)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (None, {"states": ["T1", "T9"]}, "no column 'T9'.*'run', 'Time', 'T1', 'T2', 'Q1'"),
        (None, {"actions": ["T1"]}, "named twice"),
        (None, {"episode": None}, "several runs"),
        (None, {"time": None, "max_gap": 2}, "needs a time"),
        (None, {"missing": "fill"}, "missing"),
        (("T2", np.inf), {}, "'T2', row 5 is infinite"),
        (("Q1", "Bad"), {"missing": "raise"}, "row 5: column 'Q1' holds 'Bad'"),
        (("Q1", np.nan), {"missing": "raise"}, "'Q1', row 5 is missing"),
    ],
)
def test_bad_frames(edit, options, message):
    frame = log_frame()
    if edit:
        frame[edit[0]] = frame[edit[0]].astype(object).mask(frame.index == 5, edit[1])
    with pytest.raises(ValueError, match=message):
        read(frame, **options)


@pytest.mark.parametrize(("column", "lost"), [("T1", 2), ("Q1", 1), ("Time", 2), ("run", 2)])
def test_a_missing_value_breaks_the_record(column, lost):
    frame = log_frame()
    frame[column] = frame[column].mask(frame.index == 5)
    with pytest.warns(lq.DataWarning, match=f"Dropped {lost} transition"):
        assert counts(read(frame)) == (12, 240 - lost, lost)


def test_a_last_action_may_be_empty():
    frame = log_frame()
    frame.loc[frame["Time"] == 10, "Q1"] = np.nan
    assert counts(read(frame, missing="raise")) == (12, 240, 0)


def test_gaps_but_not_jitter_break_the_record():
    frame = log_frame()
    frame["Time"] += np.random.default_rng(0).uniform(-0.09, 0.09, len(frame))
    assert counts(read(frame)) == (12, 240, 0)
    holed = frame.drop([5, 30, 31])
    assert counts(read(holed)) == (12, 235, 2)
    assert counts(read(holed, max_gap=1.25)) == (12, 236, 1)
    assert counts(read(holed, max_gap=None)) == (12, 237, 0)
    holed["Time"] = pd.to_datetime(holed["Time"], unit="m")
    assert counts(read(holed, max_gap="75s")) == (12, 236, 1)


def test_order_comes_from_time_and_repeated_stamps_keep_theirs():
    frame = log_frame()
    expected, rounded = read(frame).to_frame(), frame.assign(Time=np.floor(frame["Time"]))
    shuffled = frame.sample(frac=1, random_state=0).sort_values("run", kind="stable")
    interleaved = frame.sort_values("Time", kind="stable")
    newest_first = rounded[::-1].sort_values("run", kind="stable")
    for table in (shuffled, interleaved, rounded, newest_first, frame.set_index(["run", "Time"])):
        pd.testing.assert_frame_equal(read(table).to_frame(), expected)


def test_runs_with_jittered_clocks_are_not_shuffled_together():
    frame = log_frame(3)
    frame["Time"] += np.random.default_rng(0).uniform(0, 0.02, len(frame))
    with pytest.raises(ValueError, match="several runs"):
        read(frame, episode=None)


def test_mixed_sampling_rates_warn():
    frame = log_frame()
    frame.loc[frame["run"] == 3, "Time"] /= 2
    with pytest.warns(lq.DataWarning, match="different rates"):
        read(frame)


def test_actions_may_be_as_many_as_states():
    same = lq.Trajectories(X, np.concatenate([U, U[:, :1]], axis=1))
    pd.testing.assert_frame_equal(same.to_frame(), lq.Trajectories(X, U).to_frame())
    assert counts(lq.Trajectories(np.ones((100, 1)), np.ones((100, 1)))) == (1, 99, 0)
    with pytest.raises(ValueError, match=r"states\[..., None\]"):
        lq.Trajectories(np.ones((30, 11)), np.ones((30, 10)))


def test_episodes_of_one_state_may_be_flat():
    logs = lq.Trajectories([[8, 5, 2.5], np.array([-6, -3])], [[1, 0], [0.5]])
    assert logs.transitions()[3].ravel().tolist() == [5, 2.5, -3]


def test_costs_travel_with_their_transitions():
    def costs(data):
        return data._with_costs().transitions()[2][:, -1]

    paid = 2 * U[..., 0]
    episodes = [
        {"observations": x, "actions": u, "rewards": -c} for x, u, c in zip(X, U, paid, strict=True)
    ]
    for data in (lq.Trajectories(X, U, costs=paid), lq.Trajectories.from_episodes(episodes)):
        np.testing.assert_array_equal(costs(data[1:].split(0.5)[1]), paid[1:, 2:].ravel())
    frame = log_frame().assign(gain=lambda table: -2 * table["Q1"])
    frame.loc[5, "gain"] = np.nan
    data = read(frame, rewards="gain", action_shift=1)
    np.testing.assert_array_equal(costs(data), np.delete(2 * data.transitions()[1][:, 0], 4))
    assert data.disturbance_names == () and read(frame)._with_costs() is None


@pytest.mark.parametrize("model", [lq.LeastSquares(lags=2), lq.HiddenState(2)], ids=repr)
@pytest.mark.parametrize(("size", "overlap"), [(1, 0), (50, 0), (50, 1)])
def test_arrays_with_an_action_on_every_row_join_like_one_record(model, size, overlap):
    (x,), (u,) = two_state_logs(1, 200)
    whole = estimator(unit_cost(2, 1), model, n_replicas=20).fit(lq.Trajectories(x[:-1], u))
    est = estimator(unit_cost(2, 1), model, n_replicas=20)
    for start in range(0, 200, size):
        rows = slice(start, min(start + size + overlap, 200))
        est.partial_fit(lq.Trajectories(x[rows], u[rows]), continues=True)
    assert_same_replicas(est, whole)
