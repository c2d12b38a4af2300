"""Tables of cells to samples, with one set of guesses for a whole file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lqinfer.data.groups import NO_GROUP, GroupLabels, group_keys
from lqinfer.data.provenance import Reading
from lqinfer.io import numbers
from lqinfer.io.columns import NoColumnError, count_matches, encoding_advice, find_columns
from lqinfer.io.quality import marked_as
from lqinfer.io.samples import ABSENT, Fault, Samples, no_reasons
from lqinfer.io.selection import Selection
from lqinfer.io.stamps import DATES, NUMBERS, Stamps, example_of, text_stamps
from lqinfer.io.table import Cells, RawTable, labels_of, mask
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# What loggers write for a reading that failed, as opposed to units, names and messages.
_FAILED = re.compile(r"(?i)unavailable|unknown|ovf|(bad|err)\w*( input)?|(i/o )?timeout|#\S+[!?]")
_MOST_TAGS = 200
# "NA" and "none" may well be the name of a group.
_NO_LABEL = ("nan", "nat", "null", "n/a", "#n/a", "<na>")


class Interpreter:
    """Reads the tables of one file or frame in turn. `hints` are the marks of earlier files."""

    def __init__(self, selection: Selection, hints: dict[str, str]) -> None:
        self.selection, self._hints = selection, hints
        self.guesses: dict[str, None] = {}
        self.marks: dict[str, str] = {}
        # With a period, the columns that are mostly empty: signals logged at a slower rate.
        self.sparse: set[str] | None = None
        self.tags: dict[str, None] = {}
        self.n_numbers: Counter[str] = Counter()
        self._n_unread: Counter[str] = Counter()
        self._first_unread: dict[str, str] = {}
        self._decimals: dict[str, str] = {}
        self._example: str | None = None
        # For each column of `keep` that has yet to match a row, some of what it held instead.
        self._unmatched: dict[str, dict[str, None]] = {name: {} for name in selection.options.keep}

    @property
    def reading(self) -> Reading:
        return Reading(guesses=tuple(self.guesses), marks=self.marks)

    def read(self, table: RawTable) -> Samples:
        selection, n = self.selection, len(table.line)
        self.guesses |= dict.fromkeys(table.guesses)
        table, signal = self._by_signal(table)
        names = [name for name in selection.names.columns if name in table.cells]
        if selection.time is not None and self._example is None:
            self._example = example_of(table.cells[selection.time])
        numeric_time = [selection.time] if selection.time and self._example is None else []
        self._settle_decimals(table, [*names, *numeric_time])
        faults = _Faults(table)
        values = np.empty((n, len(selection.names.columns)))
        sparse: set[str] = set()
        for k, name in enumerate(selection.names.columns):
            if name not in names:
                values[:, k] = ABSENT
                continue
            silent = None if selection.options.tag is None else signal != k
            if selection.options.period and silent is None:
                empty = _empty(table.cells[name])
                if empty.mean() > 0.4 if self.sparse is None else name in self.sparse:
                    silent, sparse = empty, sparse | {name}
            values[:, k] = self._column(table, name, silent, faults)
        if selection.cost_sign < 0:
            np.negative(values[:, -1], out=values[:, -1], where=values[:, -1] != ABSENT)
        self.sparse = sparse if self.sparse is None else self.sparse
        stamps = self._stamps(table, faults)
        episode, labels = np.zeros(n, np.int8), [""]
        if table.runs is not None and table.runs[-1]:
            episode, labels = labels_of(Cells(table.runs))
        if selection.episode is not None:
            _require_exact_labels(table.cells[selection.episode], selection.episode)
            episode, labels = labels_of(table.cells[selection.episode])
            faults.note(
                episode < 0, Fault.MISSING_VALUE, f"column {selection.episode!r} is missing"
            )
        faults.note(signal < 0, Fault.OTHER_TAG, "its tag is not among the wanted signals", True)
        kept = {name: self._kept(table, name) for name in selection.options.keep}
        doubted = faults.fault.any() or table.short is not None or table.long is not None
        samples = Samples(
            values,
            episode,
            labels,
            stamps,
            signal,
            table.line,
            faults.fault,
            faults.reason if doubted or kept else no_reasons(n),
            table.unit,
            table.statistics,
        )
        if (column := selection.options.group) is not None:
            keys, texts = _groups_of(table.cells[column], column)
            samples = replace(samples, group_keys=keys, group_labels=texts)
        if doubted:
            self._judge_rows(table, samples, faults)
        for name, own in kept.items():
            # Last, since units, remarks and totals bear no mark either.
            rejected = ~own & (faults.fault < Fault.WRONG_LENGTH)
            reason = f"column {name!r} is not {_either(selection.options.keep[name])}"
            faults.note(rejected, Fault.INVALID_VALUE, reason, True)
            values[rejected[:, None] & np.isfinite(values)] = np.nan
        return samples

    def require_numbers(self) -> None:
        """Refuse a column that was text throughout, or times that mostly were, or a vain `keep`."""
        for name, seen in self._unmatched.items():
            raise ValueError(
                f"keep leaves no row, since column {name!r} is never "
                f"{_either(self.selection.options.keep[name])}; "
                + (f"it holds {listing([*seen])}" if seen else "it is empty")
            )
        for name, place in self._first_unread.items():
            if name == self.selection.time and self._n_unread[name] >= self.n_numbers[name]:
                raise ValueError(
                    f"{place}, which is not a number, or a time written like the others. "
                    "The form 2024-01-31 22:00:00 is always read"
                )
            if not self.n_numbers[name]:
                raise ValueError(f"{place}, which is not a number; nor is any other in that column")

    def _kept(self, table: RawTable, name: str) -> Array:
        if name not in table.cells:
            # Another of the joined files holds this signal.
            self._unmatched.pop(name, None)
            return np.ones(len(table.line), bool)
        kept = marked_as(table.cells[name], self.selection.options.keep[name])
        if kept.any():
            self._unmatched.pop(name, None)
        elif name in self._unmatched:
            self._unmatched[name] |= dict.fromkeys(labels_of(table.cells[name])[1][:_MOST_TAGS])
        return kept

    def _by_signal(self, table: RawTable) -> tuple[RawTable, Array]:
        """A long table as if it had a column for each signal, and the one that each row fills."""
        options, columns = self.selection.options, self.selection.names.columns
        if options.tag is None or options.value is None:
            return table, np.zeros(len(table.line), np.int16)
        codes, tags = labels_of(table.cells[options.tag])
        position = np.full(len(tags) + 1, -1, np.int16)
        for k, name in enumerate(columns):
            exact = [j for j, tag in enumerate(tags) if tag == name]
            position[exact or [j for j, tag in enumerate(tags) if count_matches([tag], [name])]] = k
        self.tags |= dict.fromkeys(tags[: max(0, _MOST_TAGS - len(self.tags))])
        self.tags |= dict.fromkeys(tag for tag, k in zip(tags, position, strict=False) if k >= 0)
        signal = position[codes]
        cells = {name: table.cells[name] for name in (*self.selection.keys, *options.keep)}
        for k, name in enumerate(columns):
            cells[name] = table.cells[options.value].only(signal == k)
        return replace(table, cells=cells), signal

    def _settle_decimals(self, table: RawTable, names: Sequence[str]) -> None:
        if given := self.selection.options.decimal:
            self._decimals = dict.fromkeys(names, given)
        if self._decimals:
            return
        hint = self._hints.get(table.delimiter)
        try:
            mark, proved = numbers.decimal_mark(table, names, hint)
            self._decimals = dict.fromkeys(names, mark) if mark else {}
            self.marks = {table.delimiter: mark} if mark and proved else {}
        except numbers.MixedMarksError:
            if table.delimiter:
                raise
            # The columns of a frame need not have come from one file.
            self._decimals = {n: numbers.decimal_mark(table, [n], hint)[0] or "." for n in names}
        if "," in self._decimals.values():
            self.guesses["decimal commas"] = None

    def _column(self, table: RawTable, name: str, silent: Array | None, faults: _Faults) -> Array:
        cells, options = table.cells[name], self.selection.options
        is_time = name == self.selection.time
        if cells.dated and not is_time:
            raise ValueError(f"column {name!r} holds dates or durations, not real numbers")
        codes = options.na_values.get(name, ()) + (
            () if is_time else options.na_values.get(None, ())
        )
        decimal = self._decimals.get(name)
        values, unread, worded = numbers.numbers(cells, decimal, codes)
        if worded:
            self.guesses[f"on, true and yes as 1 in {name!r}"] = None
        faults.unread(name, unread, "a number")
        if decimal and not options.decimal:
            _require_one_mark(table, name, unread, decimal)
        if numeric := [code for code in codes if isinstance(code, float)]:
            # A code that was stored in single precision is no longer quite itself.
            single = np.clip(numeric, -3.4e38, 3.4e38).astype(np.float32)
            coded = np.isin(values, [*numeric, *single.tolist()])
            faults.note(coded, Fault.INVALID_VALUE, f"column {name!r} holds one of na_values")
            values = np.where(coded, np.nan, values)
        if name in options.valid:
            low, high = options.valid[name]
            outside = (values < low) | (values > high)
            faults.note(
                outside, Fault.INVALID_VALUE, f"column {name!r} is not in {low:g} to {high:g}"
            )
            values = np.where(outside, np.nan, values)
        finite = np.isfinite(values)
        self.n_numbers[name] += (n_finite := int(np.count_nonzero(finite)))
        if n_finite < len(values):
            if (infinite := np.isinf(values)).any():
                raise ValueError(
                    f"{table.place(name, int(infinite.argmax()))} is infinite. To leave such "
                    "readings out, give na_values=['inf', '-inf'] (--na-values)"
                )
            lacking = ~finite if silent is None else ~finite & ~silent
            faults.note(lacking, Fault.MISSING_VALUE, f"column {name!r} is missing")
        return values if silent is None else np.where(silent, ABSENT, values)

    def _stamps(self, table: RawTable, faults: _Faults) -> Stamps:
        if (name := self.selection.time) is None:
            return {}
        cells = table.cells[name]
        if self._example is None or cells.text is None:
            return {DATES if cells.dated else NUMBERS: self._column(table, name, None, faults)}
        stamps = text_stamps(cells.text, self._example, self.selection.options.dayfirst)
        lacking = np.logical_and.reduce([np.isnan(own) for own in stamps.values()])
        self.n_numbers[name] += len(lacking) - int(lacking.sum())
        written = np.flatnonzero(lacking & ~_empty(cells)).tolist()
        unread = [row for row in written if cells.written(row).lower() not in numbers.MISSING]
        faults.unread(name, np.array(unread, int), "a time written like the others")
        faults.note(lacking, Fault.MISSING_VALUE, f"column {name!r} is missing")
        return stamps

    def _judge_rows(self, table: RawTable, samples: Samples, faults: _Faults) -> None:
        """Tell rows that hold no data from rows with a bad cell, and check the length of those."""
        n, timed = len(samples), samples.timed()
        short, long, comment = (
            np.zeros(n, bool) if own is None else own
            for own in (table.short, table.long, table.comment)
        )
        valued = np.isfinite(samples.values).any(axis=1) | (samples.fault == Fault.INVALID_VALUE)
        bare = ~valued & ~timed & (samples.signal >= 0)
        empty = bare & np.logical_and.reduce([_empty(cells) for cells in table.cells.values()])
        # Words split at spaces, or at the wrong commas, can put a number in a wanted column.
        loose = short | long | (table.delimiter == " ")
        wordy = faults.worded & ~timed & (bare | loose)
        # A remark may also stand alone in the episode column.
        lone = np.bincount(samples.episode + 1)[samples.episode + 1] == 1
        lone &= (samples.episode >= 0) & (n > 2)
        text = (wordy | (bare & (short | lone))) & ~comment
        for row in np.flatnonzero(bare[:3]).tolist():
            # A dash under a name says that it has no unit.
            text[row] |= any(
                cells.written(row) in ("-", "–", "—") for cells in table.cells.values()
            )
        faults.note(empty, Fault.EMPTY, "the row is empty", True)
        faults.note(text, Fault.TEXT, "the row holds text and no data", True)
        faults.note(comment & ~valued & ~timed, Fault.COMMENT, "the row is a comment", True)
        hidden = comment & (faults.worded | short | long) & (valued | timed)
        faults.note(hidden, Fault.UNREADABLE_CELL, "the row is commented out", True)
        other = text | comment & ~valued & ~timed
        samples.values[(other | hidden)[:, None] & np.isfinite(samples.values)] = np.nan
        if self.selection.episode is not None:
            samples.episode[other | empty] = -1
        for name, rows in faults.unread_rows.items():
            rows = rows if not self.n_numbers[name] else rows[~other[rows]]
            self._n_unread[name] += len(rows)
            if len(rows):
                place = f"{table.place(name, rows[0])} holds {table.cells[name].written(rows[0])!r}"
                self._first_unread.setdefault(name, place)
        data = ~other & ~hidden & ~empty & (samples.signal >= 0)
        if (extra := long & data & ~faults.worded).any() and not table.garbles:
            hint = ". If commas are also decimal marks, save it with another delimiter"
            raise ValueError(
                f"{samples.place(int(extra.argmax()))} has more cells than the header"
                + hint * (table.delimiter == ",")
            )
        faults.note(
            short & data, Fault.WRONG_LENGTH, "the row has fewer cells than the header", True
        )
        faults.note(long & data, Fault.WRONG_LENGTH, "the row has more cells than the header", True)
        samples.values[(long & data)[:, None] & np.isfinite(samples.values)] = np.nan
        # A line that was cut off may hold part of its time stamp.
        states = samples.values[:, : len(self.selection.names.states)]
        if (cut := (short | long) & data & np.isnan(states).any(axis=1)).any():
            samples.stamps.update({w: np.where(cut, np.nan, t) for w, t in samples.stamps.items()})


def require_tags(interpreters: Sequence[Interpreter]) -> None:
    """Refuse signals that none of these files, which are read as one, has shown."""
    selection = interpreters[0].selection
    guesses = dict.fromkeys(guess for own in interpreters for guess in own.guesses)
    if selection.options.tag is not None:
        tags = dict.fromkeys(tag for own in interpreters for tag in own.tags)
        for name in selection.names.columns:
            if not count_matches([*tags], [name]):
                try:
                    find_columns([*tags], [name], "tag")
                except NoColumnError as error:
                    raise ValueError(f"{error}{encoding_advice(guesses)}") from None
    for name in selection.optional:
        if not any(name in own.n_numbers for own in interpreters):
            raise ValueError(f"none of the files has a column {name!r}{encoding_advice(guesses)}")


class _Faults:
    """The first fault of each row of a table."""

    def __init__(self, table: RawTable) -> None:
        self._table, n = table, len(table.line)
        self.fault, self.reason = np.zeros(n, np.int8), np.empty(n, object)
        self.unread_rows: dict[str, Array] = {}
        # Rows with text that is not one of the usual words for a failed reading.
        self.worded = np.zeros(n, bool)

    def note(self, rows: Array, fault: Fault, reason: str, overrule: bool = False) -> None:
        if rows.any():
            rows = rows if overrule else rows & (self.fault == Fault.NONE)
            self.fault[rows], self.reason[rows] = fault, reason

    def unread(self, name: str, rows: Array, expected: str) -> None:
        if not len(rows):
            return
        codes, words = labels_of(self._table.cells[name].take(rows))
        self.unread_rows[name] = rows
        self.worded[rows] |= np.array([not _FAILED.fullmatch(word) for word in words])[codes]
        reasons = [
            f"column {name!r} holds {word[:60]!r}, which is not {expected}" for word in words
        ]
        fresh = self.fault[rows] <= Fault.MISSING_VALUE
        self.fault[rows[fresh]] = Fault.UNREADABLE_CELL
        self.reason[rows[fresh]] = np.array(reasons, object)[codes[fresh]]


def _either(marks: Sequence[str]) -> str:
    return " or ".join(map(repr, marks))


def _empty(cells: Cells) -> Array:
    typed = False if cells.numbers is None else ~np.isnan(cells.numbers)
    return ~np.logical_or(typed, cells.text is not None and mask(cells.text.is_valid()))


def _groups_of(cells: Cells, name: str) -> tuple[Array, GroupLabels]:
    _require_exact_labels(cells, name)
    codes, words = labels_of(cells)
    if cells.dated:
        words = [*map(str, pd.to_datetime(np.array(words, float), unit="s").round("us"))]
    keys, labels = group_keys("" if word.lower() in _NO_LABEL else word for word in words)
    return np.append(keys, NO_GROUP)[codes], labels


def _require_exact_labels(cells: Cells, name: str) -> None:
    """pandas turns whole numbers beside a null into floats, and long ones then run together."""
    floats = cells.numbers
    if cells.text is not None or floats is None or floats.dtype.kind != "f":
        return
    if np.isnan(floats).any() and (np.abs(floats) >= 2**53).any():
        raise ValueError(
            f"column {name!r} holds labels above 2^53 as floats, which cannot tell them apart. "
            "Load it as text, or with pandas' type 'Int64'"
        )


def _require_one_mark(table: RawTable, name: str, unread: Array, decimal: str) -> None:
    other = "," if decimal == "." else "."
    for row in unread[:1000]:
        if numbers.is_number(cell := table.cells[name].written(row), other):
            raise ValueError(
                f"decimal marks are mixed: {cell!r} ({table.place(name, row)}) is among numbers "
                f"written with {decimal!r}. To leave such cells out, give decimal={decimal!r}"
            )
