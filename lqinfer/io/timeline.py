"""Choosing how to read the time stamps, and putting rows in their order."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqinfer.data.clock import run_lengths, since_run_start
from lqinfer.data.provenance import Seam
from lqinfer.data.rows import OutOfOrderError, equal_rows
from lqinfer.io import stamps as ways
from lqinfer.io.samples import Samples
from lqinfer.io.stamps import DAY, Stamps
from lqinfer.support.types import Array

_YEAR = 365 * DAY


class Timeline(NamedTuple):
    """Each row's `time`, and its `stamps` under each reading still possible, that in use first."""

    time: Array
    stamps: Stamps

    @property
    def way(self) -> str:
        return next(iter(self.stamps))


def timeline(
    samples: Samples,
    group: Array,
    name: str,
    cycle: float | None,
    seam: Seam | None,
    dayfirst: bool | None,
) -> Timeline:
    """The times of rows that are sorted by `group`. The first group carries on from `seam`."""
    stamps = _readable(samples, name)
    if ways.NUMBERS in stamps and cycle is None:
        stamps = ways.with_compact_forms(stamps[ways.NUMBERS])
    shared = [way for way in (seam.stamps if seam else ()) if way in stamps]
    if seam and not shared and {*stamps, *seam.stamps} >= {ways.DAY_FIRST, ways.MONTH_FIRST}:
        raise OutOfOrderError(
            f"column {name!r} holds {next(iter(stamps))} from {samples.place(0)} on, but held "
            f"{next(iter(seam.stamps))} before. Say which with dayfirst= (--dayfirst)"
        )
    if seam and shared:
        stamps = {way: np.append(seam.stamps[way], stamps[way]) for way in shared}
        group = np.append(group[0], group)
    if dayfirst is not None and {*stamps} == {ways.DAY_FIRST, ways.MONTH_FIRST}:
        stamps.pop(ways.MONTH_FIRST if dayfirst else ways.DAY_FIRST)
    cycles = {ways.CLOCK: DAY, ways.COMPACT_CLOCK: DAY, ways.NUMBERS: cycle}
    if ways.CLOCK in stamps and cycle is not None:
        cycles[ways.CLOCK] = cycle
    times = {way: _unrolled(own, group, cycles.get(way)) for way, own in stamps.items()}
    kept = _likeliest(times, stamps, name) if len(times) > 1 else [*times]
    time, skip = times[kept[0]], int(bool(shared))
    if seam and shared and (offset := seam.time - seam.stamps[kept[0]]):
        # Keeps the record in one piece past midnight, or if a reading had to be given up.
        time = time + np.where(group == group[0], offset, 0)
    return Timeline(time[skip:], {way: stamps[way][skip:] for way in kept})


def _readable(samples: Samples, name: str) -> Stamps:
    """The readings under which every stamp is understood."""
    if len(samples.stamps) == 1:
        return dict(samples.stamps)
    timed = samples.timed()
    failed = {way: timed & np.isnan(own) for way, own in samples.stamps.items()}
    if stamps := {way: samples.stamps[way] for way in failed if not failed[way].any()}:
        return stamps
    row = min(failed.values(), key=np.count_nonzero).argmax()
    raise ValueError(
        f"column {name!r}, {samples.place(int(row))} holds a time that is not written like the "
        "others. The form 2024-01-31 22:00:00 is always read"
    )


def _unrolled(stamps: Array, group: Array, cycle: float | None) -> Array:
    """Times on a clock that starts again every `cycle`, if that makes them run one way."""
    if cycle is None:
        return stamps
    known = np.flatnonzero(~np.isnan(stamps))
    steps, within = np.diff(stamps[known]), np.diff(group[known]) == 0
    for sign in (1, -1):
        wraps = within & (sign * steps < -cycle / 2)
        against = np.count_nonzero(within & ~wraps & (sign * steps < 0))
        if wraps.any() and against <= 0.05 * within.sum():
            turns = np.append(0, np.cumsum(wraps))
            turns = since_run_start(turns, group[known])
            unrolled = stamps.copy()
            unrolled[known] += sign * cycle * turns
            return unrolled
    return stamps


