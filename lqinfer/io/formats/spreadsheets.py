"""Excel workbooks, read a row at a time."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from lqinfer.io import columns, limits
from lqinfer.io.columns import HEADER_LINES, Cell, header_names, text_of, trimmed
from lqinfer.io.selection import Selection
from lqinfer.io.table import LAST_ROWS, Outline, RawTable, mixed_cells, statistics_in
from lqinfer.support.resources import optional_import
from lqinfer.support.validation import listing

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

Row = Sequence[Cell]
# The rows of a sheet from its first, given how many columns are needed (None for all).
Sheet = Callable[[int | None], Iterable[Row]]
_BATCH_ROWS = 50_000
_LAST_ROW = 2**20
_UNCALCULATED = re.compile(rb"(</f>|<f [^>]*/>)\s*(<v ?/>|<v></v>|</c>)")


class _Header(NamedTuple):
    title: str
    n_above: int
    row: Row
    below: list[Row]


@dataclass(frozen=True)
class Workbook:
    path: Path
    packed_size: int
    old_format: bool

    def size(self, selection: Selection, enough: int) -> int:
        return self.path.stat().st_size

    def outline(self, selection: Selection) -> Outline:
        sheet, header = selection.options.sheet, selection.options.header
        with self._sheets() as sheets:
            first = _likeliest(_heads(sheets, sheet))
        if not header or (header is not True and columns.lacks_names(first.row, first.below)):
            return Outline([str(k) for k in range(len(first.row))], False)
        return Outline(header_names(first.row))

    def tables(self, selection: Selection) -> Iterator[RawTable]:
        with self._sheets() as sheets:
            header, positions = _located(_heads(sheets, selection.options.sheet), selection)
            guesses = [f"sheet {header.title!r}"] * (
                len(sheets) > 1 and not selection.options.sheet
            )
            guesses += [f"header on row {header.n_above}"] * (header.n_above > 1)
            width = max(len(header.row), *(k + 1 for k in positions.values()))
            numbered = islice(enumerate(sheets[header.title](width), 1), header.n_above, _LAST_ROW)
            filled = _with_one_blank(numbered, width)
            while batch := list(islice(filled, _BATCH_ROWS)):
                own = {name: [row[k] for _, row in batch] for name, k in positions.items()}
                last = [",".join(map(text_of, row)) for _, row in batch[-LAST_ROWS:]]
                cells = {name: mixed_cells(column) for name, column in own.items()}
                line = np.array([n for n, _ in batch])
                yield RawTable(cells, line, "row", statistics_in(last), tuple(guesses))
        if not self.old_format:
            self._require_calculated(header.title, [*positions.values()], header.n_above)

    @contextmanager
    def _sheets(self, formulas: bool = False) -> Iterator[dict[str, Sheet]]:
        if self.old_format:
            optional_import("xlrd", "xls")
            with _damage_named(), pd.ExcelFile(self.path, engine="xlrd") as old:
                tables = old.parse(None, header=None, dtype=object, na_filter=False)
                epoch = 1904 if old.book.datemode else 1899
            yield {title: partial(_frame_rows, table, epoch) for title, table in tables.items()}
            return
        import openpyxl

        with _damage_named(), zipfile.ZipFile(self.path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.require_unpackable(size, self.packed_size)
        # By its content, since openpyxl refuses a name with another suffix.
        with self.path.open("rb") as file:
            with _damage_named():
                book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
            with closing(book):
                yield {sheet.title: partial(_sheet_rows, sheet) for sheet in book.worksheets}

    def _require_calculated(self, title: str, positions: list[int], n_above: int) -> None:
        """A formula that no spreadsheet program has worked out reads as an empty cell."""
        with _damage_named(), zipfile.ZipFile(self.path) as archive:
            parts = (name for name in archive.namelist() if "worksheets/" in name)
            if not any(_has_formulas(archive, name) for name in parts):
                return
        width = max(positions) + 1
        with self._sheets() as values, self._sheets(formulas=True) as formulas:
            pairs = zip(values[title](width), formulas[title](width), strict=False)
            for n, (row, written) in islice(enumerate(pairs, 1), n_above, _LAST_ROW):
                if any(row[k] is None and written[k] is not None for k in positions):
                    raise ValueError(
                        f"row {n} holds a formula without its value. Open the workbook in a "
                        "spreadsheet program, recalculate it and save it"
                    )


def _has_formulas(archive: zipfile.ZipFile, name: str) -> bool:
    """Whether a sheet may hold a formula without a value, from a glance at its bytes."""
    with archive.open(name) as part:
        rest = b""
        while block := part.read(2**20):
            if _UNCALCULATED.search(rest + block):
                return True
            rest = block[-100:]
    return False


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # About styles and extensions, which do not matter here.
            warnings.simplefilter("ignore", UserWarning)
            yield
    except Exception as error:  # The spreadsheet engines share no error type.
        raise ValueError(f"cannot be read as an Excel workbook ({error})") from None


def _sheet_rows(sheet: ReadOnlyWorksheet, width: int | None) -> Iterator[Row]:
    # The size that a sheet declares may be wrong, or vast because of one stray cell.
    sheet.reset_dimensions()
    rows, epoch = sheet.iter_rows(max_col=width), sheet.parent.epoch.year
    while True:
        with _damage_named():
            batch = list(islice(rows, HEADER_LINES))
        if not batch:
            return
        # A formula whose value is empty text has been calculated.
        yield from (
            [
                "" if c.value is None and c.data_type == "str" else _plain(c.value, epoch)
                for c in row
            ]
            for row in batch
        )


def _frame_rows(table: pd.DataFrame, epoch: int, width: int | None) -> Iterator[Row]:
    return ([_plain(cell, epoch) for cell in row] for row in table.iloc[:, :width].to_numpy())


def _with_one_blank(rows: Iterable[tuple[int, Row]], width: int) -> Iterator[tuple[int, Row]]:
    """The rows, with the first of each run of empty ones that lies between others."""
    blank = None
    for n, row in rows:
        if row.count(None) + row.count("") == len(row):
            blank = blank or n
            continue
        if blank:
            yield blank, [None] * width
        blank = None
        yield n, row


def _plain(cell: Cell, epoch: int) -> Cell:
    """Excel gives a time of 24 hours or more as a day at the start of the workbook's calendar."""
    if isinstance(cell, datetime.datetime) and cell.year <= max(epoch, 1900):
        if epoch == 1904:
            return cell - datetime.datetime(1904, 1, 1)
        if cell.month <= 6:
            # That calendar has a 29 February 1900.
            return cell - datetime.datetime(1899, 12, 31 if cell.month < 3 else 30)
    return cell


