"""Samples to numbered rows: grouped by episode, ordered by time, and cut at gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lqinfer.data.clock import Clock, run_lengths, run_starts, sample_time
from lqinfer.data.groups import NO_GROUP
from lqinfer.data.provenance import AngleRanges, Reading, Seam, sampled_every
from lqinfer.data.rows import Rows, from_episodes
from lqinfer.io import stamps as ways
from lqinfer.io.margins import mark_footer, passed_over
from lqinfer.io.preprocessing import preprocessed
from lqinfer.io.samples import Dropped, Fault, Samples
from lqinfer.io.selection import Selection
from lqinfer.io.signals import SortedSignals, merged, on_shared_stamps
from lqinfer.io.timeline import copies, filled, time_order, timeline
from lqinfer.support.types import Array


@dataclass(frozen=True)
class Part:
    """Samples of one file or frame: all of it, or rows that need not open or close it."""

    samples: Samples
    file: str | None
    opens: bool = True
    closes: bool = True
    # The sums of the rows above, by which a row of totals is known.
    sums: Array | None = field(default=None, repr=False)


class Piece(NamedTuple):
    rows: Rows
    labels: list[str]
    dropped: list[Dropped]
    reading: Reading
    # The clock of the rows as they were logged, before any resampling.
    clock: Clock


class _Ordered(NamedTuple):
    signals: SortedSignals
    stamped: Array | slice
    dropped: list[Dropped]
    reading: Reading
    # The key of each episode's group, in the order of the labels.
    group_keys: Array | None


def assemble(
    parts: Sequence[Part],
    selection: Selection,
    clock: Clock,
    seam: Seam | None,
    dayfirst: bool | None,
    preprocess: bool = True,
    angle_ranges: AngleRanges | None = None,
) -> Piece:
    """One part, or several to join by time. `seam` ends the record that they carry on."""
    ordered, reading = [], Reading()
    for part in parts:
        try:
            ordered.append(_ordered(part, selection, seam, dayfirst))
        except ValueError as error:
            if len(parts) == 1:
                raise
            raise type(error)(f"{part.file}: {error}") from None
        reading += ordered[-1].reading
        dayfirst = reading.dayfirst if dayfirst is None else dayfirst
    signals, stamped = ordered[0][:2]
    if selection.options.merges:
        _require_one_clock(ordered, parts)
        signals, stamped = merged([own.signals for own in ordered], selection), slice(None)
        if selection.options.period is None:
            signals = on_shared_stamps(signals, selection)
    values, episode, labels, time = signals[:4]
    if len(time):
        known = time[stamped], episode[stamped]
        if np.isnan(clock.step):
            clock = clock.measured(*known)
            reading = replace(reading, periods=sampled_every(sample_time(*known)))
        stage = clock.stages(time, episode)
    else:
        stage = from_episodes(values, run_lengths(episode)).stage
    rows = Rows(values, episode, stage, time, clock, labels[0], labels[-1])
    if selection.options.group is not None:
        rows = replace(rows, group=_shared_groups(ordered, labels)[episode])
    reading = replace(reading, options=selection.options)
    if preprocess and selection.options.looks_back:
        rows, reading = preprocessed(rows, selection, seam, reading, angle_ranges or {})
    return Piece(rows, labels, [drop for own in ordered for drop in own.dropped], reading, clock)


def _shared_groups(ordered: Sequence[_Ordered], labels: list[str]) -> Array:
    """Each episode's group, on which files that are joined must agree."""
    found: dict[str, int] = {}
    for own in ordered:
        assert own.group_keys is not None
        for label, key in zip(own.signals.labels, own.group_keys.tolist(), strict=True):
            if found.setdefault(label, key) != key:
                raise ValueError(f"the files put episode {label!r} in different groups")
    return np.array([found[label] for label in labels], dtype=np.int64)


def _require_one_clock(ordered: Sequence[_Ordered], parts: Sequence[Part]) -> None:
    dated = [own.reading.in_seconds for own in ordered]
    if any(dated) and not all(dated):
        raise ValueError(
            f"{parts[dated.index(True)].file} has dates or times of day, and "
            f"{parts[dated.index(False)].file} has plain numbers; to be joined they need one clock"
        )


