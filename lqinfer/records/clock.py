"""Telling a gap in time from jitter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto, positive

# The clock is read off the start of a log, so that chunks and partitions agree on it.
CLOCK_ROWS = 10_000


@storable("clock", "step", "limit", "automatic")
@dataclass(frozen=True)
class Clock:
    """The usual time step, and the longest step that is not a gap."""

    step: float = math.nan
    limit: float = math.inf
    automatic: bool = False

    @classmethod
    def from_setting(cls, max_gap: Any) -> Clock:
        if max_gap is None or is_auto(max_gap):
            return cls(automatic=max_gap is not None)
        if isinstance(max_gap, str | np.timedelta64) or hasattr(max_gap, "total_seconds"):
            import pandas as pd

            try:
                max_gap = pd.Timedelta(max_gap).total_seconds()
            except ValueError:
                raise ValueError(
                    f"max_gap must be 'auto', None, a number or a duration; got {max_gap!r}"
                ) from None
        return cls() if max_gap == math.inf else cls(limit=positive(max_gap, "max_gap"))

    def measured(self, time: Array, episode: Array) -> Clock:
        """This clock, set by the given time stamps."""
        steps = np.diff(time[:CLOCK_ROWS])[np.diff(episode[:CLOCK_ROWS]) == 0]
        forward = steps[steps > 0]
        if not len(forward):
            return self
        step = float(np.quantile(forward, 0.5, method="lower"))
        if not self.automatic:
            return Clock(step, self.limit)
        # Jitter lengthens steps as much as it shortens them; a lost sample only lengthens one.
        jitter = 1 - np.quantile(forward, 0.01) / step
        return Clock(step, step * float(np.clip(1 + 1.25 * jitter, 1.5, 1.8)), True)

    def periods(self, steps: Array) -> Array:
        """How many sampling periods each time step spans: 1, or more across a gap."""
        gap = steps > self.limit
        periods = np.ones(len(steps), dtype=np.int64)
        periods[gap] = np.clip(np.nan_to_num(np.rint(steps[gap] / self.step)), 2, 1e6)
        return periods

    def stages(self, time: Array, episode: Array) -> Array:
        """Each row's stage, counted from the first row of its episode."""
        elapsed = np.concatenate([[0], np.cumsum(self.periods(np.diff(time)))])[: len(time)]
        return elapsed - elapsed[run_starts(episode)].repeat(run_lengths(episode))


def run_starts(labels: Array) -> Array:
    """Where each run of equal labels begins."""
    changes = np.ones(len(labels), dtype=bool)
    changes[1:] = labels[1:] != labels[:-1]
    return np.flatnonzero(changes)


def run_lengths(labels: Array) -> Array:
    return np.diff(run_starts(labels), append=len(labels))
