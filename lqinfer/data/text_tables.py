"""Delimited text as people save it. The wanted names reveal encoding, delimiter and header."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

from lqinfer._checks import Array
from lqinfer.data import cells
from lqinfer.data.frames import Selection, find_columns
from lqinfer.data.headers import count_matches, header_names, n_footer_rows, n_unit_rows

_SAMPLE_BYTES = 2**20
_HEADER_LINES = 200
_DELIMITERS = ("\t", ";", ",", "|", " ")
# From pandas 3.1, the default parser is exact and this option is deprecated.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp850",
    "mac_roman",
)


@dataclass(frozen=True)
class _Layout:
    encoding: str
    delimiter: str
    header_line: int
    names: list[str]
    lines: list[str]


def text_frames(path: Path, selection: Selection, chunk_rows: int) -> Iterator[pd.DataFrame]:
    """The wanted columns of a text file, `chunk_rows` lines at a time, indexed by line number."""
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        head = file.handle.read(_SAMPLE_BYTES)
    layout = _find_layout(head, selection.wanted)
    positions = find_columns(layout.names, selection.wanted)
    below = [
        _fields(line, layout.delimiter) for line in layout.lines[layout.header_line + 1 :][:2000]
    ]
    units = n_unit_rows(below, positions[: len(selection.names.columns)])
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
            table[selection.time] = cells.times(table[selection.time], decimal, selection.dayfirst)
        yield table


class _CellCounts:
    """How many cells rows were written with, which pandas does not tell. Read only on demand."""

    def __init__(self, path: Path, layout: _Layout, skipped: int) -> None:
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
    def _read(path: Path, layout: _Layout, skipped: int) -> Iterator[int]:
        with _body(path, layout, skipped) as text, suppress(csv.Error):
            yield from map(len, csv.reader(text, delimiter=layout.delimiter, skipinitialspace=True))


@contextmanager
def _body(path: Path, layout: _Layout, skipped: int) -> Iterator[io.TextIOWrapper]:
    with get_handle(path, "rb", compression="infer", is_text=False) as file:
        text = io.TextIOWrapper(file.handle, layout.encoding, errors="backslashreplace")
        for _ in range(skipped):
            text.readline()
        yield text


def _encodings(head: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return (encoding,)
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 8:
        return ("utf-16-be" if even > odd else "utf-16-le",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _CODE_PAGES
    return ("utf-8",)


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _spaced_header(line: str, wanted: list[str], width: int) -> list[str]:
    """Names in a space-separated header, where a name may itself hold spaces."""
    if len(words := _fields(line, " ")) == width:
        return words
    if len(wide := re.split(r"\s{2,}|\t", line.strip())) == width:
        return wide
    for name in sorted(wanted, key=len, reverse=True):
        if " " in name.strip():
            pattern = r"(?<!\S)" + r"\s+".join(map(re.escape, name.split())) + r"(?!\S)"
            line = re.sub(pattern, lambda found: f'"{found[0]}"', line, flags=re.IGNORECASE)
    return _fields(re.sub(r'(?<!\S)([^\s"]+) ([(\[][^\s"]*[)\]])', r'"\1 \2"', line), " ")


def _find_layout(head: bytes, wanted: list[str]) -> _Layout:
    """The first line that holds every wanted name, or else the likeliest header."""
    best, best_score = None, (-1, False, -1, 0)
    for encoding in _encodings(head):
        lines = re.split(r"\r\n|\r|\n", head.decode(encoding, errors="replace"))
        lines = lines[:-1] if len(head) == _SAMPLE_BYTES else lines
        filled = [k for k, line in enumerate(lines[: 2 * _HEADER_LINES]) if line.strip()]
        for delimiter in _DELIMITERS:
            widths = [len(_fields(lines[k], delimiter)) for k in filled]
            width = max(set(widths[-20:]), key=widths[-20:].count, default=0)
            for k in filled[:_HEADER_LINES]:
                line = lines[k].removeprefix("#").removeprefix("\ufeff")
                spaced = delimiter == " "
                fields = _spaced_header(line, wanted, width) if spaced else _fields(line, delimiter)
                if not count_matches(fields, wanted) >= count_matches(
                    whole := _fields(lines[k], delimiter), wanted
                ):
                    fields = whole
                names = header_names(fields)
                score = (count_matches(names, wanted), len(names) == width > 1, not spaced, -k)
                if score > best_score:
                    best, best_score = _Layout(encoding, delimiter, k, names, lines), score
        if best_score[0] == len(wanted):
            break
    if best is None:
        raise ValueError("the file is empty")
    if not best_score[0] and re.search("[\0-\x08]", "".join(best.lines[:_HEADER_LINES])):
        raise ValueError("this is not a text, Parquet or Excel table")
    return best


def _decimal_mark(
    rows: list[list[str]], positions: list[int], layout: _Layout, skipped: int
) -> str:
    lines = pd.RangeIndex(skipped + 1, skipped + 1 + len(rows), name="line")
    columns = [
        pd.Series([row[k] if k < len(row) else "" for row in rows], lines, object, layout.names[k])
        for k in positions
    ]
    return cells.decimal_mark(columns, layout.delimiter)


def _parse(
    path: Path,
    layout: _Layout,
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
    frame: pd.DataFrame, layout: _Layout, positions: list[int], selection: Selection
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