def _ordered(
    part: Part, selection: Selection, seam: Seam | None, dayfirst: bool | None
) -> _Ordered:
    samples, options = part.samples, selection.options
    if part.closes and options.tag is None:
        samples = mark_footer(samples, part.sums)
    dropped, n_rows = [], len(samples)
    if samples.fault.any():
        passed = passed_over(samples, part.opens, part.closes, part.file is not None)
        if passed.all() and part.file is None and not samples.stamps and n_rows:
            passed[:] = False
        dropped.append(samples.dropped(passed, part.file))
        samples = samples[~passed] if passed.any() else samples
    if not len(samples):
        raise ValueError("the table has no rows" + " of data" * bool(n_rows))
    samples, labels = _by_episode(samples, selection)
    group_keys = _episode_groups(samples, labels, selection)
    if seam and seam.label != labels[0]:
        seam = None
    group = samples.episode
    if options.tag is not None:
        group = group * len(selection.names.columns) + samples.signal
    if (np.diff(group) < 0).any():
        order = np.argsort(group, kind="stable")
        samples, group = samples[order], group[order]
    reading, time = Reading(n_rows, seam=Seam(labels[-1])), np.empty(0)
    stamped: Array | slice = slice(None)
    if selection.time is not None:
        samples, group, time, reading = _in_time(samples, group, selection, seam, dayfirst)
        reading = replace(
            reading, n_rows=n_rows, seam=replace(reading.seam or Seam(), label=labels[-1])
        )
        twice = copies(samples.values, time, group, len(selection.names.states), selection.time)
        if len(twice):
            samples = samples.marked(twice, Fault.REPEATED, "the row repeats the one before")
            dropped.append(samples.dropped(twice, part.file))
            kept = np.delete(np.arange(len(samples)), twice)
            samples, group, time = samples[kept], group[kept], time[kept]
    values = samples.values
    if samples.fault.any():
        faulty, void = _faulty_rows(samples, group, selection)
        if selection.time is not None:
            stamped = samples.timed()
            void |= ~stamped
        values = np.where(void[:, None] & np.isfinite(values), np.nan, values)
        dropped.append(samples.dropped(faulty, part.file))
        if not (kept := _break_at_text(values, samples.fault, group, selection)).all():
            values, samples, group = values[kept], samples[kept], group[kept]
            if selection.time is not None:
                time, stamped = time[kept], samples.timed()
    for drop in dropped:
        reading = Reading(dropped=drop.counts) + reading
    signals = SortedSignals(values, samples.episode, labels, time, group, part.file)
    return _Ordered(
        signals, stamped, [drop for drop in dropped if len(drop.line)], reading, group_keys
    )


def _break_at_text(values: Array, fault: Array, group: Array, selection: Selection) -> Array:
    """The rows that are samples. The action that leads across a line of text is blanked.

    That breaks the record as an empty row would, without making the later stages one too late.
    """
    options, text = selection.options, fault == Fault.TEXT
    if options.merges or options.period or options.action_shift not in (0, 1):
        return np.ones(len(text), bool)
    others, lines = np.flatnonzero(~text), np.flatnonzero(text)
    after = np.searchsorted(others, lines)
    inside = (after > 0) & (after < len(others))
    above, below = others[after[inside] - 1], others[after[inside]]
    within = group[above] == group[below]
    d, p = len(selection.names.states), len(selection.names.actions)
    values[(below if options.action_shift else above)[within], d : d + p] = np.nan
    # At the edge of a piece of a stream, the line itself has to stay as the break.
    text[lines[~inside]] = False
    return ~text


def _by_episode(samples: Samples, selection: Selection) -> tuple[Samples, list[str]]:
    """Episodes numbered in order of arrival. A row without a label joins the one above, empty."""
    if selection.episode is None:
        return replace(samples, episode=samples.episode.astype(np.int64)), samples.labels
    codes, values = samples.episode, samples.values
    if (unlabeled := codes < 0).any():
        data = unlabeled & np.isfinite(values).any(axis=1)
        if unlabeled.all() or data.mean() > 0.2:
            raise ValueError(
                f"column {selection.episode!r}, {samples.place(int(data.argmax()))} is empty "
                f"({unlabeled.sum()} such rows); every row needs its episode"
            )
        above = np.maximum.accumulate(
            np.where(unlabeled, unlabeled.argmin(), np.arange(len(codes)))
        )
        codes = codes[above]
        values = np.where(unlabeled[:, None] & np.isfinite(values), np.nan, values)
    episode, used = pd.factorize(codes)
    return replace(samples, episode=episode, values=values), [samples.labels[k] for k in used]


