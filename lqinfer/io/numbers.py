"""Cells to numbers. What could mean two things is refused."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqinfer.io.table import Cells, RawTable, mask
from lqinfer.support.types import Array

MISSING = {"na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "nat", "-", "–", "—"}
_WORDS = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_SPACES = "[ \u00a0\u202f\u2009'’]"
_OTHER = {".": ",", ",": "."}


class MixedMarksError(ValueError):
    pass


class Numbers(NamedTuple):
    """NaN where a cell is no number. `unread` are the rows where it does not say "missing"."""

    values: Array
    unread: Array
    worded: bool = False


@cache
def number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape(_OTHER[decimal])
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:{_SPACES}\d{{3}})+)"
    return rf"^[-+−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eEdD][-+−]?\d+)?$"


_NUMBER = {mark: re.compile(number_pattern(mark), re.ASCII) for mark in _OTHER}


def is_number(cell: str, decimal: str) -> bool:
    return _NUMBER[decimal].match(cell) is not None


def _matching(text: pa.Array, pattern: str) -> Array:
    return mask(pc.match_substring_regex(text, pattern))


def _holds(text: pa.Array, characters: str) -> bool:
    """Whether any of the characters may occur, from a glance at the bytes."""
    data = text.buffers()[2]
    raw = b"" if data is None else data.to_pybytes()
    return any(character.encode() in raw for character in characters)


def decimal_mark(
    table: RawTable, names: Sequence[str], hint: str | None
) -> tuple[str | None, bool]:
    """The decimal mark of these columns, None if they show none; and whether they prove it."""
    texts = {name: text for name in names if (text := table.cells[name].text) is not None}
    proved: dict[str, str] = {}
    for name, text in texts.items():
        for row, cell in enumerate(text[:4].to_pylist()):
            fits = [mark for mark in _OTHER if cell and is_number(cell, mark)]
            if len(fits) == 1 and fits[0] not in proved:
                proved[fits[0]] = _example(table, name, row)
    possible: dict[str, str] = {}
    beside: set[int] = set()
    for name, text in texts.items() if not proved else ():
        if not _holds(text, ".,"):
            continue
        point, comma = (_matching(text, number_pattern(mark)) for mark in ".,")
        for mark, only in ((".", point & ~comma), (",", comma & ~point)):
            either = point & comma & mask(pc.match_substring(text, mark))
            for examples, found in ((proved, only), (possible, either)):
                if found.any():
                    examples.setdefault(mark, _example(table, name, int(found.argmax())))
            if either.any():
                beside |= {
                    n for n in (1, 3) if _matching(text, rf"^[+-]?[1-9]\d{{{n - 1},}}$").any()
                }
    if len(proved) == 2:
        raise MixedMarksError(f"decimal marks are mixed: {proved['.']} and {proved[',']}")
    if proved or not possible:
        return next(iter(proved), None), bool(proved)
    if hint or (hint := _customary(table, [*possible], beside, [*texts.values()])):
        return hint, False
    raise ValueError(
        f"{' and '.join(possible.values())} could hold a decimal mark or a thousands separator. "
        "Say which mark is the decimal one with decimal='.' or ',' (--decimal)"
    )


def _customary(table: RawTable, marks: list[str], beside: set[int], texts: list[pa.Array]) -> str:
    """Custom makes 1.234 a decimal, and 1,234 between semicolons; but not beside a plain 980."""
    if table.delimiter == ";":
        return "," if marks == [","] and not beside else ""
    if table.delimiter == ",":
        doubt = 3 in beside
    elif table.delimiter:
        doubt = bool(beside)
    else:
        doubt = any(_matching(text, r"^[+-]?[1-9]\d+$").any() for text in texts)
    return "." if marks == ["."] and not doubt else ""


def _example(table: RawTable, name: str, row: int) -> str:
    return f"{table.cells[name].written(row)!r} ({table.place(name, row)})"


def numbers(cells: Cells, decimal: str | None, codes: Sequence[float | str] = ()) -> Numbers:
    """A column as float64. Text among `codes` means missing."""
    none = np.empty(0, int)
    if cells.text is None:
        return Numbers(np.asarray(cells.numbers, float), none)
    read = _from_text(cells.text, decimal or ".", codes)
    if cells.numbers is None:
        return read
    return read._replace(values=np.where(np.isnan(cells.numbers), read.values, cells.numbers))


def _floats(text: pa.Array) -> Array:
    return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)


def _from_text(text: pa.Array, decimal: str, codes: Sequence[float | str]) -> Numbers:
    if decimal == "." or not _holds(text, "."):
        with suppress(pa.ArrowInvalid):
            # A failed cast is slow, so the first cells are tried alone.
            plain = text if decimal == "." else pc.replace_substring(text, ",", ".")
            if len(plain) > 1000:
                _floats(plain[:100])
            return Numbers(_floats(plain), np.empty(0, int))
    values = np.full(len(text), np.nan)
    numeric = _matching(text, number_pattern(decimal))
    plain = text.filter(numeric)
    spare = _OTHER[decimal] + _SPACES[1:-1]
    for old, new in [*((c, "") for c in spare), (",", "."), ("−", "-"), ("d", "e"), ("D", "e")]:
        if _holds(plain, old):
            plain = pc.replace_substring(plain, old, new)
    values[numeric] = _floats(plain)
    rest = np.flatnonzero(~numeric & mask(text.is_valid()))
    others = pc.utf8_lower(text.take(rest)).dictionary_encode()
    words, which = others.dictionary.to_pylist(), others.indices.to_numpy()
    missing = MISSING | {code for code in codes if isinstance(code, str)}
    values[rest] = np.array(
        [np.nan if word in missing else meaning(word, decimal) for word in words]
    )[which]
    unread = np.isnan(values[rest]) & ~np.array([word in missing for word in words], bool)[which]
    return Numbers(values, rest[unread], any(word in _WORDS for word in words))


def meaning(word: str, decimal: str) -> float:
    """The value of a word, or of a number in wide digits or with an accountant's minus."""
    word = unicodedata.normalize("NFKC", word)
    if re.fullmatch("[+-]?inf(inity)?", word):
        return float(word)
    word = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", word)
    if not is_number(word, decimal):
        return _WORDS.get(word, np.nan)
    plain = re.sub(f"[{_OTHER[decimal]}]|{_SPACES}", "", word)
    return float(plain.translate(str.maketrans(",−d", ".-e")))
