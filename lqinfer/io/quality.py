"""Columns that say whether a row is to be trusted, such as a historian's quality."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from lqinfer.data.provenance import ReadOptions
from lqinfer.data.rows import Names
from lqinfer.io import numbers
from lqinfer.io.selection import Selection
from lqinfer.io.table import Cells, Source, labels_of
from lqinfer.support.types import Array

_QUALITY = re.compile(r"(?i)qual|status")
# OPC's code for a good reading is 192.
_GOOD = re.compile(r"(?i)good.*|ok|valid|192")
_MOST_MARKS = 20


def marked_as(cells: Cells, marks: Sequence[str]) -> Array:
    """The rows that hold one of the marks, in any letter case or way of writing a number."""
    codes, labels = labels_of(cells)
    wanted = set(map(_plain, marks))
    return np.array([*(_plain(label) in wanted for label in labels), False])[codes]


def _plain(mark: str) -> float | str:
    word = mark.strip().casefold()
    number = numbers.meaning(word, ".")
    return word if np.isnan(number) else number


def is_quality(name: str, cells: Cells) -> bool:
    """By its name and its first rows."""
    labels = labels_of(cells)[1] if _QUALITY.search(name) else []
    return len(labels) <= _MOST_MARKS and bool(good_marks(labels))


def good_marks(marks: Iterable[str]) -> tuple[str, ...]:
    return tuple(filter(_GOOD.fullmatch, marks))


def count_marks(sources: Sequence[Source], column: str, options: ReadOptions) -> Counter[str]:
    """How many rows hold each mark. The options are those of a wide table."""
    counts: Counter[str] = Counter()
    for source in sources:
        for table in source.tables(Selection(Names((column,), ()), None, None, options)):
            codes, labels = labels_of(table.cells[column])
            counts.update(dict(zip(labels, np.bincount(codes + 1)[1:].tolist(), strict=False)))
    return counts
