"""Logs as loggers write them: each row is used, or listed with its line and the reason."""

import datetime
import gzip
import io
import lzma
import shlex
import zipfile

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from scipy.io import savemat

import lqinfer as lq
from lqinfer.cli import main
from lqinfer.io import limits
from lqinfer.io import logs as pipeline
from lqinfer.io import read as reading
from lqinfer.io.formats import text
from tests.helpers import assert_same_replicas, estimator, unit_cost
from tests.io.logs import LOG, N, U, X, assert_steps


def lines(frame=LOG):
    return frame.to_csv(index=False, lineterminator="\n").splitlines()


def read(content, states="x", actions="u", name="log.csv", **options):
    content = "\n".join([*content, ""]).encode() if isinstance(content, list) else content
    with open(name, "wb") as file:
        file.write(content)
    return lq.read_trajectories(name, states, actions, **options)


def both(content, **options):
    """The log from a file, having checked that pandas' frame of that file gives the same."""
    logs = read(content, **options)
    framed = lq.Trajectories.from_frame(pd.read_csv("log.csv"), "x", "u", **options)
    np.testing.assert_array_equal(
        np.hstack(logs.transitions()[:4]), np.hstack(framed.transitions()[:4])
    )
    assert (logs.dropped["line"] - 2).tolist() == framed.dropped["line"].tolist()
    return logs


def noted(notes):
    return [f"{row},{notes.get(k, 'note' * (k == 0))}" for k, row in enumerate(lines())]


