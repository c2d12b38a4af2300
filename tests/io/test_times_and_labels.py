"""Episode labels stay apart, and sample times come out as they were set."""

import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import lqinfer as lq
from tests.io.logs import LOG, N, U, X, assert_steps

LONG = [None if k == 30 else 2**60 + k // 20 for k in range(N)]


def assert_three_runs(logs, lost=()):
    assert logs.n_episodes == 3
    assert_steps(logs, [19, 39, *lost])


@pytest.mark.parametrize(
    "labels",
    [
        *(pd.Series(LONG, dtype=kind) for kind in ("Int64", "UInt64", "int64[pyarrow]", object)),
        pd.Series(LONG, dtype="Int64").astype("category"),
        pd.Series(LONG, dtype=object).astype("category"),
        *(pd.Series([n and kind(n) for n in LONG], dtype=object) for kind in (np.int64, Decimal)),
    ],
)
def test_long_labels_beside_a_null_in_a_frame(labels):
    assert_three_runs(lq.Trajectories.from_frame(LOG.assign(run=labels), "x", "u", "run"), [29, 30])


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(30)])
def test_long_labels_beside_a_null_in_a_file(kind):
    pq.write_table(pa.table({"x": X, "u": U, "run": pa.array(LONG, kind)}), "log.parquet")
    LOG.assign(run=pd.Series(LONG, dtype="Int64")).to_csv("log.csv")
    for name in ("log.parquet", "log.csv"):
        assert_three_runs(lq.read_trajectories(name, "x", "u", "run"), [29, 30])


def test_long_labels_that_pandas_has_merged_are_refused():
    with pytest.raises(ValueError, match="'run' holds labels above 2.53 as floats"):
        lq.Trajectories.from_frame(LOG.assign(run=pd.Series(LONG, dtype=float)), "x", "u", "run")


@pytest.mark.parametrize("odd", [b"\xff\xfe\xfd", b"\x81\x8d\x8f"])
def test_labels_that_differ_only_in_bytes_that_are_not_utf8(odd):
    labels = [b"run" + odd[k // 20 :][:1] for k in range(N)]
    escaped = pd.Series([own.decode(errors="surrogateescape") for own in labels], dtype=object)
    for column in (labels, escaped):
        assert_three_runs(lq.Trajectories.from_frame(LOG.assign(run=column), "x", "u", "run"))
    LOG.assign(run=labels).to_parquet("log.parquet")
    np.savez("log.npz", x=X, u=U, run=labels)
    rows = b"".join(b"%.2f,%.2f,%s\n" % row for row in zip(X, U, labels, strict=True))
    Path("log.csv").write_bytes(b"x,u,run\n" + rows)
    for name in ("log.parquet", "log.npz", "log.csv"):
        assert_three_runs(lq.read_trajectories(name, "x", "u", "run"))
    assert_three_runs(lq.read_trajectories("log.csv", "x", "u", "run", encoding="utf-8"))


def period_of(time):
    frame = pd.DataFrame({"t": time, "x": np.sin(np.arange(len(time))), "u": 1.0})
    return lq.Trajectories.from_frame(frame, "x", "u", time="t").period


@pytest.mark.parametrize("n_rows", [20, 300, 10_000])
@pytest.mark.parametrize("start", ["2024-10-26 18:00", "2024-03-30 18:00"])
def test_periods_across_a_change_of_the_clocks(start, n_rows):
    for hours in (1, 2, 6):
        zoned = pd.date_range(start, periods=n_rows, freq=f"{hours}h", tz="Europe/Berlin")
        assert period_of(zoned.tz_localize(None)) == period_of(zoned) == 3600 * hours
    assert period_of(pd.date_range(start, periods=n_rows, freq="D", tz="Europe/Berlin")) == 86_400


@pytest.mark.parametrize("n_rows", [60, 500, 20_000])
@pytest.mark.parametrize(
    ("start", "step"), [(1000, 0.01), (0, 0.001), (20_000, 0.02), (500, 0.1), (3000, 0.0125)]
)
def test_periods_from_single_precision(start, step, n_rows):
    time = (start + step * np.arange(n_rows)).astype(np.float32)
    assert period_of(time) == period_of([f"{t:.9g}" for t in time]) == step


@pytest.mark.parametrize("step", [0.25, 0.9, 0.99])
def test_a_coarse_clock_still_gives_the_mean_step(step):
    assert period_of(np.floor(step * np.arange(2000))) == pytest.approx(step, rel=2e-3)


def test_zoned_times_in_a_dataset():
    time = pd.date_range("2024-10-27", periods=N, freq="15min", tz="Europe/Berlin")
    dataset = xr.Dataset({"x": ("time", X), "u": ("time", U)}, {"time": time})
    assert_steps(logs := lq.Trajectories.from_xarray(dataset, "x", "u"))
    assert logs.period == 900


@pytest.mark.parametrize(
    ("zone", "layout"),
    [
        *(("Europe/Berlin", f"%Y-%m-%d %H:%M:%S{end}") for end in (" %Z", " %z %Z", " GMT%z (%Z)")),
        ("Europe/London", "%d.%m.%Y %H:%M %Z"),
        ("America/New_York", "%m/%d/%Y %I:%M:%S %p %Z"),
        ("Europe/Berlin", "%H:%M:%S %Z"),
        ("Europe/Berlin", "%Y-%m-%d %H:%M:%S GMT{}"),
        ("America/Chicago", "%Y-%m-%dT%H:%M UTC{}"),
        ("Asia/Kolkata", "%Y-%m-%d %H:%M GMT+5:30"),
        ("Asia/Kolkata", "%Y-%m-%d %H:%M %Z"),
    ],
)
def test_stamps_that_end_in_a_zone(zone, layout):
    start = "2024-11-02 20:00" if zone.startswith("America") else "2024-10-26 20:00"
    time = pd.date_range(start, periods=N, freq="15min", tz=zone)
    stamps = [t.strftime(layout).format(f"{t.utcoffset().total_seconds() / 3600:+g}") for t in time]
    LOG.assign(t=stamps).to_csv("log.csv", index=False)
    assert_steps(logs := lq.read_trajectories("log.csv", "x", "u", time="t"))
    assert logs.period == 900


def test_an_unknown_zone_beside_another_is_refused():
    stamps = [f"2024-01-01 00:{k:02} {'CLT' if k < 30 else 'CLST'}" for k in range(N)]
    with pytest.raises(ValueError, match="time zone 'CLST' is not known"):
        period_of(stamps)


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("shown", ["h:mm:ss", "[h]:mm:ss"])
def test_workbooks_with_times_past_24_hours(epoch, shown):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["t", "x", "u", "when"])
    for k in range(N):
        when = datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=k)
        book.active.append([k / 24, X[k], U[k], when])
        book.active.cell(k + 2, 1).number_format = shown
    book.save("log.xlsx")
    for time in ("t", "when"):
        assert_steps(logs := lq.read_trajectories("log.xlsx", "x", "u", time=time))
        assert logs.period == 3600


@pytest.mark.parametrize("start", ["2024-10-26", "2024-05-09", "2023-12-31"])
@pytest.mark.parametrize("zone", [" %Z", ""])
def test_stamps_as_unix_prints_them(start, zone):
    times = pd.date_range(start, periods=N, freq="h", tz="Europe/Berlin")
    stamps = [t.strftime(f"%a %b {t.day:2} %H:%M:%S{zone} %Y") for t in times]
    LOG.assign(t=stamps).to_csv("log.csv", index=False)
    logs = lq.read_trajectories("log.csv", "x", "u", time="t")
    assert logs.period == 3600
    assert_steps(logs)
