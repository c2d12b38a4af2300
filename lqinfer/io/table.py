"""What every format hands over: the cells of the wanted columns, not yet understood."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lqinfer.io.selection import Selection
from lqinfer.support.types import Array

# How many of a table's last rows may be a footer, with two more to compare them with.
LAST_ROWS = 14
_WORD = re.compile("[A-Za-z]{3}")
_STATISTIC = re.compile(
    r"(?i)(?:^|[,;|\t\"]) *((?:grand )?totals?|sum|average|avg|mean|median|count|min(?:imum)?"
    r"|max(?:imum)?|(?:std|st|standard)\.? ?(?:dev|deviation)?)[.:]?(?: *(?:$|[,;|\t\"])| +[-\d])"
)


@dataclass(frozen=True)
class Cells:
    """One column: the cells that came as `numbers`, and the others as `text` (null if empty).

    `dated` says that the numbers are seconds, from dates or durations.
    """

    numbers: Array | None = None
    text: pa.Array | None = None
    dated: bool = False

    def written(self, row: int) -> str:
        if self.text is not None and self.text[row].is_valid:
            return str(self.text[row].as_py())[:60]
        return "" if self.numbers is None else f"{self.numbers[row]:.15g}"

    def only(self, kept: Array) -> Cells:
        """These cells, emptied except in the rows `kept`."""
        numbers = None if self.numbers is None else np.where(kept, self.numbers, np.nan)
        text = None if self.text is None else pc.if_else(kept, self.text, None)
        return Cells(numbers, text, self.dated)

    def take(self, rows: Array) -> Cells:
        numbers = None if self.numbers is None else self.numbers[rows]
        return Cells(numbers, None if self.text is None else self.text.take(rows), self.dated)


@dataclass(frozen=True)
class RawTable:
    """Some consecutive rows of a file or frame, whose numbers there are `line`."""

    cells: dict[str, Cells]
    line: Array
    unit: str = "row"
    # The word, such as "total", by which each of the last rows calls itself a statistic.
    statistics: list[str] = field(default_factory=list)
    guesses: tuple[str, ...] = ()
    # The rest is for text. Masks are None where no row is of that kind.
    delimiter: str = ""
    short: Array | None = None
    long: Array | None = None
    comment: Array | None = None
    # Whether rows of the wrong length are to be expected, as from a serial port.
    garbles: bool = False
    # Each row's episode, in a format that has episodes of its own.
    runs: Array | None = None

    def place(self, name: str, row: int) -> str:
        return f"column {name!r}, {self.unit} {self.line[row]}"


class Outline(NamedTuple):
    """The columns of a file. Unless it is `headed`, their names are their positions."""

    names: list[str]
    headed: bool = True
    # What else a first look should tell.
    notes: Mapping[str, str] = {}


class Source(Protocol):
    """A file or a frame."""

    def tables(self, selection: Selection) -> Iterator[RawTable]: ...


def statistics_in(rows: Sequence[str]) -> list[str]:
    found = (_WORD.search(row) and _STATISTIC.search(row) for row in rows)
    return [own[1].lower() if own else "" for own in found]


def mask(flags: pa.Array) -> Array:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def tidy(text: pa.Array) -> pa.Array:
    """Text without the spaces around it, and null where nothing is left."""
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.equal(text, ""), None, text)


def cells_of(column: pd.Series | pd.Index, name: str) -> Cells:
    """A pandas column of any type."""
    # Text that holds undecoded bytes has no Arrow form, and goes cell by cell.
    with suppress(UnicodeError):
        column = pd.Series(column.array, copy=False)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        kinds = cells_of(dtype.categories, name)
        codes = column.cat.codes.to_numpy()
        if not len(dtype.categories):
            return Cells(np.full(len(codes), np.nan))
        return _with_nulls(kinds.take(np.maximum(codes, 0)), codes < 0)
    if isinstance(dtype, pd.PeriodDtype):
        if column.array.freqstr.startswith("B"):
            # Counted, so that a weekend is no gap.
            days = np.where(column.isna(), np.nan, column.astype("int64"))
            return Cells(86_400 * days, dated=True)
        return Cells(seconds(column.dt.to_timestamp()), dated=True)
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_temporal(dtype.pyarrow_dtype):
        return cells_of(pa.array(column.array).to_pandas(date_as_object=False), name)
    if dtype.kind in "mM":
        return Cells(seconds(column), dated=True)
    if dtype.kind == "c":
        raise ValueError(f"column {name!r} holds {dtype} values, not real numbers")
    if dtype.kind in "iu":
        # Whole numbers may be labels, too long for a float.
        whole = column.fillna(0).to_numpy(np.dtype(dtype.kind + "8"))
        return _with_nulls(Cells(whole), column.isna().to_numpy())
    if dtype.kind in "fb":
        return Cells(column.to_numpy(float, na_value=np.nan))
    if pd.api.types.infer_dtype(column) == "string":
        with suppress(UnicodeError):
            text = pa.array(column, pa.string(), from_pandas=True)
            return Cells(
                text=tidy(text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text)
            )
    return mixed_cells(np.where(column.notna(), column.to_numpy(object), np.array(None)))


def _with_nulls(cells: Cells, null: Array) -> Cells:
    if not null.any():
        return cells
    whole = cells.numbers
    if whole is not None and whole.dtype.kind in "iu" and np.abs(whole).max() >= 2**53:
        cells = Cells(text=pa.array(whole).cast(pa.string()))
    return cells.only(~null)


def mixed_cells(column: Iterable[object]) -> Cells:
    """A spreadsheet's true numbers stay as they are, whatever mark its text cells use."""
    numbers, text = [], []
    for cell in column:
        number = isinstance(cell, Real | Decimal | np.bool_) and not isinstance(
            cell, np.timedelta64
        )
        exact = number and not (
            isinstance(cell, int | np.integer | Decimal) and abs(float(cell)) >= 2**53
        )
        numbers.append(cell if exact else np.nan)
        text.append(None if exact or cell is None else _as_text(cell))
    written = pa.array(text, pa.string()) if any(text) else None
    return Cells(np.array(numbers, float), written)