@pytest.mark.parametrize("block", [64, 2**20])
@pytest.mark.parametrize(
    "notes",
    [
        {5: '"open', 45: '"again'},
        {5: '"', 45: '"'},
        {5: '5" pipe', 6: '"never closed'},
        {5: '"two\nlines, and a comma"', 9: '"say ""so"""'},
        {N: "max"},
    ],
)
def test_notes_cost_no_rows(notes, block, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", block)
    logs = read(noted(notes), time="t")
    assert_steps(logs)
    assert logs.dropped.empty


def test_lines_are_counted_past_a_quoted_break():
    rows = noted({2: '"a\nb"'})
    rows[10] = "9,Bad,1,"
    assert read(rows).dropped.to_numpy().tolist() == [
        ["log.csv", 12, "column 'x' holds 'Bad', which is not a number"]
    ]


def test_a_first_cell_may_start_like_a_comment():
    assert_steps(read(["rig," + lines()[0], *(f"# 3,{row}" for row in lines()[1:])]))
    logs = read([*lines()[:9], "# valve serviced", *lines()[9:]])
    assert_steps(logs)
    assert logs.dropped["line"].tolist() == [10]


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize("cell", ["unavailable", "Bad", "I/O Timeout", "ovf", ""])
def test_a_bad_cell_breaks_the_record(cell, time):
    rows = lines()
    rows[11] = f"10,{cell},{U[10]}"
    logs = both(rows, time=time)
    assert_steps(logs, [9, 10])
    assert logs.dropped["line"].tolist() == [12]
    with pytest.raises(ValueError, match="line 12"):
        read(rows, time=time, missing="raise")


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize("line", ["Sensor reset", "t,x,u"])
def test_a_line_of_text_breaks_the_record(line, time):
    logs = both([*lines()[:11], line, *lines()[11:]], time=time)
    assert_steps(logs, [9])
    assert logs.dropped["line"].tolist() == [12] and logs.period == (time and 1)


@pytest.mark.parametrize("time", [None, "t"])
def test_a_row_of_nan_is_a_lost_sample(time):
    assert_steps(both(lines(LOG.mask(LOG["t"] == 10)), time=time), [9, 10])


def test_a_last_line_may_be_cut_off():
    logs = read([*lines(), "6"], time="t")
    assert_steps(logs)
    assert logs.dropped["line"].tolist() == [N + 2]


@pytest.mark.parametrize("label", ["Total", "Summe", ""])
def test_totals_are_left_out_at_any_size(label, monkeypatch):
    rows = [*lines(), f"{label},{X.sum():.2f},{U.sum():.2f}"]
    assert_steps(both(rows))
    assert_steps(both(rows, time="t"))
    whole = estimator(unit_cost(1, 1), n_replicas=20).fit(read(rows))
    monkeypatch.setattr(reading, "LARGE_BYTES", 0)
    monkeypatch.setattr(pipeline, "PIECE_ROWS", 20)
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    parted = dd.from_pandas(pd.read_csv("log.csv"), npartitions=3)
    for logs in (read(rows), lq.Trajectories.from_frame(parted, "x", "u")):
        assert_same_replicas(estimator(unit_cost(1, 1), n_replicas=20).fit(logs), whole)
        assert len(logs.dropped) == 1


@pytest.mark.parametrize(
    "rows", [["t;x;u", "0;5.000;13", "1;4.250;12"], ["t,x,u", "0,1.500,1", "1,631,0", "2,1.020,1"]]
)
def test_thousands_are_asked_about(rows):
    with pytest.raises(ValueError, match="decimal="):
        read(rows)
    frame = pd.read_csv("log.csv", sep=rows[0][1], dtype=str)
    with pytest.raises(ValueError, match="decimal="):
        lq.Trajectories.from_frame(frame, "x", "u")
    assert read(rows, decimal=",").to_frame()["x"].iloc[0] in (5000, 1500)


@pytest.mark.parametrize(
    ("layout", "step", "start"),
    [
        ("%Y%m%d", "D", "2024-01-20"),
        ("%Y%m", "MS", "2021-06-01"),
        ("%H%M%S", "s", "2024-01-31 23:59:30"),
        ("%Y%m%d%H%M%S", "s", "2024-01-31 23:59:30"),
    ],
)
def test_compact_times_in_every_format(layout, step, start):
    frame = LOG.assign(t=pd.date_range(start, periods=N, freq=step).strftime(layout)).drop(40)
    numeric = frame.astype({"t": "int64"})
    numeric.to_parquet("log.parquet")
    numeric.to_excel("log.xlsx", index=False)
    assert_steps(both(lines(frame), time="t"), [39, 40])
    for name in ("log.parquet", "log.xlsx"):
        assert_steps(lq.read_trajectories(name, "x", "u", time="t"), [39, 40])


@pytest.mark.parametrize(
    "time", [(np.arange(N) + 230) % 256, np.r_[500:530, 0:30], np.r_[0:30, 0:30]]
)
def test_a_clock_that_wraps_or_restarts_is_refused(time):
    with pytest.raises(ValueError, match="runs backwards at column 't', line .*angles="):
        read(lines(LOG.assign(t=time)), time="t")


def test_a_counter_may_roll_over_and_blocks_may_be_out_of_order():
    assert_steps(both(lines(LOG.assign(t=(LOG["t"] + 9) % 16)), time="t", angles={"t": 16}))
    assert_steps(both(lines(pd.concat([LOG[30:], LOG[:30]])), time="t"))


@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize(
    ("layout", "start", "step"),
    [
        ("%d/%m/%Y %H:%M", "2024-03-11 12:00", "h"),
        ("%m/%d/%Y %H:%M", "2024-03-11 12:00", "h"),
        ("%m/%d/%Y", "2024-01-03", "D"),
        ("%H:%M:%S", "2024-01-01 23:59:32", "s"),
        ("%H%M%S", "2024-01-01 23:59:32", "s"),
    ],
)
def test_a_stream_has_one_reading_of_its_times(layout, start, step, size):
    frame = LOG.assign(t=pd.date_range(start, periods=N, freq=step).strftime(layout))
    est, whole = (estimator(unit_cost(1, 1), n_replicas=20) for _ in range(2))
    for k in range(0, N, size):
        est.partial_fit(lq.Trajectories.from_frame(frame[k : k + size], "x", "u", time="t"), True)
    assert_same_replicas(est, whole.fit(lq.Trajectories.from_frame(LOG, "x", "u")))


def test_periods_and_arrow_dates():
    days = pd.period_range("2024-01-01", periods=N + 60, freq="D").delete(range(30, 90))
    dates = pd.array(days.to_timestamp().date, pd.ArrowDtype(pa.date32()))
    for time in (days, dates):
        LOG.assign(t=time).to_parquet("log.parquet")
        assert_steps(lq.read_trajectories("log.parquet", "x", "u", time="t", max_gap="4D"), [29])
        logs = lq.Trajectories.from_frame(LOG.assign(t=time), "x", "u", time="t", max_gap="4D")
        assert_steps(logs, [29])


def test_files_without_a_header():
    rows = ["1,0", "10,1", "20,2", "0,1"]
    assert read(rows, 0, 1, header=False).to_frame()["0"].tolist() == [1, 10, 20, 0]
    for names in ((0, 1), ("x", "u")):
        with pytest.raises(ValueError, match="header seems missing.*header=False"):
            read(rows, *names)
    assert_steps(read([row.replace(",", "\t") + "\t" for row in lines()[1:]], 1, 2, header=False))
    assert_steps(read(["0,1,2", *lines()[1:]], 1, 2))
    assert_steps(lq.Trajectories.from_frame(LOG, 1, 2, time=0, header=False))


@pytest.mark.parametrize("order", ["t", "tag"])
def test_long_tables(order):
    long = LOG.assign(door="shut").melt("t", var_name="tag").sort_values(order, kind="stable")
    with pytest.raises(ValueError, match="no column 'x'.*tag='tag', value='value'"):
        read(lines(long), time="t")
    logs = both(lines(long), time="t", tag="tag", value="value")
    assert_steps(logs)
    assert len(logs.dropped) == N
    with pytest.raises(ValueError, match="no tag 'y'; the tags are .*'door'"):
        read(lines(long), "y", time="t", tag="tag", value="value")


def test_a_value_logged_on_change_holds_until_the_next():
    rows = [f"{t},x,{t}" for t in [*range(40), *range(60, 81)]]
    rows += ["0,u,off", "15,u,on", "22,u,unavailable", "30,u,on"]
    logs = read(["t,tag,value", *rows], time="t", tag="tag", value="value", period=10)
    x, u = logs.transitions()[:2]
    assert np.hstack([x, u]).tolist() == [[0, 0], [10, 0.5], [60, 1], [70, 1]]


def test_files_at_different_rates_are_joined_without_looking_ahead():
    fast, slow = 0.033 * np.arange(900), 0.102 * np.delete(np.arange(290), range(100, 120))
    pd.DataFrame({"t": fast, "x": fast}).to_csv("x.csv", index=False)
    pd.DataFrame({"t": slow, "u": np.sin(slow)}).to_csv("u.csv", index=False)
    with pytest.raises(ValueError, match="period="):
        lq.read_trajectories(["x.csv", "u.csv"], "x", "u", time="t", join=True)
    logs = lq.read_trajectories(["x.csv", "u.csv"], "x", "u", time="t", join=True, period="200ms")
    table = logs.to_frame().droplevel(0)
    grid = 0.2 * table.index.to_numpy()
    assert ((table["x"] <= grid + 1e-9) & (table["x"] > grid - 0.033)).all()
    instants = grid[:, None] + 0.001 * (np.arange(200) + 0.5)
    latest = slow[np.searchsorted(slow, instants) - 1]
    means = np.where(instants - latest < 0.102, np.sin(latest), np.nan).mean(axis=1)
    np.testing.assert_allclose(table["u"][:-1], means[:-1], atol=1e-9)
    assert logs.period == 0.2 and 10 <= np.isnan(means[:-1]).sum() <= 12


def test_resampling_counts_rows_under_a_jittering_clock():
    jittered = LOG.assign(t=LOG["t"] + np.random.default_rng(1).uniform(-0.03, 0.03, N))
    x, u = lq.Trajectories.from_frame(
        jittered.drop(22), "x", "u", time="t", period=5
    ).transitions()[:2]
    np.testing.assert_array_equal(x[:, 0], np.delete(X[:-5:5], 4))
    np.testing.assert_allclose(u[:, 0], np.delete(U[:-5].reshape(-1, 5).mean(axis=1), 4))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ([], "x:{x},u:{u}"),
        ([], "x = {x}  u = {u}"),
        ([], '{{"x": {x}, "u": {u}}}'),
        ([], "12:00:{t:02}.100 -> x:{x}\tu:{u}"),
        (["11:59:59.000 -> x,u"], "12:00:{t:02}.100 -> {x},{u}"),
        (["[11:59:59] x u"], "[12:00:{t:02}] {x} {u}"),
    ],
)
def test_serial_logs(header, row):
    rows = [row.format(t=t, x=X[t], u=U[t]) for t in range(N)]
    time = "time" if "{t" in row else None
    logs = read(["Booting v2", *header, *rows[:30], "WiFi lost", *rows[30:]], time=time)
    assert_steps(logs, [29])
    assert logs.dropped["line"].iloc[-1] == 32 + len(header)


