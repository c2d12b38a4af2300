"""Random logs in random mixes of forms and sizes: read exactly, and every row accounted for."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import lqinfer as lq
from lqinfer.io import logs as pipeline
from lqinfer.io import read as reading
from lqinfer.io.formats import text

CLOCKS = [None, "number", "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y_%H:%M:%S", "%H:%M:%S", "%Y%m%d%H%M%S"]
NOTES = ["ok", '"open', '5"', '"a;b,c|d"', '"two\nlines"', "max", "#3"]


def random_log(rng):
    """The text, its reading options, its true transitions, its data lines and its bad lines."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    delimiter, clock, labeled = pick(",", ";", "\t", "|", " "), pick(*CLOCKS), pick(True, False)
    decimal, quote = "." if delimiter == "," else pick(".", ","), pick("", "", '"')
    names = ["run"] * labeled + ["t"] * bool(clock) + ["x", "y", "u", "note"]
    names = [names[k] for k in rng.permutation(len(names))]
    headed, trouble = pick(True, True, False), pick(0, 0.03, 0.1)
    entries = [("Rig 7 export", None)] * pick(0, 1) * headed + [
        (delimiter.join(names), None)
    ] * headed
    entries += [(delimiter.join(["[-]"] * len(names)), "bad")] * pick(0, 1)
    truth, sums, tick = [], np.zeros(3), 0

    def row(cells):
        own = (cells[n] if n == "note" else f"{quote}{cells[n]}{quote}" for n in names)
        return delimiter.join(own)

    def written(values):
        return {n: f"{v:.2f}".replace(".", decimal) for n, v in zip("xyu", values, strict=True)}

    for run in range(pick(1, 2, 5) if labeled else 1):
        before, length = None, pick(12, 40, 150)
        for k in range(length):
            values = rng.normal(20, 5, 3).round(2)
            fault = pick("cell", "line", "gap", "blank") if rng.random() < trouble else None
            fault = fault if 8 < k < length - 2 else None
            if fault == "gap" and clock:
                tick, before = tick + pick(1, 4), None
            if fault == "line":
                entries.append((pick("restarted", delimiter.join(names)), "bad"))
                before = None
            entries += [("", None)] * (fault == "blank")
            stamp = pd.Timestamp("2024-03-12 23:58") + pd.Timedelta(seconds=7 * (tick := tick + 1))
            cells = {"run": f"r{run}", "note": pick(*NOTES) if rng.random() < trouble else "ok"}
            cells["t"] = str(7 * tick) if clock in (None, "number") else stamp.strftime(clock)
            cells |= written(values)
            if fault == "cell":
                cells["y"], values[1] = pick("NaN", "Bad", "unavailable", "-999"), np.nan
            entries.append((row(cells), "bad" if fault == "cell" else "good"))
            if before is not None and not np.isnan([*before, *values]).any():
                truth.append([*before, *values[:2]])
            before, sums = values, sums + np.nan_to_num(values)
    if pick(True, False):
        entries.append((row(dict.fromkeys(names, "-") | {"note": "Total"} | written(sums)), "bad"))
    entries += [("End", "bad")] * pick(0, 1)
    numbers = np.cumsum([1] + [entry.count("\n") + 1 for entry, _ in entries])
    lines = {
        kind: [n for n, (_, own) in zip(numbers, entries, strict=False) if own == kind]
        for kind in ("good", "bad")
    }
    key = {name: name if headed else k for k, name in enumerate(names)}
    options = {"states": [key["x"], key["y"]], "actions": key["u"], "na_values": -999}
    options |= {"episode": key.get("run"), "time": key.get("t"), "header": headed and "auto"}
    content = "".join(f"{entry}\n" for entry, _ in entries).replace("\n", pick("\n", "\r\n", "\r"))
    content = content.encode(pick("utf-8", "utf-8-sig", "utf-16"))
    return pick(bytes, gzip.compress)(content), options, truth, lines


