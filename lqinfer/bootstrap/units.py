"""Units: the groups of transitions that share a bootstrap weight."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Transitions
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import whole_number

WHOLE_EPISODE = 2**62
_LONGEST_BLOCK = 10**9


def unit_keys(transitions: Transitions, length: int) -> Array:
    """A key from the episode's order of arrival and the block's place within it."""
    block = (transitions.stage // length).astype(np.uint64)
    return transitions.episode.astype(np.uint64) + block * np.uint64(2**32 + 15)


@storable("unit_sizes", "count", "total", "squares", "largest", "first", "last")
@dataclass(frozen=True)
class UnitSizes:
    """Sizes of the units in a stretch of the stream. Its two end units may run on outside it."""

    count: int
    total: int
    squares: int
    largest: int
    first: tuple[int, int]
    last: tuple[int, int]

    @classmethod
    def of(cls, keys: Array, sizes: Array) -> UnitSizes:
        ends = ((int(keys[k]), int(sizes[k])) for k in (0, -1))
        return cls(len(sizes), int(sizes.sum()), int(sizes @ sizes), int(sizes.max()), *ends)

    def __add__(self, later: UnitSizes) -> UnitSizes:
        (key, before), (next_key, after) = self.last, later.first
        shared = key == next_key
        merged = (key, before + after)
        return UnitSizes(
            self.count + later.count - shared,
            self.total + later.total,
            self.squares + later.squares + shared * 2 * before * after,
            max(self.largest, later.largest, shared * merged[1]),
            merged if shared and self.count == 1 else self.first,
            merged if shared and later.count == 1 else later.last,
        )

    @property
    def ample(self) -> bool:
        """About ten or more, and none dominates."""
        return self.count >= 10 and self.effective >= 9 and self.share <= 0.2

    @property
    def effective(self) -> float:
        """Kish's effective number of units."""
        return self.total**2 / self.squares

    @property
    def share(self) -> float:
        return self.largest / self.total


def candidate_lengths(unit: str | int, head: Transitions, open_ended: bool) -> tuple[int, ...]:
    """Unit lengths to keep sums for, best first, judged on the first transitions of a stream."""
    if unit != "auto":
        return (WHOLE_EPISODE if unit == "episode" else int(unit),)
    sizes = run_lengths(head.episode)
    if UnitSizes.of(sizes, sizes).ample:
        # An episode far longer than any so far would dominate, so it will be cut.
        return (max(1000, 2 * int(head.stage.max() + 1)),)
    block = max(1, round(math.sqrt(len(head))))
    # Long episodes may yet become numerous.
    return (WHOLE_EPISODE, block) if open_ended else (block,)


def check_unit(unit: str | int) -> None:
    named = isinstance(unit, str) and unit in ("auto", "episode")
    if not named and whole_number(unit, "unit, if not 'auto' or 'episode',") > _LONGEST_BLOCK:
        raise ValueError(f"unit must be at most {_LONGEST_BLOCK:,}; use 'episode' instead")
