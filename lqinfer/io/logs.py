"""The one pipeline: tables are interpreted, then assembled, whole or a piece at a time."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from lqinfer.data.clock import Clock
from lqinfer.data.groups import GroupLabels
from lqinfer.data.provenance import Reading, Seam
from lqinfer.data.rows import Names, OutOfOrderError, Rows, concatenate, episode_steps
from lqinfer.io import limits
from lqinfer.io.assembly import Part, Piece, assemble
from lqinfer.io.interpreter import Interpreter, require_tags
from lqinfer.io.margins import column_sums
from lqinfer.io.samples import Dropped, Fault, Samples, joined
from lqinfer.io.selection import Selection
from lqinfer.io.signals import UnsharedStampsError
from lqinfer.io.stamps import DATES, NUMBERS
from lqinfer.io.table import LAST_ROWS, Source
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array

# The least rows in a piece: well above the stretch that sets the clock.
PIECE_ROWS = 100_000


class LogSummary(NamedTuple):
    """What a pass over a log has shown. `steps` are the extremes of its usual time steps."""

    reading: Reading = Reading()
    steps: Array = np.empty(0)

    def then(self, reading: Reading, steps: Array) -> LogSummary:
        steps = np.append(self.steps, steps)
        return LogSummary(
            self.reading + reading, np.array([steps.min(), steps.max()]) if len(steps) else steps
        )


class Loaded(NamedTuple):
    rows: Rows
    dropped: list[Dropped]


@dataclass
class Log:
    """Files, or a frame, to be read as `selection` says. `summary` is set by a full pass.

    `earlier` is how the stream has been read so far, and `continues` that this carries on its
    last record. Where `sortable`, the log may be read whole if its pieces are out of order.
    Without `preprocess`, its rows are as logged: not unwrapped, shifted or resampled.
    """

    sources: Sequence[Source]
    selection: Selection
    sortable: bool = True
    earlier: Reading = field(default_factory=Reading)
    continues: bool = False
    summary: LogSummary | None = None
    preprocess: bool = True
    # Of the files as they were when read, by which a save knows a fit to the same ones.
    fingerprints: frozenset[str] | None = None
    # Once loaded: the parts that each make a set of episodes, and the guesses behind them.
    _parts: list[list[Part]] | None = None
    _guessed: Reading = field(default_factory=Reading)

    def load(self) -> Loaded:
        if self._parts is None:
            self._parts = self._interpreted()
        pieces, reading, seam = [], self._guessed, self._seam()
        for parts in self._parts:
            with naming(parts[0].file if len(parts) == 1 else None):
                pieces.append(
                    self._assembled(parts, self.selection.clock, seam, self.earlier + reading)
                )
                if parts[0].file:
                    _require_transitions(pieces[-1], self.selection)
            reading, seam = reading + pieces[-1].reading, None
        rows = concatenate([piece.rows for piece in pieces])
        self.summary = LogSummary().then(reading, episode_steps(rows))
        return Loaded(rows, [drop for piece in pieces for drop in piece.dropped])

    def group_labels(self) -> GroupLabels:
        """Of a log that has just been loaded."""
        tables = (part.samples.group_labels for parts in self._parts or () for part in parts)
        return {key: label for table in tables for key, label in table.items()}

    def release(self) -> None:
        """Let go of the sources, and of a long log's samples unless earlier data could matter."""
        self.sources = ()
        n_rows = self.summary.reading.n_rows if self.summary else 0
        if n_rows > PIECE_ROWS and not self._needs_the_past():
            self._parts = None

    def following(self, earlier: Reading, continues: bool) -> Log | None:
        """This log as the next part of a stream; None where that makes no difference."""
        if not earlier.n_rows or not (self.sources or self._parts):
            return None
        carried = continues and (self._needs_the_past() or not _is_plain(earlier.seam))
        dated = earlier.dayfirst is not None and self._needs_the_past()
        if self.sources or carried or dated or self.selection.options.angles:
            return replace(self, earlier=earlier, continues=continues, summary=None)
        return None

    def reordered(self, columns: list[int]) -> Log:
        """The same log with its columns in another order, within their roles."""
        names, (d, p, _) = self.selection.names.columns, map(len, self.selection.names)
        own = tuple(names[k] for k in columns)
        selection = replace(self.selection, names=Names(own[:d], own[d : d + p], own[d + p :]))
        parts = self._parts and [
            [replace(part, samples=part.samples.reordered(columns)) for part in group]
            for group in self._parts
        ]
        summary = self.summary
        if summary and (seam := summary.reading.seam) and seam.rows:
            summary = summary._replace(
                reading=replace(summary.reading, seam=seam.reordered(columns))
            )
        return replace(self, selection=selection, _parts=parts, summary=summary)

    def pieces(self) -> Iterator[tuple[Piece, bool]]:
        """The log in order, and whether each piece may continue the one before."""
        if self.selection.options.merges:
            rows, dropped = (whole := replace(self)).load()
            self.summary = whole.summary
            reading = self.summary.reading if self.summary else Reading()
            yield Piece(rows, [], dropped, reading, rows.clock), False
            return
        summary, seam = LogSummary(), self._seam()
        for source in self.sources:
            with naming(file_of(source)):
                for piece, follows in self._pieces_of(source, self.earlier + summary.reading, seam):
                    summary = summary.then(piece.reading, episode_steps(piece.rows))
                    yield piece, follows
            seam = None
        self.summary = summary

    def _seam(self) -> Seam | None:
        return self.earlier.seam if self.continues else None

    def _assembled(
        self, parts: list[Part], clock: Clock, seam: Seam | None, earlier: Reading
    ) -> Piece:
        dayfirst, ranges = earlier.dayfirst, earlier.angle_ranges
        return assemble(parts, self.selection, clock, seam, dayfirst, self.preprocess, ranges)

    def _needs_the_past(self) -> bool:
        seam = self.summary.reading.seam if self.summary else None
        return self.selection.options.looks_back or not _is_plain(seam)

    def _interpreted(self) -> list[list[Part]]:
        parts, interpreters, n_rows = [], [], 0
        guessed = Reading()
        for source in self.sources:
            interpreter = Interpreter(self.selection, self.earlier.marks | guessed.marks)
            with naming(file_of(source)):
                tables = []
                for table in source.tables(self.selection):
                    self._require_room(n_rows := n_rows + len(table.line), len(table.line))
                    tables.append(interpreter.read(table))
                if not tables:
                    raise ValueError("the table has no rows")
                interpreter.require_numbers()
                if not self.selection.options.join:
                    require_tags([interpreter])
            parts.append(Part(joined(tables), file_of(source)))
            interpreters += [interpreter] * self.selection.options.join
            guessed += interpreter.reading
        self._guessed = guessed
        if not self.selection.options.join:
            return [[part] for part in parts]
        require_tags(interpreters)
        return [parts]

    def _require_room(self, n_rows: int, n_fresh: int) -> None:
        width = len(self.selection.names.columns) + len(self.selection.keys)
        advice = "Sorted by episode and time, with a column for each signal, it is read in pieces."
        if n_rows * width > limits.CELLS:
            raise ValueError(
                f"it would have to be held whole, and the limit is {limits.CELLS:,} cells. {advice}"
            )
        if n_rows // 10**6 > (n_rows - n_fresh) // 10**6:
            require_memory(n_rows * (2 * width + 8), "Reading this log whole", advice)

    def _pieces_of(
        self, source: Source, earlier: Reading, seam: Seam | None
    ) -> Iterator[tuple[Piece, bool]]:
        interpreter = Interpreter(self.selection, earlier.marks)
        register, clock, way = EpisodeRegister(self.selection), self.selection.clock, None
        barren: list[Piece] | None = [] if file_of(source) else None
        for part in self._parts_of(source, interpreter):
            piece = self._assembled([part], clock, seam, earlier)
            earlier = replace(earlier, angle_ranges=piece.reading.angle_ranges)
            seam, clock = piece.reading.seam, replace(piece.clock, automatic=False)
            now = next(iter(seam.stamps), way) if seam else way
            if self.sortable and way not in (None, now):
                raise OutOfOrderError(f"its times were taken for {way}, and turn out to be {now}")
            way = now
            piece = piece._replace(reading=interpreter.reading + piece.reading)
            if barren is not None:
                barren = None if _has_transitions(piece, self.selection) else barren or [piece]
            yield piece, register.admit(label_hashes(piece.labels))
        register.close()
        if barren:
            _require_transitions(barren[0], self.selection)

    def _parts_of(self, source: Source, interpreter: Interpreter) -> Iterator[Part]:
        """A source in parts, cut where neither side's rows depend on the other's."""
        held: list[Samples] = []
        sums, count, due = None, 0, PIECE_ROWS
        for table in source.tables(self.selection):
            held.append(interpreter.read(table))
            self._require_room(count := count + len(held[-1]), len(held[-1]))
            if count < due or interpreter.sparse:
                continue
            samples = joined(held)
            if not (cut := _last_cut(samples)):
                held, due = [samples], 2 * count
                continue
            yield Part(samples[:cut], file_of(source), sums is None, False)
            sums = column_sums(samples[:cut]) + (0 if sums is None else sums)
            held, count, due = [samples[cut:].relabeled()], count - cut, PIECE_ROWS
        if not held:
            raise ValueError("the table has no rows")
        interpreter.require_numbers()
        yield Part(joined(held), file_of(source), sums is None, True, sums)


