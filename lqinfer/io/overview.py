"""A first look at a log whose columns have not been named: which is which, and what looks wrong."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lqinfer.data.freezes import freezes, held_values
from lqinfer.data.provenance import ReadOptions
from lqinfer.data.rows import Names
from lqinfer.io import numbers
from lqinfer.io.columns import find_columns
from lqinfer.io.files import File
from lqinfer.io.quality import is_quality
from lqinfer.io.selection import Selection
from lqinfer.io.stamps import example_of, text_stamps
from lqinfer.io.table import Cells, labels_of
from lqinfer.support.types import Array

_TIME = re.compile(r"(?i)(^|[\W_])(t|secs?|seconds|year|ms|ts)($|[\W_])|time|date|millis|zeit")
# These are times only where they rise from row to row: hourly rows have a day too.
_COUNT = re.compile(r"(?i)(day|week|month|hour|minute|visit|step|stage)s?([\W_]?(no|number))?")
_EPISODE = re.compile(
    r"(?i)(episode|run|trial|batch|experiment|patient|subject)([\W_]?(id|no|number))?"
)
_LOOP_TAG = re.compile(r"(?i)(.*[\W_\d]|)(pv|sp|sv|op|mv|co|out)")
_ACTION = re.compile(
    r"(?i)(^|\.)([uq]|mv|op)([\W_\d]|est|val|$)|heat|valve|pump|power|pwm|cmd|command|action|input"
    r"|dos(e|age|ing)"
)
_SET_POINT = re.compile(
    r"(?i)(^|[\W_\d])(sp|sv|set|ref|reference)($|[\W_\d])|set.?point|target|soll"
)
_CODES = (-9999, -999, -999.9, -99, -127, 999, 9999, 32767, -32768, 65535)
_TURNS = (math.tau, 360, 2**8, 2**10, 2**12, 2**16, 2**32)
_MOST_SIGNALS = 200
# Shorter ones are common in real logs, and a fit says if they matter.
_SHORTEST_FREEZE = 8


class GuessedColumns(NamedTuple):
    """`selection` has every numeric signal as a state. `others` are text, or empty.

    The columns of `quality` say which rows are good.
    """

    selection: Selection
    others: list[str]
    notes: Mapping[str, str]
    quality: list[str]


def guess_columns(
    file: File, options: ReadOptions, episode: str | None, time: str | None
) -> GuessedColumns:
    """The likely part of each column, from the first rows."""
    outline = file.outline(Selection(Names((), ()), None, None, options))
    names = [name for name in outline.names if outline.names.count(name) == 1][:_MOST_SIGNALS]
    options = options if outline.headed else replace(options, header=False)
    plain = replace(options, tag=None, value=None)
    table = next(file.tables(Selection(Names(tuple(names), ()), None, None, plain)), None)
    if table is None:
        raise ValueError("the table has no rows")
    rows = np.arange(min(len(table.line), 20_000))
    cells = {name: own.take(rows) for name, own in table.cells.items()}
    values = {name: own for name in names if (own := _values(cells[name])) is not None}
    time, episode, tag, value = (
        name and names[find_columns(names, [name])[0]]
        for name in (time, episode, options.tag, options.value)
    )
    if episode is None:
        episode = next((name for name in names if _EPISODE.fullmatch(name)), None)
    quality = [name for name in names if name != tag and is_quality(name, cells[name])]
    values = {name: own for name, own in values.items() if name not in quality}
    # Beside its clock a long table has one column of numbers, and may start again at each tag.
    if episode is None and tag is None and len(values) > 2:
        episode = _restarting(cells, values, time)
    if time is None:
        time = _time_column(cells, values, outline.headed, episode)
    keys = time, episode, *quality
    signals = [name for name in values if name not in keys and not cells[name].dated]
    if time in values:
        # Signals that were logged apart each bring a copy of the clock.
        signals = [name for name in signals if not np.array_equal(values[name], values[time])]
    texts = [name for name in names if name not in (*values, *keys)]
    if tag is None and time is not None and len(signals) == 1:
        tag = next((name for name in texts if 1 < len(labels_of(cells[name])[1]) <= 50), None)
    if tag is not None:
        value = value or (signals or texts)[-1]
        tables = file.tables(Selection(Names((tag, value), ()), None, None, plain))
        found = (label for own in tables for label in _measured(own.cells[tag], own.cells[value]))
        signals = [*dict.fromkeys(found)][:_MOST_SIGNALS]
    if not signals:
        raise ValueError(f"no column{' but the time' * (time in values)} holds numbers")
    used = {*signals, *keys, tag, value}
    selection = Selection(
        Names(tuple(signals), ()), episode, time, replace(options, tag=tag, value=value)
    )
    others = [name for name in outline.names if name not in used]
    return GuessedColumns(selection, others, outline.notes, quality)


def _restarting(
    cells: Mapping[str, Cells], values: Mapping[str, Array], time: str | None
) -> str | None:
    """The column that takes a new label just where a clock starts again."""
    clocks = [name for name in values if _TIME.search(name) or _COUNT.fullmatch(name)]
    for clock in (name for name in clocks if time in (None, name)):
        steps = np.diff(numbers.numbers(cells[clock], ".").values)
        restarts = steps < 0
        # A number that rises whenever the hour starts again may be the day, in one long record.
        for name in (name for name in cells if name not in clocks and 0 < restarts.mean() < 0.5):
            codes, labels = labels_of(cells[name])
            changes = np.diff(codes) != 0
            if len(labels) == changes.sum() + 1 and (changes == restarts)[steps != 0].all():
                return name
    return None


def _measured(tags: Cells, values: Cells) -> list[str]:
    """The tags of a long table that have a number, unlike those of messages and modes."""
    codes, labels = labels_of(tags)
    known = np.logical_or(*(np.isfinite(numbers.numbers(values, mark).values) for mark in ".,"))
    return [labels[k] for k in np.unique(codes[known]) if k >= 0]


def _values(cells: Cells) -> Array | None:
    """A column's numbers, if it holds more of them than of text."""
    read = min((numbers.numbers(cells, mark) for mark in ".,"), key=lambda own: len(own.unread))
    known = read.values[np.isfinite(read.values)]
    return known if len(known) > max(1, len(read.unread)) else None


