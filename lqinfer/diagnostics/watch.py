"""Following a stream of logs, so that its batching leaves no trace."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from lqinfer.bootstrap.scheme import Extent
from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.diagnostics.case import Case
from lqinfer.diagnostics.digest import SAMPLE_ROWS, Digest
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.layout import CONTEXT, Layout
from lqinfer.diagnostics.recent import ONE_LOOK, Recent, latest_rows
from lqinfer.diagnostics.review import Review, review
from lqinfer.models.structure import Structure
from lqinfer.support.execution import current, in_threads
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_ROWS_PER_TASK = 2**15
_FIRST_ROWS = 2000
# A digest costs about as much for one row as for this many.
_MOST_WAITING = 500


@storable(
    "checks.watch",
    "names",
    "form",
    "n_rows",
    "tail",
    "first",
    "head",
    "layout",
    "digest",
    "latest",
    "n_waiting",
)
@dataclass(frozen=True)
class Watch:
    """The first rows are held in `head`, until there are enough to settle `layout`.

    The very `first` ones stay, for the report to draw, and the `latest` for the change alarm.
    Of those, `n_waiting` came in short batches and have yet to join `digest`.
    """

    names: Names
    form: Structure
    n_rows: int = 0
    tail: Rows | None = None
    first: Excerpt | None = None
    head: Excerpt | None = None
    layout: Layout | None = None
    digest: Digest | None = None
    latest: Excerpt | None = None
    n_waiting: int = 0

    @property
    def context(self) -> int:
        """The rows that a piece needs from the one before, for the checks and for the model."""
        return max(CONTEXT, self.form.depth)

    def seeing(self, piece: Rows, follows: bool) -> Watch:
        """The watch after one more piece of the stream."""
        rows, skip = piece.after(self.tail, follows, self.names)
        watch = self
        if skip == self.n_rows and skip and rows.clock.automatic and len(rows.time):
            # The tail is still the whole stream, whose first steps were too few to show a gap.
            rows, skip, watch = rows.retimed(), 0, Watch(self.names, self.form)
        placed = Excerpt.of(rows, watch.n_rows - skip)
        latest = latest_rows(watch.latest, placed, skip, self.form.half_life)
        n_rows = int(placed.position[-1]) + 1
        watch = replace(watch, n_rows=n_rows, tail=rows.tail(self.context), latest=latest)
        if (before := int(placed.position[0]) + skip) <= _FIRST_ROWS:
            fresh = placed[max(skip - 1, 0) : skip + _FIRST_ROWS - before]
            watch = replace(watch, first=(watch.first or placed[:0]) + fresh)
        if watch.layout and watch.digest:
            n_waiting = self.n_waiting + len(placed) - skip
            if 0 < n_waiting <= min(_MOST_WAITING, len(latest) - CONTEXT):
                return replace(watch, n_waiting=n_waiting)
            digest = (self.whole_digest or watch.digest) + digested(placed, skip, watch.layout)
            return replace(watch, digest=digest, n_waiting=0)
        held = watch.head + placed[max(skip - 1, 0) :] if watch.head else placed
        while len(held) > SAMPLE_ROWS:
            if layout := Layout.settled(held[:SAMPLE_ROWS], self.names, self.form):
                return replace(watch, head=None, layout=layout, digest=digested(held, 0, layout))
            held = held[SAMPLE_ROWS:]
        return replace(watch, head=held)

    @cached_property
    def whole_digest(self) -> Digest | None:
        """With the rows that wait."""
        if not (self.n_waiting and self.digest and self.layout and self.latest):
            return self.digest
        return self.digest + digested(self.latest, len(self.latest) - self.n_waiting, self.layout)

    @property
    def first_rows(self) -> Rows | None:
        """The rows to draw a fit over: the latest if it forgets, as the first may be long gone."""
        first = self.latest[-_FIRST_ROWS:] if self.form.half_life and self.latest else self.first
        if not (first and self.tail):
            return None
        time = np.empty(0) if np.isnan(first.time).any() else first.time
        return Rows(first.values, first.episode, first.stage, time, self.tail.clock)

    @property
    def extent(self) -> Extent | None:
        """Transitions that were lost to missing values count too."""
        if self.tail is None:
            return None
        episodes = int(self.tail.episode[-1]) + 1
        counts = {"transitions": float(self.n_rows - episodes), "episodes": episodes}
        return Extent(counts, self.form.half_life is not None)

    @property
    def limits(self) -> Array | None:
        """The lowest value of each column in the whole stream, and then the highest."""
        digest = self.whole_digest
        return digest.limits if digest else self.head.limits() if self.head else None

    def review(
        self,
        form: Structure,
        residuals: Transitions | None = None,
        recent: Recent = ONE_LOOK,
        known: Array | None = None,
    ) -> Review:
        """What the checks make of the stream, for a model of this form with these errors."""
        layout, digest = self.layout, self.whole_digest
        if self.head and (layout := Layout.settled(self.head, self.names, self.form)):
            digest = digested(self.head, 0, layout)
        if not (layout and digest):
            return Review()
        recent = recent._replace(rows=self.latest)
        return review(Case(digest, layout, form, residuals, recent, self.form, known))


def digested(rows: Excerpt, skip: int, layout: Layout) -> Digest:
    """`Digest.of`, a part at a time."""

    def task(start: int) -> Digest:
        before = min(start, CONTEXT)
        return Digest.of(rows[start - before : start + _ROWS_PER_TASK], before, layout)

    starts = range(skip, max(len(rows), skip + 1), _ROWS_PER_TASK)
    return reduce(add, in_threads(task, starts, current().n_jobs if len(starts) > 1 else 1))
