"""Files as people save them: each gives the clean file's result, or names what is ambiguous."""

import gzip

import numpy as np
import pandas as pd
import pytest

import lqinfer as lq
from lqinfer.io import logs as pipeline
from lqinfer.io import read as reading
from lqinfer.io.formats import text as text_format
from tests.helpers import COLUMNS, assert_same_replicas, estimator, log_frame, unit_cost

FRAME = log_frame(4, 30).rename(columns={"T1": "Temp (°C)"})
NAMES = {**COLUMNS, "states": ["Temp (°C)", "T2"]}
CLEAN = lq.Trajectories.from_frame(FRAME, **NAMES).to_frame()
HEADER, BODY = FRAME.to_csv(index=False, lineterminator="\n").split("\n", 1)


def text(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def dated(layout, start="2024-03-01 22:00", step="1h", zone=None):
    stamps = pd.Timestamp(start, tz=zone) + (2 * FRAME["Time"]) * pd.Timedelta(step)
    return text(FRAME.assign(Time=stamps.dt.strftime(layout)))


def periods(unit):
    return pd.period_range("1990", periods=31, freq=unit)[(2 * FRAME["Time"]).astype(int)]


FORMS = {
    "plain": text(),
    "a remark below": text() + "End of log\n",
    "totals below": text() + "Total,," + ",".join(map(str, FRAME.iloc[:, 2:].sum().round(4))),
    "statistics below": text() + "Mean,,1,2,3\nStd dev,,1,1,1\n",
    "rows written twice": text(pd.concat([FRAME, FRAME[::7]]).sort_index()),
    "month names and short years": dated("%d-%b-%y %H:%M:%S"),
    "a comma in the seconds": dated("%Y-%m-%d %H:%M:%S,000"),
    "dates without marks": dated("%Y%m%d", "2024-01-20", "1D"),
    "months": text(FRAME.assign(Time=periods("M").strftime("%b-%y"))),
    "quarters": text(FRAME.assign(Time=periods("Q"))),
    "weeks": text(FRAME.assign(Time=periods("W"))),
    "durations": text(FRAME.assign(Time=pd.to_timedelta(5 * FRAME["Time"], "h"))),
    "tabs": text(sep="\t"),
    "semicolons": text(sep=";"),
    "bars": text(sep="|"),
    "spaces, quoted": text(sep=" "),
    "spaces, unquoted": text().replace(",", " "),
    "aligned columns": FRAME.to_string(index=False),
    "decimal commas": text(sep=";", decimal=","),
    "decimal commas in tabs": text(sep="\t", decimal=","),
    "decimal commas in spaces": text(sep=" ", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "everything quoted": text(quoting=1),
    "exponents": text(float_format="%.18e"),
    "index column": text(index=True),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "windows-1252": text(sep=";", decimal=",").encode("cp1252"),
    "CR LF": text().replace("\n", "\r\n"),
    "CR": text().replace("\n", "\r"),
    "CR CR LF": text().replace("\n", "\r\r\n"),
    "title": f'Heater test, 5" rig; T2 is new\n\nExported today,,,,\n{text()}',
    "separator hint": "sep=;\n" + text(sep=";"),
    "commented header": "# " + text(),
    "units": f"{HEADER}\n-,s,°C,K,%\n{BODY}",
    "dashes for units": f"{HEADER}\n,,-,-,-\n{BODY}",
    "bracketed units": f"{HEADER}\n,[s],[°C],[1/s],[-]\n{BODY}",
    "empty rows": "\n" + text().replace("\n1,", "\n\n,,,,\n  \n1,") + "\n\n",
    "trailing delimiter": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "case and spaces": f" RUN, time ,TEMP  (°c),t2 , q1\n{BODY}",
    "padded cells": text().replace(",", " , "),
    "minus signs": text().replace("-", "−"),
    "named episodes": text(
        FRAME.assign(run=FRAME["run"].map({0: "NA", 1: "1.1", 2: "1.10", 3: "b"}))
    ),
    "out of order": text(FRAME.sample(frac=1, random_state=0).sort_values("run", kind="stable")),
    "iso dates": dated("%Y-%m-%dT%H:%M:%S"),
    "daylight saving": dated("%Y-%m-%d %H:%M%z", "2024-10-26 20:00", zone="Europe/Berlin"),
    "day first": dated("%d.%m.%Y %H:%M"),
    "month first": dated("%m/%d/%Y %I:%M %p"),
    "two-digit years": dated("%d/%m/%y", step="1D"),
    "month names": dated("%d-%b-%Y %H:%M:%S"),
    "times of day past midnight": dated("%H:%M:%S", step="10min"),
}


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return lq.read_trajectories(path, **{**NAMES, **options})


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(tmp_path, form):
    pd.testing.assert_frame_equal(read(tmp_path, FORMS[form]).to_frame(), CLEAN, check_exact=True)


def test_parquet_excel_and_compressed(tmp_path):
    stamped = FRAME.assign(Time=pd.to_datetime(FRAME["Time"], unit="D"))
    stamped.set_index("Time").to_parquet(tmp_path / "a.parquet")
    stamped.to_excel(tmp_path / "b.xlsx", index=False)
    with pd.ExcelWriter(tmp_path / "c.xlsx") as book:
        pd.DataFrame([["Notes"]]).to_excel(book, sheet_name="About")
        above = [
            ["Heater test"],
            [],
            list(FRAME.columns.str.upper()),
            ["", "s", "°C", "°C", "%"],
            [],
        ]
        above = [row + [None] * (FRAME.shape[1] - len(row)) for row in above]
        pd.DataFrame([*above, *FRAME.to_numpy().tolist()]).to_excel(
            book, sheet_name="Log", header=False, index=False, startcol=1
        )
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(text().encode()))
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(lq.read_trajectories(path, **NAMES).to_frame(), CLEAN)


def test_several_matching_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        FRAME[:9].to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="new")
    with pytest.raises(ValueError, match="'old', 'new'.*sheet="):
        lq.read_trajectories(path, **NAMES)
    assert lq.read_trajectories(path, **NAMES, sheet="new").n_episodes == 4


