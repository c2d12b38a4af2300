"""A log at the period at which the controller will run.

Each step takes the last reading at or before its start, and the mean of the action that was in
force until the next. Readings are not averaged: a controller will see single readings, and a mean
over the step would mix the effect of its action into the state that the action answers.
"""

from __future__ import annotations

import numpy as np

from lqinfer.data.clock import CLOCK_ROWS, Clock, run_lengths, run_starts, sample_time
from lqinfer.data.provenance import Cadence, ResamplingState
from lqinfer.data.rows import TAIL_ROWS, Rows
from lqinfer.io.samples import ABSENT
from lqinfer.io.selection import Selection
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array

Movement = dict[str, tuple[float, float]]
# A value held from each of some positions, counted in periods, until the next. NaN is unknown.
Held = tuple[Array, Array]


def resampled(
    rows: Rows, selection: Selection, grid: ResamplingState | None, n_before: int
) -> tuple[Rows, ResamplingState, Movement]:
    """The first `n_before` rows were seen before, and `grid` is where they left off."""
    period, names = float(selection.options.period or 0), selection.names
    d = len(names.states)
    cadence = (grid and grid.cadence) or _cadence(rows, selection, period)
    logged, lengths = rows.values != ABSENT, run_lengths(rows.episode)
    origin = _origins(rows, logged)
    if grid:
        origin[0] = grid.origin
    counts = _row_counts(rows, cadence, grid, n_before)
    if cadence.stride:
        position = counts / cadence.stride
    else:
        position = (rows.time - origin.repeat(lengths)) / period
    slack = 1e-9 + 4 * np.spacing(np.abs(rows.time).max()) / period
    position = _snapped(position, slack)
    starts = run_starts(rows.episode)
    first = np.zeros(len(starts), np.int64)
    first[0] = grid.step if grid else 0
    read_at = np.where(logged[:, :d].any(axis=1), position, -np.inf)
    last = np.maximum(np.floor(np.maximum.reduceat(read_at, starts)), first).astype(np.int64)
    # Episodes are laid along one axis, far enough apart not to touch.
    low = np.minimum(np.floor(position[starts]), 0).astype(np.int64)
    high = np.maximum(np.ceil(position[starts + lengths - 1]), last).astype(np.int64) + 2
    base = np.cumsum(high - low) - high
    position = position + base.repeat(lengths)
    ends = (high + base - 1).repeat(lengths)
    held = [
        _held(rows, k, position, ends, cadence, period, slack) for k in range(len(names.columns))
    ]
    steps = _steps(held[0], first + base, last + base, len(names.columns))
    episode = np.searchsorted(first + base, steps, "right") - 1
    values = np.empty((len(steps), len(names.columns)))
    tilt = np.zeros_like(values)
    for k, own in enumerate(held):
        if k < d:
            values[:, k] = _at(own, steps)
        else:
            values[:, k], tilt[:, k] = _means(own, steps)
    if on_change := [k for k in range(d, len(held)) if np.isinf(cadence.limits[k])]:
        # A value logged on change holds only while the states show that the logger was running.
        for k in range(d):
            running = _held(rows, k, position, ends, cadence, period, slack, gaps_only=True)
            values[np.flatnonzero(np.isnan(_means(running, steps)[0]))[:, None], on_change] = np.nan
    stage = steps - base[episode]
    values[stage == last[episode], d:] = np.nan
    time = origin[episode] + stage * period
    if cadence.stride:
        time = np.interp(steps, position, rows.time)
    clock = Clock(period, 1.5 * period)
    labels = rows.first_label, rows.last_label
    group = None if rows.group is None else rows.group[starts][episode]
    result = Rows(values, episode, stage, time, clock, *labels, group=group)
    movement = {
        name: _movement(values, k, tilt[:, k], episode) for k, name in enumerate(names.actions, d)
    }
    settled = cadence if len(rows) > TAIL_ROWS or (grid and grid.cadence) else None
    return (
        result,
        ResamplingState(float(origin[-1]), int(last[-1]), float(counts[-1]), settled),
        movement,
    )


def _cadence(rows: Rows, selection: Selection, period: float) -> Cadence:
    """How each column was logged, judged on its first readings."""
    names, setting = selection.names, selection.clock
    steps, limits = np.full((2, len(names.columns)), [[period], [np.inf]])
    real = ~np.isnan(rows.values).all(axis=1)
    dense, tick, regular = not (rows.values == ABSENT).any(), 0.0, False
    for k, name in enumerate(names.columns):
        own = np.flatnonzero(real & (rows.values[:, k] != ABSENT))[:CLOCK_ROWS]
        time, episode, values = rows.time[own], rows.episode[own], rows.values[own, k]
        clock = Clock(automatic=True).measured(time, episode)
        if np.isnan(clock.step):
            continue
        gaps = np.diff(time)[(np.diff(episode) == 0) & (np.diff(time) > 0)]
        regular = np.mean(np.abs(gaps / clock.step - 1) < 0.4) >= 0.8
        is_state = k < len(names.states)
        steps[k], tick = sample_time(time, episode) or clock.step, clock.limit
        if regular and is_state and period < 0.95 * steps[k] and len(gaps) > 8:
            raise ValueError(
                f"period={period:g} is shorter than the sample time of {name!r}, {steps[k]:.4g}; "
                "its readings would be repeated, as if the plant had stood still"
            )
        if not (is_state or dense) and (not regular or len(gaps) < 4) and np.diff(values).all():
            continue
        limits[k] = clock.limit if regular else 3 * np.quantile(gaps, 0.9)
        if not setting.automatic and (dense or not regular or setting.limit > clock.step):
            limits[k] = min(setting.limit, np.finfo(float).max)
    # Counting rows keeps a jittering clock from taking one reading twice and the next never.
    ratio = period / steps[0]
    if dense and regular and round(ratio) >= 1 and abs(ratio / round(ratio) - 1) < 0.005:
        return Cadence(np.full(len(steps), period / round(ratio)), limits, round(ratio), tick)
    return Cadence(steps, limits, 0, tick)


