"""Units: the groups of transitions that share a bootstrap weight."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lqinfer._checks import Array
from lqinfer.data.clock import run_lengths
from lqinfer.data.rows import Transitions

WHOLE_EPISODE = 2**62


def unit_keys(transitions: Transitions, length: int) -> Array:
    """A key from the episode's order of arrival and the block's place within it."""
    block = (transitions.stage // length).astype(np.uint64)
    return transitions.episode.astype(np.uint64) + block * np.uint64(2**32 + 15)


@dataclass(frozen=True)
class Tally:
    """Sizes of the units in a stretch of the stream. Its two end units may run on outside it."""

    count: int
    total: int
    squares: int
    largest: int
    first: tuple[int, int]
    last: tuple[int, int]

    @classmethod
    def of(cls, keys: Array, sizes: Array) -> Tally:
        ends = ((int(keys[k]), int(sizes[k])) for k in (0, -1))
        return cls(len(sizes), int(sizes.sum()), int(sizes @ sizes), int(sizes.max()), *ends)

    def __add__(self, later: Tally) -> Tally:
        (key, before), (next_key, after) = self.last, later.first
        shared = key == next_key
        merged = (key, before + after)
        return Tally(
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
    if Tally.of(sizes, sizes).ample:
        # An episode far longer than any so far would dominate, so it will be cut.
        return (max(1000, 2 * int(head.stage.max() + 1)),)
    block = max(1, round(math.sqrt(len(head))))
    # Long episodes may yet become numerous.
    return (WHOLE_EPISODE, block) if open_ended else (block,)
