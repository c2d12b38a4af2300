"""Delimited text as people save it."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from lqinfer.io import cells
from lqinfer.io.compression import decompressed
from lqinfer.io.frames import Selection, find_columns
from lqinfer.io.headers import n_footer_rows, n_unit_rows
from lqinfer.io.text_layout import SAMPLE_BYTES, Layout, find_layout, split_line
from lqinfer.support.types import Array

# From pandas 3.1, the default parser is exact and this option is deprecated.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def text_frames(path: Path, selection: Selection, chunk_rows: int) -> Iterator[pd.DataFrame]:
    """The wanted columns of a text file, `chunk_rows` lines at a time, indexed by line number."""
    with decompressed(path) as file:
        head = file.read(SAMPLE_BYTES)
    layout = find_layout(head, selection.wanted)
    positions = find_columns(layout.names, selection.wanted)
    below = [
        split_line(line, layout.delimiter) for line in layout.lines[layout.header_line + 1 :][:2000]
    ]
    units = n_unit_rows(below, positions)
    skipped = layout.header_line + 1 + units
    numeric = [
        k for k, name in zip(positions, selection.wanted, strict=True) if name != selection.episode
    ]
    decimal = selection.decimal or _decimal_mark(below[units:], numeric, layout, skipped)
    width = max(len(layout.names), *map(len, below), 0)
    as_text = positions if decimal == "," else [k for k in positions if k not in numeric]
    cell_counts = _CellCounts(path, layout, skipped)
    for frame in _parse(path, layout, skipped, width, as_text, chunk_rows, b"\r\r\n" in head):
        kept = np.flatnonzero(~_blank(frame))
        if len(frame) < chunk_rows:
            kept = kept[: len(kept) - n_footer_rows(frame.iloc[kept[-12:]].to_numpy())]
        frame, n_read = frame.iloc[kept], len(frame)
        _check_widths(frame, layout, positions, selection)
        # In a row that lacks a cell, the others may have slid into the wrong columns.
        short = frame[max(positions)].isna().to_numpy() & ~_last_rows(frame, positions, selection)
        short[short] = cell_counts.of(kept[short], n_read) <= max(positions)
        table = frame.iloc[:, positions].set_axis(selection.wanted, axis=1)
        for name in selection.names.columns:
            table[name] = np.where(short, np.nan, cells.numbers(table[name], decimal))
        if selection.time is not None:
            stamps = cells.times(table[selection.time], decimal, selection.dayfirst)
            table[selection.time] = cells.compact_dates(stamps)
        yield table


class _CellCounts:
    """How many cells rows were written with, which pandas does not tell. Read only on demand."""

    def __init__(self, path: Path, layout: Layout, skipped: int) -> None:
        self._counts = self._read(path, layout, skipped)
        self._behind = 0

    def of(self, rows: Array, n_read: int) -> Array:
        """The counts for these rows, among the next `n_read`."""
        if not len(rows):
            self._behind += n_read
            return np.empty(0)
        counts = np.fromiter(islice(self._counts, self._behind, self._behind + n_read), int)
        self._behind = 0
        return counts[rows] if len(counts) == n_read else np.full(len(rows), np.inf)

    @staticmethod
    def _read(path: Path, layout: Layout, skipped: int) -> Iterator[int]:
        with _body(path, layout, skipped) as text, suppress(csv.Error):
            yield from map(len, csv.reader(text, delimiter=layout.delimiter, skipinitialspace=True))


@contextmanager
def _body(path: Path, layout: Layout, skipped: int) -> Iterator[io.TextIOWrapper]:
    with decompressed(path) as file:
        text = io.TextIOWrapper(file, layout.encoding, errors="backslashreplace")
        for _ in range(skipped):
            text.readline()
        yield text


def _decimal_mark(
    rows: list[list[str]], positions: list[int], layout: Layout, skipped: int
) -> str | None:
    lines = pd.RangeIndex(skipped + 1, skipped + 1 + len(rows), name="line")
    columns = [
        pd.Series([row[k] if k < len(row) else "" for row in rows], lines, object, layout.names[k])
        for k in positions
    ]
    return cells.decimal_mark(columns, layout.delimiter)


def _parse(
    path: Path,
    layout: Layout,
    skipped: int,
    width: int,
    as_text: list[int],
    chunk_rows: int,
    doubled_ends: bool,
) -> Iterator[pd.DataFrame]:
    with _body(path, layout, skipped) as text:
        line = skipped
        try:
            # One spare column shows rows that are too long, which pandas would cut silently.
            for frame in pd.read_csv(
                text,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                header=None,
                names=range(width + 1),
                index_col=False,
                dtype=dict.fromkeys(as_text, "string"),
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                chunksize=chunk_rows,
                **_EXACT_FLOATS,
            ):
                numbers = (line + np.arange(len(frame))) // (1 + doubled_ends) + 1
                line += len(frame)
                yield frame.set_axis(pd.Index(numbers, name="line"))
        except pd.errors.EmptyDataError:
            return
        except pd.errors.ParserError as error:
            cause = re.sub(r"line (\d+)", lambda n: f"line {int(n[1]) + skipped}", str(error))
            raise ValueError(f"the rows do not fit the header: {cause.strip()}") from None


def _blank(frame: pd.DataFrame) -> pd.Series:
    """Rows with nothing in them, or only a comment."""
    blank = pd.Series(True, frame.index)
    comment = ~blank
    for k, column in frame.items():
        empty = column.isna()
        if column.dtype.kind not in "fiub":
            text = column.astype("string").fillna("").str.strip(" \t\x1a\xa0")
            empty = text == ""
            if k == 0:
                comment = text.str.match(r"#(\s|$)")
        blank &= empty
    return blank | comment


def _check_widths(
    frame: pd.DataFrame, layout: Layout, positions: list[int], selection: Selection
) -> None:
    """Refuse rows whose cells may have slid into the wrong columns."""
    width = len(layout.names)
    if (long := ~_blank(frame.iloc[:, width:])).any():
        hint = " If commas are also decimal marks, save it with another delimiter."
        raise ValueError(
            f"line {long.idxmax()} has more cells than the header, whose columns are "
            f"{layout.names}.{hint * (layout.delimiter == ',')}"
        )
    if layout.delimiter != " " or not len(frame):
        return
    # Only the last row of an episode may be short, and only of its inputs.
    last = _last_rows(frame, positions, selection)
    inputs = positions[len(selection.names.states) : len(selection.names.columns)]
    others = frame[[k for k in range(width) if k not in inputs]].isna().any(axis=1)
    if (short := frame[width - 1].isna() & (others | ~last)).any():
        raise ValueError(
            f"line {short.idxmax()} has fewer cells than the header, whose columns are "
            f"{layout.names}. With spaces as the delimiter there is no telling which is missing; "
            "write NaN in its place"
        )


def _last_rows(frame: pd.DataFrame, positions: list[int], selection: Selection) -> Array:
    """The rows that end an episode."""
    last = np.arange(len(frame)) == len(frame) - 1
    if selection.episode is not None:
        labels = pd.factorize(frame[positions[len(selection.names.columns)]])[0]
        last[:-1] |= labels[1:] != labels[:-1]
    return last