def test_on_and_off_in_an_archive():
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("logs/a.txt", "x\tu\t\n1\tON\t\n2\toff\t\n3\ton\t\n")
    assert read(packed.getvalue(), name="LOG.ZIP").to_frame()["u"].tolist() == [1, 0, 1]


def workbook(rows, layout=None):
    book = openpyxl.Workbook()
    for row in [["t", "x", "u"], *rows]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = layout or "General"
    return book


@pytest.mark.parametrize("layout", ["h:mm", "[h]:mm"])
def test_excel_hours_past_a_day(layout):
    book = workbook([[t / 24, X[t], U[t]] for t in range(N)], layout)
    book.create_sheet("Other")["XFD1048576"] = datetime.date(2024, 1, 1)
    book.save("log.xlsx")
    logs = lq.read_trajectories("log.xlsx", "x", "u", time="t")
    assert_steps(logs)
    assert logs.period == 3600


def test_excel_formulas_need_their_values():
    workbook([[t, X[t], f"=B{t + 2}"] for t in range(N)]).save("log.xlsx")
    with pytest.raises(ValueError, match="row 2 holds a formula.*recalculate"):
        lq.read_trajectories("log.xlsx", "x", "u")


def test_matlab_and_numpy_files():
    savemat("one.mat", {"data": LOG.to_numpy(), "Ts": 1.0})
    savemat("two.mat", {"log": {"x": X, "u": U[:-1, None]}}, do_compression=True)
    np.savez("runs.npz", x=np.tile(np.c_[X, U], (3, 1, 1)), u=np.tile(U[:-1, None], (3, 1, 1)))
    assert_steps(lq.read_trajectories("one.mat", 1, 2, time=0))
    assert_steps(lq.read_trajectories("two.mat", "log.x", "log.u"))
    runs = lq.read_trajectories("runs.npz", "x", "u")
    assert (runs.state_names, runs.n_episodes, runs.n_transitions) == (("x[0]", "x[1]"), 3, 177)
    np.savez("code.npz", x=np.array([{}, {}]), u=U)
    with pytest.raises(ValueError, match="cannot be read as a NumPy file"):
        lq.read_trajectories("code.npz", "x", "u")


