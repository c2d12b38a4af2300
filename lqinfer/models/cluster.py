"""Reducing a Dask data frame where its partitions lie.

A first pass has brought back only the two ends of each partition, which is enough to number its
episodes and stages. In the second, each partition becomes sums, and these add. Every task is a
pure function of its partition, so one lost with its worker is simply run again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, TypeVar

import dask

from lqinfer.data.rows import Names, Rows
from lqinfer.io.partitions import Partition
from lqinfer.models.stream import StreamBuffer

State = TypeVar("State", bound=StreamBuffer)
Total = TypeVar("Total")
_FAN_IN = 8


def reduce_partitions(
    state: State,
    parts: Sequence[Partition],
    context: int,
    absorb: Callable[[State, Rows, bool], State],
    reducer: Callable[[State], Callable[[Rows, int, int], Total] | None],
) -> tuple[State, Total | None, int]:
    """The state with its tail at the end; and the sums and number of the rows that it has not seen.

    Partitions are brought here and given to `absorb` until `reducer(state)` returns a function.
    That runs beside each later one, on the rows and the count of old ones as `StreamBuffer.take`
    gives them, and on the number of rows reduced before. Its results must add, in order, with +.
    """
    tasks: list[Any] = []
    remote, count = None, 0
    for ends, continues, rows, n_rows in parts:
        if remote is None:
            if (function := reducer(state)) is None:
                state = absorb(state, rows.compute(), continues)
                continue
            remote = dask.delayed(_Task(function, state.names), traverse=False).run
        tasks.append(remote(rows, dask.delayed(state.tail, traverse=False), continues, count))
        joined, skip = ends.after(state.tail, continues, state.names)
        state = replace(state, tail=joined.tail(context))
        count += n_rows - len(ends) + len(joined) - skip
    while len(tasks) > 1:
        groups = range(0, len(tasks), _FAN_IN)
        tasks = [dask.delayed(reduce)(add, tasks[k : k + _FAN_IN]) for k in groups]
    return state, tasks[0].compute() if tasks else None, count


class _Task:
    """The work done beside the data."""

    def __init__(self, function: Callable[[Rows, int, int], object], names: Names) -> None:
        self.function, self.names = function, names

    def run(self, piece: Rows, tail: Rows | None, continues: bool, count: int) -> object:
        return self.function(*piece.after(tail, continues, self.names), count)