@pytest.mark.parametrize(
    ("cells", "delimiter", "options", "values"),
    [
        (["1.234,5", "2.000", "7"], ";", {}, [1234.5, 2000, 7]),
        (['"1,234.5"', '"2,000"', "7"], ",", {}, [1234.5, 2000, 7]),
        (["1 234,5", "2,000", "7"], "\t", {}, [1234.5, 2, 7]),
        (["1,234", "2,000", "7,500"], ";", {}, [1.234, 2, 7.5]),
        (["1,234", "2,000", "7"], "\t", {"decimal": "."}, [1234, 2000, 7]),
        (["1.234", "2.000", "7"], ",", {}, [1.234, 2, 7]),
        (["(1,5)", "2,5-", "３"], ";", {"decimal": ","}, [-1.5, -2.5, 3]),
        (["1", "#N/A", "-"], ",", {}, [1, np.nan, np.nan]),
    ],
)
def test_number_spellings(tmp_path, cells, delimiter, options, values):
    content = "".join(
        f"{cell}{delimiter}{u}\n" for cell, u in zip(["x", *cells], "u123", strict=True)
    )
    data = read(tmp_path, content, states="x", actions="u", episode=None, time=None, **options)
    np.testing.assert_array_equal(data.to_frame()["x"], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,x,u\n", "no rows"),
        ("t,x,v\n0,1,2\n", "no column 'u'; the columns are 't', 'x', 'v'"),
        ("Log\n\nt;y;v\n0;1;2\n1;2;3\n", "no column 'x'; the columns are 't', 'y', 'v'"),
        ("t,x,x,u\n0,1,2,3\n", "2 columns are called 'x'"),
        ("t,x,u\n0,1,2\n1,inf,3\n", "line 3 is infinite"),
        ("t,x,u\n0,1,5,2,5\n1,2,5,3,5\n", "line 2 has more cells"),
        ("t,x,u\n" + "0,1,2\n" * 3000 + "1,2,3,4\n", "line 3002 has more cells"),
        ("t,x,u\n" + "0,1,2\n" * 3000 + "1,2,3,,5,6\n", "line 3002"),
        ("t\tx\tu\n0\t1,234\t2\n1\t980\t3\n", "'1,234'.*thousands separator"),
        ("t\tx\tu\n0\t1.234\t2\n1\t980\t3\n", "'1.234'.*thousands separator"),
        ("t;x;u\n0;1,234;2\n1;980;3\n", "'1,234'.*thousands separator"),
        ("t;x;u\n0;1,234;2.500\n1;1,300;1.250\n", "'1,234'.* and '2.500'.*thousands"),
        ("t;x;u\n0;1,5;2.5\n", "decimal marks are mixed"),
        ("t,x,u\n01/02/2024,1,2\n02/02/2024,1,2\n03/02/2024,1,2\n01/03/2024,1,2\n", "day first"),
        ("t,x,u\n2024-01-01,1,2\nsoon,1,2\n", "line 3 holds 'soon'"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x01\x02", "not a text"),
        (b"PK\x03\x04 cut short", "Excel"),
        (b"PAR1 cut short", "Parquet"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, states="x", actions="u", episode=None, time="t")


def test_episodes_never_span_files(tmp_path):
    (path := tmp_path / "log.csv").write_text(text(FRAME[FRAME["run"] == 0]), encoding="utf-8")
    for episode in ("run", None):
        data = lq.read_trajectories([path, path], **{**NAMES, "episode": episode})
        assert (data.n_episodes, data.n_transitions) == (2, 60)


@pytest.mark.parametrize("order", ["run", "Time"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_large_files_are_read_in_chunks(tmp_path, monkeypatch, suffix, order):
    frame = log_frame(30).drop([49, 50, 200]).sort_values(order, kind="stable")
    getattr(frame, f"to_{suffix}")(path := tmp_path / f"log.{suffix}")
    est = estimator(unit_cost(2, 1), lq.LeastSquares(lags=2), n_replicas=20)
    expected = estimator(unit_cost(2, 1), lq.LeastSquares(lags=2), n_replicas=20)
    expected.fit(lq.read_trajectories([path, path], **COLUMNS))
    monkeypatch.setattr(reading, "LARGE_BYTES", 0)
    monkeypatch.setattr(pipeline, "PIECE_ROWS", 49)
    monkeypatch.setattr(text_format, "BLOCK_BYTES", 500)
    data = lq.read_trajectories([path, path], **COLUMNS)
    assert_same_replicas(est.fit(data), expected)
    assert est.diagnostics().equals(expected.diagnostics())
    assert (data._contents.held is not None) == (order == "Time"), (
        "only scattered episodes need the whole file"
    )


@pytest.mark.parametrize("footer", ["End of log", "Total,1,2", "Average,3,4\nMax,5,6"])
def test_a_footer_may_stand_in_the_time_column(tmp_path, footer):
    content = f"t,x,u\n0,1,2\n1,3,4\n2,5,7\n{footer}\n"
    logs = read(tmp_path, content, states="x", actions="u", episode=None, time="t")
    assert logs.to_frame().to_numpy().tolist() == [[1, 2], [3, 4], [5, 7]]


def test_a_row_that_lacks_a_cell_is_not_shifted(tmp_path):
    content = "x,y,u\n1,2,3\n\n4,5,\n6,7,8\n9,10\n11,12,13\n14,15\n"
    logs = read(tmp_path, content, states=["x", "y"], actions="u", episode=None, time=None)
    np.testing.assert_array_equal(logs.to_frame()["x"], [1, 4, 6, np.nan, 11, 14])


def test_time_may_be_the_index_of_a_parquet_file(tmp_path):
    table = pd.DataFrame({"x": [1.0, 3, 2], "u": [0.0, 1, 0]}, pd.RangeIndex(9, 3, -2, name="t"))
    table.to_parquet(tmp_path / "log.parquet")
    logs = lq.read_trajectories(tmp_path / "log.parquet", "x", "u", time="t")
    assert logs.to_frame()["x"].tolist() == [2, 3, 1]


def test_a_first_row_of_nan_is_no_row_of_units(tmp_path):
    options = {"states": "x", "actions": "u", "episode": None, "time": None}
    assert read(tmp_path, "x,u\nNaN,NaN\n1,2\n3,4\n", **options).n_dropped == 1


def test_the_decimal_mark_may_first_show_late_in_a_file(tmp_path):
    content = "x;u\n" + "20;0\n" * 2500 + "20,5;1,25\n21;1\n"
    logs = read(tmp_path, content, states="x", actions="u", episode=None, time=None)
    assert logs.to_frame().to_numpy()[-2].tolist() == [20.5, 1.25]
