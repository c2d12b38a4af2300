"""Where the rows and cells of a block of text lie.

pandas and pyarrow let a stray quote swallow the lines after it, and neither tells each row's line
or length. So cells are located here, a block at a time, and pyarrow converts them.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqinfer.io import limits
from lqinfer.io.table import mask
from lqinfer.support.types import Array

_NEWLINE, _QUOTE = 10, 34
_NUMBER = re.compile(rb"[-+]?[\d.,]*\d")


def spans(data: bytes, starts: Array, ends: Array) -> pa.Array:
    """The text between rising positions, null where there is none."""
    offsets = np.empty(2 * len(starts) + 1, np.int32)
    offsets[:-1:2], offsets[1::2], offsets[-1] = starts, ends, len(data)
    both = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))
    if (empty := offsets[:-1:2] >= offsets[1::2]).any():
        return both.take(pa.array(np.arange(0, len(both), 2), mask=empty))
    return both.take(_even_numbers(len(starts).bit_length())[: len(starts)])


@lru_cache(4)
def _even_numbers(n_bits: int) -> pa.Array:
    return pa.array(np.arange(0, 2 << n_bits, 2, dtype=np.int32))


def line_bounds(data: bytes) -> tuple[Array, Array]:
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE)
    return np.append(0, ends[:-1] + 1), ends


@dataclass(frozen=True)
class CellBounds:
    """Row k spans `left[k]` to `right[k]`, and has `count[k]` cells from number `first[k]` on."""

    data: bytes
    starts: Array
    ends: Array
    first: Array
    count: Array
    left: Array
    right: Array

    def rows(self, kept: Array) -> CellBounds:
        own = (self.first[kept], self.count[kept], self.left[kept], self.right[kept])
        return CellBounds(self.data, self.starts, self.ends, *own)

    @cached_property
    def _width(self) -> int:
        """The length of the rows, if they are all alike and consecutive; else 0."""
        width = int(self.count[0]) if len(self.count) else 0
        alike = width and (self.count == width).all()
        return (
            width
            if alike and self.first[-1] - self.first[0] == width * (len(self.first) - 1)
            else 0
        )

    def column(self, k: int, to_the_end: bool = False) -> pa.Array:
        if k < self._width:
            every = slice(self.first[0] + k, self.first[-1] + k + 1, self._width)
            starts, ends = self.starts[every], self.ends[every]
        elif (held := self.count > k).all():
            starts, ends = self.starts[self.first + k], self.ends[self.first + k]
        else:
            starts, ends, cells = self.right.copy(), self.right.copy(), self.first[held] + k
            starts[held], ends[held] = self.starts[cells], self.ends[cells]
        return spans(self.data, starts, self.right if to_the_end else ends)


def cell_bounds(data: bytes, delimiter: str) -> CellBounds:
    """The cells of lines that each end in a newline, and whose quotes are all in pairs."""
    codes = np.frombuffer(data, np.uint8)
    marks = codes == _NEWLINE
    n_lines = int(np.count_nonzero(marks))
    for mark in b" \t" if delimiter == " " else delimiter.encode():
        marks |= codes == mark
    if b'"' in data:
        marks &= ~np.logical_xor.accumulate(codes == _QUOTE)
    ends: Array = np.flatnonzero(marks)
    last = _row_ends(codes, ends, n_lines)
    ends = ends.astype(np.int32)
    starts: Array = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    first = np.append(0, last[:-1] + 1)
    left, right = starts[first], ends[last]
    if delimiter == " ":
        starts, ends = (own[starts < ends] for own in (starts, ends))
        first = np.searchsorted(starts, left)
    return CellBounds(data, starts, ends, first, np.diff(first, append=len(starts)), left, right)


def _row_ends(codes: Array, ends: Array, n_lines: int) -> Array:
    """Which of the cells that stop at `ends` close a row. Mostly all rows are of one length."""
    width, rest = divmod(len(ends), max(n_lines, 1))
    if width and not rest and (codes.take(ends[width - 1 :: width]) == _NEWLINE).all():
        return np.arange(width - 1, len(ends), width)
    return np.flatnonzero(codes.take(ends) == _NEWLINE)


class Quotes:
    """Tells quotes that wrap a cell, perhaps over several lines, from stray ones."""

    def __init__(self, delimiter: str, width: int) -> None:
        self._delimiter, self._width = None if delimiter == " " else delimiter.encode(), width
        marks = r" \t" if delimiter == " " else re.escape(delimiter).replace("\\\t", "\t")
        pad = "" if delimiter == " " else " *"
        cell = rf'(?:{pad}"(?:[^"]|"")*"{pad}|[^"{marks}]*)'
        self._regular = rf"^{cell}(?:[{marks}]{cell})*$"
        self._quoted = re.compile(rf'{pad}"(?:[^"]++|"")*+"{pad}(?=[{marks}\n])'.encode())
        self._open = re.compile(rf'{pad}"(?:[^"]++|"")*+\Z'.encode())
        self._plain = re.compile(rf"[^{marks}\n]*".encode())
        self._clean = re.compile(rf'(?:[^"{marks}\n]*+[{marks}])*+'.encode())

    def paired(self, data: bytes, n_before: int, final: bool) -> bytes:
        """`data` with its stray quotes defused, up to any cell that later lines may close."""
        starts, ends = line_bounds(data)
        odd = mask(pc.invert(pc.match_substring_regex(spans(data, starts, ends), self._regular)))
        if not odd.any():
            return data
        mended, at = bytearray(data), 0
        for line in np.flatnonzero(odd).tolist():
            if starts[line] < at:
                continue
            at = int(starts[line])
            reach = int(ends[min(line + limits.CELL_LINES, len(ends) - 1)]) + 1
            while at == starts[line] or data[at - 1] != _NEWLINE:
                at = self._end(self._clean, data, at)
                quoted = self._quoted.match(data, at, reach)
                if not (quoted or final) and reach == len(data) and self._open.match(data, at):
                    return bytes(mended[: starts[line]])
                if quoted and self._is_one_cell(data, quoted, n_before + line + 1):
                    at = quoted.end() + 1
                else:
                    end = self._end(self._plain, data, at)
                    mended[at:end], at = data[at:end].replace(b'"', b"`"), end + 1
        return bytes(mended)

    @staticmethod
    def _end(pattern: re.Pattern[bytes], data: bytes, at: int) -> int:
        found = pattern.match(data, at)
        return found.end() if found else at

    def _is_one_cell(self, data: bytes, quoted: re.Match[bytes], line: int) -> bool:
        if b"\n" not in quoted[0]:
            return True
        start, end = data.rfind(b"\n", 0, quoted.start()) + 1, data.find(b"\n", quoted.end())
        lines = [own for own in data[start:end].split(b"\n") if own.strip()]
        n_rows = sum(map(self._is_row, lines))
        if n_rows > 1 and (len(lines) == 2 or 2 * n_rows <= len(lines)):
            raise ValueError(
                f"a quote opens on line {line} and closes {quoted[0].count(10)} lines later, but "
                "the lines within look like rows. Remove the quotes, or that cell's line breaks"
            )
        return n_rows <= 1

    def _is_row(self, line: bytes) -> bool:
        cells = line.split(self._delimiter)
        return len(cells) >= self._width and sum(bool(_NUMBER.match(c.strip())) for c in cells) > 1
