"""What the actuators allow of a law's action: limits, rate limits, and sharing a load."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, optimize

from lqinfer.laws.linear import LinearLaw
from lqinfer.laws.protocol import CompleteLaw
from lqinfer.support.types import Array

_UNHELD = 0.01


class Actuators:
    """For one law, within `limits` (2, p) and `rate_limits` (p,)."""

    def __init__(self, law: CompleteLaw, limits: Array, rate_limits: Array | None = None) -> None:
        (self.low, self.high), self.rate_limits = limits[:, None], rate_limits
        self.clips = bool(np.isfinite(limits).any())
        self.sharing = law.matrices.sharing if self.clips and isinstance(law, LinearLaw) else None
        self._solvers: dict[bytes, Array] = {}

    def allowed(self, state: Any, action: Array, last: Any) -> Array:
        """Of the actions (plants, p) that the law has just given, after those in `last`.

        Where the last action lay outside the limits, they come before the rate limits.
        """
        if self.sharing is not None:
            demand = self.sharing.demand.dot(state.inputs).T
            if ((demand < self.low) | (demand > self.high)).any():
                action = action + self.shift_within_limits(demand).dot(self.sharing.push.T)
        if self.rate_limits is not None:
            action = np.minimum(
                np.maximum(action, last - self.rate_limits), last + self.rate_limits
            )
        return np.minimum(np.maximum(action, self.low), self.high) if self.clips else action

    def shared(self, holding: Array) -> Array:
        """Actions (p,) that hold the same target within the limits, if sharing finds any."""
        if self.sharing is None or ((self.low <= holding) & (holding <= self.high)).all():
            return holding
        metric = self.sharing.steady_metric
        room = self.low[0] - holding, self.high[0] - holding
        shift = optimize.lsq_linear(linalg.cholesky(metric), 0 * holding, room, "bvls", tol=1e-15).x
        # What is left unheld, beside what the changes would do if none made up for another.
        if shift @ metric @ shift > _UNHELD**2 * shift**2 @ np.diag(metric):
            return holding
        return np.clip(holding + shift, self.low[0], self.high[0])

    def shift_within_limits(self, demand: Array) -> Array:
        """The least change, in the sharing's metric, that brings each row within the limits.

        This is principal pivoting with Murty's rule: the first action that is wrongly free, or
        wrongly held at a limit, changes sides.
        """
        assert self.sharing is not None
        low, high, shift = self.low - demand, self.high - demand, np.zeros(demand.shape)
        sides, rows = (high < 0) * 1 - (low > 0), np.arange(len(demand))
        for _ in range(4 * demand.shape[1]):
            side, below, above = sides[rows], low[rows], high[rows]
            ends = np.where(side > 0, above, np.where(side < 0, below, 0))
            shift[rows] = found = self._others_following(side != 0, ends)
            passed = (found > above) * 1 - (found < below)
            wrong = np.where(side, side * found.dot(self.sharing.metric) > 0, passed != 0)
            if not (open_rows := np.flatnonzero(wrong.any(axis=1))).size:
                break
            first, rows = wrong[open_rows].argmax(axis=1), rows[open_rows]
            sides[rows, first] = np.where(side, 0, passed)[open_rows, first]
        return shift

    def _others_following(self, held: Array, ends: Array) -> Array:
        """The least changes in which the `held` actions go to their `ends`."""
        assert self.sharing is not None
        found, left = np.empty(ends.shape), np.ones(len(held), dtype=bool)
        while left.any():
            pattern = held[left.argmax()]
            if (key := pattern.tobytes()) not in self._solvers:
                equations = np.where(pattern[:, None], np.eye(len(pattern)), self.sharing.metric)
                self._solvers[key] = np.linalg.inv(equations).T
            alike = (held == pattern).all(axis=1)
            found[alike], left = ends[alike].dot(self._solvers[key]), left & ~alike
        return found
