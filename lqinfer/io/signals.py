"""Signals that were logged apart, in long tables or separate files, brought together by time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqinfer.data.clock import places_in_runs, run_lengths, sample_time
from lqinfer.io.samples import ABSENT
from lqinfer.io.selection import Selection
from lqinfer.support.types import Array


class UnsharedStampsError(ValueError):
    """`period` is one at which the signals could be resampled."""

    period: float | None = None


class SortedSignals(NamedTuple):
    """Rows in time order within each `group`: an episode, or one signal of it."""

    values: Array
    episode: Array
    labels: list[str]
    time: Array
    group: Array
    file: str | None = None


def merged(parts: Sequence[SortedSignals], selection: Selection) -> SortedSignals:
    """One row for each time at which anything was logged."""
    labels: dict[str, int] = {}
    episodes, ranks = [], []
    for part in parts:
        codes = [labels.setdefault(label, len(labels)) for label in part.labels]
        episodes.append(np.array(codes)[part.episode])
        # Under a coarse clock, the second reading at one time goes with the second of the others.
        ties = np.cumsum(np.append(True, (np.diff(part.time) != 0) | (np.diff(part.group) != 0)))
        ranks.append(places_in_runs(ties))
    keys = np.concatenate(ranks), np.concatenate([p.time for p in parts]), np.concatenate(episodes)
    order = np.lexsort(keys)
    values = np.concatenate([part.values for part in parts])[order]
    rank, time, episode = (key[order] for key in keys)
    fresh = np.append(True, (np.diff(rank) != 0) | (np.diff(time) != 0) | (np.diff(episode) != 0))
    row, table = np.cumsum(fresh) - 1, np.full((fresh.sum(), values.shape[1]), ABSENT)
    for k, name in enumerate(selection.names.columns):
        logged = np.flatnonzero(values[:, k] != ABSENT)
        table[row[logged], k] = values[logged, k]
        if (clash := np.abs(table[row[logged], k] - values[logged, k]) > 0).any():
            raise ValueError(
                f"two files give {name!r} different values at time {time[logged][clash][0]:.15g}. "
                "join= is for different signals of one run; separate runs are read without it"
            )
    return SortedSignals(table, episode[fresh], list(labels), time[fresh], episode[fresh])


def on_shared_stamps(signals: SortedSignals, selection: Selection) -> SortedSignals:
    """Signals as a plain table, which needs most of their readings to share their times."""
    absent = signals.values == ABSENT
    counted = np.ones(len(absent), bool)
    counted[np.cumsum(run_lengths(signals.episode)) - 1] = False
    if counted.any() and absent[counted].any(axis=1).mean() > 0.4:
        rare = selection.names.columns[absent.sum(axis=0).argmax()]
        error = UnsharedStampsError(
            f"the signals were not logged at the same times: {rare!r} has no value at "
            f"{absent.mean(axis=0).max():.0%} of them. Resample them with period= (--period)"
        )
        steps = [sample_time(signals.time[~own], signals.episode[~own]) for own in absent.T]
        error.period = float(f"{max(filter(None, steps), default=1):.3g}")
        raise error
    absent_needed = absent & (
        counted[:, None] | (np.arange(absent.shape[1]) < len(selection.names.states))
    )
    if selection.options.missing == "raise" and absent_needed.any():
        row, k = np.argwhere(absent_needed)[0]
        raise ValueError(
            f"{selection.names.columns[k]!r} is missing at time {signals.time[row]:.15g}. "
            "With missing='drop', the transitions that touch it are left out"
        )
    return signals._replace(values=np.where(absent, np.nan, signals.values))
