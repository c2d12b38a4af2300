"""The rows that were kept whole, for a closer look once the sums have raised a doubt."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lqinfer.data.freezes import sensor_step
from lqinfer.diagnostics.layout import AuxiliaryLayout
from lqinfer.diagnostics.sharing import shared_variance
from lqinfer.diagnostics.statistics import LogStatistics
from lqinfer.models.gram import least_squares, robust_scale, solve
from lqinfer.models.lag_search import LagSearch
from lqinfer.support.types import Array

_MOST_POINTS = 1500
_MORE_LAGS = 4


class RowSample:
    """The sample and the outliers. Row `ends[k]` ends the k-th transition of `table`."""

    def __init__(self, statistics: LogStatistics, layout: AuxiliaryLayout) -> None:
        self.layout, self._stream = layout, statistics.groups
        self.complete = len(statistics.sample) == statistics.n_rows
        self.rows = statistics.sample
        if not self.complete:
            self.rows = statistics.outliers.beyond_chance() + statistics.sample
        self.z = layout.standardized(self.rows.values)
        self.depth = self.rows.depths(len(layout.noise))
        self.ends = layout.transitions(self.rows, self.depth)

    @cached_property
    def table(self) -> Array:
        return self.layout.design(self.rows, self.z, self.depth, self.ends)

    @cached_property
    def groups(self) -> list[Array | slice]:
        """The transitions of each stage's regression."""
        if not self.layout.n_stages:
            return [slice(None)]
        stages = self.layout.stages(self.rows, self.ends)
        return [np.flatnonzero(stages == t) for t in np.unique(stages)]

    @cached_property
    def steps(self) -> Array:
        """One count of each state's sensor."""
        states = self.rows.values[:, : len(self.layout.noise)].T
        return np.array([sensor_step(values) for values in states])

    @cached_property
    def search(self) -> LagSearch:
        return LagSearch(self.z, self.depth, self.layout.names, self.layout.lags + _MORE_LAGS)

    def left(self, values: Array, regressors: Array) -> tuple[Array, Array]:
        """What these columns of the table leave of `values`, and each transition's leverage."""
        left, leverage = np.empty_like(values), np.empty(len(values))
        columns = self.table[:, regressors]
        for group in self.groups:
            own = columns[group]
            weights = own @ solve(own.T @ own, np.eye(len(regressors)))
            left[group] = values[group] - own @ (weights.T @ values[group])
            leverage[group] = np.einsum("ij,ij->i", weights, own)
        return left, leverage

    @cached_property
    def residuals(self) -> Array:
        return self.errors(self.layout.core)

    def errors(self, regressors: Array) -> Array:
        """What some of the logged rows' columns leave of the targets. It needs no `table`."""
        q, columns = len(regressors), np.append(regressors, self.layout.targets)
        table = self.layout.logged(self.z, self.ends, columns.tolist()).T
        for group in self.groups:
            own = table[:, group]
            cross = own[:q] @ own.T
            table[q:, group] -= solve(cross[:, :q], cross[:, q:]).T @ own[:q]
        return table[q:].T

    def inflation(self, feature: Array, target: Array, regressors: Array) -> float:
        """How many times noisier a feature's slope is than constant, normal noise would make it.

        It is about the jackknife's standard error over the textbook one, and at least 1.
        """
        left, leverage = self.left(np.column_stack([feature, target]), regressors)
        f, e = left.T
        if not (size := f @ f) > 0:
            return np.inf
        df = max(len(e) - leverage.sum(), 1)
        # Only a slope beyond all doubt is taken out, or chance errors would hide behind it.
        trust = min((f @ e) ** 2 * df / max(size * (e @ e), 1e-300) / 100, 1.0)
        deleted = (e - trust * f * (f @ e) / size) / np.maximum(1 - leverage - f**2 / size, 0.05)
        stream = None if self.complete else self._stream
        shared = shared_variance(f * e, f * f, self.rows[self.ends], stream)
        ratio = max(np.sum((f * deleted) ** 2), float(shared)) / max(size * (e @ e) / df, 1e-300)
        return float(np.sqrt(max(ratio, 1.0)))

    def fit_without(self, left_out: Array) -> tuple[Array, Array]:
        """Pooled slopes that ignore some transitions, and the errors at all of them."""
        regressors, targets = self.table[:, self.layout.core], self.table[:, self.layout.targets]
        slopes = least_squares(regressors[~left_out], targets[~left_out])
        return slopes, targets - regressors @ slopes

    def robust_fit(self, suspect: Array) -> tuple[Array, Array, Array]:
        """Slopes, errors and the noise's size, from the transitions that agree with the rest."""
        # Coarse readings mostly repeat, so that a single count would pass for a wild error.
        left_out, count = suspect, (self.steps / self.layout.scale[: len(self.steps)]).clip(1e-6, 1)
        for _ in range(3):
            slopes, errors = self.fit_without(left_out)
            kept = errors[~suspect]
            floor = np.maximum(0.5 * np.sqrt(np.mean(errors[~left_out] ** 2, axis=0)), count)
            noise = np.maximum(robust_scale(kept), floor)
            left_out = suspect | (np.abs(errors) > 4 * noise).any(axis=1)
            if left_out.all():
                break
        return slopes, errors, noise

    def touching(self, cells: Array) -> Array:
        """Which transitions use a row that has a marked cell."""
        rows = np.asarray(cells.any(axis=1))
        return np.any([rows[self.ends - back] for back in range(self.layout.reach + 1)], axis=0)

    def shown(self, marked: Array) -> Array:
        """Few enough rows to plot: some spread evenly, and some of the marked ones."""
        n, special = len(marked), np.flatnonzero(marked)
        even = np.arange(0, n, -(-n // _MOST_POINTS))
        return np.union1d(even, special[:: max(1, len(special) // 300)])
