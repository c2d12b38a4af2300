"""From logged rows to the evenly spaced, scaled signals that the filter reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lqinfer.compiled.kalman import CONTINUES, FITTED_START, VAGUE_START, Signals
from lqinfer.data.clock import ages
from lqinfer.data.rows import Rows
from lqinfer.models.timing import Timing
from lqinfer.support.storable import storable
from lqinfer.support.tall import all_in_row, any_in_row, with_past
from lqinfer.support.types import Array

# Up to this many unknown inputs in a row are guessed. After more, the filter starts afresh.
LONGEST_BRIDGE = 3
_WARM = 10**9


class Series(NamedTuple):
    """Signals, each row's place in the logs, and how long ago the filter last started.

    `warmth` counts the earlier rows with a reading since a vague start; after a fitted one it is
    as good as infinite. The inputs are the timing's taps, the disturbances, with feedthrough the
    next row's actions, and 1.
    """

    signals: Signals
    episode: Array
    stage: Array
    age: Array
    warmth: Array
    timing: Timing
    # The key of each row's group of episodes, if they have groups.
    group: Array | None = None

    @property
    def informative(self) -> Array:
        """Rows with a reading that earlier rows help to predict."""
        return (self.age > 0) & ~all_in_row(np.isnan(self.signals.y))

    @property
    def keys(self) -> Array:
        """A rising number for each row, which is the same at any timing."""
        return self.episode.astype(np.int64) * 2**32 + self.stage

    @property
    def fitted_start(self) -> bool:
        return bool((self.signals.kind == FITTED_START).any())

    def take(self, rows: Array | slice) -> Series:
        signals = Signals(*(signal[rows] for signal in self.signals))
        places = (self.episode[rows], self.stage[rows], self.age[rows], self.warmth[rows])
        return Series(
            signals, *places, self.timing, None if self.group is None else self.group[rows]
        )

    def with_readings(self, y: Array) -> Series:
        return self._replace(signals=self.signals._replace(y=np.ascontiguousarray(y)))


@storable("hidden_state.scaling", "n_readings", "n_actions", "center", "scale", "moments")
@dataclass(frozen=True)
class Scaling:
    """The origin and unit of each column, and what is needed to guess a missing input.

    `moments` are those of a scaled row and the rows just before it, latest first.
    """

    n_readings: int
    n_actions: int
    center: Array
    scale: Array
    moments: Array

    @classmethod
    def of(cls, rows: Rows, n_readings: int, n_actions: int) -> Scaling:
        """Every column must have some values, and vary."""
        columns = rows.values.T.copy()
        counts = len(rows.values) - (missed := np.isnan(columns)).sum(axis=1)
        columns[missed] = 0
        center = columns.sum(axis=1) / counts
        scale = np.sqrt((((columns - center[:, None]) * ~missed) ** 2).sum(axis=1) / counts)
        values, _, _, age = _bridged(rows)
        now = (age >= LONGEST_BRIDGE).nonzero()[0]
        table = with_past(_standardized(values, center, scale), now, LONGEST_BRIDGE).copy()
        complete = table.compress(~any_in_row(np.isnan(table)), axis=0)
        moments = np.eye(table.shape[1])
        if len(complete) > 3 * len(moments):
            moments = complete.T @ complete / len(complete) + 1e-8 * moments
        return cls(n_readings, n_actions, center, scale, moments)

    def series(self, rows: Rows, timing: Timing, fitted_start: bool) -> Series:
        """The last row's input is left at zero, since no row follows it."""
        d, p, delay = self.n_readings, self.n_actions, timing.longest
        values, episode, stage, age = _bridged(rows)
        values = _standardized(values, self.center, self.scale)
        unknown = np.isnan(values[:, d:])
        ends = np.append(age[1:] == 0, True)
        u, doubt = self._guessed(values, age, any_in_row(unknown) & ~ends)
        if timing.feedthrough or timing.taps[0][1] < 0:
            # A reading that answers an unknown action tells nothing.
            values[any_in_row(unknown[:, :p]), :d] = np.nan
        others = [(j, 0) for j in range(p, u.shape[1])]
        sources = [*timing.taps, *others, *[(j, -1) for j in range(p * timing.feedthrough)]]
        columns, lags = np.array(sources).T
        cells = (np.arange(len(u)) - lags[:, None]) * u.shape[1] + columns[:, None]
        u, doubt, unknown = (table.take(cells, mode="wrap") for table in (u, doubt, unknown))
        doubt[:, ends] = 0
        lost = (unknown & (age >= lags[:, None])).any(axis=0)
        blind = lost & (ages(~lost | (age == 0)) > LONGEST_BRIDGE)
        kind = np.where((age == delay) | np.append(blind[-1:], blind[:-1]), VAGUE_START, CONTINUES)
        if fitted_start:
            kind[(age == delay) & (stage == delay)] = FITTED_START
        kept = (age >= delay).nonzero()[0]
        inputs = np.vstack([u, np.ones(len(age))])
        tables = values[:, :d], inputs.T, doubt.T, kind
        signals = Signals(*(table.take(kept, axis=0) for table in tables))
        age, seen = ages(signals.kind != CONTINUES), ~all_in_row(np.isnan(signals.y))
        first = np.arange(len(age)) - age
        before: Array = np.cumsum(seen) - seen
        warmth = before - before[first] + _WARM * (signals.kind[first] == FITTED_START)
        episode = episode[kept]
        group = None if rows.group is None else rows.group[np.searchsorted(rows.episode, episode)]
        return Series(signals, episode, stage[kept], age, warmth, timing, group)

    def _guessed(self, values: Array, age: Array, wanted: Array) -> tuple[Array, Array]:
        """Inputs, with the best linear guess from recent rows where missing, and its variance.

        Later rows are not used: under feedback they would tell of the noise to come.
        """
        d, width = self.n_readings, values.shape[1]
        u, doubt = values[:, d:].copy(), np.zeros((len(values), width - d))
        u[np.isnan(u)] = 0
        if not len(now := np.flatnonzero(wanted)):
            return u, doubt
        table = _recent(values, age, now)
        patterns, which = np.unique(np.isnan(table), axis=0, return_inverse=True)
        which = which.ravel()
        members = np.split(np.argsort(which), np.cumsum(np.bincount(which))[:-1])
        for absent, rows in zip(patterns, members, strict=True):
            known, asked = np.flatnonzero(~absent), d + np.flatnonzero(absent[d:width])
            cross = self.moments[np.ix_(known, asked)]
            slopes = np.linalg.solve(self.moments[np.ix_(known, known)], cross)
            cells = np.ix_(now[rows], asked - d)
            u[cells] = table[np.ix_(rows, known)] @ slopes
            doubt[cells] = self.moments[asked, asked] - (cross * slopes).sum(axis=0)
        return u, doubt


