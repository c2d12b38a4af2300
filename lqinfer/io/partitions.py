"""Logs too large for memory, read a piece at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from lqinfer.io.frames import Selection, frame_rows, select_columns
from lqinfer.records.clock import CLOCK_ROWS
from lqinfer.records.rows import OutOfOrderError, Rows
from lqinfer.support.types import Array


class LazyLog(Protocol):
    """A log whose rows are read when they are needed."""

    selection: Selection
    # Whether it may be read whole, when its pieces turn out to be out of order.
    sortable: bool

    def pieces(self) -> Iterator[tuple[Rows, bool]]:
        """The log in order, and whether each piece may continue the one before."""

    def load(self) -> Rows: ...


class DaskLog:
    """A Dask data frame, to be reduced where its partitions lie."""

    sortable = False

    def __init__(self, frame: Any, selection: Selection) -> None:
        select_columns(frame._meta, selection)
        self.frame, self.selection = frame, selection

    def partitions(self) -> list[Any]:
        return list(self.frame.to_delayed())

    def timed_selection(self) -> Selection:
        """The selection with its clock read off the first rows, the same for every partition."""
        selection = self.selection
        if selection.time is None:
            return selection
        import dask

        heads: list[pd.DataFrame] = []
        for partition in self.partitions():
            heads.append(dask.delayed(pd.DataFrame.head)(partition, CLOCK_ROWS).compute())
            if sum(map(len, heads)) >= CLOCK_ROWS:
                break
        return with_clock_of(
            frame_rows(pd.concat(heads), replace(selection, missing="drop"))[0], selection
        )

    def pieces(self) -> Iterator[tuple[Rows, bool]]:
        frames = (partition.compute() for partition in self.partitions())
        return ordered_pieces(frames, self.timed_selection())

    def load(self) -> Rows:
        return frame_rows(self.frame.compute(), self.selection)[0]


def with_clock_of(rows: Rows, selection: Selection) -> Selection:
    return replace(selection, clock=replace(rows.clock, automatic=False))


def ordered_pieces(
    frames: Iterator[pd.DataFrame], selection: Selection
) -> Iterator[tuple[Rows, bool]]:
    """Consecutive parts of one table as pieces of a stream."""
    register = EpisodeRegister(selection)
    for frame in frames:
        if len(frame):
            rows, labels = frame_rows(frame, selection)
            selection = with_clock_of(rows, selection)
            yield rows, register.admit(rows, label_hashes(labels))
    register.close()


def label_hashes(labels: pd.Index) -> Array:
    return pd.util.hash_array(labels.to_numpy(object))


class EpisodeRegister:
    """Checks that the parts of a table keep each episode's rows together."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._hashes: list[Array] = []
        self._open_action = False

    def admit(self, rows: Rows, hashes: Array) -> bool:
        """Note the next part, and say whether another came before it."""
        follows = bool(self._hashes)
        straddles = follows and self._hashes[-1][-1] == hashes[0]
        if straddles and self._open_action and self._selection.missing == "raise":
            raise ValueError(
                f"an action or disturbance is missing within episode {rows.first_label!r}. "
                "With missing='drop', the transitions that touch it are left out"
            )
        self._open_action = bool(np.isnan(rows.values[-1]).any())
        if len(fresh := hashes[int(straddles) :]):
            self._hashes.append(fresh)
        return follows

    def close(self) -> None:
        if not self._hashes:
            raise ValueError("the table has no rows")
        hashes = np.concatenate(self._hashes)
        if len(np.unique(hashes)) < len(hashes):
            raise OutOfOrderError(
                f"the rows of an episode are scattered over the partitions. Sort the table by "
                f"{self._selection.episode!r}, and by time within it"
            )