def _time_column(
    cells: Mapping[str, Cells], values: Mapping[str, Array], headed: bool, episode: str | None
) -> str | None:
    for name, own in cells.items():
        example = None if name in values else example_of(own)
        stamps = text_stamps(own.text, example, None).values() if example else ()
        if own.dated or any(np.isfinite(times).mean() > 0.5 for times in stamps):
            return name
    within = np.diff(labels_of(cells[episode])[0]) == 0 if episode else None
    moves = {
        name: np.diff(known)[within if within is not None and len(known) > len(within) else ...]
        for name, known in values.items()
        if name != episode
    }
    for name, steps in moves.items():
        named = (
            _TIME.search(name)
            and steps.any()
            and max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.8
        )
        if named or (not headed and name == "0" and (steps > 0).all()):
            return name
    counts = (name for name, steps in moves.items() if _COUNT.fullmatch(name) and len(steps))
    return next((name for name in counts if (moves[name] > 0).all()), None)


class Loop(NamedTuple):
    reading: str
    action: str
    set_point: str | None


def loops_among(names: Sequence[str]) -> list[Loop]:
    """Tags that differ only in such an ending as PV, SP and OP."""
    blocks: dict[str, dict[str, str]] = {}
    for found in filter(None, map(_LOOP_TAG.fullmatch, names)):
        blocks.setdefault(found[1], {})[found[2].lower()] = found[0]
    return [
        Loop(tags["pv"], outputs[0], tags.get("sp") or tags.get("sv"))
        for tags in blocks.values()
        if "pv" in tags and (outputs := [tags[k] for k in ("op", "mv", "co", "out") if k in tags])
    ]


def is_set_point(name: str) -> bool:
    # The capitals of "levelSP" part its words.
    return _SET_POINT.search(re.sub("(?<=[a-z])(?=[A-Z])", "_", name)) is not None


def _is_action(name: str) -> bool:
    return _ACTION.search(name) is not None and not is_set_point(name)


