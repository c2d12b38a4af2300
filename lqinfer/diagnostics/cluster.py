"""Digesting a Dask data frame where its partitions lie."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import dask

from lqinfer.data.rows import Rows
from lqinfer.diagnostics.digest import Digest
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.layout import Layout
from lqinfer.diagnostics.watch import Watch, digested
from lqinfer.io.partitions import Partition

_FAN_IN = 8


def seeing_partitions(watch: Watch, parts: list[Partition]) -> Watch:
    """The watch after these. Only those that settle its layout are brought here."""
    tasks = []
    for ends, follows, rows, n_rows in parts:
        if watch.layout is None:
            watch = watch.seeing(rows.compute(), follows)
            continue
        place = _Place(watch.layout, watch.tail, follows, watch.n_rows)
        tasks.append(dask.delayed(place, traverse=False).digest(rows))
        joined, skip = ends.after(watch.tail, follows, watch.names)
        fresh = n_rows - len(ends) + len(joined) - skip
        watch = replace(watch, n_rows=watch.n_rows + fresh, tail=joined.tail(watch.context))
    while len(tasks) > 1:
        groups = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(reduce)(add, tasks[k : k + _FAN_IN]) for k in groups]
    digest = reduce(add, dask.compute(*tasks), watch.whole_digest)
    return replace(watch, digest=digest, n_waiting=0, latest=None if tasks else watch.latest)


@dataclass(frozen=True)
class _Place:
    """What a partition must know of the stream before it."""

    layout: Layout
    tail: Rows | None
    follows: bool
    n_rows: int

    def digest(self, piece: Rows) -> Digest:
        rows, skip = piece.after(self.tail, self.follows, self.layout.names)
        return digested(Excerpt.of(rows, self.n_rows - skip), skip, self.layout)
