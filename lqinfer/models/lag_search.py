"""How many past rows, and what dead time, a log calls for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.data.rows import Names
from lqinfer.models.gram import misfit
from lqinfer.support.types import Array

LONGEST_DELAY = 40
_MOST_ROWS = 6000
_MOST_COLUMNS = 400


class LagFit(NamedTuple):
    """`misfit` is per transition: minus twice the log-likelihood, up to a constant."""

    lags: int
    delays: tuple[int, ...]
    misfit: float


class LagSearch:
    """Regressions of the next state on past rows, all fitted to the same transitions."""

    def __init__(self, z: Array, depth: Array, names: Names, most_lags: int) -> None:
        self.d, self.p, self.r = d, p, r = tuple(map(len, names))
        reached = depth[depth > 0]
        # Half of the transitions must have the whole window behind them.
        window = int(min(np.median(reached), len(reached) / 5)) if len(reached) else 0
        affordable = min(len(reached) // 16, _MOST_COLUMNS // 2) // (d + p + r)
        self.most_lags = max(1, min(most_lags, affordable, (window + 1) // 2))
        self.window = window = max(1, min(window, self.most_lags + LONGEST_DELAY))
        ends = np.flatnonzero(depth >= window)[:_MOST_ROWS]
        self.n = len(ends)
        past = z[ends[:, None] - np.arange(1, window + 1)]
        near = np.delete(past[:, : self.most_lags], np.s_[d : d + p], axis=2)
        actions = past[:, :, d : d + p].transpose(0, 2, 1)
        blocks = z[ends, :d], near.reshape(self.n, self.most_lags * (d + r))
        table = np.column_stack([np.ones(self.n), *blocks, actions.reshape(self.n, p * window)])
        self.gram = table.T @ table

    def misfit(self, lags: int, delays: Array) -> Array:
        """`delays` holds one for each action, and may have a first axis of candidates."""
        d, first = self.d, 1 + self.d + self.most_lags * (self.d + self.r)
        starts = first + self.window * np.arange(self.p) + delays
        actions = (starts[..., None] + np.arange(lags)).reshape(*delays.shape[:-1], -1)
        others = np.r_[0, 1 + d : 1 + d + lags * (d + self.r)]
        others = np.broadcast_to(others, (*delays.shape[:-1], len(others)))
        columns = np.concatenate([others, actions], axis=-1)
        return misfit(self.gram, columns, np.arange(1, 1 + d))

    def profile(self, lags: int, delays: Array, action: int) -> Array:
        """The misfit at each delay of one action."""
        candidates = np.tile(delays, (self.window - lags + 1, 1))
        candidates[:, action] = np.arange(len(candidates))
        return self.misfit(lags, candidates)

    def with_lags(self, lags: int, delay: int) -> LagFit:
        """The best dead times. Each stays at `delay` unless another fits clearly better."""
        delays = np.full(self.p, min(delay, self.window - lags))
        for action in list(range(self.p)) * min(self.p, 2):
            profile = self.profile(lags, delays, action)
            # Chance alone gives each candidate a chi-square with d * lags degrees of freedom.
            margin = (22 + 3 * self.d * lags) / max(self.n - lags * (self.d + self.p), 1)
            if profile.min() < profile[delays[action]] - margin:
                delays[action] = profile.argmin()
        return LagFit(lags, tuple(delays.tolist()), float(self.misfit(lags, delays)))

    def best(self, fewest_lags: int, delay: int) -> LagFit:
        """By the Bayesian information criterion, with a margin in favor of fewer lags."""
        each = self.d * (self.d + self.p + self.r) * np.log(self.n + 1) / (self.n + 1)
        best = self.with_lags(min(fewest_lags, self.most_lags), delay)
        for lags in range(best.lags + 1, self.most_lags + 1):
            if lags > best.lags + 2:
                break
            found = self.with_lags(lags, delay)
            if found.misfit + each * lags + 8 / (self.n + 1) < best.misfit + each * best.lags:
                best = found
        return best