def likely_actions(names: Sequence[str], values: Array, unusable: Sequence[str]) -> list[str]:
    """The columns that are called like actions, or else the one that changes least often.

    A set point changes seldom too, so there is no guess if another column follows that one. Nor is
    there if the action seems to be among the `unusable` columns, as in a test at constant power.
    """
    named = [name for name in names if _is_action(name)]
    if 0 < len(named) < len(names):
        return named
    if len(names) < 2 or any(map(is_set_point, names)) or any(map(_is_action, unusable)):
        return []
    held = (np.diff(values, axis=0) == 0).sum(axis=0)
    column, others = values[:, held.argmax()], np.delete(values, held.argmax(), axis=1)
    # Each level counts once, at its end, when a loop has had time to reach it.
    ends = np.append(np.diff(column) != 0, True)
    errors = pd.DataFrame(np.abs(others - column[:, None])[ends]).mean()
    followed = len(names) > 2 and errors.min() < pd.Series(column[ends]).std(ddof=0) / 2
    return [] if followed or not held.any() else [names[held.argmax()]]


class Suspect(NamedTuple):
    """What looks wrong in a column, the `rows` that show it, and the flag that corrects it.

    The values in those rows are `wild` if they lie far from the rest.
    """

    problem: str
    rows: Array
    flag: tuple[str, ...] = ()
    wild: bool = False


def suspects(name: str, column: Array, episode: Array) -> list[Suspect]:
    rows = np.flatnonzero(np.isfinite(column))
    values, found = column[rows], []
    if len(values) < 2 or values.min() == values.max():
        return [Suspect("never changes", rows[:0])]
    moves = np.abs(np.diff(values)) * (np.diff(episode[rows]) == 0)
    usual = np.quantile(moves[moves > 0], 0.75) if moves.any() else np.inf
    for turn in _TURNS:
        wraps = moves > turn / 2
        start = values.min() / turn
        fills = 0.9 < np.ptp(values) / turn < 1.02 and min(abs(start), abs(start + 0.5)) < 0.1
        if fills and wraps.any() and usual < turn / 8:
            flag = name if turn == math.tau else f"{name}={turn}"
            problem = f"seems to wrap at {turn:.6g}, {wraps.sum():,} times"
            return [Suspect(problem, rows[1:][wraps], ("--angles", flag))]
    level = pd.Series(values).rolling(5, center=True, min_periods=1).median().to_numpy()
    spikes = np.abs(values - level) > 10 * usual
    for code in _CODES:
        rest = values[values != code]
        spikes |= (values == code) & (np.abs(rest - code).min() > np.ptp(rest) > 0)
    if not spikes.any() or spikes.all():
        return []
    low, high = np.quantile(values[~spikes], [0.005, 0.995])
    spikes &= (values < low - (high - low) / 4) | (values > high + (high - low) / 4)
    distinct, counts = np.unique(values[spikes], return_counts=True)
    for code in distinct[(counts > 1) | np.isin(distinct, _CODES)][:3]:
        coded = values == code
        problem = f"holds {code:.10g} in {coded.sum():,} rows, far from their neighbors"
        found.append(Suspect(problem, rows[coded], ("--na-values", f"{name}={code:.10g}"), True))
        spikes &= ~coded
    if spikes.any():
        problem = f"has {spikes.sum():,} lone readings far outside {low:.4g} to {high:.4g}"
        found.append(Suspect(f"{problem}; --valid would leave them out", rows[spikes], wild=True))
    return found


def stuck(name: str, column: Array, follows: Array, place: Callable[[int], str]) -> list[Suspect]:
    """For a sensor's readings, with the wild ones left out. At an extreme it may be saturated."""
    runs = [
        run
        for run in freezes(column, follows)
        if run.stop - run.start >= _SHORTEST_FREEZE
        and np.nanmin(column) < column[run.start] < np.nanmax(column)
    ]
    if not runs:
        return []
    frozen = np.zeros(len(column), bool)
    frozen[np.r_[tuple(runs)]] = True
    problem = (
        f"seems stuck: though noisy, it repeats {column[runs[0].start]:.10g} in "
        f"{runs[0].stop - runs[0].start:,} rows from {place(runs[0].start)}"
    )
    problem += f", and stands still {len(runs):,} times in all" * (len(runs) > 1)
    codes = [f"{name}={value!r}" for value in held_values(column, frozen)]
    return [Suspect(problem, np.flatnonzero(frozen), ("--na-values", *codes) if codes else ())]
