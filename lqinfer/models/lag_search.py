"""How many past rows, and what dead times, a log calls for.

The choice has the least Bayesian information criterion. Each dead time is the pick of m
candidates, so every distinct one after the first adds 2 log m (Chen and Chen, 2008).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lqinfer.compiled.gram import gathered_products
from lqinfer.compiled.subsets import log_unexplained
from lqinfer.data.rows import Names
from lqinfer.models.gram import ROUNDING, equation_groups, solve
from lqinfer.models.timing import Timing
from lqinfer.support.types import Array

LONGEST_DELAY = 40
# Past readings and actions may each add this many states, beyond which the replicas get slow.
_MOST_STATES = 60
_ROWS_PER_COEFFICIENT = 5
# To overturn a model's own dead time is a test, which chance should pass in under 1 of 1,000.
_OVERTURNING = 18.0


class LagFit(NamedTuple):
    """`misfit` is per transition: minus twice the log-likelihood, up to a constant."""

    lags: int
    delays: tuple[int, ...]
    misfit: float
    criterion: float


class LagSearch:
    """Regressions of the next readings on past rows `z`, all fitted to the same transitions.

    `depth` counts the whole rows before each. A `timing` fixes the dead times. `known` holds the
    slopes on the latest readings and on each action's first effect, with NaN for those to fit.
    """

    def __init__(
        self,
        z: Array,
        depth: Array,
        names: Names,
        most_lags: int,
        fewest_lags: int = 1,
        timing: Timing | None = None,
        known: Array | None = None,
        intercept: bool = True,
    ) -> None:
        self.d, self.p, _ = d, p, _ = tuple(map(len, names))
        self.timing, self.intercept, self.width = timing, intercept, z.shape[1]
        self.known = np.full((d + p, d), np.nan) if known is None else known
        self.acting = np.array([j for j, _ in timing.taps] if timing else range(p))
        wait = timing.longest if timing else 0
        reached = np.sort(depth[depth >= fewest_lags + wait])
        # Half of the transitions must have the whole window behind them.
        middle = reached[(len(reached) - 1) // 2 : len(reached) // 2 + 1]
        window = int(min(middle.sum() / len(middle), wait + len(reached) / 3)) if len(middle) else 0
        count = np.count_nonzero(reached >= window)
        affordable = (count // _ROWS_PER_COEFFICIENT - 1) // self.width
        most_lags = min(most_lags, affordable, max((_MOST_STATES + p) // (d + p), 2), window - wait)
        self.most_lags = max(fewest_lags, most_lags)
        longest = wait if timing else min(LONGEST_DELAY, 2 * _MOST_STATES // p)
        self.window = window = max(fewest_lags + wait, min(window, self.most_lags + longest))
        ends, ages = (depth >= window).nonzero()[0], np.full(self.width, self.most_lags)
        ages[self.acting + d] = window
        # After a constant and the next readings, each logged column in turn, from its latest value.
        self.starts, self.n = 1 + d + np.cumsum(ages) - ages, len(ends)
        offsets = [j * len(z) for j in range(d)]
        offsets += [j * len(z) - 1 - k for j, age in enumerate(ages.tolist()) for k in range(age)]
        self.gram = gathered_products(z.T.ravel(), np.array(offsets), ends)
        self._latest = self.starts[[*range(d), *(d + self.acting), *range(d + p, self.width)]]
        self._all_free = known is None or bool(np.isnan(known).all())
        self._sizes = np.sqrt(self.gram.diagonal()[1 : 1 + d]) + 1e-150
        self._log_size = 2 * float(np.log(self._sizes).sum())

    def columns(self, lags: int, delays: Array) -> Array:
        """The regressors, led by those of `known`. `delays` may have a first axis of candidates."""
        count = lags * len(self._latest)
        waits = np.zeros((*delays.shape[:-1], 1, len(self._latest)), dtype=int)
        waits[..., 0, self.d : self.d + len(self.acting)] = delays
        columns = np.zeros((*delays.shape[:-1], count + self.intercept), int)
        by_lag = waits + (self._latest + np.arange(lags)[:, None])
        columns[..., :count] = by_lag.reshape(*delays.shape[:-1], count)
        return columns

    def slopes(self, count: int) -> Array:
        """`known`, for that many regressors."""
        return np.vstack([self.known, np.full((count - len(self.known), self.d), np.nan)])

    def misfit(self, lags: int, delays: Array) -> Array:
        return self._misfit(self.columns(lags, delays), self._all_free)

    def rivals(self, lags: int, delays: Array, action: int | None) -> Array:
        """Candidates with each dead time for one action, or with those of all moved together."""
        steps = np.arange(self.window - lags + 1)[:, None]
        if action is not None:
            return np.where(np.arange(self.p) == action, steps, delays)
        apart = delays - min(delays)
        return np.asarray((steps + apart)[: len(steps) - max(apart)])

    def with_lags(self, lags: int, assumed: int | None = None) -> LagFit:
        """The best dead times: one for all, then each in turn. An `assumed` one is the first."""
        charge, given = 2 * math.log(self.window - lags + 1), [] if assumed is None else [assumed]
        delays = np.array([k for _, k in self.timing.taps] if self.timing else [0] * self.p)
        sweeps = [] if self.timing or self.p == 1 else [*range(self.p)] * 2
        for turn, action in enumerate([None, *sweeps]):
            if turn > self.p and not np.ptp(delays):
                break
            candidates = delays[None] if self.timing else self.rivals(lags, delays, action)
            misfit = self.misfit(lags, candidates)
            further = np.array([len({*own, *given}) - 1 for own in candidates.tolist()])
            scores = self.n * misfit + (charge + _OVERTURNING * len(given)) * further
            delays = candidates[k := scores.argmin()]
        return LagFit(lags, tuple(delays.tolist()), misfit[k], scores[k] + self._penalty(lags))

    def best(
        self, fewest_lags: int, assumed: int | None = None, usable: Callable[[LagFit], bool] = bool
    ) -> LagFit:
        """The best of the `usable` fits, or else that with the fewest lags."""
        best = self.with_lags(min(fewest_lags, self.most_lags), assumed)
        least = best.criterion if usable(best) else np.inf
        every = np.append(0, np.arange(1 + self.d, len(self.gram)))
        floor = self.n * self._misfit(every, all_free=True)
        for lags in range(best.lags + 1, self.most_lags + 1):
            # Not even all the columns together would pay for this many lags.
            if floor + self._penalty(lags) > least:
                break
            # A model under test gets the benefit of the doubt, once two more lags gain nothing.
            if assumed is not None and lags > best.lags + 2:
                break
            if (found := self.with_lags(lags, assumed)).criterion < least and usable(found):
                best, least = found, found.criterion
        return best

    def _penalty(self, lags: int) -> float:
        return lags * self.d * len(self._latest) * math.log(self.n + 1)

    def _misfit(self, columns: Array, all_free: bool) -> Array:
        d, each, q = self.d, columns.shape[:-1], columns.shape[-1]
        both = np.empty((*each, q + d), dtype=int)
        both[..., :q], both[..., q:] = columns, np.arange(1, 1 + d)
        if all_free:
            subsets, misfit = both.reshape(-1, q + d), np.empty(each)
            log_unexplained(self.gram, subsets, d, np.empty((q + d, q + d)), misfit.reshape(-1))
            # With the shares' product above this, none of them is at the floor below.
            if (misfit > math.log(math.e * ROUNDING) + self._log_size).all():
                return misfit
        known = np.full((q, d), np.nan) if all_free else self.slopes(q)
        gram = self.gram[both[..., :, None], both[..., None, :]]
        to_errors = np.tile(np.vstack([-np.nan_to_num(known), np.eye(d)]), (*each, 1, 1))
        for equations, free in equation_groups(known):
            rows = gram[..., free, :]
            slopes = solve(rows[..., free], rows @ to_errors[..., equations])
            to_errors[..., free[:, None], equations] = -slopes
        left = np.nan_to_num(to_errors.mT @ gram @ to_errors / np.outer(self._sizes, self._sizes))
        # The floor makes all exact fits tie, so that the smallest wins.
        shares = np.maximum(np.linalg.eigvalsh(left), ROUNDING)
        return np.asarray(np.log(shares).sum(axis=-1) + self._log_size)
