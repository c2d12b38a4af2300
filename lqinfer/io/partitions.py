"""Dask frames: read in turn like a file, or each partition where it lies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import dask
import numpy as np
import pandas as pd

from lqinfer.data.clock import CLOCK_ROWS, Clock
from lqinfer.data.contents import Partition
from lqinfer.data.provenance import Reading
from lqinfer.data.rows import Rows, episode_steps
from lqinfer.io.assembly import Part, Piece, assemble
from lqinfer.io.formats.frames import DaskFrame, frame_table
from lqinfer.io.interpreter import Interpreter
from lqinfer.io.logs import EpisodeRegister, Log, LogSummary, label_hashes
from lqinfer.io.margins import column_sums, is_total
from lqinfer.io.samples import Fault, Samples
from lqinfer.io.selection import Selection
from lqinfer.io.stamps import DATES, NUMBERS
from lqinfer.support.types import Array

if TYPE_CHECKING:
    from dask.delayed import Delayed


class _Survey(NamedTuple):
    ends: Rows
    n_rows: int
    hashes: Array
    reading: Reading
    steps: Array
    sums: Array
    # The last row as it was written, and whether it lacks an input.
    last: Array
    left_open: bool


def partitions(log: Log, n_last_rows: int) -> list[Partition] | None:
    """The partitions of a Dask frame, or None unless each can be read without the others."""
    source, selection = log.sources[0], log.selection
    if (
        not isinstance(source, DaskFrame)
        or selection.options.looks_back
        or selection.options.merges
    ):
        return None
    delayed = list(source.frame.to_delayed())
    try:
        reader, first = _settled_reader(delayed, selection)
        remote = dask.delayed(reader, traverse=False)
        surveys = dask.compute(*(remote.survey(part, n_last_rows) for part in delayed))
    except ValueError:
        # Read in turn, it is either understood or refused for the right reason.
        return None
    kept = [(part, own) for part, own in zip(delayed, surveys, strict=True) if own is not None]
    if is_total(
        kept[-1][1].last, sum(own.sums for _, own in kept) - np.nan_to_num(kept[-1][1].last)
    ):
        return None
    register, summary, found = EpisodeRegister(selection), LogSummary(first), []
    for k, (part, own) in enumerate(kept):
        reading, before = own.reading, kept[k - 1][1]
        if register.carries_on(own.hashes):
            tied = len(own.ends.time) and own.ends.time[0] == before.ends.time[-1]
            if tied or (before.left_open and selection.options.missing == "raise"):
                return None
            reading = Reading(dropped={Fault.MISSING_VALUE.label: int(before.left_open)}) + reading
        summary = summary.then(reading, own.steps)
        found.append(Partition(own.ends, register.admit(own.hashes), remote.rows(part), own.n_rows))
    register.close()
    log.summary = summary
    return found


def _settled_reader(delayed: list[Delayed], selection: Selection) -> tuple[_Reader, Reading]:
    """A reader with the clock and the guesses of the first rows, the same for every partition."""
    heads: list[pd.DataFrame] = []
    for partition in delayed:
        heads.append(dask.delayed(pd.DataFrame.head)(partition, 2 * CLOCK_ROWS).compute())
        if sum(map(len, heads)) >= 2 * CLOCK_ROWS:
            break
    lenient = replace(selection, options=replace(selection.options, missing="drop"))
    piece = _Reader(lenient, selection.clock, {}).read(pd.concat(heads))[1]
    reader = _Reader(selection, replace(piece.clock, automatic=False), piece.reading.marks)
    return reader, Reading(periods=piece.reading.periods)


@dataclass(frozen=True)
class _Reader:
    """The work done beside the data. Each task is a pure function, so a lost one is run again."""

    selection: Selection
    clock: Clock
    marks: dict[str, str]

    def read(self, frame: pd.DataFrame) -> tuple[Samples, Piece]:
        if not len(frame):
            raise ValueError("the table has no rows")
        interpreter = Interpreter(self.selection, self.marks)
        samples = interpreter.read(frame_table(frame, self.selection))
        interpreter.require_numbers()
        piece = assemble(
            [Part(samples, None, False, False)], self.selection, self.clock, None, None
        )
        way = next(iter(piece.reading.seam.stamps if piece.reading.seam else ()), NUMBERS)
        if way not in (NUMBERS, DATES):
            raise ValueError(f"{way} have to be read in turn")
        return samples, piece._replace(reading=interpreter.reading + piece.reading)

    def rows(self, frame: pd.DataFrame) -> Rows:
        return self.read(frame)[1].rows

    def survey(self, frame: pd.DataFrame, n_last_rows: int) -> _Survey | None:
        if not len(frame):
            return None
        samples, (rows, labels, dropped, reading, _) = self.read(frame)
        edges = samples[np.array([0, -1])]
        placed = (edges.episode >= 0) & (edges.timed() | (not edges.stamps))
        if not placed.all() or (edges.fault >= Fault.EMPTY).any() or samples.statistics[-1]:
            raise ValueError("the rows at its edges depend on their neighbors")
        listed = any(samples.line[-1] in drop.line for drop in dropped)
        return _Survey(
            rows[np.r_[0, max(1, len(rows) - n_last_rows) : len(rows)]],
            len(rows),
            label_hashes(labels),
            reading,
            episode_steps(rows),
            column_sums(samples),
            samples.values[-1],
            bool(samples.fault[-1]) and not listed,
        )
