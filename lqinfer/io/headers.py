"""Recognizing a header, rows of units and a footer, in text files and spreadsheets alike."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lqinfer.io import cells
from lqinfer.io.frames import Selection
from lqinfer.support.labels import plain_name

_MOST_UNIT_ROWS = 3
_OTHER_VALUE = re.compile(r"(?i)[+-]?(inf(inity)?|nan)|true|false|\d+[-/.:]\d\d?[-/.:]\d.*")
_STATISTIC = re.compile(
    r"(?i)((grand )?totals?|sum|average|avg|mean|median|count|min(imum)?|max(imum)?"
    r"|(std|st|standard)\.? ?(dev|deviation)?)[.:]?"
)


def header_names(row: Sequence[Any]) -> list[str]:
    """A header's names. Empty ones are called what pandas calls them."""
    names = ["" if pd.isna(cell) else str(cell).strip() for cell in row]
    return [name or f"Unnamed: {k}" for k, name in enumerate(names)]


def count_matches(names: Sequence[str], wanted: Sequence[str]) -> int:
    present = set(map(plain_name, names))
    return sum((plain_name(name) or "unnamed: 0") in present for name in wanted)


def n_unit_rows(rows: Sequence[Sequence[Any]], wanted: Sequence[int]) -> int:
    """How many of the rows under a header to pass over: units and rules, which hold no value."""
    count = passed = 0
    for i, row in enumerate(rows[:20]):
        own = [row[k] for k in wanted if k < len(row)]
        text = cells.texts(pd.Series(own, dtype=object))
        finite = cells.is_number(text, ".") | cells.is_number(text, ",")
        other = any(_OTHER_VALUE.fullmatch(str(cell).strip()) for cell in own)
        if finite.any() or other or passed == _MOST_UNIT_ROWS:
            break
        if any(isinstance(cell, str) and cell.strip() for cell in own):
            count, passed = i + 1, passed + 1
    return count


def n_footer_rows(rows: Sequence[Sequence[Any]]) -> int:
    """How many of a table's last rows are remarks, or statistics such as a mean."""
    texts = [[str(cell).strip() for cell in row if not pd.isna(cell)] for row in rows]
    filled = [[cell for cell in row if cell] for row in texts]
    for count, row in enumerate(reversed(filled)):
        others = {cell for other in filled if other is not row for cell in other}
        remark = len(row) == 1 and re.search(r"[^\W\d]{3}|```", row[0]) and len(rows[0]) > 1
        statistic = any(_STATISTIC.fullmatch(cell) and cell not in others for cell in row)
        if not (remark or statistic):
            return count
    return 0


def without_totals(table: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """The table less a last row that sums the others, whatever its label."""
    if len(table) < 6:
        return table
    columns = [cells.numbers(table[name], selection.decimal) for name in selection.names.columns]
    last, totals = np.array([(column[-1], np.nansum(column[:-1])) for column in columns]).T
    summed = totals.all() and np.allclose(last, totals, rtol=1e-3, atol=0)
    return table.iloc[:-1] if summed else table
