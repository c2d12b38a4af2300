"""Actions that hold too little to identify the plant, whatever the model makes of them."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from lqinfer.data.clock import run_lengths, run_starts
from lqinfer.data.rows import Names
from lqinfer.diagnostics.case import Case, Detection
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.resolution import history, rounding_step
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.gram import solve
from lqinfer.models.weak_gains import PLAN_ONE
from lqinfer.support.finding_kinds import TOO_LITTLE_EXCITATION
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# A filtered PID has two lags; this leaves room for further filters and for delay in the loop.
_LAW_LAGS = 6
# A set point that moves slowly shows only in sums over many rows.
_LONG_SPANS = (8, 64)
# Rounding explains this many times its own variance, and one error of this many of its deviations.
_SLACK, _LARGEST = 3.0, 8.0
# An open-loop action on a grid coarser than this share of its spread was stepped on purpose.
_COARSEST = 0.15
_ROWS_PER_COEFFICIENT, _MOST_STARTS = 8, 20


class TooLittleExcitation:
    """To within rounding, an action follows a fixed linear law or is a sum of too few sines."""

    def examine(self, case: Case) -> Detection | None:
        rows, liveliest = case.statistics.sample, case.statistics.liveliest
        if liveliest and len(rows) < case.statistics.n_rows:
            rows = liveliest.found + rows
        order, d = _order(case.plants, case.names), case.d
        log = _Log(rows, d, case.p)
        # Each sine gives two numbers for each reading, to fit a plant with one state more. A plant
        # that starts far from rest shows its poles by itself, which leaves the zeros.
        poles = 0 if log.starts_far_from_rest() else 1 / case.p
        needed = max(3, math.ceil((order + 1) * (1 / d + poles) - 1e-9))
        doubted = [j for j in log.predictable(needed) if not _given(case.plants, d, j - d)]
        if ruled := [case.names.columns[j] for j in doubted if log.follows_feedback(j)]:
            problem = (
                f"Too little excitation: to within rounding, the action {listing(ruled)} is a "
                "fixed linear function of the readings and of its own past, as under a controller "
                "at one set point. Such a log cannot tell the plant from that controller, so the "
                "gains may have the wrong sign, however narrow their intervals."
            )
            advice = "Log again while you step the set point, or add random moves to the action"
            return Detection(TOO_LITTLE_EXCITATION(problem, f"{advice}; {PLAN_ONE}"))
        for group in [[j] for j in doubted] + [doubted] * (len(doubted) > 1):
            if (rank := log.low_rank(group, needed)) is not None:
                problem = (
                    f"Too little excitation: to within rounding, the past values of the action "
                    f"{listing([case.names.columns[j] for j in group])} have rank {rank} (a ramp "
                    f"has 1, and each sine 2), and it takes {needed * len(group)} to tell this fit "
                    f"from a plant of order {order + 1}. Plants that answer a step quite "
                    "differently would fit as well, however narrow the intervals."
                )
                advice = "Log again with steps or random moves in the action, or with more sines"
                return Detection(TOO_LITTLE_EXCITATION(problem, f"{advice}; {PLAN_ONE}"))
        return None


def _order(plants: PlantEnsemble | None, names: Names) -> int:
    """The fitted states, without past actions and drift."""
    if plants is None:
        return len(names.states)
    past = tuple(f"{name}[t-" for name in names.actions)
    others = sum(name.startswith(past) for name in plants.extra_states) + len(plants.drift_states)
    return plants.n_states - others


def _given(plants: PlantEnsemble | None, d: int, action: int) -> bool:
    """Whether each reading's equation has a given entry, which stands in for exploration."""
    if plants is None or plants.filter:
        return False
    A, B = (matrix[:8, 0] for matrix in plants.batch[:2])
    effect = B[..., action, None]
    for _ in range(plants.delay):
        effect = effect if effect[0, :d].any() else A @ effect
    entries = np.concatenate([A[:, :d, :d], effect[:, :d]], axis=-1)
    return bool((np.ptp(entries, axis=0) <= 1e-13 * np.abs(entries[0])).any(axis=1).all())


