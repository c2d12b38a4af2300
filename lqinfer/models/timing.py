"""When each action shows in the readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lqinfer.support.storable import storable
from lqinfer.support.validation import listing, whole_number

# For all actions, or for each by place or by name. An action may have several dead times.
Delay = int | Sequence[int | Sequence[int]] | Mapping[str, int | Sequence[int]]


@storable("timing", "delays", "feedthrough")
class Timing(NamedTuple):
    """Each action's dead times, shortest first; and whether readings answer their own row's."""

    delays: tuple[tuple[int, ...], ...]
    feedthrough: bool = False

    @classmethod
    def uniform(cls, delay: int, n_actions: int) -> Timing:
        return cls(((delay,),) * n_actions)

    @classmethod
    def given(cls, delay: object, actions: Sequence[str]) -> Timing:
        """From a user's `delay`."""
        if isinstance(delay, Mapping):
            if unknown := [str(name) for name in delay if name not in actions]:
                raise ValueError(
                    f"delay names {listing(unknown)}, but the actions are {listing(actions)}"
                )
            delay = [delay.get(name, 0) for name in actions]
        if not _is_list(delay):
            return cls.uniform(whole_number(delay, "delay, if not 'auto',", 0), len(actions))
        entries = [list(entry) if _is_list(entry) else [entry] for entry in delay]  # type: ignore[attr-defined]
        if len(entries) != len(actions) or not all(entries):
            raise ValueError(
                f"delay must be one number, or have an entry for each of the {len(actions)} "
                f"actions ({listing(actions)}); got {delay!r}"
            )
        return cls(
            tuple(tuple(sorted({whole_number(k, "delay", 0) for k in own})) for own in entries)
        )

    @property
    def taps(self) -> list[tuple[int, int]]:
        """Pairs of an action and a dead time: every action's shortest, then the others."""
        later = [(j, lag) for j, own in enumerate(self.delays) for lag in own[1:]]
        return [(j, own[0]) for j, own in enumerate(self.delays)] + later

    @property
    def longest(self) -> int:
        return max(0, *(own[-1] for own in self.delays))

    @property
    def in_transit(self) -> list[tuple[int, int]]:
        """The past actions that the state must hold, as pairs of an action and its age."""
        depths = [max(own[-1], self.feedthrough) for own in self.delays]
        ages = range(1, max(depths) + 1)
        return [(j, age) for age in ages for j, depth in enumerate(depths) if age <= depth]

    @property
    def setting(self) -> Delay:
        """The plainest `delay` that gives these dead times."""
        entries = tuple(own if len(own) > 1 else own[0] for own in self.delays)
        return entries[0] if len(set(entries)) == 1 and isinstance(entries[0], int) else entries

    def moved(self, steps: int, tap: int | None = None) -> Timing | None:
        """With one dead time, or all, longer by `steps`. None if no plant could have those."""
        taps = [(j, lag + steps * (tap in (k, None))) for k, (j, lag) in enumerate(self.taps)]
        if min(lag for _, lag in taps) < 0 or len(set(taps)) < len(taps):
            return None
        each = (sorted(lag for i, lag in taps if i == j) for j in range(len(self.delays)))
        return self._replace(delays=tuple(map(tuple, each)))


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
