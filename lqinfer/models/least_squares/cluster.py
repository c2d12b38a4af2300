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
import pandas as pd

from lqinfer.io.frames import Selection, frame_rows
from lqinfer.io.partitions import DaskLog, EpisodeRegister, label_hashes
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.stream import LeastSquaresState, Stream
from lqinfer.models.least_squares.sums import SumLayout, Sums, total
from lqinfer.records.rows import TAIL_ROWS, Rows
from lqinfer.support.types import Array

_FAN_IN = 8
Reduced = tuple[Sums | None, int]


def absorb_partitions(
    stream: Stream, state: LeastSquaresState, data: DaskLog, continues: bool
) -> LeastSquaresState:
    selection, partitions = data.timed_selection(), data.partitions()
    reader = dask.delayed(_Reader(stream, selection), traverse=False)
    outlines = dask.compute(*(reader.outline(partition) for partition in partitions))
    register = EpisodeRegister(selection)
    tasks: list[Any] = []
    for partition, outline in zip(partitions, outlines, strict=True):
        if outline is None:
            continue
        ends, hashes = outline
        joins = register.admit(ends, hashes) or continues
        if state.layout is None or state.design is None:
            state = stream.absorb(state, reader.rows(partition).compute(), joins, 1)
            continue
        if not tasks:
            design, layout = (dask.delayed(p, traverse=False) for p in (state.design, state.layout))
        tasks.append(
            reader.reduce(
                partition, dask.delayed(state.tail, traverse=False), joins, design, layout
            )
        )
        state = replace(
            state, tail=ends.after(state.tail, joins, stream.names)[0].tail(stream.depth)
        )
    register.close()
    while len(tasks) > 1:
        groups = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(_add)(*tasks[k : k + _FAN_IN]) for k in groups]
    sums, dropped = _add((state.sums, state.n_dropped), *dask.compute(*tasks))
    return replace(state, sums=sums, n_dropped=dropped)


class _Reader:
    """The work done beside the data."""

    def __init__(self, stream: Stream, selection: Selection) -> None:
        self.stream, self.selection = stream, selection

    def rows(self, frame: pd.DataFrame) -> Rows:
        return frame_rows(frame, self.selection)[0]

    def outline(self, frame: pd.DataFrame) -> tuple[Rows, Array] | None:
        """The first row and the last few, and a hash of each episode's label."""
        if not len(frame):
            return None
        rows, labels = frame_rows(frame, self.selection)
        last = np.arange(max(1, len(rows) - TAIL_ROWS - self.stream.depth), len(rows))
        return rows[np.r_[0, last]], label_hashes(labels)

    def reduce(
        self, frame: pd.DataFrame, tail: Rows, joins: bool, design: Design, layout: SumLayout
    ) -> Reduced:
        rows, skip = self.rows(frame).after(tail, joins, self.stream.names)
        return self.stream.reduce(rows, skip, design, layout)


def _add(*parts: Reduced) -> Reduced:
    return total(*(sums for sums, _ in parts)), sum(dropped for _, dropped in parts)
