"""Codes, ranges, angles, shifted actions and resampling: the same however a log arrives."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_score, train_test_split

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.io import logs as pipeline
from lqinfer.io import read as reading
from lqinfer.io.formats import text
from tests.helpers import COLUMNS, assert_same_replicas, estimator, log_frame, unit_cost
from tests.systems.resampling import ACTIONS, resampled_coverage


def read(frame, **options):
    return lq.Trajectories.from_frame(frame, **{**COLUMNS, **options})


def fitted(*batches):
    est = estimator(unit_cost(2, 1), n_replicas=20)
    for batch in batches:
        est.partial_fit(batch, continues=True)
    return est


def assert_same_transitions(first, second, atol=1e-12):
    for ours, theirs in zip(first.transitions(), second.transitions(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=atol)


def turning(episodes=2, steps=150):
    """T1 winds on through several turns, from near 0 in each episode."""
    frame = log_frame(episodes, steps)
    return frame.assign(T1=0.1 * frame["T1"] + 0.4 * frame["Time"])


def wrapped(frame, turn=2 * np.pi):
    return frame.assign(T1=(frame["T1"] + turn / 2) % turn - turn / 2)


def shifted(frame, rows):
    return frame.assign(Q1=frame.groupby("run")["Q1"].shift(rows))


@pytest.mark.parametrize(
    "options",
    [
        {"na_values": -999.9},
        {"na_values": ["-999.9", "off"]},
        {"na_values": {"t1": [-999.9]}},
        {"valid": {"T1": (-50, None)}},
    ],
)
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_codes_count_as_missing(options, kind):
    frame = log_frame().astype({"T1": kind})
    bad = frame.index.isin([7, 90])
    logs = read(frame.assign(T1=frame["T1"].mask(bad, kind(-999.9))), **options)
    assert_same_transitions(logs, read(frame.assign(T1=frame["T1"].mask(bad))))
    assert logs.dropped["line"].tolist() == [7, 90] and logs.n_dropped == 4


@pytest.mark.parametrize("turn", [2 * np.pi, 5])
def test_angles_are_unwrapped(turn):
    frame = turning()
    frame.loc[40, "T1"] = np.nan
    angles = "T1" if turn != 5 else {"T1": 5}
    assert_same_transitions(read(wrapped(frame, turn), angles=angles), read(frame))


def test_episodes_that_rest_at_the_cut_are_kept_on_one_turn(tmp_path, monkeypatch):
    frame = log_frame(24, 15)
    frame["T1"] -= frame["T1"][0] - 0.1
    logged, options = frame.assign(T1=frame["T1"] % 360), {"angles": {"T1": 360}}
    assert 0 < (logged.groupby("run")["T1"].first() > 180).mean() < 1
    assert_same_transitions(read(logged, **options), read(frame))
    whole = fitted(read(logged, **options))
    cut = (read(logged[k : k + 23], **options) for k in range(0, len(logged), 23))
    assert_same_replicas(fitted(*cut), whole)
    est, paths = estimator(unit_cost(2, 1), n_replicas=20), []
    for k, (_, episode) in enumerate(logged.groupby("run", sort=False)):
        est.partial_fit(read(episode, **options))
        paths.append(tmp_path / f"{k:02}.csv")
        episode.to_csv(paths[-1], index=False)
        if k == 10:
            est.save(tmp_path / "fit.nc")
            est = lq.load(tmp_path / "fit.nc")
    assert_same_replicas(est, whole)
    assert_same_replicas(fitted(lq.read_trajectories(paths, **COLUMNS, **options)), whole)
    monkeypatch.setattr(pipeline, "PIECE_ROWS", 40)
    assert_same_replicas(fitted(read(dd.from_pandas(logged, npartitions=7), **options)), whole)


def test_episodes_that_start_far_apart_stay_as_logged():
    frame = log_frame(12, 15)
    starts = np.resize([2.4, -2.4, 1.0, -3.0], 12).repeat(16)
    frame["T1"] = 0.01 * frame["T1"] + starts * 0.99 ** np.tile(np.arange(16), 12)
    assert_same_transitions(read(frame, angles=["T1"]), read(frame))


@pytest.mark.parametrize("rows", [1, 3, -2])
def test_actions_move_to_their_rows(rows):
    frame = log_frame(3, 30)
    expected = frame.assign(Q1=shifted(shifted(frame, rows), -rows)["Q1"])
    logs = read(shifted(frame, rows), action_shift=rows)
    assert_same_transitions(logs, read(expected))
    assert rows != 1 or (logs.dropped.empty and logs.n_transitions == 90)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"valid": {"T9": (0, 1)}}, "valid names 'T9'"),
        ({"valid": {"T1": (1, 0)}}, "low < high"),
        ({"valid": (0, 1)}, "must map columns"),
        ({"na_values": [None, object()]}, "numbers or text"),
        ({"angles": {"T1": 0}}, "positive"),
        ({"action_shift": 0.5}, "whole number"),
        ({"period": "soon"}, "duration"),
        ({"period": 0.1}, "shorter than the sample time"),
        ({"period": 1, "time": None}, "needs a time"),
        ({"tag": "T2"}, "both tag= and value="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        read(log_frame(), **options)


def test_degrees_are_not_taken_for_radians():
    frame = wrapped(turning())
    with pytest.raises(ValueError, match="not in radians.*360"):
        read(frame.assign(T1=np.degrees(frame["T1"])), angles=["T1"])


CURES = [
    {"angles": ["T1"], "action_shift": 1, "na_values": -999},
    {"angles": ["T1"], "action_shift": 3, "valid": {"T2": (-99, 99)}},
    {"angles": ["T1"], "action_shift": -1, "na_values": -999, "time": None},
    {"angles": ["T1"], "na_values": -999, "period": 1.5},
    {"angles": ["T1"], "action_shift": 2, "na_values": -999, "period": 1.2},
]


@pytest.mark.parametrize("options", CURES)
def test_pieces_leave_no_trace(options, tmp_path, monkeypatch):
    frame = wrapped(turning()).drop([100, 101, 230])
    frame.loc[[33, 180], "T2"] = -999
    whole = fitted(read(frame, **options))
    for size in (1, 13) if options is CURES[1] else (13,):
        parts = (frame[k : k + size] for k in range(0, len(frame), size))
        assert_same_replicas(fitted(*(read(part, **options) for part in parts)), whole)
    monkeypatch.setattr(pipeline, "PIECE_ROWS", 40)
    assert_same_replicas(fitted(read(dd.from_pandas(frame, npartitions=7), **options)), whole)
    monkeypatch.setattr(reading, "LARGE_BYTES", 0)
    monkeypatch.setattr(text, "BLOCK_BYTES", 700)
    frame.to_csv(tmp_path / "log.csv", index=False)
    lazy = lq.read_trajectories(tmp_path / "log.csv", **{**COLUMNS, **options})
    assert_same_replicas(fitted(lazy), whole)
    assert lazy._contents.held is None and lazy.period == read(frame, **options).period


def test_a_later_piece_may_have_its_columns_in_another_order():
    frame, options = wrapped(turning(1)), {"angles": ["T1"], "action_shift": 1}
    other = read(frame[60:], states=["T2", "T1"], **options)
    assert_same_replicas(fitted(read(frame[:60], **options), other), fitted(read(frame, **options)))


def test_resume_remembers_the_cures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = wrapped(turning(1, 200))
    frame.loc[[20, 150], "T2"], frame.loc[160, "T1"] = 85, -999
    for name, part in {"all": frame, "a": frame[:90], "b": frame[90:]}.items():
        part.to_csv(f"{name}.csv", index=False)
    flags = "--states T1 T2 --actions Q1 --time Time --q 1 --r 1 --horizon 3 --replicas 20 "
    flags += "--angles T1 --action-shift 1 --na-values -999 --valid T2=-50:50"

    def gains(command):
        assert main(f"fit {command} --format json".split()) == 0
        return pd.DataFrame(json.loads(capsys.readouterr().out)["gains"])

    gains(f"a.csv {flags} --save fit.nc")
    assert main(["fit", "b.csv", "--resume", "fit.nc", "--action-shift", "0"]) == 1
    assert "action_shift=1" in capsys.readouterr().err
    resumed = gains("b.csv --resume fit.nc --continues")
    pd.testing.assert_frame_equal(resumed, gains(f"all.csv {flags}"))
    assert "3 of 201 (invalid value: 3)" in " ".join(str(lq.load("fit.nc").summary()).split())


def test_the_period_is_kept():
    frame = log_frame()
    assert read(frame).period == read(frame)[2:4].period == read(frame).split()[1].period == 0.5
    assert read(frame, time=None).period is None
    stamps = pd.Timestamp("2024-05-01") + pd.to_timedelta(200 * frame["Time"], "ms")
    assert read(frame.assign(Time=stamps)).period == 0.1
    assert lq.Trajectories([1.0, 2, 3], [0.0, 1], period="2min").period == 120


def test_scikit_learn_splits_episodes_or_time():
    logs = read(log_frame(12))
    train, test = train_test_split(logs, test_size=3, random_state=0)
    assert (train.n_episodes, test.n_episodes, test.period) == (9, 3, 0.5)
    record = read(log_frame(1, 120))
    first, second = train_test_split(record, test_size=0.25, shuffle=False)
    for ours, theirs in zip((first, second), record.split(0.75), strict=True):
        assert_same_transitions(ours, theirs)
    x = record.transitions()[0]
    np.testing.assert_array_equal(np.vstack([first.transitions()[0], second.transitions()[0]]), x)
    with pytest.raises(ValueError, match=r"logs\.split\(0\.5\)"):
        train_test_split(record, random_state=0)
    est = estimator(unit_cost(2, 1), n_replicas=20)
    for data, folds, size in (
        (logs, KFold(3), 80),
        (record, KFold(3), 40),
        (record, TimeSeriesSplit(2), 40),
    ):
        sizes = cross_val_score(est, data, cv=folds, scoring=lambda _, part: part.n_transitions)
        assert set(sizes) == {size}


def test_resampled_logs_cover_or_warn():
    covered, warned = resampled_coverage(ACTIONS["Drawn afresh every second"], 100, n_steps=100)
    assert 0.89 <= covered < 1 and warned < 0.03
    assert resampled_coverage(ACTIONS["Held for 10 s, but changed in mid-step"], 3)[1] == 1


@pytest.mark.parametrize(
    "cure", ["--angles T1", "--period 4", "--period 4 --angles T1 --tag variable --value value"]
)
def test_resume_knows_an_overlap_wherever_the_file_starts(cure, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, t = np.random.default_rng(0), np.arange(400)
    frame = pd.DataFrame(rng.normal(size=(400, 3)), columns=["T1", "T2", "Q1"]).assign(Time=t)
    frame["T1"] = (0.3 * frame["T1"] + 0.5 * t) % (2 * np.pi)
    if "--tag" in cure:
        frame = frame.melt("Time").query("variable == 'Q1' or Time % 4 == 0")
    for name, (start, end) in {"a": (0, 200), "again": (101, 400), "new": (200, 400)}.items():
        frame[frame["Time"].between(start, end - 1)].to_csv(f"{name}.csv", index=False)
    flags = "--states T1 T2 --actions Q1 --time Time --q 1 --r 1 --horizon 3 --replicas 20"
    assert main(f"fit a.csv {flags} {cure} --format csv --save fit.nc".split()) == 0
    for large in (2**25, 0):
        monkeypatch.setattr(reading, "LARGE_BYTES", large)
        monkeypatch.setattr(pipeline, "PIECE_ROWS", 30)
        monkeypatch.setattr(text, "BLOCK_BYTES", 500)
        assert main(["fit", "again.csv", "--resume", "fit.nc"]) == 1
        assert "already seen" in capsys.readouterr().err
    assert main(["fit", "new.csv", "--resume", "fit.nc", "--continues", "--format", "csv"]) == 0
