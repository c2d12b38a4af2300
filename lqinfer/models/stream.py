"""Joining the pieces of a stream, so that results do not depend on batch size."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lqinfer.data.groups import joined_groups
from lqinfer.data.rows import Names, Rows
from lqinfer.support.types import Array

# Any model uses up this many rows at once, so they need no copy.
_TOO_MANY_TO_HOLD = 100_000


@dataclass(frozen=True)
class StreamBuffer:
    """The base of any state that follows a stream. `tail` is the end of the last record."""

    names: Names
    tail: Rows | None = field(default=None, kw_only=True)

    def take(self, piece: Rows, continues: bool, context: int) -> tuple[Self, Rows, int]:
        """The state with its new tail, the piece's rows, and how many of those are old.

        The rows are numbered as in the whole stream. If they continue a record, at least `context`
        of its rows come first, where it has that many. The last of those may have been completed.
        """
        state, (rows, skip) = self, piece.after(self.tail, continues, self.names)
        whole = skip and rows.episode[0] == rows.stage[0] == 0
        if whole and rows.clock.automatic and len(rows.time):
            # The tail is still the whole stream, whose first steps were too few to show a gap.
            state, rows, skip = self.emptied(), rows.retimed(), 0
        return replace(state, tail=rows.tail(context)), rows, skip

    def emptied(self) -> Self:
        """The state before its first few rows, which are about to come again."""
        raise NotImplementedError


def held_with(held: Rows | None, rows: Rows, skip: int) -> Rows:
    """A copy of the rows that were held back, followed by the new ones from `take`."""
    if held is None and len(rows) > _TOO_MANY_TO_HOLD:
        return Rows(rows.values, rows.episode, rows.stage, group=rows.group)
    parts = [rows]
    if held is not None:
        parts = [held[:-1], rows[skip - 1 :]] if skip else [held, rows]
    columns = zip(*((part.values, part.episode, part.stage) for part in parts), strict=True)
    values, episode, stage = map(np.concatenate, columns)
    return Rows(values, episode, stage, group=joined_groups([part.group for part in parts]))


def require_summable(values: Array) -> None:
    extremes = (extreme.reduce(values, None, initial=0) for extreme in (np.fmin, np.fmax))
    if max(map(abs, extremes)) > 1e100:
        raise ValueError("the data hold values above 1e100, whose products overflow")
