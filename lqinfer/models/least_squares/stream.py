"""Feeding a stream of logs into running sums, so that its batching leaves no trace."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import candidate_lengths
from lqinfer.models.least_squares.basis import Basis
from lqinfer.models.least_squares.sums import SumLayout, Sums, by_stage, reduce_transitions, total
from lqinfer.records.rows import Names, Rows, Transitions, require_aligned
from lqinfer.support.execution import in_threads
from lqinfer.support.storable import storable

# The first transitions are held. They settle the layout, and serve the residual checks.
HEAD_SIZE = 10_000
_ROWS_PER_TASK = 50_000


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
)
@dataclass(frozen=True)
class LeastSquaresState:
    """`layout` and `sums` are None until `head` is full. `tail` ends the last record."""

    names: Names
    bootstrap: Bootstrap
    n_stages: int | None
    head: Transitions | None = None
    tail: Rows | None = None
    layout: SumLayout | None = None
    sums: Sums | None = None
    n_dropped: int = 0


@dataclass(frozen=True)
class Stream:
    """The fixed facts of a stream. `n_stages` is None when all stages are pooled."""

    names: Names
    lags: int
    n_stages: int | None
    unit: str | int
    intercept: bool
    bootstrap: Bootstrap

    def absorb(
        self, state: LeastSquaresState, piece: Rows, continues: bool, n_jobs: int
    ) -> LeastSquaresState:
        rows, skip = piece.after(state.tail, continues, self.names)
        from_the_start = skip and rows.episode[0] == rows.stage[0] == 0 and state.layout is None
        if from_the_start and rows.clock.automatic and len(rows.time):
            # The tail is still the whole stream, whose first steps were too few to show a gap.
            rows, skip = rows.retimed(), 0
            state = replace(state, head=None, n_dropped=0)
        state = replace(state, tail=rows.tail(self.lags))
        while state.layout is None and skip < len(rows):
            stop = skip + 2 * HEAD_SIZE
            state, skip = self._hold(state, *self._transitions(rows, skip, stop)), stop
        if state.layout is None:
            return state
        sums, dropped = self.reduce(rows, skip, state.layout, n_jobs)
        return replace(state, sums=total(state.sums, sums), n_dropped=state.n_dropped + dropped)

    def reduce(
        self, rows: Rows, skip: int, layout: SumLayout, n_jobs: int = 1
    ) -> tuple[Sums | None, int]:
        """Sums over the transitions that end at row `skip` or later, and the number dropped."""

        def task(start: int) -> tuple[Sums | None, int]:
            transitions, dropped = self._transitions(rows, start, start + _ROWS_PER_TASK)
            return reduce_transitions(transitions, layout, self.bootstrap), dropped

        starts = range(skip, len(rows), _ROWS_PER_TASK)
        sums, n_dropped = None, 0
        for part, dropped in in_threads(task, starts, n_jobs if len(starts) > 1 else 1):
            sums, n_dropped = total(sums, part), n_dropped + dropped
        return sums, n_dropped

    def settled(self, head: Transitions) -> tuple[SumLayout, Sums | None]:
        """The layout that these first transitions call for, and their sums under it."""
        names = self.names.lagged(self.lags)
        bases = tuple(
            Basis.fitted_to(part.values, len(names.columns), self.intercept)
            for part in by_stage(head, self.n_stages or 1)
        )
        lengths = candidate_lengths(self.unit, head, open_ended=len(head) == HEAD_SIZE)
        layout = SumLayout(bases, lengths, len(names.states))
        return layout, reduce_transitions(head, layout, self.bootstrap)

    def _transitions(self, rows: Rows, start: int, stop: int) -> tuple[Transitions, int]:
        before = min(start, self.lags)
        part = rows[start - before : stop]
        if self.n_stages:
            require_aligned(part)
        found, dropped = part.transitions(self.names, self.lags, before)
        if len(found) and np.abs(found.values).max() > 1e100:
            raise ValueError("the data hold values above 1e100, whose products overflow")
        return (found[found.stage < self.n_stages] if self.n_stages else found), dropped

    def _hold(
        self, state: LeastSquaresState, fresh: Transitions, dropped: int
    ) -> LeastSquaresState:
        held = fresh if state.head is None else Transitions.joined([state.head, fresh])
        state = replace(state, head=held, n_dropped=state.n_dropped + dropped)
        if len(held) < HEAD_SIZE:
            return state
        head = held[np.arange(HEAD_SIZE)] if len(held) > HEAD_SIZE else held
        layout, sums = self.settled(head)
        rest = reduce_transitions(held[HEAD_SIZE:], layout, self.bootstrap)
        return replace(state, head=head, layout=layout, sums=total(sums, rest))
