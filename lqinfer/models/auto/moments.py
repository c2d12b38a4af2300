"""Sums of products over three rows in a row, and the least-squares fit that they give."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lqinfer.compiled import screening
from lqinfer.compiled.gram import add_products, every_block, padded, room_for
from lqinfer.data.rows import Rows
from lqinfer.models.gram import ROUNDING, solve
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# A table of this many values stays in cache.
_VALUES_AT_ONCE, _FEWEST_AT_ONCE = 100_000, 512
_SLOTS = 64


@storable("auto.moments", "origin", "later", "first", "by_group")
@dataclass(frozen=True)
class LagMoments:
    """Products of [1, a row, the next readings, the row before], with values less `origin`.

    `later` sums them over the transitions that follow another. `first` sums the rest, which have
    no row before. `by_group` splits `later` among a few slots, to which groups of episodes are
    dealt by their keys.
    """

    origin: Array
    later: Array
    first: Array
    by_group: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Rows, skip: int, d: int, origin: Array) -> LagMoments:
        """Over the transitions that end at row `skip` or later."""
        width = len(origin)
        size = 1 + width + d
        later, first = np.zeros((size + width,) * 2), np.zeros((size, size))
        by_group: dict[int, Array] = {}
        at_once = max(_VALUES_AT_ONCE // len(later), _FEWEST_AT_ONCE)
        memory, blocks = room_for(len(later), min(at_once, len(rows))), every_block(len(later))
        for start in range(max(skip, 1), len(rows), at_once):
            before = min(start, 2)
            part = rows[start - before : start + at_once]
            depth = np.empty(len(part), dtype=np.int64)
            screening.depths(np.ascontiguousarray(part.values), part.episode, part.stage, d, depth)
            columns = np.subtract(part.values.T, origin[:, None], order="C")
            ends = before + np.flatnonzero(depth[before:] == 1)
            fresh = np.vstack(
                [np.ones(len(ends)), columns.take(ends - 1, 1), columns[:d].take(ends, 1)]
            )
            first += fresh @ fresh.T
            # The rest are most of the rows, and quicker to mask than to gather.
            columns[~np.isfinite(columns)], follows = 0, depth[2:] > 1
            both = padded(memory, len(later), len(follows))
            own = both[:, : len(follows)]
            own[0] = follows
            np.multiply(columns[:, 1:-1], own[0], out=own[1 : 1 + width])
            np.multiply(columns[:d, 2:], own[0], out=own[1 + width : size])
            np.multiply(columns[:, :-2], own[0], out=own[size:])
            add_products(both, blocks, later, np.empty((0, 0)))
            if part.group is not None:
                slots = np.where(follows, part.group[1:-1] % _SLOTS, -1)
                for slot in np.unique(slots[follows]).tolist():
                    shared = own.compress(slots == slot, axis=1)
                    by_group[slot] = by_group.get(slot, 0) + shared @ shared.T
        return cls(origin, later, first, by_group)

    def __add__(self, other: LagMoments) -> LagMoments:
        by_group = self.by_group | {
            k: v + self.by_group.get(k, 0) for k, v in other.by_group.items()
        }
        return LagMoments(self.origin, self.later + other.later, self.first + other.first, by_group)

    @cached_property
    def grouped(self) -> Array | None:
        """`by_group` as (slots, columns, columns), or None without groups."""
        return np.array([*self.by_group.values()]) if self.by_group else None

    @property
    def n_regressors(self) -> int:
        return 1 + len(self.origin)

    @cached_property
    def every(self) -> Array:
        """The products of [1, a row, the next readings] over all transitions."""
        size = len(self.first)
        return np.asarray(self.first + self.later[:size, :size])

    @cached_property
    def identified(self) -> bool:
        """Whether the regressors are more than rounding away from being dependent."""
        q = self.n_regressors
        sizes = np.sqrt(np.diag(self.every)[:q])
        if self.every[0, 0] <= len(self.first) or not sizes.all():
            return False
        return bool(np.linalg.eigvalsh(self.every[:q, :q] / np.outer(sizes, sizes))[0] > ROUNDING)

    @cached_property
    def to_residuals(self) -> Array:
        """From [1, a row, the next readings] to the errors of least squares."""
        q = self.n_regressors
        slopes = solve(self.every[:q, :q], self.every[:q, q:])
        return np.vstack([-slopes, np.eye(slopes.shape[1])])

    @cached_property
    def whitening(self) -> Array:
        """From those errors to ones of unit covariance, without any that are only rounding."""
        q, count = self.n_regressors, self.every[0, 0]
        sizes = np.sqrt(np.diag(self.every)[q:]) + 1e-150
        squares = self.to_residuals.T @ self.every @ self.to_residuals
        values, vectors = np.linalg.eigh(squares / np.outer(sizes, sizes))
        noisy = values > 1e-13
        return np.asarray(vectors[:, noisy] / sizes[:, None] * np.sqrt((count - q) / values[noisy]))
