"""Unwrapping angles, moving actions to their rows and resampling, across pieces of a record."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lqinfer.data.clock import places_in_runs, run_lengths, run_starts, since_run_start
from lqinfer.data.provenance import AngleRanges, Reading, Seam, sampled_every
from lqinfer.data.rows import TAIL_ROWS, Rows
from lqinfer.io.resampling import resampled
from lqinfer.io.samples import ABSENT
from lqinfer.io.selection import Selection
from lqinfer.support.types import Array

# The readings of each signal that are kept from the end of a record, enough to know it again.
END_READINGS = 16
# In turns. Starts that lie all around the circle are seldom both this near and across the cut.
_NEAR = 1 / 6


def preprocessed(
    rows: Rows, selection: Selection, seam: Seam | None, reading: Reading, ranges: AngleRanges
) -> tuple[Rows, Reading]:
    """The rows as a model needs them. If they carry on from `seam`, they repeat its last row.

    `ranges` are those of the angles in the stream before these rows.
    """
    options, shift = selection.options, selection.options.action_shift
    before = seam.rows if seam and seam.label == rows.first_label else None
    unwrapped, ranges = _unwrapped(rows, selection, before, ranges)
    logged, skip = unwrapped.after(before, True, selection.names)
    result = _shifted(logged, selection) if shift else logged
    grid, keep = None, len(logged)
    if options.period is None:
        result = result[max(0, skip - max(shift, 1)) :]
    else:
        last_time = result.time[-1]
        grid = seam.grid if seam and skip else None
        n_before = max(1, skip - max(shift - 1, 0)) if grid else 0
        result, grid, movement = resampled(result, selection, grid, n_before)
        reading = replace(reading, periods=sampled_every(options.period), movement=movement)
        recent = (logged.time >= last_time - 1.1 * options.period) & (
            logged.episode == logged.episode[-1]
        )
        keep = int(recent.argmax())
    first = result.episode == result.episode[0]
    result = replace(
        result,
        episode=result.episode - result.episode[0],
        stage=result.stage - first * result.stage[0],
        first_label=rows.first_label,
        overlaps=bool(skip),
    )
    end = replace(reading.seam or Seam(), rows=_end(logged, keep, abs(shift), selection), grid=grid)
    return result, replace(reading, seam=end, angle_ranges=ranges)


def _unwrapped(
    rows: Rows, selection: Selection, before: Rows | None, ranges: AngleRanges
) -> tuple[Rows, AngleRanges]:
    columns, values, ranges = selection.names.columns, rows.values.copy(), dict(ranges)
    for name, turn in selection.options.angles.items():
        if name not in columns:
            continue
        k = columns.index(name)
        known = np.flatnonzero(np.isfinite(values[:, k]))
        if not len(known):
            continue
        angle, episode = values[known, k], rows.episode[known]
        jumps = np.diff(angle, prepend=angle[:1]) * (np.diff(episode, prepend=-1) == 0)
        if turn == math.tau and (np.abs(jumps) > 4 * turn).any():
            raise ValueError(
                f"column {name!r} jumps by {np.abs(jumps).max():.4g}, so it is not in radians. "
                f"Give its period, as in angles={{{name!r}: 360}} (--angles {name}=360)"
            )
        turns = np.cumsum(np.rint(-jumps / turn))
        turns = since_run_start(turns, episode)
        earlier = before.values[:, k][np.isfinite(before.values[:, k])] if before else angle[:0]
        carried = bool(len(earlier) and episode[0] == 0)
        if carried:
            turns[episode == 0] += np.rint((earlier[-1] - angle[0]) / turn)
        moves, ranges[name] = _gathered(
            angle + turn * turns, episode, turn, ranges.get(name), carried
        )
        values[known, k] = angle + turn * (turns + moves)
    return replace(rows, values=values), ranges


def _gathered(
    angle: Array, episode: Array, turn: float, seen: tuple[float, float] | None, carried: bool
) -> tuple[Array, tuple[float, float]]:
    """The turns that bring each row's episode beside the earlier ones, and the range with them.

    An episode is moved only if it starts more than half a turn from every earlier value, and would
    then start near one. The first stays if it is `carried` on from an earlier piece.
    """
    starts = run_starts(episode)
    parts = angle[starts], np.minimum.reduceat(angle, starts), np.maximum.reduceat(angle, starts)
    (low, high), moves = seen or (float(angle[0]),) * 2, [0] * len(starts)
    for k, (start, least, most) in enumerate(np.column_stack(parts).tolist()):
        if max(low - start, start - high) > turn / 2 and (k or not carried):
            nearest = round(((low + high) / 2 - start) / turn)
            if low - _NEAR * turn < start + nearest * turn < high + _NEAR * turn:
                moves[k] = nearest
        low, high = min(low, least + moves[k] * turn), max(high, most + moves[k] * turn)
    return np.repeat(moves, run_lengths(episode)), (low, high)


def _shifted(rows: Rows, selection: Selection) -> Rows:
    shift, d = selection.options.action_shift, len(selection.names.states)
    values = rows.values.copy()
    # A line of text that was handed an action would be counted as a sample when resampling.
    sample = np.asarray(~np.isnan(values).all(axis=1))
    # The cost of a step is logged with its action.
    for k in [*range(d, d + len(selection.names.actions)), *[-1] * abs(selection.cost_sign)]:
        own = np.flatnonzero(values[:, k] != ABSENT)
        source = own[np.clip(np.arange(len(own)) + shift, 0, max(len(own) - 1, 0))]
        same = (rows.episode[source] == rows.episode[own]) & sample[own]
        same[np.arange(len(own))[-shift:] if shift > 0 else slice(-shift)] = False
        if len(own) == len(rows):
            same &= rows.stage[source] - rows.stage[own] == shift
        values[own, k] = np.where(same, rows.values[source, k], np.nan)
    # Rows beyond the last known action lead nowhere, until a later piece brings their actions.
    lengths, place = run_lengths(rows.episode), places_in_runs(rows.episode)
    return replace(rows, values=values)[(place == 0) | (place <= lengths.repeat(lengths) - shift)]


def _end(rows: Rows, keep: int, shift: int, selection: Selection) -> Rows:
    """The last episode's rows from a little before `keep`, and each signal's latest before that."""
    first = int(np.searchsorted(rows.episode, rows.episode[-1]))
    start = max(first, keep - TAIL_ROWS - shift)
    kept: list[Array] = [np.arange(start, len(rows))]
    for name, column in zip(selection.names.columns, rows.values.T, strict=True):
        if (column[start:keep] == ABSENT).any():
            kept.append(
                first + np.flatnonzero(column[first:keep] != ABSENT)[-END_READINGS - shift :]
            )
        if name in selection.options.angles and not np.isfinite(column[start:]).any():
            kept.append(first + np.flatnonzero(np.isfinite(column[first:]))[-1:])
    return rows[np.unique(np.concatenate(kept))]
