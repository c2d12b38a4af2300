"""Labels of groups, from arrays, frames, Datasets, files and Dask."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.model_selection import GroupKFold, cross_validate

import lqinfer as lq
from lqinfer.io import logs as pipeline
from lqinfer.io import read as reading
from tests.helpers import assert_same_replicas, estimator
from tests.systems.shared_shocks import COST, arrays

COLUMNS = {"states": ["x0", "x1"], "actions": "u0", "episode": "episode", "time": "t"}
DAYS = pd.date_range("2024-03-01", periods=12)


def fit(data, model=None):
    return estimator(COST, model, n_replicas=30).fit(data)


def dated(per_day=4):
    x, u, day = arrays(0, n_days=12, per_day=per_day)
    return lq.Trajectories(x, u, groups=DAYS[day])


def table(data=None):
    return (data or dated()).to_frame().reset_index()


def read(frame, **options):
    return lq.Trajectories.from_frame(frame, **COLUMNS | {"group": "group"} | options)


@pytest.mark.parametrize(
    "labels",
    [
        [3, 3.0, "3", " 3.00", np.int8(3), b"3"],
        ["2024-03-01", DAYS[0], datetime.date(2024, 3, 1), np.datetime64("2024-03-01")],
        [("ward", 2), ["ward", 2.0]],
    ],
)
def test_a_label_is_one_group_whatever_its_type(labels):
    x, u, _ = arrays(0, n_days=1, per_day=len(labels) + 1)
    assert "in 2 groups" in repr(lq.Trajectories(x, u, groups=[*labels, "other"]))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([1, 2], "one label for each of the 3 episodes, not 2"),
        ([1, None, 2], r"groups\[1\] is missing"),
        (pd.Series([1, 2, np.nan]), r"groups\[2\] is missing"),
        ("day", "a list or vector"),
        (np.ones((3, 8)), r"shape \(3, 8\)"),
        ([object()] * 3, "not the same from run to run"),
    ],
)
def test_bad_labels_are_named(groups, message):
    x, u, _ = arrays(0, n_days=3, per_day=1)
    with pytest.raises(ValueError, match=message):
        lq.Trajectories(x, u, groups=groups)


def test_parts_and_recorded_episodes_keep_their_groups():
    data = dated()
    assert data[[47, 0]].groups.tolist() == ["2024-03-12", "2024-03-01"]
    assert all((half.groups == data.groups).all() for half in data.split())
    x, u, day = arrays(0, n_days=2, per_day=1)
    recorded = [{"observations": a, "actions": b} for a, b in zip(x, u, strict=True)]
    assert lq.Trajectories.from_episodes(recorded, groups=day).groups.tolist() == ["0", "1"]


@pytest.mark.parametrize("kind", ["text", "dates", "zoned", "category", "index", "shuffled"])
def test_frames_give_the_replicas_of_arrays(kind):
    frame = table()
    days = pd.to_datetime(frame["group"])
    frame = {
        "text": frame,
        "dates": frame.assign(group=days),
        "zoned": frame.assign(group=days.dt.tz_localize("UTC")),
        "category": frame.astype({"group": "category"}),
        "index": frame.set_index(["group", "episode", "t"]),
        "shuffled": frame.sample(frac=1, random_state=0),
    }[kind]
    assert_same_replicas(fit(read(frame)), fit(dated()))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_group_may_span_files(suffix, tmp_path):
    frame = table().astype({"group": "datetime64[s]"})
    for k, part in frame.groupby(frame["episode"] % 2):
        write = getattr(part, "to_" + suffix.replace("xlsx", "excel"))
        write(tmp_path / f"{k}.{suffix}", index=False)
    data = lq.read_trajectories(sorted(tmp_path.iterdir()), **COLUMNS, group="group")
    assert sorted(data.groups) == sorted(dated().groups)
    assert_same_replicas(fit(data), fit(dated()))


def test_a_dataset_labels_its_episodes_with_a_coordinate():
    dataset = xr.Dataset.from_dataframe(dated().to_frame().drop(columns="group"))
    dataset = dataset.assign_coords(day=("episode", DAYS.repeat(4)))
    data = lq.Trajectories.from_xarray(dataset, **COLUMNS, group="day")
    assert_same_replicas(fit(data), fit(dated()))


def test_resampling_and_gaps_keep_the_groups():
    frame = table().drop(index=[3, 50])
    assert (read(frame, period=2).groups == dated().groups).all()
    assert fit(read(frame)).df_ == 11


@pytest.mark.parametrize(
    ("per_day", "model"),
    [
        (4, None),
        (300, None),
        (300, lq.LeastSquares(time_varying=True)),
        (300, lq.RandomCoefficients("step")),
        (300, lq.RandomCoefficients("episode")),
    ],
)
def test_partitions_and_pieces_of_a_file_leave_no_trace(per_day, model, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0)
    monkeypatch.setattr(pipeline, "PIECE_ROWS", 25 * per_day)
    data = dated(per_day)[np.random.default_rng(0).permutation(12 * per_day)]
    frame = table(data)
    frame.to_csv(tmp_path / "log.csv", index=False)
    pieces = lq.read_trajectories(tmp_path / "log.csv", **COLUMNS, group="group")
    expected = fit(data, model)
    for lazy in (read(dd.from_pandas(frame, npartitions=7)), pieces):
        assert lazy._lazy
        assert_same_replicas(fit(lazy, model), expected)


def test_a_column_that_cannot_be_the_groups_is_refused():
    frame = table()
    with pytest.raises(ValueError, match="no column 'day'"):
        read(frame, group="day")
    with pytest.raises(ValueError, match=r"'group', .* is empty \(1 such rows"):
        read(frame.assign(group=frame["group"].mask(frame.index == 5)))
    with pytest.raises(ValueError, match="within an episode.* counts afresh in each group"):
        read(frame.assign(episode=frame["episode"] % 4))
    with pytest.raises(ValueError, match="tells the episodes apart"):
        read(frame, episode=None, time=None)


def test_scikit_learn_splits_by_group():
    data, est = dated(), estimator(COST, n_replicas=30)
    found = cross_validate(est, data, groups=data.groups, cv=GroupKFold(3), return_estimator=True)
    assert [own.df_ for own in found["estimator"]] == [7, 7, 7]
