"""Whether readings answer their own row's actions, or the actions answer those readings.

Either leaves the same correlation within a row. But feedback also ties the actions to older
readings, so the two are told apart by which gives the shorter account of the log.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lqinfer.models.gram import solve
from lqinfer.support.types import Array

# Odds of twenty to one, as a lead in the Bayesian information criterion.
CLEAR_LEAD = 6.0
_ROUNDS = 6
_READING_LAGS = (0, 1, 2, 4, 8, 16)


class Feedthrough(NamedTuple):
    """`D` (readings, actions), and its lead over feedback in the information criterion."""

    D: Array
    lead: float


def feedthrough_in(cov: Array, count: int, d: int, p: int, width: int) -> Feedthrough | None:
    """None if the rows show no such correlation, or if feedback is clearly its cause.

    `cov` is that of `count` rows of [readings, actions, disturbances], each followed by the rows
    before it, latest first.
    """
    sizes = np.resize(np.sqrt(np.diag(cov)[:width]) + 1e-150, len(cov))
    cov = cov / np.outer(sizes, sizes) + 1e-11 * np.eye(len(cov))
    columns = np.arange(len(cov)).reshape(-1, width)
    y, u, w = np.split(columns, [d, d + p], axis=1)
    lags, spare, price = len(columns) - 1, count - len(cov), math.log(max(count, 1))
    if spare < len(cov):
        return None

    def misfits(target: Array, given: tuple[Array, ...], by_lag: Array) -> Array:
        """Of the target on the given columns and each number of further lags, with their price."""
        order = np.concatenate([part.ravel() for part in (w[0], *given, by_lag, target)])
        size, step = len(target), by_lag.shape[1]
        root = np.linalg.cholesky(cov[np.ix_(order, order)])[-size:]
        tails = (root[:, -size - step * (lags - k) :] for k in range(lags + 1))
        spreads = np.linalg.slogdet([tail @ tail.T for tail in tails]).logabsdet
        n_given = sum(part.size for part in given) + step * np.arange(lags + 1)
        return np.asarray(spare * spreads + price * size * n_given)

    apart, answering = (misfits(y[0], given, columns[1:]) for given in ((), (u[0],)))
    if apart[-1] - answering[-1] + price * d * p < special.chdtri(d * p, min(1 / count, 1e-3)):
        return None
    inputs = columns[1:, d:]
    alone = misfits(u[0], (), inputs)
    open_loop = alone.min() + answering.min() - apart.min()

    def with_feedback() -> Iterator[float]:
        for k in _READING_LAGS[: bisect(_READING_LAGS, lags)]:
            yield misfits(u[0], (y[: k + 1],), inputs).min()
        # Slow exploration can hide plain feedback, which is far more common than feedthrough.
        for depth in {1, max(int(alone.argmin()), 1), lags}:
            left = _beside_plain_feedback(cov, y[: depth + 1], u[: depth + 1])
            size = p * (d + w.shape[1] + depth * inputs.shape[1])
            yield spare * np.linalg.slogdet(left)[1] + price * size - CLEAR_LEAD

    lead = math.inf
    for criterion in with_feedback():
        if (lead := min(lead, float(criterion - open_loop))) < -CLEAR_LEAD:
            return None
    given = np.concatenate([u[0], w[0], columns[1:].ravel()])
    slopes = linalg.cho_solve(linalg.cho_factor(cov[np.ix_(given, given)]), cov[given, :d])
    return Feedthrough(slopes[:p].T * sizes[:d, None] / sizes[u[0]], lead)


def _beside_plain_feedback(cov: Array, y: Array, u: Array) -> Array:
    """The covariance left by actions that are a gain on the readings plus an autoregression.

    `y` and `u` are columns by lag. The two parts are fitted in turn, as by Cochrane and Orcutt.
    """
    unit, errors = np.eye(len(cov)), []
    for own in u.T:
        gain = np.zeros(y.shape[1])
        for _ in range(_ROUNDS):
            explored = unit[own] - gain @ unit[y]
            products = explored @ cov @ explored.T
            whiten = np.append(1, -solve(products[1:, 1:], products[1:, 0]))
            readings, action = np.tensordot(whiten, unit[y], 1), whiten @ unit[own]
            gain = solve(readings @ cov @ readings.T, readings @ cov @ action)
        errors.append(action - gain @ readings)
    return np.asarray(np.array(errors) @ cov @ np.array(errors).T)
