"""Rows that a column of quality does not mark as good count as missing."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from lqinfer.io import read
from tests.helpers import estimator, unit_cost
from tests.io.logs import LOG, N
from tests.systems.historian import export

pytestmark = pytest.mark.filterwarnings("ignore::lqinfer.LQInferWarning")
BAD = np.isin(np.arange(N), [5, 6, 20])
MARKED = LOG.assign(Quality=np.where(BAD, "Bad", "Good"))
EMPTIED = LOG.assign(x=LOG["x"].mask(BAD), u=LOG["u"].mask(BAD))
GOOD = {"Quality": "Good"}
LONG = {"time": "Timestamp", "tag": "Tag", "value": "Value"}


def from_frame(frame, **options):
    return lq.Trajectories.from_frame(frame, "x", "u", time="t", **options)


def assert_same(logs, expected):
    assert logs.n_transitions == expected.n_transitions
    for ours, theirs in zip(logs.transitions()[:3], expected.transitions(), strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize(
    ("good", "bad", "given"),
    [
        ("Good", "Bad", "good"),
        ("Good", None, ["Good", "Uncertain"]),
        (192, 0, "192"),
        (192.0, np.nan, 192),
        (True, False, True),
    ],
)
@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "xlsx"])
def test_other_rows_are_missing(good, bad, given, form):
    frame, keep = LOG.assign(Quality=[bad if own else good for own in BAD]), {"quality": given}
    if form == "frame":
        logs = from_frame(frame, keep=keep)
    else:
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(f"log.{form}", index=False)
        logs = lq.read_trajectories(f"log.{form}", "x", "u", time="t", keep=keep)
    assert_same(logs, from_frame(EMPTIED))
    assert len(logs.dropped) == 3
    assert logs.dropped["reason"].str.startswith("column 'quality' is not").all()


def test_logs_that_are_read_in_pieces_agree(monkeypatch):
    monkeypatch.setattr(read, "LARGE_BYTES", 0)
    MARKED.to_csv("log.csv", index=False)
    assert_same(lq.read_trajectories("log.csv", "x", "u", time="t", keep=GOOD), from_frame(EMPTIED))
    # The second partition has no good row.
    parts = dd.from_pandas(MARKED, npartitions=1).repartition(divisions=[0, 5, 7, N - 1])
    fits = [
        estimator(unit_cost(1, 1), lq.LeastSquares()).fit(logs)
        for logs in (from_frame(parts, keep=GOOD), from_frame(EMPTIED))
    ]
    np.testing.assert_allclose(fits[0].gain_, fits[1].gain_)


@pytest.mark.parametrize("period", [None, 30])
def test_in_a_long_table_only_that_signal_is_missing(period):
    long, tags = export(), ("TIC101.PV", "TIC101.OP")
    emptied = long.assign(Value=long["Value"].where(long["Quality"] == "Good"))
    logs = lq.Trajectories.from_frame(long, *tags, **LONG, period=period, keep=GOOD)
    assert_same(logs, lq.Trajectories.from_frame(emptied, *tags, **LONG, period=period))


def test_the_units_under_the_header_are_no_bad_row():
    header, rows = MARKED.to_csv(index=False, lineterminator="\n").split("\n", 1)
    with open("log.csv", "w") as file:
        file.write(f"{header}\ns,m,%,\n{rows}")
    logs = lq.read_trajectories("log.csv", "x", "u", time="t", keep=GOOD)
    assert logs.dropped["reason"][0] == "the row holds text and no data"
    assert_same(logs, from_frame(EMPTIED))


def test_the_column_may_play_another_part():
    frame = pd.concat([LOG.assign(run=1), EMPTIED.assign(run=2)])
    logs = from_frame(frame, episode="run", keep={"Run": 2})
    assert_same(logs, from_frame(EMPTIED))


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        ({"Qual": "Good"}, "there is no column 'Qual'; the columns are .*'Quality'"),
        ({"Quality": "OK"}, "'Quality' is never 'OK'; it holds 'Good'.* 'Bad'"),
        ({"Quality": []}, "must hold numbers or text"),
        ("Good", "must map columns to values"),
    ],
)
def test_a_wrong_column_or_value_is_refused(keep, message):
    with pytest.raises(ValueError, match=message):
        from_frame(MARKED, keep=keep)


def test_the_warning_points_at_the_gap_and_at_a_row_that_was_lost():
    with pytest.warns(lq.DataWarning, match="gap is 610 s, from 2026-03-02T03:19:50.$"):
        lq.Trajectories.from_frame(export(), "TIC101.PV", "TIC101.OP", **LONG)
    with pytest.warns(lq.DataWarning, match="such as row 2800: column 'Quality' is not 'Good'"):
        lq.Trajectories.from_frame(export(), "TIC101.PV", "TIC101.OP", **LONG, keep=GOOD)
