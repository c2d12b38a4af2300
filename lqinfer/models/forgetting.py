"""Weights that halve every so many transitions, and the size of sample that they come to."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lqinfer.bootstrap.groups import GroupSizes, group_sums
from lqinfer.bootstrap.units import Sizes
from lqinfer.data.rows import Transitions
from lqinfer.support.types import Array

# Units are cut short enough that about this many count.
_EFFECTIVE_UNITS = 60
# By then a change of a hundred standard errors has faded to under half of one.
HALF_LIVES = 8
_MOST_REMEMBERED = 100_000


def remembered(half_life: float) -> int:
    """The transitions that still count in a fit that forgets."""
    return int(min(max(HALF_LIVES * half_life, 2), _MOST_REMEMBERED))


class Forgetting(NamedTuple):
    half_life: float

    def weight(self, age: Array | int) -> Array:
        return np.exp2(-np.asarray(age) / self.half_life)

    def effective(self, count: float = math.inf, size: float = 1) -> float:
        """Kish's number for `count` units of `size` transitions: as many equal ones are as good."""
        rate = math.log(2) * size / (2 * self.half_life)
        return math.tanh(rate * count) / math.tanh(rate)

    def effective_units(self, sizes: Sizes, latest: Transitions) -> tuple[float, int]:
        """The number that the estimate rests on, and the smaller one behind its variance.

        The variance adds up squares, whose weights fall twice as fast.
        """
        if isinstance(sizes, GroupSizes):
            # A group may come back at any time, so it is the latest rows that tell.
            assert latest.group is not None
            held = group_sums(self.weight(np.arange(len(latest))[::-1]), latest.group)
            squares = held @ held
            return float(held.sum() ** 2 / squares), round(squares**2 / (held**4).sum())
        size = max(sizes.squares / sizes.total, sizes.last[1])
        return self.effective(sizes.effective, size), round(self.effective(sizes.count, 2 * size))

    @property
    def longest_unit(self) -> int:
        return max(1, int(min(self.effective(), 1e15) / _EFFECTIVE_UNITS))
