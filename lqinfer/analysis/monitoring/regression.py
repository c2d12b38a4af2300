"""The fit's one-step errors on new logs, and the share of them that a cause explains.

If nothing has changed, the errors are white noise plus the effect of the fit's own error. That
effect is a random combination of the replicas' deviations, so generalized least squares allows for
it. Feedback does no harm, since every cause's signature is made of the past alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal

from lqinfer.inference.critical import critical_value
from lqinfer.models.forecasts import OneStep
from lqinfer.support.types import Array

_BLOCKS = 20
# The noise's color is a regression on past errors: from so many rows back, forgetting at this rate.
_PASTS = ((1, 0.0), (2, 0.0), (3, 0.0), (4, 0.5), (4, 0.7), (4, 0.85), (4, 0.93), (4, 0.97))
# With more readings, each error is regressed on its own past alone.
_MOST_COUPLED = 3


def clusters_of(logs: OneStep) -> Array | None:
    """Each row's group or episode, if the errors in one of those have something in common."""
    rows, variation = logs.rows, logs.plants.variation
    if rows.group is not None:
        labels = np.unique(rows.group, return_inverse=True)[1]
        if labels.max() + 1 < len(np.unique(rows.episode)):
            return labels
    return rows.episode if variation and variation.per == "episode" else None


def blocks_of(logs: OneStep, used: Array) -> Array:
    """(blocks, rows): which of the `used` rows are in each of some nearly independent blocks."""
    clusters = clusters_of(logs)
    if clusters is not None and len(np.unique(clusters[used] % _BLOCKS)) > 1:
        labels = clusters % _BLOCKS
    else:
        labels = (np.cumsum(used) - 1) * _BLOCKS // used.sum()
    return ((labels == np.unique(labels[used])[:, None]) & used).astype(float)


class Estimate(NamedTuple):
    """`chi_square` is twice the log likelihood that the cause adds."""

    size: float
    std_err: float
    df: float
    chi_square: float

    def margin(self, level: float) -> float:
        """Half the width of the interval that misses this often."""
        return float(critical_value(level / 2, self.df)) * self.std_err

    def differs(self, level: float, value: float = 0.0) -> bool:
        return abs(self.size - value) > self.margin(level)


