"""The speed and memory of reading logs, and coverage after resampling."""

import gzip
import io
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.csv

import lqinfer as lq
from benchmarks.tables import markdown, run_tables
from tests.systems.resampling import ACTIONS, resampled_coverage

COLUMNS = {"states": ["x", "y"], "actions": "u", "time": "t"}
# Reads one file with its memory capped, and prints the processor time, peak memory and outcome.
CAPPED = """
import resource, sys, time
import lqinfer as lq
read = lq.read_trajectories
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
start = time.process_time()
try:
    outcome = f"read, {read(sys.argv[1], 'x', 'u').n_transitions:,} transitions"
except ValueError:
    outcome = "refused"
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(f"{outcome}|{time.process_time() - start:.1f}|{int(peak) / 1024:.0f}")
"""


def table(n_rows):
    values = np.random.default_rng(0).normal(20, 5, (n_rows, 3)).round(4)
    return pd.DataFrame(values, columns=["x", "y", "u"]).assign(t=np.arange(n_rows))


def least_times(paths, repeats):
    """Ours and pandas', taken in turns so that other work on the machine slows both alike."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        assert lq.read_trajectories(paths, **COLUMNS).n_transitions
        between = time.process_time()
        for path in paths:
            pd.read_csv(path)
        times.append([between - start, time.process_time() - between])
    return np.min(times, axis=0)


def speed(options):
    long, rows = table(int(1e6 * options.fraction)), []
    stamps = np.datetime_as_string(np.datetime64("2024-01-01T00:00:00") + long["t"].to_numpy())
    cases = {
        f"{len(long):,} rows of 4 numbers": (long, 1),
        "The same with ISO dates, which pandas leaves as text": (long.assign(t=stamps), 1),
        "1,000 files of 20 rows": (table(20), 1000),
    }
    for name, (frame, count) in cases.items():
        plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(pyarrow.Table.from_pandas(frame), body := io.BytesIO(), plain)
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{k}.csv") for k in range(count)]
            for path in paths:
                path.write_bytes(b"x,y,u,t\n" + body.getvalue())
            ours, theirs = least_times(paths, 7 if count == 1 else 2)
        rows.append([name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"])
        print(*rows[-1], file=sys.stderr)
    return markdown(["CSV", "lqinfer (s)", "`pandas.read_csv` (s)", "Ratio"], rows)


def oversized(options):
    book, rows = openpyxl.Workbook(), []
    for row in [["x", "u"], *table(100)[["x", "u"]].to_numpy().tolist()]:
        book.active.append(row)
    book.create_sheet("Other")["XFD1048576"] = 1
    body = b"1.5,2\n" * 10_000
    cases = {
        "A workbook with a cell at XFD1048576 on another sheet": None,
        "A line of 1 GB, gzipped": gzip.compress(b"x,u\n") + gzip.compress(b"1" * 2**20) * 1024,
        "1 GB of equal rows, gzipped": gzip.compress(b"x,u\n")
        + gzip.compress(b"1,2\n" * 2**18) * 1024,
        "A row with 10,000 trailing commas": b"x,u\n1,2" + b"," * 10_000 + b"\n" + body,
    }
    for name, content in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log")
            book.save(path) if content is None else path.write_bytes(content)
            printed = subprocess.check_output([sys.executable, "-c", CAPPED, path], text=True)
        rows.append([name, *printed.strip().split("|")])
    return markdown(["File", "Outcome", "Seconds", "Peak MB, imports included"], rows)


def resampling(options):
    rows = []
    for (name, actions), most in zip(ACTIONS.items(), (500, 500, 100), strict=True):
        shares = resampled_coverage(actions, n_runs := int(most * options.fraction))
        rows.append([name, f"{n_runs:,}", *(f"{share:.3f}" for share in shares)])
        print(*rows[-1], file=sys.stderr)
    return markdown(["Actions", "Runs", "Coverage", "Warned"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lq.LQInferWarning)
    run_tables(
        __doc__, "reading", {"speed": speed, "oversized": oversized, "resampling": resampling}
    )
