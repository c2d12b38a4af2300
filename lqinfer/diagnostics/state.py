"""What the checks keep of a stream, in bounded memory and whatever its batches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from lqinfer.bootstrap.scheme import Extent
from lqinfer.data.rows import Rows
from lqinfer.diagnostics.case import Case
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.layout import CONTEXT, AuxiliaryLayout
from lqinfer.diagnostics.recent import ONE_LOOK, Recent, latest_rows
from lqinfer.diagnostics.review import Review, review
from lqinfer.diagnostics.statistics import SAMPLE_ROWS, LogStatistics
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.forgetting import remembered
from lqinfer.models.stream import StreamBuffer
from lqinfer.models.structure import Structure
from lqinfer.support.execution import current, in_threads
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

if TYPE_CHECKING:
    from lqinfer.io.partitions import Partition

_ROWS_PER_TASK = 2**15
_FIRST_ROWS = 2000
# Summing costs about as much for one row as for this many.
_MOST_WAITING = 500


@storable(
    "checks.watch",
    "names",
    "form=structure",
    "n_rows",
    "tail",
    "first",
    "head",
    "layout",
    "digest=statistics",
    "latest",
    "n_waiting",
)
@dataclass(frozen=True)
class CheckState(StreamBuffer):
    """The first rows are held in `head`, until there are enough to settle `layout`.

    The very `first` ones stay, for the report to draw, and the `latest` for the change alarm.
    Of those, `n_waiting` came in short batches and have yet to join `statistics`.
    """

    structure: Structure
    n_rows: int = 0
    first: Excerpt | None = None
    head: Excerpt | None = None
    layout: AuxiliaryLayout | None = None
    statistics: LogStatistics | None = None
    latest: Excerpt | None = None
    n_waiting: int = 0

    @property
    def context(self) -> int:
        """The rows that a piece needs from the one before, for the checks and for the model."""
        return max(CONTEXT, self.structure.depth)

    def emptied(self) -> CheckState:
        return CheckState(self.names, self.structure)

    def updated(self, piece: Rows, follows: bool) -> CheckState:
        """The state after one more piece of the stream."""
        state, rows, skip = self.take(piece, follows, self.context)
        placed = Excerpt.of(rows, state.n_rows - skip)
        latest = latest_rows(state.latest, placed, skip, self.structure.half_life)
        n_rows = int(placed.position[-1]) + 1
        state = replace(state, n_rows=n_rows, latest=latest)
        if (before := int(placed.position[0]) + skip) <= _FIRST_ROWS:
            fresh = placed[max(skip - 1, 0) : skip + _FIRST_ROWS - before]
            state = replace(state, first=(state.first or placed[:0]) + fresh)
        if state.layout and state.statistics:
            n_waiting = self.n_waiting + len(placed) - skip
            if 0 < n_waiting <= min(_MOST_WAITING, len(latest) - CONTEXT):
                return replace(state, n_waiting=n_waiting)
            statistics = (self.all_statistics or state.statistics) + summarized(
                placed, skip, state.layout
            )
            return replace(state, statistics=statistics, n_waiting=0)
        held = state.head + placed[max(skip - 1, 0) :] if state.head else placed
        while len(held) > SAMPLE_ROWS:
            if layout := AuxiliaryLayout.settled(held[:SAMPLE_ROWS], self.names, self.structure):
                return replace(
                    state, head=None, layout=layout, statistics=summarized(held, 0, layout)
                )
            held = held[SAMPLE_ROWS:]
        return replace(state, head=held)

    def with_partitions(self, parts: list[Partition]) -> CheckState:
        """The state after a Dask frame, of which only the rows that settle `layout` come here."""
        from lqinfer.models.cluster import reduce_partitions

        def reducer(state: CheckState) -> Callable[[Rows, int, int], LogStatistics] | None:
            layout, start = state.layout, state.n_rows
            if layout is None:
                return None
            return lambda rows, skip, count: summarized(
                Excerpt.of(rows, start + count - skip), skip, layout
            )

        state, later, count = reduce_partitions(
            self, parts, self.context, CheckState.updated, reducer
        )
        if not (later and state.all_statistics):
            return state
        statistics = state.all_statistics + later
        return replace(
            state, n_rows=state.n_rows + count, statistics=statistics, n_waiting=0, latest=None
        )

    @cached_property
    def all_statistics(self) -> LogStatistics | None:
        """With the rows that wait."""
        if not (self.n_waiting and self.statistics and self.layout and self.latest):
            return self.statistics
        return self.statistics + summarized(
            self.latest, len(self.latest) - self.n_waiting, self.layout
        )

    @property
    def first_rows(self) -> Rows | None:
        """The rows to draw a fit over: the latest if it forgets, as the first may be long gone."""
        first = (
            self.latest[-_FIRST_ROWS:] if self.structure.half_life and self.latest else self.first
        )
        if not (first and self.tail):
            return None
        time = np.empty(0) if np.isnan(first.time).any() else first.time
        return Rows(
            first.values, first.episode, first.stage, time, self.tail.clock, group=first.group
        )

    @property
    def kept_rows(self) -> Excerpt | None:
        """Stretches from all over the stream; or, if the fit forgets, the rows that it recalls."""
        if self.structure.half_life and self.latest:
            ends = np.flatnonzero(self.latest.depths(len(self.names.states)))
            ends = ends[-remembered(self.structure.half_life) :]
            return self.latest[ends[0] - 1 :] if len(ends) else None
        if not (statistics := self.all_statistics):
            return self.head
        return statistics.sample + self.latest if self.latest else statistics.sample

    @property
    def extent(self) -> Extent | None:
        """Transitions that were lost to missing values count too."""
        if self.tail is None:
            return None
        episodes = self.n_episodes
        counts = {"transitions": float(self.n_rows - episodes), "episodes": episodes}
        return Extent(counts, self.structure.half_life is not None)

    @property
    def n_episodes(self) -> int:
        return 0 if self.tail is None else int(self.tail.episode[-1]) + 1

    @property
    def longest(self) -> int:
        """The most steps in an episode."""
        statistics = self.all_statistics
        return statistics.longest if statistics else int(self.head.stage.max()) if self.head else 0

    @property
    def limits(self) -> Array | None:
        """The lowest value of each column in the whole stream, and then the highest."""
        statistics = self.all_statistics
        return statistics.limits if statistics else self.head.limits() if self.head else None

    def review(
        self,
        structure: Structure,
        plants: PlantEnsemble | None = None,
        recent: Recent = ONE_LOOK,
        known: Array | None = None,
        blurred: bool = False,
    ) -> Review:
        """What the checks make of the stream, for a model of this structure and its plants."""
        layout, statistics = self.layout, self.all_statistics
        if self.head and (layout := AuxiliaryLayout.settled(self.head, self.names, self.structure)):
            statistics = summarized(self.head, 0, layout)
        if not (layout and statistics):
            return Review()
        recent = recent._replace(rows=self.latest)
        case = Case(statistics, layout, structure, plants, recent, self.structure, known, blurred)
        return review(case)


def summarized(rows: Excerpt, skip: int, layout: AuxiliaryLayout) -> LogStatistics:
    """`LogStatistics.of`, a part at a time."""

    def task(start: int) -> LogStatistics:
        before = min(start, CONTEXT)
        return LogStatistics.of(rows[start - before : start + _ROWS_PER_TASK], before, layout)

    starts = range(skip, max(len(rows), skip + 1), _ROWS_PER_TASK)
    return reduce(add, in_threads(task, starts, current().n_jobs if len(starts) > 1 else 1))
