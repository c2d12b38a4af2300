"""The stretches in which a stream's actions did most, which an even sample of it may miss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

WINDOW = 12


@storable("checks.liveliest", "rows", "sizes")
@dataclass(frozen=True)
class Liveliest:
    """For each measure in `sizes`, the `WINDOW` rows up to the first at which it was greatest.

    The measures are each reading's value, high and low, and the size of each action's move and of
    the change in that move.
    """

    rows: Excerpt
    sizes: Array

    @classmethod
    def of(cls, rows: Excerpt, depth: Array, skip: int, d: int, p: int) -> Liveliest:
        """Among the rows that come before one from `skip` on, as only those are complete."""
        first = max(skip - 1, WINDOW - 1)
        if not len(at := np.flatnonzero(depth[first + 1 :] >= WINDOW)):
            return cls(rows[np.zeros(WINDOW * 2 * (d + p), int)], np.full(2 * (d + p), -np.inf))
        values = rows.values[first - 2 : -1].T
        moves = np.diff(np.ascontiguousarray(values[d : d + p]))
        measures = [*values[:d, 2:], *-values[:d, 2:], *abs(moves[:, 1:]), *abs(np.diff(moves))]
        whole = slice(None) if len(at) == moves.shape[1] - 1 else at
        ends = at[[measure[whole].argmax() for measure in measures]]
        sizes = np.array([measure[end] for measure, end in zip(measures, ends, strict=True)])
        return cls(rows[(first + ends[:, None] + np.arange(1 - WINDOW, 1)).ravel()], sizes)

    def __add__(self, later: Liveliest | None) -> Liveliest:
        if later is None:
            return self
        places = np.arange(len(self.rows)) + len(self.rows) * (later.sizes > self.sizes).repeat(
            WINDOW
        )
        return Liveliest(
            self.rows.followed_by(later.rows)[places], np.fmax(self.sizes, later.sizes)
        )

    @property
    def found(self) -> Excerpt:
        return self.rows[np.flatnonzero((self.sizes > -np.inf).repeat(WINDOW))]
