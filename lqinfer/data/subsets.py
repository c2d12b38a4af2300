"""Parts of a log: some of its episodes, or stretches of time."""

from __future__ import annotations

from numbers import Real

import numpy as np

from lqinfer.data.clock import run_lengths, run_starts
from lqinfer.data.rows import Rows
from lqinfer.support.types import Array, Index


def episodes(rows: Rows, index: Index) -> Rows:
    starts, lengths = run_starts(rows.episode), run_lengths(rows.episode)
    chosen = np.atleast_1d(np.arange(len(starts))[index])
    if not len(chosen):
        raise ValueError(f"{index!r} selects none of the {len(starts)} episodes")
    return _gathered(rows, starts[chosen], lengths[chosen])


def in_time(rows: Rows, fraction: float, n_states: int) -> tuple[Rows, Rows]:
    if isinstance(fraction, bool) or not isinstance(fraction, Real) or not 0 < fraction < 1:
        raise ValueError(f"fraction must lie strictly between 0 and 1; got {fraction!r}")
    starts, lengths = run_starts(rows.episode), run_lengths(rows.episode)
    steps = np.rint(float(fraction) * (lengths - 1)).astype(int)
    if not steps.any() or (steps == lengths - 1).all():
        raise ValueError(f"fraction={fraction!r} leaves one part without a transition")
    first = _ending_on_states(_gathered(rows, starts, steps + 1), n_states)
    return first, _gathered(rows, starts + steps, lengths - steps)


def stretches(rows: Rows, index: Index, n_states: int) -> Rows:
    """Steps of a single record: one stretch, or the two on either side of a fold."""
    chosen = np.atleast_1d(np.arange(len(rows) - 1)[index])
    runs = chosen - np.arange(len(chosen))
    starts, lengths = chosen[run_starts(runs)], run_lengths(runs)
    if not 0 < len(starts) <= 2 or (np.diff(chosen) <= 0).any():
        raise ValueError(
            "these logs are a single record, which can be cut in time but not shuffled. Use "
            "logs.split(0.5), or shuffle=False"
        )
    return _ending_on_states(_gathered(rows, starts, lengths + 1), n_states)


def _gathered(rows: Rows, starts: Array, lengths: Array) -> Rows:
    """Runs of rows, each as an episode."""
    picked = rows[
        np.arange(lengths.sum()) + (starts - np.cumsum(lengths) + lengths).repeat(lengths)
    ]
    stage = picked.stage - rows.stage[starts].repeat(lengths)
    episode = np.arange(len(starts)).repeat(lengths)
    return Rows(picked.values, episode, stage, picked.time, rows.clock, group=picked.group)


def _ending_on_states(rows: Rows, n_states: int) -> Rows:
    rows.values[np.cumsum(run_lengths(rows.episode)) - 1, n_states:] = np.nan
    return rows