class _Log:
    def __init__(self, rows: Excerpt, d: int, p: int) -> None:
        self.rows, self.actions, self.width = rows, range(d, d + p), rows.values.shape[1]
        self.whole = np.isfinite(rows.values @ np.ones(self.width))
        self.history = history(rows, self.whole)
        self.values = rows.values - rows.values[self.whole.argmax()]

    @cached_property
    def rounding(self) -> Array:
        """The standard deviation of each column's rounding, which is never taken to be nil."""
        moves = np.diff(self.values, axis=0)[self.history[1:] > 1]
        floor = 1e-3 * np.abs(moves).mean(axis=0) + 1e-6 * self.values[self.whole].std(axis=0)
        steps = np.array([rounding_step(column) for column in self.rows.values.T])
        return np.asarray(np.maximum(steps / math.sqrt(12), floor + 1e-100))

    def starts_far_from_rest(self) -> bool:
        """Whether an episode opens further from its later readings than those are apart."""
        rows, d = self.rows, self.actions[0]
        starts = np.flatnonzero((rows.stage == 0) & self.whole)[:_MOST_STARTS]
        stops = np.searchsorted(rows.episode, rows.episode[starts], side="right")
        for own in map(slice, starts.tolist(), stops.tolist()):
            readings = self.values[own, :d][self.whole[own]]
            if len(later := readings[len(readings) // 2 :]) >= _ROWS_PER_COEFFICIENT:
                outside = np.maximum(later.min(0) - readings[0], readings[0] - later.max(0))
                if (outside > np.ptp(later, axis=0)).any():
                    return True
        return False

    def predictable(self, own_lags: int) -> list[int]:
        """The actions' columns, but for those of which a quick look leaves a fifth unexplained."""
        if (lags := _affordable(self.history, _LAW_LAGS, self.width)) < 0:
            return []
        longer = max(lags, _affordable(self.history, own_lags, len(self.actions)))
        pairs = [(k, j) for k in range(lags + 1) for j in range(self.width)]
        pairs += [(k, j) for k in range(lags + 1, longer + 1) for j in self.actions]
        ends, (ages, columns) = np.flatnonzero(self.history > longer), np.array(pairs).T
        ends = ends[:: max(1, len(ends) // (_ROWS_PER_COEFFICIENT * len(pairs) + 100))]
        table = self.values.take((ends[:, None] - ages) * self.width + columns)
        table -= table.mean(axis=0)
        gram = table.T @ table
        inflation = np.diag(solve(gram, np.eye(len(gram)))) * np.diag(gram)
        return [j for j in self.actions if inflation[j] > 5]

    def follows_feedback(self, j: int) -> bool:
        """Whether one law gives the action wherever it is not clipped, and needs the readings."""
        action, every = self.values[:, j], np.arange(self.width)
        free = self.whole & (action > np.nanmin(action)) & (action < np.nanmax(action))
        depth = history(self.rows, free)
        most = _affordable(depth, _LAW_LAGS, self.width)
        if most < 0 or np.count_nonzero(depth > most) < self.whole.sum() / 10:
            return False
        laws = (_Law(self, depth, j, every, lags) for lags in range(most + 1))
        law = next((law for law in laws if all(map(law.holds, law.spans))), None)
        if law is None or not law.heeds_levels():
            return False
        inputs = every[self.actions[0] :]
        alone = _Law(self, depth, j, inputs, _affordable(depth, 4 * _LAW_LAGS, len(inputs)))
        return bool(alone.spread > 1.5 * law.spread)

    def low_rank(self, group: list[int], needed: int) -> int | None:
        """The rank of these actions' lags beyond rounding, if it is under `needed` for each."""
        values, count = self.values[self.whole][:, group], needed * len(group)
        spread, episode = values.std(axis=0), self.rows.episode[self.whole]
        sizes = run_lengths(episode)
        levels = np.add.reduceat(values, run_starts(episode)) / sizes[:, None]
        # Episodes at different levels are step tests, with the step before their first row.
        if (levels.repeat(sizes, axis=0).std(axis=0) > 0.25 * spread).any():
            return None
        reach = int(np.median(self.history[self.whole])) // 2
        if reach < 4:
            return None
        rounding = self.rounding.copy()
        stepped = math.sqrt(12) * rounding[group] > _COARSEST * spread
        rounding[group] = np.where(stepped, 1e-3 * spread, rounding[group])
        # Slow sines differ only over long lags, and fast ones need short lags.
        ages = np.union1d(range(min(count + 2, reach)), np.geomspace(1, reach, count + 8).round())
        ends = np.flatnonzero(self.history > reach)
        table = (self.values[:, group] / rounding[group])[ends[:, None] - ages.astype(int)]
        variances = np.linalg.eigvalsh(np.cov(table.reshape(len(ends), -1).T))
        nil = np.count_nonzero(np.cumsum(variances) <= _SLACK * np.arange(1, len(variances) + 1))
        if nil < 2 * len(group) or (rank := len(variances) - int(nil)) >= count:
            return None
        # One step is too brief to add to the rank, but no sum of sines predicts it.
        lags = min(rank + 2, reach)
        laws = (_Law(self, self.history, j, np.array(group), lags, rounding) for j in group)
        return rank if all(law.holds(1) for law in laws) else None


class _Law:
    """The regression of column `j` on the present and past values of `columns`.

    A law that holds for rows holds for their sums too, so it is fitted for each of `spans`.
    """

    def __init__(
        self,
        log: _Log,
        depth: Array,
        j: int,
        columns: Array,
        lags: int,
        rounding: Array | None = None,
    ) -> None:
        ends, self.shape = np.flatnonzero(depth > lags), (lags + 1, len(columns))
        self.place, self.target = depth[ends] - lags, int(np.flatnonzero(columns == j)[0])
        # In units of rounding, so that each value's error has variance 1.
        values = (log.values / (log.rounding if rounding is None else rounding))[:, columns]
        table = values[ends[:, None] - np.arange(lags + 1)].reshape(len(ends), -1)
        self.table, enough = table - table.mean(axis=0), 2 * table.shape[1] + 10
        self.spans = [1, *(k for k in _LONG_SPANS if (self.place >= k).sum() >= k * enough)]

    def holds(self, span: int) -> bool:
        """Whether rounding explains its errors."""
        table, weights = self._fit(span)
        squares = (table @ weights.ravel()) ** 2 / _rounding_variance(weights, span)
        return bool(squares.mean() <= _SLACK and squares.max() <= _LARGEST**2)

    def heeds_levels(self) -> bool:
        """A law on changes alone holds at any set point, and so misses that it was moved."""
        table, weights = self._fit(span := self.spans[-1])
        part = table.reshape(-1, *self.shape).mean(axis=1) @ weights.sum(axis=0)
        return bool(part.var() > _SLACK * _rounding_variance(weights, span))

    @property
    def spread(self) -> float:
        """The standard deviation of its errors."""
        table, weights = self._fit(1)
        return float((table @ weights.ravel()).std())

    def _fit(self, span: int) -> tuple[Array, Array]:
        """Sums of rows, and the weights (lag, column) that take them to the errors."""
        table = self.table
        if span > 1:
            sums = np.vstack([0 * table[:1], table.cumsum(axis=0)])
            table = (sums[span:] - sums[:-span])[self.place[span - 1 :] >= span]
            table -= table.mean(axis=0)
        gram, others = table.T @ table, np.arange(table.shape[1]) != self.target
        # The ridge keeps slopes on dependent columns from swelling what rounding would explain.
        ridged = gram[np.ix_(others, others)] + 0.01 * len(table) * np.eye(others.sum())
        weights = np.insert(-solve(ridged, gram[others, self.target]), self.target, 1.0)
        return table, weights.reshape(self.shape)


def _rounding_variance(weights: Array, span: int) -> float:
    return float(sum(np.sum(np.convolve(own, np.ones(span)) ** 2) for own in weights.T))


def _affordable(depth: Array, most: int, width: int) -> int:
    """The most lags of `width` columns that leave enough rows, and a third of all; or -1."""
    left = np.bincount(np.minimum(depth, most + 1), minlength=most + 2)[:0:-1].cumsum()[::-1]
    needed = np.maximum(_ROWS_PER_COEFFICIENT * width * np.arange(1, most + 2), left[0] / 3)
    return int(np.count_nonzero(left >= needed)) - 1
