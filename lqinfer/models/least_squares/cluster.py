"""Reducing a Dask data frame where its partitions lie.

A first pass brings back only the two ends of each partition, which is enough to number its
episodes and stages. In the second, each partition becomes its replicas' sums, and these add.
Every task is a pure function of its partition, so one lost with its worker is simply run again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import dask

from lqinfer.data.rows import Rows
from lqinfer.io.partitions import Partition
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.stream import LeastSquaresState, Stream
from lqinfer.models.least_squares.sums import SumLayout, Sums, total

_FAN_IN = 8
Reduced = tuple[Sums | None, int]


def absorb_partitions(
    stream: Stream, state: LeastSquaresState, parts: list[Partition]
) -> LeastSquaresState:
    reduce = dask.delayed(_Reducer(stream), traverse=False).reduce
    tasks: list[Any] = []
    for ends, joins, rows, _ in parts:
        if state.layout is None or state.design is None:
            state = stream.absorb(state, rows.compute(), joins, 1)
            continue
        if not tasks:
            design, layout = (dask.delayed(p, traverse=False) for p in (state.design, state.layout))
        tasks.append(reduce(rows, dask.delayed(state.tail, traverse=False), joins, design, layout))
        state = replace(
            state, tail=ends.after(state.tail, joins, stream.names)[0].tail(stream.depth)
        )
    while len(tasks) > 1:
        groups = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(_add)(*tasks[k : k + _FAN_IN]) for k in groups]
    state = stream.summed(state)
    sums, dropped = _add((state.sums, state.n_dropped), *dask.compute(*tasks))
    return replace(state, sums=sums, n_dropped=dropped)


class _Reducer:
    """The work done beside the data."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    def reduce(
        self, rows: Rows, tail: Rows, joins: bool, design: Design, layout: SumLayout
    ) -> Reduced:
        return self.stream.reduce(*rows.after(tail, joins, self.stream.names), design, layout)


def _add(*parts: Reduced) -> Reduced:
    return total(*(sums for sums, _ in parts)), sum(dropped for _, dropped in parts)
