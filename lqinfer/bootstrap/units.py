"""Units: the sets of transitions that share a bootstrap weight."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lqinfer.bootstrap.groups import GroupSizes
from lqinfer.data.clock import run_lengths, run_starts
from lqinfer.data.rows import Transitions
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import whole_number

WHOLE_EPISODE = 2**62
FEWEST_UNITS = 4
_LONGEST_BLOCK = 10**9
_NAME_GROUPS = "label each episode with groups= (group= when reading, --group)"


def unit_keys(transitions: Transitions, length: int) -> Array:
    """The group's key, or one from the episode's order of arrival and the block's place in it."""
    if transitions.group is not None:
        return transitions.group.astype(np.uint64)
    keys = transitions.episode.astype(np.uint64)
    if transitions.stage.max(initial=0) >= length:
        keys += (transitions.stage // length).astype(np.uint64) * np.uint64(2**32 + 15)
    return keys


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


Sizes = UnitSizes | GroupSizes


def unit_sizes(transitions: Transitions, length: int) -> Sizes:
    """Of a stretch of the stream. Those of consecutive stretches add."""
    keys = unit_keys(transitions, length)
    starts = run_starts(keys)
    kind = UnitSizes if transitions.group is None else GroupSizes
    return kind.of(keys[starts], np.diff(starts, append=len(keys)))


def added(earlier: Sizes, later: Sizes) -> Sizes:
    """A stream has groups throughout, or not at all."""
    return earlier + later  # type: ignore[operator]


def unit_in_use(length: int, sizes: Sizes, n_episodes: int, whole: bool) -> str | int:
    """What shared a weight. `whole` says that `length` was meant to leave the episodes so."""
    if isinstance(sizes, GroupSizes):
        return "group"
    uncut = sizes.largest < length and sizes.count <= n_episodes and n_episodes > 1
    return "episode" if whole or uncut else length


def described(count: int, unit: str | int) -> str:
    """For the summary."""
    nouns = {"group": "groups; the episodes of each share a weight", "episode": "episodes"}
    return f"{count:,} {nouns.get(unit, unit) if isinstance(unit, str) else f'blocks of {unit}'}"


def candidate_lengths(unit: str | int, head: Transitions, open_ended: bool) -> tuple[int, ...]:
    """Unit lengths to keep sums for, best first, judged on the first transitions of a stream."""
    if unit != "auto":
        return (WHOLE_EPISODE if isinstance(unit, str) else int(unit),)
    if head.group is not None:
        return (WHOLE_EPISODE,)
    sizes = run_lengths(head.episode)
    if UnitSizes.of(sizes, sizes).ample:
        # An episode far longer than any so far would dominate, so it will be cut.
        return (max(1000, 2 * int(head.stage.max() + 1)),)
    block = max(1, round(math.sqrt(len(head))))
    # Long episodes may yet become numerous.
    return (WHOLE_EPISODE, block) if open_ended else (block,)


def check_unit(unit: str | int) -> None:
    if isinstance(unit, str) and unit in ("auto", "episode", "group"):
        return
    if whole_number(unit, "unit, if not 'auto', 'episode' or 'group',") > _LONGEST_BLOCK:
        raise ValueError(f"unit must be at most {_LONGEST_BLOCK:,}; use 'episode' instead")


def require_applicable(unit: str | int, grouped: bool, longest: int | None = None) -> None:
    """`longest` is the most transitions that an episode has, once that can be judged."""
    if grouped and unit not in ("auto", "group"):
        raise ValueError(
            f"unit={unit!r} cannot apply to logs with groups, whose episodes share one weight. "
            "Leave unit at 'auto', or leave out the groups"
        )
    if unit == "group" and not grouped:
        raise ValueError(f"unit='group' cannot apply, as these logs have none; {_NAME_GROUPS}")
    if not isinstance(unit, str) and longest is not None and unit > longest:
        raise ValueError(
            f"unit={unit} cannot apply: a block lies within an episode, and the longest has "
            f"{longest:,} transitions. Use unit='episode'; or, for episodes to share a weight, "
            f"{_NAME_GROUPS}"
        )
