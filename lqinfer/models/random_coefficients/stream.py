"""Feeding a stream of logs into each replica's summed scores, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lqinfer.bootstrap.groups import GroupSizes
from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import (
    WHOLE_EPISODE,
    Sizes,
    UnitSizes,
    added,
    candidate_lengths,
    unit_keys,
)
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import Rows, Transitions
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.least_squares.stream import HEAD_SIZE
from lqinfer.models.random_coefficients.episodes import EpisodeFit, EpisodeSums
from lqinfer.models.random_coefficients.steps import StepFit
from lqinfer.models.stream import StreamBuffer, require_summable
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# So many transitions, or episodes, give the first fit. The rest are scored a block at a time.
_FIRST = {"step": 20_000, "episode": 2_000}
_BLOCK = {"step": 2_000, "episode": 250}
_ROWS_AT_ONCE = 20_000


@storable("random_coefficients.scores")
@dataclass(frozen=True)
class ScoreSums:
    """Each replica's weighted `scores` and count of transitions. Those of stretches add."""

    scores: Array
    counts: Array
    information: Array
    sizes: Sizes

    @property
    def rescaled(self) -> Array:
        """The scores, as if every replica had the estimate's count."""
        return self.scores / (self.counts / self.counts[0])[:, None]

    def __add__(self, later: ScoreSums) -> ScoreSums:
        sums = (self.scores + later.scores, self.counts + later.counts)
        return ScoreSums(
            *sums, self.information + later.information, added(self.sizes, later.sizes)
        )


@storable("random_coefficients.stream")
@dataclass(frozen=True)
class VariationStream(StreamBuffer):
    """What is `held` has yet to be scored: the last episode may go on, and the first await a `fit`.

    The `first` transitions are kept to check the fit. `length` is that of a unit.
    """

    per: str
    unit: str | int
    bootstrap: Bootstrap
    first: Transitions | None = None
    held: Transitions | EpisodeSums | None = None
    fit: StepFit | EpisodeFit | None = None
    length: int = WHOLE_EPISODE
    sums: ScoreSums | None = None

    def emptied(self) -> VariationStream:
        return VariationStream(self.names, self.per, self.unit, self.bootstrap)

    def absorbed(self, piece: Rows, continues: bool) -> VariationStream:
        state, rows, skip = self.take(piece, continues, 1)
        return state.with_rows(rows, skip)

    def with_rows(self, rows: Rows, skip: int) -> VariationStream:
        """With the transitions that end at row `skip` or later."""
        state = self
        for start in range(skip, len(rows), _ROWS_AT_ONCE):
            before = min(start, 1)
            fresh = rows[start - before : start + _ROWS_AT_ONCE].transitions(self.names, before)[0]
            state = state._holding(fresh) if len(fresh) else state
            while state.held and len(state.held) > (count := state._due):
                head, rest = state.held[:count], state.held[np.arange(count, len(state.held))]
                try:
                    state = replace(state._scoring(head), held=rest)
                except NotIdentifiedError:
                    # The plant is at rest, so the fit waits for livelier rows.
                    state = replace(state, held=rest)
        return state

    @cached_property
    def completed(self) -> VariationStream:
        """With all that is held scored."""
        if not self.held:
            raise NotIdentifiedError("too few data: there is no usable transition")
        return replace(self._scoring(self.held), held=None)

    @property
    def _due(self) -> int:
        return (_BLOCK if self.fit else _FIRST)[self.per]

    def _holding(self, fresh: Transitions) -> VariationStream:
        require_summable(fresh.values)
        first = self.first
        if not first or len(first) < HEAD_SIZE:
            first = Transitions.joined([first, fresh]) if first else fresh
            first = first[np.arange(min(len(first), HEAD_SIZE))]
        held: Any = self.held
        if self.per == "step":
            return replace(
                self, first=first, held=Transitions.joined([held, fresh]) if held else fresh
            )
        sums = EpisodeSums.of(fresh, first.values[0])
        return replace(self, first=first, held=held + sums if held else sums)

    def _scoring(self, observed: Any) -> VariationStream:
        assert self.first
        fit, length, sums = self.fit, self.length, self.sums
        if fit is None and self.per == "step":
            fit = StepFit.to(observed, self.names)
            length = candidate_lengths(self.unit, self.first, open_ended=False)[0]
        fit = fit or EpisodeFit.to(observed, self.first.values[0].copy(), self.names)
        for start in range(0, len(observed), _BLOCK[self.per]):
            part = observed[start : start + _BLOCK[self.per]]
            scores, information = fit.terms(part)
            if isinstance(part, EpisodeSums):
                keys, sizes = part.keys, part.grams[:, 0, 0].astype(int)
            else:
                keys, sizes = unit_keys(part, length), np.ones(len(part), dtype=int)
            starts = run_starts(keys)
            keys, sizes = keys[starts], np.add.reduceat(sizes, starts)
            weights, scores = self.bootstrap.weights(keys), np.add.reduceat(scores, starts)
            tally = (UnitSizes if part.group is None else GroupSizes).of(keys, sizes)
            fresh = ScoreSums(weights.T @ scores, sizes @ weights, information, tally)
            sums = sums + fresh if sums else fresh
        return replace(self, fit=fit, length=length, sums=sums)