def _episode_groups(samples: Samples, labels: list[str], selection: Selection) -> Array | None:
    """The key of each episode's group. Rows that hold no data, or are cut off, have no say."""
    if (keys := samples.group_keys) is None:
        return None
    name = selection.options.group
    sound = (samples.fault < Fault.WRONG_LENGTH) & np.isfinite(samples.values).any(axis=1)
    if (missing := sound & (keys == NO_GROUP)).any():
        raise ValueError(
            f"column {name!r}, {samples.place(int(missing.argmax()))} is empty ({missing.sum()} "
            "such rows); every row needs its group"
        )
    found = np.full(len(labels), NO_GROUP, dtype=np.int64)
    for rows in (keys != NO_GROUP, sound):
        found[samples.episode[rows][::-1]] = keys[rows][::-1]
    if (changed := sound & (keys != found[samples.episode])).any():
        row = int(changed.argmax())
        episode, texts = samples.episode[row], samples.group_labels
        advice = (
            "Name the column that tells the episodes apart, with episode= (--episode)"
            if selection.episode is None
            else f"If {selection.episode!r} counts afresh in each group, give episode= a column "
            "that joins the two"
        )
        raise ValueError(
            f"column {name!r}, {samples.place(row)} changes from {texts[found[episode]]!r} to "
            f"{texts[keys[row]]!r} within an episode, which can be in one group only. {advice}"
        )
    return found


def _in_time(
    samples: Samples, group: Array, selection: Selection, seam: Seam | None, dayfirst: bool | None
) -> tuple[Samples, Array, Array, Reading]:
    name = str(selection.time)
    if not samples.timed().any():
        raise ValueError(f"column {name!r}, {samples.place(0)} is missing")
    line = timeline(samples, group, name, selection.options.angles.get(name), seam, dayfirst)
    time, lacking = line.time, np.isnan(line.time)
    last = np.flatnonzero(~lacking & (samples.episode == samples.episode[-1]))
    end = Seam()
    if len(last):
        row = last[time[last].argmax()]
        stamps = {way: float(own[row]) for way, own in line.stamps.items()}
        end = Seam(stamps=stamps, time=float(time[row]))
    time = filled(time, group) if lacking.any() else time
    dated = line.way not in (ways.NUMBERS, ways.CLOCK, ways.COMPACT_CLOCK)
    states = samples.values[:, : len(selection.names.states)]
    order = time_order(time, group, states, dated, lambda k: f"column {name!r}, {samples.place(k)}")
    if order is not None:
        samples, group, time = samples[order], group[order], time[order]
    swaps = {ways.DAY_FIRST: True, ways.MONTH_FIRST: False}
    told = line.way in swaps and selection.options.dayfirst is not None
    reading = Reading(
        guesses=() if told or line.way in (ways.NUMBERS, ways.DATES) else (line.way,),
        in_seconds=line.way != ways.NUMBERS,
        dayfirst=swaps.get(line.way) if len(line.stamps) == 1 else None,
        seam=end,
    )
    return samples, group, time, reading


def _faulty_rows(samples: Samples, group: Array, selection: Selection) -> tuple[Array, Array]:
    """The rows to list as dropped, and those of which no cell can be trusted."""
    names, fault = selection.names, samples.fault
    d, p, shift = len(names.states), len(names.actions), selection.options.action_shift
    # No transition starts at an episode's last row; nor does one end at its first.
    starts = run_starts(group)
    ends = np.append(starts[1:], len(samples)) - 1
    needed = np.ones(samples.values.shape, bool)
    needed[ends, d + p :] = False
    needed[starts if shift > 0 else ends, d : d + p] = False
    lacking = np.isnan(samples.values)
    excused = lacking.any(axis=1) & ~(lacking & needed).any(axis=1)
    if selection.time is not None:
        excused &= samples.timed()
    if selection.options.missing == "raise":
        excused &= fault != Fault.UNREADABLE_CELL
    faulty = (fault != Fault.NONE) & ~(excused & (fault <= Fault.WRONG_LENGTH))
    if selection.options.missing == "raise" and faulty.any():
        row = int(np.flatnonzero(faulty)[samples.line[faulty].argmin()])
        column, _, rest = (reason := samples.reason[row]).partition(" is missing")
        where = (
            f"{column}, {samples.place(row)} is missing{rest}"
            if _
            else f"{samples.place(row)}: {reason}"
        )
        raise ValueError(
            f"{where}. With missing='drop', the transitions that touch it are left out"
        )
    return faulty, faulty & (fault >= Fault.WRONG_LENGTH)