def _heads(sheets: dict[str, Sheet], title: str | None) -> list[_Header]:
    """Every row near the top of a sheet that could be its header."""
    if title is not None and title not in sheets:
        raise ValueError(f"there is no sheet {title!r}; the sheets are {listing([*sheets])}")
    heads = []
    for own in sheets if title is None else [title]:
        rows = [trimmed(row) for row in islice(sheets[own](None), HEADER_LINES)]
        heads += [_Header(own, k, row, rows[k:]) for k, row in enumerate(rows, 1) if row]
    if not heads:
        raise ValueError("the workbook is empty")
    return heads


def _likeliest(heads: list[_Header]) -> _Header:
    """The first row, of the sheet with the most values, that is about as full as any."""
    sizes = dict.fromkeys((head.title for head in heads), 0)
    for head in heads:
        sizes[head.title] += sum(map(columns.is_value, filter(None, head.row)))
    own = [head for head in heads if head.title == max(sizes, key=sizes.__getitem__)]
    filled = [sum(cell not in (None, "") for cell in head.row) for head in own]
    return next(
        head
        for head, n in zip(own, filled, strict=True)
        if n >= max(2, np.median(filled) - 1) or n == max(filled)
    )


def _located(heads: list[_Header], selection: Selection) -> tuple[_Header, dict[str, int]]:
    wanted, headless = selection.wanted, selection.options.header is False
    counts = [0] * len(heads)
    if not headless and not all(map(columns.is_value, wanted)):
        names = ([text_of(cell) or "Unnamed: 0" for cell in dict.fromkeys(h.row)] for h in heads)
        counts = [columns.count_matches(own, wanted) for own in names]
    fitting = [h for h, n in zip(heads, counts, strict=True) if n >= columns.n_needed(selection)]
    if headless:
        fitting = [head for head in heads if sum(map(columns.is_value, head.row[:200])) > 1]
    if len(titles := list(dict.fromkeys(head.title for head in fitting))) > 1:
        raise ValueError(f"the sheets {listing(titles)} all fit; choose with sheet= (--sheet)")
    if headless:
        header = _likeliest(heads)
        width = max(len(head.row) for head in heads if head.title == header.title)
        return header._replace(n_above=0), columns.by_position(width, selection)
    ranks = [
        (n, len(head.row) - head.row.count(None)) for head, n in zip(heads, counts, strict=True)
    ]
    header = heads[ranks.index(max(ranks))] if max(counts) else _likeliest(heads)
    columns.require_header(header.row, lambda: header.below, selection)
    return header, columns.by_name(header_names(header.row), selection, lambda: header.below)
