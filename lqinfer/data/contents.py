"""What `Trajectories` hold: rows in memory or, in a subclass, a log to be read when needed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lqinfer.data.clock import duration
from lqinfer.data.groups import GroupLabels
from lqinfer.data.provenance import Reading, sampled_every
from lqinfer.data.rows import Rows, episode_steps
from lqinfer.support.types import Array, Duration

if TYPE_CHECKING:
    import pandas as pd
    from dask.delayed import Delayed


class Partition(NamedTuple):
    """Of a Dask frame. `ends` are its first row and its last few, enough to number the rest."""

    ends: Rows
    follows: bool
    rows: Delayed
    n_rows: int


@dataclass
class Contents:
    """Rows that came from arrays or from other logs, and that `given` describes."""

    held: Rows | None = None
    given: Reading = field(default_factory=Reading)
    lazy: bool = False
    group_labels: GroupLabels = field(default_factory=dict)

    @staticmethod
    def of_arrays(rows: Rows, period: Duration | None, group_labels: GroupLabels) -> Contents:
        seconds = None if period is None else duration(period, "period")
        return Contents(rows, Reading(periods=sampled_every(seconds)), False, group_labels)

    @property
    def rows(self) -> Rows:
        assert self.held is not None
        return self.held

    @property
    def reading(self) -> Reading:
        return self.given

    @property
    def grouped(self) -> bool:
        return self.rows.group is not None

    @property
    def steps(self) -> Array:
        """The usual time steps of the log, or at least their extremes."""
        return episode_steps(self.rows) if len(self.rows.time) else np.array(self.given.periods)

    @property
    def period(self) -> float | None:
        return self.reading.period

    def dropped(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(columns=["file", "line", "reason"]).astype({"line": int})

    def part(self, rows: Rows) -> Contents:
        """Some of these rows. What was read and dropped is told of the whole log only."""
        kept = ("periods", "in_seconds", "guesses", "movement", "options")
        reading = Reading(**{name: getattr(self.reading, name) for name in kept})
        return Contents(rows, reading, False, self.group_labels)

    def reordered(self, columns: list[int]) -> Contents:
        return replace(self, held=self.held and self.held.reordered(columns))

    def pieces(self) -> Iterator[tuple[Rows, bool]]:
        return iter([(self.rows, False)])

    def partitions(self, n_last_rows: int) -> list[Partition] | None:
        return None

    def following(self, earlier: Reading, continues: bool) -> Contents:
        """These contents, read as the next part of a stream."""
        return self

    def as_logged(self) -> Contents:
        """These contents before angles were unwrapped, actions shifted or rows resampled."""
        return self

    def fallback(self) -> Contents | None:
        """A lazy log in memory, if it may be read whole."""
        return None