CSV = "\n".join(lines()).encode()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(CSV)[:-40], "damaged"),
        (lambda: gzip.compress(CSV)[:30] + b"\xff" * 300, "damaged"),
        (lambda: lzma.compress(CSV)[:80] + b"\xff" * 300, "damaged"),
        (lambda: CSV.replace(b"\n9,", b"\n9,1\0\0"), "line 11 holds NUL"),
        (lambda: CSV + b"\n" + b"1" * 3 * limits.LINE_BYTES, "line 62 is longer than the limit"),
        (lambda: gzip.compress(b"x,u\n" + b"1,2\n" * 2**20), "unpacks to more than"),
        (lambda: b"x,u" + b",c" * limits.COLUMNS + b"\n1,2\n", "50,002 columns"),
        (lambda: b"x,u\n1 V,2\n3 V,4\n", "line 2 holds '1 V', which is not a number"),
    ],
)
def test_damage_and_excess_are_refused(content, message, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    with pytest.raises(ValueError, match=message):
        read(content())


def test_inspect_describes_a_log_and_starts_a_fit(capsys, tmp_path, inspected):
    frame = LOG.assign(x=np.where(np.isin(LOG["t"], [7, 33]), -999, X), spare=0, note="a").drop(
        [20, 21]
    )
    frame.rename(columns={"x": "Temp $1$, in"}).to_csv("log.csv", index=False, sep=";")
    printed, command = inspected("log.csv", "--plot", "log.png")
    for fact in (
        "Rows 58",
        "Sample time 1",
        "longest is 3, from 19",
        "-999 in 2 rows",
        "'spare' never",
    ):
        assert fact in printed
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--replicas", "20"]) == 0
    printed = capsys.readouterr().out
    assert "2 of 58 (invalid value: 2)" in printed and "52 transitions" in printed


@pytest.mark.parametrize(
    ("name", "columns", "count", "period"),
    [
        ("daisy/hairdryer.mat", "--states 1 --actions 0", 999, None),
        ("daisy/CD_player_arm.dat", "--states 2 3 --actions 0 1 --no-header", 2047, None),
        ("cascaded_tanks/cascaded_tanks.csv", "--states yEst --actions uEst", 1023, None),
        ("building/demo_data.csv", "--states Ti Th --actions Ph --time ''", 791, 3600),
    ],
)
def test_public_files_are_read_as_published(
    shared, capsys, inspected, name, columns, count, period
):
    cost = "--q 1 --r 1 --horizon 3 --replicas 20 --least-squares"
    assert main(["fit", str(shared / name), *shlex.split(f"{columns} {cost}")]) == 0
    assert f"{count:,} transitions" in capsys.readouterr().out
    printed = inspected(shared / name)[0]
    assert f"Rows {count + 1:,}" in printed and (not period or f"Sample time {period} s" in printed)


@pytest.mark.parametrize("time", [None, "t"])
@pytest.mark.parametrize("shift", [0, 1])
def test_lines_of_text_cost_one_transition_and_no_stage(time, shift):
    content = lines()
    content[21:21] = ["watchdog reset", "t,x,u"]
    with pytest.warns(lq.DataWarning, match="Dropped 1 transition "):
        logs = read(content, time=time, action_shift=shift)
    found = logs._contents.rows.transitions(logs._names)[0]
    stages = np.delete(np.arange(N - 1), 19)
    np.testing.assert_array_equal(found.stage, stages)
    np.testing.assert_array_equal(found.values.T, [X[stages], U[stages + shift], X[stages + 1]])
    assert logs.dropped["line"].tolist() == [22, 23]


def test_raise_refuses_an_unreadable_cell_even_where_none_is_needed():
    with pytest.raises(ValueError, match="line 62: column 'u' holds 'ovf'"):
        read([*lines(), "60,20,ovf"], missing="raise")
    assert read([*lines(), "60,20,"], missing="raise").n_transitions == N


@pytest.mark.parametrize("n_after", [12, 30])
@pytest.mark.parametrize("phase", [0.4, 0.5, 0.6])
def test_a_restart_between_the_earlier_stamps_is_not_shuffled_in(n_after, phase):
    t = np.append(np.arange(N - n_after), np.arange(n_after) + phase)
    with pytest.raises(ValueError, match="time runs backwards"):
        read(lines(LOG.assign(t=t)), time="t")


def test_alternate_rows_of_one_smooth_record_are_sorted():
    smooth = LOG.assign(x=np.sin(np.arange(N) / 9).round(4))
    logs = read(lines(pd.concat([smooth[::2], smooth[1::2]])), time="t")
    np.testing.assert_array_equal(logs.to_frame()["x"], smooth["x"])


def test_episodes_of_one_action_need_no_third_axis():
    # MATLAB drops a last axis of length 1.
    states, actions = np.stack([X, -X], axis=1).reshape(6, 10, 2), U.reshape(6, 10)[:, :9]
    savemat("runs.mat", {"x": states, "u": actions})
    found = lq.read_trajectories("runs.mat", "x", "u").transitions()
    expected = lq.Trajectories(states, actions[..., None]).transitions()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("shift", [-1, 0, 1, 2])
def test_a_line_of_text_does_not_move_the_steps_of_a_resampled_log(shift):
    content, options = lines(), {"time": "t", "period": 3, "action_shift": shift}
    clean = read(content, **options).to_frame()
    content.insert(21, "watchdog reset")
    np.testing.assert_array_equal(read(content, **options).to_frame()["x"], clean["x"])


def test_inspect_passes_over_tags_of_text_and_takes_shorter_actions(capsys):
    long = LOG.melt("t", var_name="tag").astype(object)
    long.loc[len(long)] = [3, "door", "open"]
    long.to_csv("long.csv", index=False)
    np.savez("log.npz", x=X, u=U[:-1])
    for name in ("long.csv", "log.npz"):
        assert main(["inspect", name]) == 0
        assert "--states x --actions u" in capsys.readouterr().out
