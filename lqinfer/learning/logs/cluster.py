"""Reducing a Dask data frame where its partitions lie.

A first pass brings back only the two ends of each partition, which is enough to number its
episodes and stages. In the second, each partition becomes its replicas' sums, and these add.
Every task is a pure function of its partition, so one lost with its worker is simply run again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import dask
import numpy as np

from lqinfer._checks import Array
from lqinfer.data.frames import Selection, frame_rows
from lqinfer.data.partitions import DaskTrajectories, EpisodeRegister, label_hashes
from lqinfer.data.rows import TAIL_ROWS, Rows
from lqinfer.learning.logs.stream import LogState, Stream
from lqinfer.learning.logs.sums import Plan, Sums, total

_FAN_IN = 8
Reduced = tuple[Sums | None, int]


def absorb_partitions(
    stream: Stream, state: LogState, data: DaskTrajectories, columns: list[int], continues: bool
) -> LogState:
    selection, partitions = data.timed_selection(), data.partitions()
    reader = dask.delayed(_Reader(stream, selection, columns), traverse=False)
    outlines = dask.compute(*(reader.outline(partition) for partition in partitions))
    register = EpisodeRegister(selection)
    tasks: list[Any] = []
    for partition, outline in zip(partitions, outlines, strict=True):
        if outline is None:
            continue
        ends, hashes = outline
        joins = register.admit(ends, hashes) or continues
        if state.plan is None:
            state = stream.absorb(state, reader.rows(partition).compute(), joins, 1)
            continue
        if not tasks:
            plan = dask.delayed(state.plan, traverse=False)
        tasks.append(
            reader.reduce(partition, dask.delayed(state.tail, traverse=False), joins, plan)
        )
        state = replace(
            state, tail=ends.after(state.tail, joins, stream.names)[0].tail(stream.lags)
        )
    register.close()
    while len(tasks) > 1:
        groups = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(_add)(*tasks[k : k + _FAN_IN]) for k in groups]
    sums, dropped = _add((state.sums, state.n_dropped), *dask.compute(*tasks))
    return replace(state, sums=sums, n_dropped=dropped)


class _Reader:
    """The work done beside the data."""

    def __init__(self, stream: Stream, selection: Selection, columns: list[int]) -> None:
        self.stream, self.selection, self.columns = stream, selection, columns

    def rows(self, frame: Any) -> Rows:
        return frame_rows(frame, self.selection)[0].reordered(self.columns)

    def outline(self, frame: Any) -> tuple[Rows, Array] | None:
        """The first row and the last few, and a hash of each episode's label."""
        if not len(frame):
            return None
        rows, labels = frame_rows(frame, self.selection)
        last = np.arange(max(1, len(rows) - TAIL_ROWS - self.stream.lags), len(rows))
        return rows[np.r_[0, last]].reordered(self.columns), label_hashes(labels)

    def reduce(self, frame: Any, tail: Rows, joins: bool, plan: Plan) -> Reduced:
        return self.stream.reduce(*self.rows(frame).after(tail, joins, self.stream.names), plan)


def _add(*parts: Reduced) -> Reduced:
    return total(*(sums for sums, _ in parts)), sum(dropped for _, dropped in parts)