def _as_text(cell: object) -> str | None:
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        total = round(pd.Timedelta(cell).total_seconds(), 6)
        minutes, rest = divmod(abs(total), 60)
        # Three digits tell a duration from a time of day.
        return f"{'-' * (total < 0)}{minutes // 60:03.0f}:{minutes % 60:02.0f}:{rest:09.6f}"
    # Escapes keep apart labels that differ only in bytes that are not UTF-8.
    raw = cell if isinstance(cell, bytes) else str(cell).encode(errors="backslashreplace")
    return raw.decode(errors="backslashreplace").strip() or None


def seconds(stamps: pd.Series) -> Array:
    if stamps.dtype.kind == "M":
        stamps = stamps - pd.Timestamp(0, tz=stamps.dt.tz).as_unit("s")
    return (stamps / pd.Timedelta(1, "s").as_unit("s")).to_numpy(float, na_value=np.nan)


def labels_of(cells: Cells) -> tuple[Array, list[str]]:
    """Each cell's position among the distinct labels, or -1 if it is empty."""
    labels: dict[str, int] = {}
    codes = None
    if cells.numbers is not None:
        own, distinct = pd.factorize(cells.numbers)
        codes = _numbered(map(str, distinct.tolist()), labels)[own]
    if cells.text is not None:
        encoded = cells.text.dictionary_encode()
        own = encoded.indices.fill_null(-1).to_numpy()
        own = _numbered(encoded.dictionary.to_pylist(), labels)[own]
        codes = own if codes is None else np.where(own < 0, codes, own)
    assert codes is not None
    return codes, list(labels)


def _numbered(words: Iterable[str], labels: dict[str, int]) -> Array:
    # 3 and 3.0 are one label, whichever type a part of the table happened to get.
    plain = (w[:-2] if w.endswith(".0") and w[:-2].lstrip("-").isdigit() else w for w in words)
    return np.array([*(labels.setdefault(word, len(labels)) for word in plain), -1])