def _likeliest(times: Stamps, stamps: Stamps, name: str) -> list[str]:
    """The readings that stay possible, the best first."""
    if ways.COMPACT_CLOCK in times and np.nanmax(stamps.get(ways.NUMBERS, np.inf)) < 200:
        # Too short a count to tell from a clock, and far more often a count.
        return sorted(times, key=lambda way: way == ways.COMPACT_CLOCK)
    steps = {way: np.diff(np.unique(own[~np.isnan(own)])) for way, own in times.items()}
    uneven = {way: _uneven(own) for way, own in steps.items()}
    span = {way: own.sum() for way, own in steps.items()}
    if ways.DAY_FIRST not in times:
        rough = {way: np.count_nonzero(own) for way, own in uneven.items()}
        kept = [way for way in times if rough[way] == min(rough.values())]
        if kept[0] == ways.NUMBERS and ways.COMPACT_CLOCK in kept and _carries(stamps, span):
            return [ways.COMPACT_CLOCK]
        return [
            kept[0],
            *(way for way in times if way != kept[0] and (way in kept or way != ways.NUMBERS)),
        ]
    # Day and month could be swapped. That is harmless if it leaves order and gaps alone;
    # otherwise a reading wins only if it alone is evenly spaced.
    first, second = times
    orders = [np.argsort(own, kind="stable") for own in times.values()]
    if np.array_equal(orders[0], orders[1]) and np.array_equal(uneven[first], uneven[second]):
        return sorted(times, key=lambda way: round(span[way]))
    if uneven[first].any() != uneven[second].any():
        return [second if uneven[first].any() else first]
    if len(steps[first]) == 1:
        return [min(times, key=span.__getitem__)]
    raise OutOfOrderError(
        f"the dates in column {name!r} read both day first and month first. "
        "Say which with dayfirst=True or False (--dayfirst, --no-dayfirst)"
    )


def _carries(stamps: Stamps, span: dict[str, float]) -> bool:
    """Whether a lone step, such as 125959 to 130000, is far shorter on a clock."""
    count = int(np.count_nonzero(~np.isnan(stamps[ways.NUMBERS])))
    return count <= 3 and span[ways.NUMBERS] > 4 * span[ways.COMPACT_CLOCK]


def _uneven(steps: Array) -> Array:
    """For each step: 1 if it is unusually long, -1 if unusually short, else 0."""
    usual = np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2] if len(steps) else 1.0
    return (steps > 1.5 * usual).astype(int) - (steps < usual / 3)


def filled(time: Array, group: Array) -> Array:
    """Give a row without a time stamp one between its neighbors', to break the record there."""
    absent, known = np.flatnonzero(np.isnan(time)), np.flatnonzero(~np.isnan(time))
    after = np.searchsorted(known, absent)
    above, below = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
    above = np.where(group[above] == group[absent], above, below)
    below = np.where(group[below] == group[absent], below, above)
    share = (absent - above) / np.maximum(below - above, 1)
    time = time.copy()
    time[absent] = time[above] + share * (time[below] - time[above])
    return time