def _has_transitions(piece: Piece, selection: Selection) -> bool:
    d = len(selection.names.states)
    # The first rows mostly settle it.
    return any(rows.count_transitions(d)[0] for rows in (piece.rows[:100], piece.rows))


def _require_transitions(piece: Piece, selection: Selection) -> None:
    """Refuse a file that gives nothing, unless it could be a short piece of a stream."""
    rows, names, d = piece.rows, selection.names, len(selection.names.states)
    # At a first look no column has a part yet, and any may be left out later.
    if not names.actions or piece.reading.n_rows < 3 or _has_transitions(piece, selection):
        return
    lacking = np.isnan(rows.values)
    if len(rows) < 10 and not lacking.any(axis=1).all():
        return
    faults = (
        f"as at line {line}: {reason}"
        for drop in piece.dropped
        for line, fault, reason in zip(*drop[1:], strict=True)
        if fault < Fault.EMPTY
    )
    cause = next(faults, "")
    # The inputs of a lone row lead nowhere, and may well be absent.
    empty = np.flatnonzero(lacking[:, : None if len(rows) > 2 else d].all(axis=0))
    if len(empty) and (not cause or cause.endswith(" is missing")):
        name = names.columns[empty[0]]
        raise ValueError(f"column {name!r} is empty, so every row would be dropped")
    if rows.count_transitions(d)[1]:
        cause = cause or "at gaps in time. Give a longer max_gap= (--max-gap)"
        raise ValueError(f"every transition would be dropped, {cause}")