def _bridged(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """Values, episodes and stages with short gaps filled by empty rows; rows since a break."""
    step = rows.stage[1:] - rows.stage[:-1]
    joined = (rows.episode[1:] == rows.episode[:-1]) & (step <= LONGEST_BRIDGE + 1)
    if not (joined & (step != 1)).any():
        return rows.values, rows.episode, rows.stage, ages(np.append(True, ~joined))
    counts = np.append(np.where(joined, step, 1), 1)
    places = np.cumsum(counts) - counts
    values = np.full((counts.sum(), rows.values.shape[1]), np.nan)
    breaks = np.zeros(len(values), bool)
    values[places], breaks[places] = rows.values, np.append(True, ~joined)
    stage = (rows.stage - places).repeat(counts) + np.arange(len(values))
    return values, rows.episode.repeat(counts), stage, ages(breaks)


def _standardized(values: Array, center: Array, scale: Array) -> Array:
    """With each column contiguous, since NumPy is slow along short rows."""
    return np.asarray(((values.T.copy() - center[:, None]) / scale[:, None]).T)


def _recent(values: Array, age: Array, now: Array) -> Array:
    lags = np.arange(LONGEST_BRIDGE + 1)
    table = values[np.maximum(now[:, None] - lags, 0)]
    table[age[now, None] < lags] = np.nan
    return table.reshape(len(now), len(lags) * values.shape[1])
