"""Delimited text and serial logs, as people and loggers save them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqinfer.io import columns, limits
from lqinfer.io.formats.text_cells import Quotes, cell_bounds, line_bounds, spans
from lqinfer.io.formats.text_layout import (
    LABELED,
    PREFIX,
    PREFIX_NAMES,
    TextLayout,
    find_layout,
    label_pattern,
)
from lqinfer.io.selection import Selection
from lqinfer.io.table import LAST_ROWS, Cells, Outline, RawTable, mask, statistics_in, tidy
from lqinfer.io.unpacking import unpacked
from lqinfer.support.types import Array

BLOCK_BYTES = 2**20
# The layout is judged on this much of a file.
_HEAD_BYTES = limits.LINE_BYTES + 1


@dataclass(frozen=True)
class TextFile:
    path: Path
    packed: bool

    def size(self, selection: Selection, enough: int) -> int:
        size = self.path.stat().st_size
        if size > enough or not self.packed:
            return size
        return sum(map(len, unpacked(self.path, 2**20)))

    def outline(self, selection: Selection) -> Outline:
        layout = self._opened(selection)[0]
        stamp = _prefix_names(layout)[:1]
        return Outline([*layout.names, *stamp], layout.headed or layout.delimiter == LABELED)

    def tables(self, selection: Selection) -> Iterator[RawTable]:
        layout, content = self._opened(selection)
        try:
            positions = _positions(layout, selection)
        except ValueError as error:
            raise ValueError(f"{error}{columns.encoding_advice(layout.guesses)}") from None
        n_before, held = layout.n_above, b""
        quotes = None
        for block, final in _blocks(content, layout):
            if layout.prefixed:
                block = _with_stamps_as_cells(block, layout.delimiter)
            block, held = held + block, b""
            if layout.delimiter != LABELED and b'"' in block:
                quotes = quotes or Quotes(layout.delimiter, len(layout.names) + layout.prefixed)
                paired = quotes.paired(block, n_before, final)
                block, held = paired, block[len(paired) :]
            if block:
                read = _labeled_table if layout.delimiter == LABELED else _delimited_table
                table, n_lines = read(block, layout, positions, n_before)
                n_before += n_lines
                if len(table.line):
                    yield _without_nul(table) if b"\0" in block else table

    def _opened(self, selection: Selection) -> tuple[TextLayout, Iterator[bytes]]:
        content = unpacked(self.path, _HEAD_BYTES) if self.packed else self._bytes()
        head = next(content, b"")
        return find_layout(head, len(head) < _HEAD_BYTES, selection), chain([head], content)

    def _bytes(self) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            yield from iter(lambda: file.read(_HEAD_BYTES), b"")


def _prefix_names(layout: TextLayout) -> list[str]:
    free = (name for name in PREFIX_NAMES if not columns.count_matches(layout.names, [name]))
    return [*free] if layout.prefixed else []


def _positions(layout: TextLayout, selection: Selection) -> dict[str, int]:
    """Where the wanted cells are in a row; first of all stands the time before a line."""
    width, stamp = len(layout.names), _prefix_names(layout)
    stamp = [name for name in stamp if columns.count_matches([name], selection.keys)] or stamp[:1]
    if layout.delimiter == LABELED:
        found = columns.by_name([*layout.names, *stamp], selection)
    elif layout.headed:
        columns.require_header(layout.names, lambda: layout.below(5), selection)
        found = columns.by_name([*layout.names, *stamp], selection, layout.below)
    else:
        found = columns.by_position(width, selection, stamp)
    return {name: 0 if k >= width else k + layout.prefixed for name, k in found.items()}


def _blocks(content: Iterable[bytes], layout: TextLayout) -> Iterator[tuple[bytes, bool]]:
    """Whole lines below the header, in UTF-8 with plain newlines; and whether they are the last."""
    decoder = codecs.getincrementaldecoder(layout.encoding)(errors="backslashreplace")
    rest, skip, n_lines, mark = b"", layout.n_above, 0, codecs.BOM_UTF8
    parts = (
        raw[k : k + BLOCK_BYTES + 1] for raw in content for k in range(0, len(raw), BLOCK_BYTES + 1)
    )
    raw = next(parts, None)
    while raw is not None:
        following = next(parts, None)
        final = following is None
        if layout.encoding != "utf-8" or not raw.isascii() or decoder.getstate()[0]:
            raw = decoder.decode(raw, final).encode(errors="replace")
        data, raw = rest + raw.removeprefix(mark), following
        mark = b""
        # A return at the very end may be the start of a longer line end.
        end = len(data) if final else len(data) - data.endswith(b"\r") - data.endswith(b"\r\r")
        data, rest = data[:end], data[end:]
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if final:
            data = data.rstrip(b"\0\x1a") + b"\n"
        end = data.rfind(b"\n") + 1
        data, rest = data[:end], data[end:] + rest
        if data.find(b"\n") > limits.LINE_BYTES:
            raise limits.long_line(n_lines + 1)
        n_lines += 0 if final else int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))
        if len(rest) > limits.LINE_BYTES:
            raise limits.long_line(n_lines + 1)
        if skip:
            *above, data = data.split(b"\n", skip)
            skip -= len(above)
        yield data, final


def _with_stamps_as_cells(block: bytes, delimiter: str) -> bytes:
    cell = rb'"\1\2"' + (b" " if delimiter == LABELED else delimiter.encode())
    block = re.sub(f"(?m)^{PREFIX} *$".encode(), b"", block)
    return re.sub(f"(?m)^(?:{PREFIX}|(?=.))".encode(), cell, block)


def _unquoted(text: pa.Array) -> pa.Array:
    return tidy(pc.utf8_trim(text, '" \t'))


def _filled_rows(data: bytes, left: Array, right: Array, doubtful: Array) -> Array | None:
    """The rows that hold more than white space, or None if all do."""
    if not len(rows := np.flatnonzero(doubtful)):
        return None
    filled = np.ones(len(left), bool)
    filled[rows] = False
    rows = rows[left[rows] < right[rows]]
    if len(rows):
        filled[rows] = mask(tidy(spans(data, left[rows], right[rows])).is_valid())
    return filled


def _delimited_table(
    data: bytes, layout: TextLayout, positions: dict[str, int], n_before: int
) -> tuple[RawTable, int]:
    grid, delimiter = cell_bounds(data, layout.delimiter), layout.delimiter
    width, quoted = len(layout.names) + layout.prefixed, b'"' in data
    line, n_lines = np.arange(len(grid.first)), len(grid.first)
    if quoted and (n_lines := data.count(b"\n")) > len(line):
        line = np.searchsorted(line_bounds(data)[0], grid.left)
    if (filled := _filled_rows(data, grid.left, grid.right, grid.count <= 1)) is not None:
        grid, line = grid.rows(filled), line[filled]
    padded = not data.isascii() or any(c.encode() in data for c in " \t" if c != delimiter)
    cells = {}
    for name, k in positions.items():
        text = grid.column(k)
        cells[name] = Cells(text=_unquoted(text) if quoted else tidy(text) if padded else text)
    # In a row that lacks a cell, the others may have slid into the wrong columns.
    short = grid.count < (width if delimiter == " " else max(positions.values()) + 1)
    long = grid.count > width
    if long.any():
        surplus = grid.rows(long).column(width, to_the_end=True)
        long[long] = mask(pc.not_equal(pc.utf8_trim(surplus, f'" \t\xa0{delimiter}'), ""))
    comment = None
    if b"#" in data:
        lead = spans(data, grid.left, grid.right)
        comment = mask(pc.match_substring_regex(lead, r"^ *#(\s|#|$)"))
        comment |= (short | long) & mask(pc.starts_with(lead, "#"))
    last = zip(grid.left[-LAST_ROWS:].tolist(), grid.right[-LAST_ROWS:].tolist(), strict=True)
    table = RawTable(
        cells,
        n_before + 1 + line,
        "line",
        statistics_in([data[left:right].decode() for left, right in last]),
        layout.guesses,
        delimiter,
        short if short.any() else None,
        long if long.any() else None,
        comment,
        layout.prefixed,
    )
    return table, n_lines


def _labeled_table(
    data: bytes, layout: TextLayout, positions: dict[str, int], n_before: int
) -> tuple[RawTable, int]:
    lines = tidy(spans(data, *line_bounds(data)))
    n_lines, line = len(lines), np.flatnonzero(mask(lines.is_valid()))
    lines, cells, found = lines.drop_null(), {}, np.zeros(len(line), bool)
    for name, k in positions.items():
        stamp = layout.prefixed and k == 0
        pattern = (
            '^(?P<value>"[^"]*")' if stamp else label_pattern(layout.names[k - layout.prefixed])
        )
        text = pc.struct_field(pc.extract_regex(lines, pattern), "value")
        found |= mask(text.is_valid()) & (not stamp)
        cells[name] = Cells(text=_unquoted(text))
    cells = {name: own.only(found) for name, own in cells.items()}
    table = RawTable(cells, n_before + 1 + line, "line", [], layout.guesses, LABELED, garbles=True)
    return replace(table, short=~found), n_lines


def _without_nul(table: RawTable) -> RawTable:
    """A card that lost power holds runs of NUL, in place of any amount of the log."""
    for name, cells in table.cells.items():
        if (cut := mask(pc.match_substring_regex(cells.text, r"[^\x00]\x00|\x00[^\x00]"))).any():
            raise ValueError(
                f"{table.place(name, int(cut.argmax()))} holds NUL bytes, so the file is damaged "
                "there. Delete that line, or empty its cells"
            )
    return table