def _last_cut(samples: Samples) -> int:
    """The last place, above any footer, between two sound rows that are not at one time."""
    head = samples[: max(0, len(samples) - LAST_ROWS)]
    sound = head.fault == 0
    other = (head.episode[1:] != head.episode[:-1]) & (head.episode[:-1] >= 0)
    apart = sound[1:] & (sound[:-1] | other)
    if head.stamps:
        later = np.logical_or.reduce([own[1:] > own[:-1] for own in head.stamps.values()])
        earlier = np.logical_or.reduce([own[1:] < own[:-1] for own in head.stamps.values()])
        apart &= later | earlier | (other & head.timed()[:-1])
    return int(np.flatnonzero(apart)[-1]) + 1 if apart.any() else 0


def _is_plain(seam: Seam | None) -> bool:
    """Whether the times at the end of a record mean the same, whatever came before them."""
    return seam is None or seam.stamps in ({}, {NUMBERS: seam.time}, {DATES: seam.time})


def file_of(source: Source) -> str | None:
    path = getattr(source, "path", None)
    return None if path is None else str(path)


@contextmanager
def naming(file: str | None) -> Iterator[None]:
    """Put the file's name to an error in reading it."""
    try:
        yield
    except (ValueError, OSError, zlib.error, zipfile.BadZipFile, pa.ArrowException) as error:
        if file is None or isinstance(error, MemoryError):
            raise
        if isinstance(error, OutOfOrderError | UnsharedStampsError):
            error.args = (f"{file}: {error}",)
            raise
        raise ValueError(f"{file}: {error}") from None


def label_hashes(labels: list[str]) -> Array:
    return pd.util.hash_array(np.array(labels, object), categorize=False)


class EpisodeRegister:
    """Checks that the parts of a table keep each episode's rows together."""

    def __init__(self, selection: Selection) -> None:
        self._episode = selection.episode
        self._hashes: list[Array] = []

    def carries_on(self, hashes: Array) -> bool:
        return bool(self._hashes) and self._hashes[-1][-1] == hashes[0]

    def admit(self, hashes: Array) -> bool:
        """Note the next part's episodes, and say whether another part came before it."""
        follows = bool(self._hashes)
        if len(fresh := hashes[int(self.carries_on(hashes)) :]):
            self._hashes.append(fresh)
        return follows

    def close(self) -> None:
        hashes = np.concatenate(self._hashes)
        if len(np.unique(hashes)) < len(hashes):
            raise OutOfOrderError(
                f"the rows of an episode are scattered over the partitions. Sort the table by "
                f"{self._episode!r}, and by time within it"
            )
