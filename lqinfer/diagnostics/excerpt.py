"""Rows kept from a stream, each with its place in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.compiled import screening
from lqinfer.data.rows import Rows
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_SIDE_BY_SIDE = 64


@storable("checks.excerpt", "values", "episode", "stage", "time", "position", "group")
@dataclass(frozen=True)
class Excerpt:
    """`position` counts the stream's rows from 0. `time` is NaN where there is no stamp."""

    values: Array
    episode: Array
    stage: Array
    time: Array
    position: Array
    group: Array | None = None

    @classmethod
    def of(cls, rows: Rows, start: int) -> Excerpt:
        time = rows.time if len(rows.time) else np.full(len(rows), np.nan)
        values = np.ascontiguousarray(rows.values, dtype=float)
        position = np.arange(start, start + len(rows))
        return cls(values, rows.episode, rows.stage, time, position, rows.group)

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: slice | Array) -> Excerpt:
        if isinstance(rows, slice):
            return Excerpt(*(part[rows] for part in self._parts()))
        return Excerpt(*(part.take(rows, axis=0) for part in self._parts()))

    def __add__(self, later: Excerpt) -> Excerpt:
        """The rows of both, in order. `later` wins, since a batch may complete the last row."""
        # Always a copy, since a view would keep its whole batch in memory.
        joined = self.followed_by(later)
        if (joined.position[1:] > joined.position[:-1]).all():
            return joined
        order = np.argsort(joined.position, kind="stable")
        return joined[order[np.diff(joined.position[order], append=-1) != 0]]

    def followed_by(self, later: Excerpt) -> Excerpt:
        return Excerpt(*map(np.concatenate, zip(self._parts(), later._parts(), strict=True)))

    def limits(self) -> Array:
        """The lowest value of each column, and then the highest."""
        # NumPy is slow along short rows, so many are first laid side by side.
        count, width = len(self) - len(self) % _SIDE_BY_SIDE, self.values.shape[1]
        wide, found = self.values[:count].reshape(-1, _SIDE_BY_SIDE * width), []
        for extreme, start in ((np.fmin, np.inf), (np.fmax, -np.inf)):
            few = extreme.reduce(wide, initial=start).reshape(-1, width)
            found.append(extreme.reduce(np.concatenate([few, self.values[count:]])))
        return np.array(found)

    def depths(self, n_states: int) -> Array:
        """How many whole, consecutive rows precede each; 0 where no transition ends."""
        depth = np.empty(len(self), dtype=np.int64)
        screening.depths(self.values, self.episode, self.stage, n_states, depth)
        return depth

    def _parts(self) -> tuple[Array, ...]:
        parts = self.values, self.episode, self.stage, self.time, self.position
        return parts if self.group is None else (*parts, self.group)