def streamed(logs):
    """The transitions as a fit meets them, piece by piece."""
    found, tail = [], None
    for piece, follows in logs._pieces():
        rows, skip = piece.after(tail, follows, logs._names)
        found.append(rows.transitions(logs._names, skip=skip)[0].values)
        tail = rows.tail(1)
    return np.vstack(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_logs_are_read_exactly(seed, tmp_path, monkeypatch):
    n_refused = 0
    for case in range(25):
        rng = np.random.default_rng([seed, case])
        content, options, truth, lines = random_log(rng)
        (path := tmp_path / "log.txt").write_bytes(content)
        monkeypatch.setattr(reading, "LARGE_BYTES", rng.choice([0, 2**25]))
        monkeypatch.setattr(pipeline, "PIECE_ROWS", rng.choice([30, 70]))
        monkeypatch.setattr(text, "BLOCK_BYTES", rng.choice([200, 1500, 2**20]))
        try:
            logs = lq.read_trajectories(path, **options)
            found = streamed(logs)
        except ValueError as error:
            # Two stray quotes on neighboring rows could as well be one cell.
            assert "a quote opens on line" in str(error), case
            n_refused += 1
            continue
        np.testing.assert_array_equal(found, truth, err_msg=f"case {case}")
        assert logs.dropped["line"].tolist() == lines["bad"], case
        assert logs._reading.n_rows == len(lines["good"]) + len(lines["bad"]), case
        assert sum(logs._reading.dropped.values()) == len(lines["bad"]), case
    assert n_refused <= 2


def random_table(rng, numeric):
    """A frame, its true transitions with their stages, and the positions of its bad rows."""
    rows, truth, bad = [], [], []
    for run in range(rng.integers(1, 4)):
        before, tick = None, 0
        for k in range(length := rng.choice([14, 45])):
            x, u = values = rng.normal(20, 5, 2).round(2)
            fault = rng.choice(["nan", "code", "word", "line", "gap", *[""] * 25])
            fault = fault if 8 < k < length - 2 else ""
            if fault == "gap":
                tick, before = tick + 3, None
            if fault == "line" and not numeric:
                bad.append(len(rows))
                rows, before = [*rows, [None, "restarted", None, None]], None
            if fault in ("nan", "code", "word"):
                bad.append(len(rows))
                x = {"nan": np.nan, "code": -999, "word": -999 if numeric else "ovf"}[fault]
                values = None
            rows.append([run, 5 * tick, x, u])
            if before is not None and values is not None:
                truth.append([*before, x, tick - 1])
            before, tick = values, tick + 1
    return pd.DataFrame(rows, columns=["run", "t", "x", "u"]), np.array(truth), np.array(bad, int)


# How to write a table, and the number of its first row.
FORMS = {
    "frame": (None, 0),
    "csv": (lambda table, path: table.to_csv(path, index=False), 2),
    "xlsx": (lambda table, path: table.to_excel(path, index=False), 2),
    "parquet": (lambda table, path: table.to_parquet(path, row_group_size=11), 1),
    "mat": (lambda table, path: savemat(path, {n: table[n].to_numpy() for n in table}), 1),
    "npz": (lambda table, path: np.savez(path, **table), 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_random_tables_are_read_exactly_in_every_format(form, tmp_path, monkeypatch):
    write, first = FORMS[form]
    options = {"states": "x", "actions": "u", "episode": "run", "time": "t", "na_values": -999}
    for case in range(10):
        rng = np.random.default_rng([len(form), case])
        table, truth, bad = random_table(rng, numeric=first == 1)
        monkeypatch.setattr(reading, "LARGE_BYTES", rng.choice([0, 2**25]))
        monkeypatch.setattr(pipeline, "PIECE_ROWS", 30)
        monkeypatch.setattr(text, "BLOCK_BYTES", 200)
        if write is None:
            logs = lq.Trajectories.from_frame(table, **options)
        else:
            write(table, path := tmp_path / f"log.{form}")
            logs = lq.read_trajectories(path, **options)
        np.testing.assert_array_equal(streamed(logs), truth[:, :3], err_msg=f"case {case}")
        assert logs.dropped["line"].tolist() == (bad + first).tolist(), case
        assert logs._reading.n_rows == len(table), case
        stages = logs._contents.rows.transitions(logs._names)[0].stage
        np.testing.assert_array_equal(stages, truth[:, 3], err_msg=f"case {case}")


@pytest.mark.parametrize("long", [False, True])
def test_no_later_reading_leaks_back_into_a_step(long, tmp_path):
    for case in range(10):
        rng = np.random.default_rng(case)
        signals = {}
        for name, step in zip("xu", rng.uniform(0.02, 0.2, 2), strict=True):
            # Each value is its own time stamp.
            t = step * (np.arange(int(20 / step)) + rng.uniform(-0.1, 0.1, int(20 / step)) + 1)
            signals[tmp_path / f"{name}.csv"] = pd.DataFrame({"t": t, name: t})
        if long:
            table = pd.concat(own.melt("t") for own in signals.values()).sort_values("t")
            logs = lq.Trajectories.from_frame(
                table, "x", "u", time="t", tag="variable", value="value", period=0.5
            )
        else:
            for path, table in signals.items():
                table.to_csv(path, index=False)
            logs = lq.read_trajectories(signals, "x", "u", time="t", join=True, period=0.5)
        rows = logs._contents.rows
        age = rows.time[:-1, None] - rows.values[:-1]
        assert logs.n_transitions >= 38, case
        assert (age[:, 0] >= -1e-12).all() and (age[:, 0] < 0.25).all(), case
        assert (age[:, 1] >= -0.25).all() and (age[:, 1] < 0).all(), case