def _origins(rows: Rows, logged: Array) -> Array:
    """In each episode, the first time by which every signal has been logged."""
    starts = run_starts(rows.episode)
    firsts = np.minimum.reduceat(np.where(logged, rows.time[:, None], np.inf), starts)
    return np.maximum(np.where(np.isinf(firsts), -np.inf, firsts).max(axis=1), rows.time[starts])


def _row_counts(rows: Rows, cadence: Cadence, grid: ResamplingState | None, n_before: int) -> Array:
    """Each row's number in its episode, counting lost rows but not lines of text."""
    starts, lengths = run_starts(rows.episode), run_lengths(rows.episode)
    real = np.asarray(~np.isnan(rows.values).all(axis=1))
    real[starts] = real[starts + lengths - 1] = real[max(n_before - 1, 0)] = True
    own = np.flatnonzero(real)
    steps = np.diff(rows.time[own])
    lost = np.maximum(np.rint(steps / cadence.steps[0]), 1)
    counts = np.append(0, np.cumsum(np.where(steps > cadence.tick, lost, 1)))
    counts = np.interp(np.arange(len(rows)), own, counts)
    zero = counts[starts]
    if grid:
        zero[0] = counts[n_before - 1] - grid.count
    return counts - zero.repeat(lengths)


def _snapped(position: Array, slack: float) -> Array:
    whole = np.rint(position)
    return np.where(np.abs(position - whole) <= slack, whole, position)


def _held(
    rows: Rows,
    k: int,
    position: Array,
    ends: Array,
    cadence: Cadence,
    period: float,
    slack: float,
    gaps_only: bool = False,
) -> Held:
    """Column k through time. Before a gap, a value holds for one of its usual steps."""
    own = np.flatnonzero(rows.values[:, k] != ABSENT)
    at, values = position[own], np.zeros(len(own)) if gaps_only else rows.values[own, k]
    closing = np.diff(rows.episode[own], append=-1) != 0
    gap = np.flatnonzero(closing | (np.diff(rows.time[own], append=0) > cadence.limits[k]))
    lasts = np.inf if np.isinf(cadence.limits[k]) else cadence.steps[k] / period
    until = np.where(closing, ends[own], np.append(at[1:], 0))[gap]
    stop = np.minimum(_snapped(at[gap] + lasts, 2 * slack) if lasts < np.inf else np.inf, until)
    at, values = np.insert(at, gap + 1, stop), np.insert(values, gap + 1, np.nan)
    return np.append(-np.inf, at), np.append(np.nan, values)


def _at(held: Held, positions: Array) -> Array:
    return held[1][np.searchsorted(held[0], positions, "right") - 1]


def _steps(state: Held, first: Array, last: Array, width: int) -> Array:
    """The first and last step of each episode, and those between at which `state` is known."""
    known = np.flatnonzero(~np.isnan(state[1]))
    low, high = (np.ceil(state[0][known + k]).astype(np.int64) for k in (0, 1))
    counts = high - low
    require_memory(8.0 * counts.sum() * width, "Resampling", "Choose a longer period.")
    steps = np.arange(counts.sum()) + (high - np.cumsum(counts)).repeat(counts)
    episode = np.searchsorted(first, steps, "right") - 1
    inside = (episode >= 0) & (steps <= last[episode])
    return np.unique(np.concatenate([first, steps[inside], last]))


def _means(held: Held, steps: Array) -> tuple[Array, Array]:
    """The mean over each step, and its first moment about the middle; NaN if any is unknown."""
    cuts = np.unique(np.concatenate([held[0][1:], steps, steps + 1]))
    step = np.searchsorted(steps, cuts[:-1], "right") - 1
    inside = (step >= 0) & (cuts[:-1] < steps[step] + 1)
    step, start = step[inside], _at(held, steps)
    # Measured from the first value, so that an action which is held comes out exactly.
    change, share = _at(held, cuts[:-1][inside]) - start[step], np.diff(cuts)[inside]
    lever = cuts[:-1][inside] - steps[step] + share / 2 - 0.5
    mean, tilt = (np.bincount(step, share * own, len(steps)) for own in (change, lever * change))
    return start + mean, tilt


def _movement(values: Array, k: int, tilt: Array, episode: Array) -> tuple[float, float]:
    """The squares of the tilt of action k that a row predicts beyond chance, and of its moves.

    Late actions move the next state more than early ones. A tilt that the row cannot predict only
    adds noise; one that it can is taken for part of the dynamics.
    """
    moves = float(np.nansum(np.diff(values[:, k])[np.diff(episode) == 0] ** 2) / 2)
    # The action before is what the state remembers, and shows it with less noise.
    values, tilt = np.column_stack([values[1:], values[:-1, k]]), tilt[1:]
    known = ~np.isnan(values).any(axis=1) & (np.diff(episode) == 0)
    rows, tilt, width = values[known], tilt[known], values.shape[1]
    if len(rows) < 10 * width or not tilt.any():
        return 0.0, moves
    rows, tilt = rows - rows.mean(axis=0), tilt - tilt.mean()
    explained = float(np.sum((rows @ np.linalg.lstsq(rows, tilt)[0]) ** 2))
    chance = (tilt @ tilt - explained) / (len(rows) - width - 1) * (3 * width + 12)
    return explained if explained > chance else 0.0, moves