@dataclass(frozen=True)
class ErrorRegression:
    """Standardized errors (row, reading), and stacks of columns of that shape.

    The `random` columns have standard normal coefficients, and the `free` ones any. With `color`,
    the noise is an autoregression with these coefficients, which are uncertain themselves, and has
    the standard deviations `spread`. If `clustered`, errors are independent only across blocks.
    """

    errors: Array
    random: Array
    blocks: Array
    df: float
    clustered: bool
    free: tuple[Array, ...] = ()
    color: Array | None = None
    spread: Array | float = 1.0
    past: Array | None = None

    def given(self, *signatures: Array) -> ErrorRegression:
        other = replace(self, free=signatures)
        vars(other)["_white"] = self._white
        return other

    @cached_property
    def known(self) -> Array:
        return np.asarray(self.blocks.any(axis=0))

    def chi_square(self, signature: Array) -> float:
        column = self._whitened(signature).ravel()
        information = column @ self._solved(column)
        if information <= 1e-9 * (column @ column):
            return 0.0
        return float((column @ self._left) ** 2 / information)

    def estimate(self, signature: Array) -> Estimate:
        column = self._whitened(signature).ravel()
        weights = self._solved(column)
        if (information := float(column @ weights)) <= 1e-9 * (column @ column):
            return Estimate(0.0, np.inf, np.inf, 0.0)
        size = float(column @ self._left) / information
        # Sums over blocks hold where the noise's size varies, or some color is left.
        products = (weights * (self._left - size * weights)).reshape(self.errors.shape).sum(axis=1)
        sums = self.blocks @ products
        from_fit = np.sum((self._columns[: len(self.random)] @ weights) ** 2)
        variance = max(information, from_fit + sums @ sums * len(sums) / (len(sums) - 1))
        df = combined_df(from_fit / variance, self.df, len(sums) if self.clustered else None)
        return Estimate(size, np.sqrt(variance) / information, df, size**2 * information)

    @cached_property
    def residuals(self) -> Array:
        """What the free columns and the fit's error leave, in its own color."""
        columns = np.array([*self.random, *self.free])
        return self.errors - np.tensordot(self._coefficients[: len(columns)], columns, 1)

    def shifts(self) -> list[int]:
        """For each reading, the row at which what the free columns leave shifts most in mean."""
        sizes = self._coefficients[len(self.random) :]
        left = self.errors - sum(
            size * column for size, column in zip(sizes, self.free, strict=False)
        )
        rows, left = np.flatnonzero(self.known), left[self.known]
        before = np.arange(1, len(left))[:, None]
        sums = np.cumsum(left - left.mean(axis=0), axis=0)[:-1]
        return [int(rows[k]) for k in (sums**2 / (before * before[::-1])).argmax(axis=0)]

    def recolored(self) -> ErrorRegression:
        """With the noise's size and color as these logs show them, by Gauss-Newton steps."""
        found = self
        if self.color is None:
            found = replace(self, spread=np.maximum(self.residuals[self.known].std(axis=0), 1e-3))
        return found._stepped()._stepped()

    def _stepped(self) -> ErrorRegression:
        past = self._past_columns(self.residuals)
        color = np.zeros(len(past)) if self.color is None else self.color
        trial = replace(self, color=color, past=past)
        spread = trial.spread * np.sqrt(
            np.mean(trial._left.reshape(self.errors.shape)[self.known] ** 2, axis=0)
        )
        color = color + trial._coefficients[-len(past) :]
        past = self._past_columns(trial.residuals)
        return replace(self, color=color, past=past, spread=np.maximum(spread, 1e-3))

    @cached_property
    def _white(self) -> Array:
        return self._whitened(self.random)

    @cached_property
    def _columns(self) -> Array:
        past: Any = [] if self.past is None else self.past / self.spread
        columns = np.array([*self._white, *map(self._whitened, self.free), *past])
        return columns.reshape(len(columns), -1)

    @cached_property
    def _factor(self) -> tuple[Array, bool]:
        gram = self._columns @ self._columns.T
        precision = 1e-10 * np.diag(gram) + 1e-200
        precision[: len(self.random)] += 1
        # Of a stable autoregression's size, which keeps short logs from being explained away.
        precision[len(self.random) + len(self.free) :] += 1
        return linalg.cho_factor(gram + np.diag(precision))

    @cached_property
    def _coefficients(self) -> Array:
        return linalg.cho_solve(self._factor, self._columns @ self._whitened(self.errors).ravel())

    @cached_property
    def _left(self) -> Array:
        return self._whitened(self.errors).ravel() - self._coefficients @ self._columns

    def _solved(self, column: Array) -> Array:
        return column - linalg.cho_solve(self._factor, self._columns @ column) @ self._columns

    @cached_property
    def _pairs(self) -> Array:
        """Which error is regressed on the past of which."""
        d = self.errors.shape[1]
        return np.argwhere(np.ones((d, d)) if d <= _MOST_COUPLED else np.eye(d))

    def _whitened(self, columns: Array) -> Array:
        if self.color is None:
            return columns / self.spread
        weights = np.zeros((len(_PASTS), *[self.errors.shape[1]] * 2))
        weights[:, self._pairs[:, 1], self._pairs[:, 0]] = self.color.reshape(len(_PASTS), -1)
        expected = sum(_average(columns, *own) @ w for own, w in zip(_PASTS, weights, strict=True))
        return (columns - expected) * self.known[:, None] / self.spread

    def _past_columns(self, residuals: Array) -> Array:
        unit = np.eye(residuals.shape[1])
        averages = [_average(residuals, *own) * self.known[:, None] for own in _PASTS]
        return np.array(
            [np.outer(past[:, j], unit[i]) for past in averages for i, j in self._pairs]
        )


def combined_df(share: float, df: float, clusters: int | None) -> float:
    """Satterthwaite's, for a variance that is the fit's by this share, and else the new logs'."""
    of_logs = (1 - share) ** 2 / (clusters - 1) if clusters else 0
    return 1 / (share**2 / df + of_logs + 1e-9)


def _average(columns: Array, back: int, pole: float) -> Array:
    return np.asarray(signal.lfilter([*[0] * back, 1 - pole], [1, -pole], columns, axis=-2))