def time_order(
    time: Array, group: Array, states: Array, dated: bool, place: Callable[[int], str]
) -> Array | None:
    """The order of the rows in time, or None if they are in it. Runs are never interleaved."""
    within = group[1:] == group[:-1]
    steps = np.diff(time)
    if not (back := np.flatnonzero(within & (steps < 0))).size:
        return None
    steps = steps[within]
    if (steps <= 0).all():
        return np.lexsort((-np.arange(len(time)), time, group))
    order = np.lexsort((time, group))
    sorted_steps, moved = np.diff(time[order])[within], (np.diff(order) != 1)[within]
    low, middle, high = np.quantile(sorted_steps, [0.1, 0.5, 0.9])
    forward = (steps >= 0).mean() > 0.75
    overlapping = forward and high > 2 * low and np.median(steps) > 1.2 * middle
    if forward and moved.sum() > 4 * len(back) + 4 and (not dated or len(back) == 1):
        # Sorting would shuffle whole stretches together, which only the states can justify.
        overlapping |= not _smoother(states, order, np.flatnonzero(within)[moved])
    advice = (
        "If the table holds several runs, name the column that tells them apart with episode= "
        "(--episode); if a counter rolls over, give its range with angles={time column: range} "
        "(--angles); if a clock was set back, give times with their UTC offset, or leave out time="
    )
    if ((sorted_steps == 0) & moved).any() or overlapping:
        raise OutOfOrderError(
            f"time runs backwards at {place(back[0] + 1)}, and covers the same stretch twice. "
            + advice
        )
    # A row that is late, or misdated, is alone. After a restart the next rows follow it.
    back = back[(back > 0) & (back < len(time) - 2)]
    back = back[(time[back + 2] < time[back - 1]) & (group[back + 2] == group[back - 1])]
    if forward and len(back):
        junctions = np.flatnonzero(within)[moved]
        apart = (sorted_steps[moved] > 1.8 * middle).any() or (
            sorted_steps[moved] < middle / 3
        ).any()
        if dated:
            apart = (time[back] - time[back + 1]).max() > max(_YEAR, 1000 * middle * len(time))
        if apart or _runs_on(states, back, order[junctions], order[junctions + 1]):
            raise OutOfOrderError(
                f"time runs backwards at {place(back[0] + 1)}: the clock seems to wrap or restart. "
                f"{advice}. If the rows are only out of order, sort them"
            )
    return order


def _smoother(states: Array, order: Array, junctions: Array) -> bool:
    """Whether the states move less across these new `junctions` of `order` than as they stand."""
    states = np.where(np.isfinite(states), states, np.nan)
    rows = np.minimum(order[junctions], len(states) - 2)
    old = np.nansum(np.abs(states[rows + 1] - states[rows]), axis=0)
    new = np.nansum(np.abs(states[order[junctions + 1]] - states[order[junctions]]), axis=0)
    return bool(old.any() and np.mean(new[old > 0] / old[old > 0]) < 0.85)


def _runs_on(states: Array, back: Array, before: Array, after: Array) -> bool:
    """Whether the states are smooth where time steps back, and would jump once sorted."""
    states = np.where(np.isfinite(states), states, np.nan)
    moves = np.nan_to_num(np.abs(np.diff(states, axis=0)))
    large = 2 * np.quantile(moves, 0.95, axis=0)
    return bool(
        (moves[back] <= large).all() and (np.abs(states[after] - states[before]) > large).any()
    )


def copies(values: Array, time: Array, group: Array, n_states: int, name: str) -> Array:
    """Rows that were written twice. Under a coarse clock, equal rows may be real, and stay."""
    tied = np.append(False, (time[1:] == time[:-1]) & (group[1:] == group[:-1]))
    rows = np.flatnonzero(tied)
    rows = rows[np.isfinite(values[rows]).any(axis=1) & np.isfinite(values[rows - 1]).any(axis=1)]
    if not rows.size:
        return rows
    same = equal_rows(values[rows], values[rows - 1])
    if same.mean() >= 0.8:
        return rows[same]
    # Runs that share a clock alternate, so a row resembles the one a whole time stamp back.
    width = int(np.median(run_lengths(np.cumsum(~tied))))
    if width > 1 and len(values) > max(40, 10 * width):
        states = np.where(np.isfinite(values), values, np.nan)[:, :n_states]
        near, far = (np.nansum((states[k:] - states[:-k]) ** 2, axis=0) for k in (1, width))
        if near.any() and np.mean(far[near > 0] / near[near > 0]) < 0.6:
            raise ValueError(
                f"each time in column {name!r} has {width} rows, which look like "
                "separate runs. Name the column that tells them apart with episode= (--episode)"
            )
    return rows[:0]
