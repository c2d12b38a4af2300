"""Feeding a stream of logs into running sums, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import candidate_lengths
from lqinfer.data.rows import Names, Rows, Transitions, require_aligned
from lqinfer.models.forgetting import Forgetting, remembered
from lqinfer.models.lag_search import LONGEST_DELAY
from lqinfer.models.least_squares.basis import Basis
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.selection import MOST_LAGS, choose_design
from lqinfer.models.least_squares.sums import (
    ProductSums,
    SumLayout,
    by_stage,
    reduce_transitions,
    total,
)
from lqinfer.models.stream import StreamBuffer, held_with, require_summable
from lqinfer.models.timing import Timing
from lqinfer.support.execution import in_threads
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

if TYPE_CHECKING:
    from lqinfer.io.partitions import Partition

# The first transitions are held. They settle the layout, and serve the residual checks.
HEAD_SIZE = 10_000
_ROWS_PER_TASK = 50_000
# Adding to every replica's sums costs as much for one row as for hundreds.
_WORTH_SUMMING = 256


@storable(
    "least_squares.state",
    "names",
    "bootstrap",
    "n_stages",
    "head",
    "tail",
    "layout",
    "sums",
    "n_dropped",
    "design",
    "pending",
    "latest",
    "waiting",
)
@dataclass(frozen=True)
class LeastSquaresState(StreamBuffer):
    """`layout` and `sums` are None until `head` is full.

    While lags or a delay remain to be chosen, there is no `design`, and the rows are `pending`.
    A fit that forgets also keeps the `latest` transitions. Those of short batches are `waiting`
    to join `sums`.
    """

    bootstrap: Bootstrap
    n_stages: int | None
    head: Transitions | None = None
    layout: SumLayout | None = None
    sums: ProductSums | None = None
    n_dropped: int = 0
    design: Design | None = None
    pending: Rows | None = None
    latest: Transitions | None = None
    waiting: Transitions | None = None

    def emptied(self) -> LeastSquaresState:
        return LeastSquaresState(self.names, self.bootstrap, self.n_stages, design=self.design)


@dataclass(frozen=True)
class Reduced:
    """The sums over a stretch of the stream, and the number of transitions dropped from it."""

    sums: ProductSums | None = None
    n_dropped: int = 0

    def __add__(self, later: Reduced) -> Reduced:
        return Reduced(total(self.sums, later.sums), self.n_dropped + later.n_dropped)


@dataclass(frozen=True)
class Stream:
    """The fixed facts of a stream.

    `n_stages` is None when all stages are pooled, and `lags` or `timing` when it is to be chosen.
    """

    names: Names
    lags: int | None
    timing: Timing | None
    known_A: ArrayLike | None
    known_B: ArrayLike | None
    n_stages: int | None
    unit: str | int
    intercept: bool
    bootstrap: Bootstrap
    forgetting: Forgetting | None

    @property
    def depth(self) -> int:
        """The most rows that the regressors can span."""
        return (self.lags or MOST_LAGS) + (self.timing.longest if self.timing else LONGEST_DELAY)

    def known(self, design: Design) -> Array:
        return design.known(self.names, self.known_A, self.known_B)

    def absorb(
        self, state: LeastSquaresState, piece: Rows, continues: bool, n_jobs: int = 1
    ) -> LeastSquaresState:
        state, rows, skip = state.take(piece, continues, self.depth)
        if state.design is not None:
            return self._add(state, state.design, rows, skip, n_jobs)
        require_summable(rows.values)
        pending = held_with(state.pending, rows, skip)
        state = replace(state, pending=pending)
        # The last row may yet be completed by the next piece.
        return self.designed(state, n_jobs) if len(pending) > HEAD_SIZE else state

    def absorb_partitions(
        self, state: LeastSquaresState, parts: list[Partition]
    ) -> LeastSquaresState:
        from lqinfer.models.cluster import reduce_partitions

        state, reduced, _ = reduce_partitions(state, parts, self.depth, self.absorb, self.reducer)
        return self.plus(state, reduced or Reduced())

    def reducer(self, state: LeastSquaresState) -> Callable[[Rows, int, int], Reduced] | None:
        """What to run beside a partition, once the first rows have settled what to sum."""
        design, layout = state.design, state.layout
        if design is None or layout is None:
            return None
        return lambda rows, skip, _: self.reduce(rows, skip, design, layout)

    def designed(self, state: LeastSquaresState, n_jobs: int = 1) -> LeastSquaresState:
        """The state once the pending rows, if any, have chosen its design."""
        if (rows := state.pending) is None:
            return state
        known = self.known(Design())[: len(self.names.states) + len(self.names.actions)]
        design = choose_design(
            rows[:HEAD_SIZE], self.names, self.lags, self.timing, self.intercept, known
        )
        return self._add(replace(state, design=design, pending=None), design, rows, 0, n_jobs)

    def _add(
        self, state: LeastSquaresState, design: Design, rows: Rows, skip: int, n_jobs: int
    ) -> LeastSquaresState:
        if self.forgetting:
            state = replace(state, latest=self._latest(state.latest, design, rows, skip))
        while state.layout is None and skip < len(rows):
            stop = skip + 2 * HEAD_SIZE
            state = self._hold(state, design, *self._transitions(design, rows, skip, stop))
            skip = stop
        if (layout := state.layout) is None or skip >= len(rows):
            return state
        if len(rows) - skip < _WORTH_SUMMING:
            fresh, dropped = self._transitions(design, rows, skip, len(rows))
            waiting = Transitions.joined([state.waiting, fresh]) if state.waiting else fresh
            state = replace(state, waiting=waiting, n_dropped=state.n_dropped + dropped)
            return state if len(waiting) < _WORTH_SUMMING else self.summed(state)
        return self.plus(state, self.reduce(rows, skip, design, layout, n_jobs))

    def plus(self, state: LeastSquaresState, later: Reduced) -> LeastSquaresState:
        sums, n_dropped = self.summed(state).sums, state.n_dropped + later.n_dropped
        return replace(state, sums=total(sums, later.sums), n_dropped=n_dropped, waiting=None)

    def summed(self, state: LeastSquaresState) -> LeastSquaresState:
        """The state with no transitions waiting."""
        if not (state.waiting and state.layout):
            return state
        sums = reduce_transitions(state.waiting, state.layout, self.bootstrap)
        return replace(state, sums=total(state.sums, sums), waiting=None)

    def reduce(
        self, rows: Rows, skip: int, design: Design, layout: SumLayout, n_jobs: int = 1
    ) -> Reduced:
        """The transitions that end at row `skip` or later."""

        def task(start: int) -> Reduced:
            transitions, dropped = self._transitions(design, rows, start, start + _ROWS_PER_TASK)
            return Reduced(reduce_transitions(transitions, layout, self.bootstrap), dropped)

        starts = range(skip, len(rows), _ROWS_PER_TASK)
        return sum(in_threads(task, starts, n_jobs if len(starts) > 1 else 1), Reduced())

    def settled(self, design: Design, head: Transitions) -> tuple[SumLayout, ProductSums | None]:
        """The layout that these first transitions call for, and their sums under it."""
        names = design.names(self.names)
        bases = tuple(
            Basis.fitted_to(part.values, len(names.columns), self.intercept)
            for part in by_stage(head, self.n_stages or 1)
        )
        lengths = candidate_lengths(self.unit, head, open_ended=len(head) == HEAD_SIZE)
        if self.forgetting and self.unit == "auto" and head.group is None:
            lengths = (min(lengths[-1], self.forgetting.longest_unit),)
        half_life = self.forgetting.half_life if self.forgetting else None
        layout = SumLayout(bases, lengths, len(names.states), half_life)
        return layout, reduce_transitions(head, layout, self.bootstrap)

    def _transitions(
        self, design: Design, rows: Rows, start: int, stop: int
    ) -> tuple[Transitions, int]:
        before = min(start, design.depth)
        part = rows[start - before : stop]
        if self.n_stages:
            require_aligned(part)
        found, dropped = design.transitions(part, self.names, before)
        require_summable(found.values)
        return (found[found.stage < self.n_stages] if self.n_stages else found), dropped

    def _latest(
        self, before: Transitions | None, design: Design, rows: Rows, skip: int
    ) -> Transitions:
        """The last transitions, as far back as they still count."""
        assert self.forgetting
        count, reach = remembered(self.forgetting.half_life), 2 * HEAD_SIZE
        while True:
            start = max(skip, len(rows) - reach)
            found = self._transitions(design, rows, start, len(rows))[0]
            if len(found) >= count or start == skip:
                break
            reach *= 4
        found = found if before is None else Transitions.joined([before, found])
        return found[np.arange(max(len(found) - count, 0), len(found))]

    def _hold(
        self, state: LeastSquaresState, design: Design, fresh: Transitions, dropped: int
    ) -> LeastSquaresState:
        held = fresh if state.head is None else Transitions.joined([state.head, fresh])
        state = replace(state, head=held, n_dropped=state.n_dropped + dropped)
        if len(held) < HEAD_SIZE:
            return state
        head = held[np.arange(HEAD_SIZE)] if len(held) > HEAD_SIZE else held
        layout, sums = self.settled(design, head)
        rest = reduce_transitions(held[HEAD_SIZE:], layout, self.bootstrap)
        return replace(state, head=head, layout=layout, sums=total(sums, rest))
