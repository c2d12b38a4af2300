"""Which regressors the logs tell apart, and the refusal when one that is needed is not."""

from __future__ import annotations

import numpy as np

from lqinfer.control.linalg import square_root
from lqinfer.data.rows import Names
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.least_squares.basis import EPSILON, Basis, weakest_direction
from lqinfer.models.least_squares.design import Design
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

# The most of a column's spread that rounding to a grid is taken to account for.
_COARSEST = 0.15


def plainly_independent(table: Array) -> bool:
    """A quick test that these columns vary apart by well over any slack in `Regressors`."""
    columns = table.T.copy()
    sizes = abs(columns).max(axis=1)
    columns -= columns.mean(axis=1, keepdims=True)
    cov, ranges = columns @ columns.T / len(table), 2 * abs(columns).max(axis=1)
    slack = _COARSEST * np.sqrt(cov.diagonal()) + 1e-3 * ranges + 1e-5 * sizes + 1e-140
    return bool(np.linalg.eigvalsh(cov / slack / slack[:, None])[0] > 1)


class Regressors:
    """One stage's regressors, from their `moments` in the basis. `where` names any stage."""

    def __init__(
        self,
        moments: Array,
        basis: Basis,
        logged: Names,
        design: Design,
        intercept: bool,
        where: str,
    ) -> None:
        self.names, self.intercept, self.where = design.names(logged), intercept, where
        q, self.n_states, self.whitened = (
            len(self.names.columns),
            len(self.names.states),
            basis.whitened,
        )
        back, center = basis.inverse(q), moments[0, 1 : q + 1]
        second = moments[1 : q + 1, 1 : q + 1]
        centered = square_root(second - np.outer(center, center)).T @ back
        raw = square_root(second).T @ back
        self.factor = centered if intercept else raw
        self.mean, self.spread = basis.shift[:q] + center @ back, np.linalg.norm(centered, axis=0)
        self.size = np.linalg.norm(raw, axis=0)
        self.rounding = np.maximum(basis.rounding, 0 if basis.whitened else 1e-6 * self.size)
        self.coarse = np.maximum(self.rounding, np.minimum(basis.grid, _COARSEST * self.spread))
        source, age = design.sources(logged)
        is_disturbance = source >= len(logged.states) + len(logged.actions)
        self.is_action = (source >= len(logged.states)) & ~is_disturbance
        self.present, self.optional = age == 0, is_disturbance & (age > 0)

    def independent(self, free: Array) -> tuple[list[int], list[Array]]:
        """Which of the `free` regressors to keep, and the unvisited directions of [x, 1].

        A state that does not vary freely at one stage only leaves its own gains unknown, and a
        past disturbance that the rest predict, as with a ramp, adds nothing. Anything else that is
        constant or dependent is refused.
        """
        floor = 0 if self.whitened and self.intercept else 3e-7 * self.size
        constant = self.spread <= 4 * EPSILON * np.abs(self.mean) + floor
        for j in free[constant[free] & ~self.optional[free]]:
            if not self.where or j >= self.n_states:
                unseen = "the plant cannot be observed through it"
                lost = unseen if j < self.n_states else "its effect cannot be learned"
                raise NotIdentifiedError(
                    f"column {self.names.columns[j]!r} never changes{self.where}, so {lost}. "
                    "Leave it out, or add data in which it varies"
                )
        if not self._dependence(free):
            return free.tolist(), []
        kept: list[int] = []
        unvisited = []
        for j in free.tolist():
            if not (involved := self._dependence(np.array([*kept, j]))):
                kept.append(j)
            elif self.where and j < self.n_states and not self.whitened:
                unvisited.append(self._direction(j, [k for k in involved if k != j]))
            elif not self.optional[j]:
                raise NotIdentifiedError(self._refusal(involved))
        return kept, unvisited

    def _dependence(self, subset: Array) -> list[int]:
        """The columns that take part in a dependence among `subset`."""
        # A smooth signal follows its own lags to within its grid, so those get no such slack.
        for among, slack in ((subset, self.rounding), (subset[self.present[subset]], self.coarse)):
            if not len(among):
                continue
            if (direction := weakest_direction(self.factor[:, among], slack[among])) is not None:
                share = np.abs(direction) / np.maximum(slack[among], 1e-140)
                share *= np.maximum(self.size[among], 1e-140)
                return list(among[share >= 1e-3 * share.max()].tolist())
        return []

    def _direction(self, j: int, others: list[int]) -> Array:
        n = self.n_states
        direction = np.zeros(n + 1)
        direction[j] = 1
        direction[others] = -np.linalg.lstsq(self.factor[:, others], self.factor[:, j])[0]
        direction[n] = -float(self.intercept) * direction[:n] @ self.mean[:n]
        slack = np.abs(direction[:n]) @ (3 * self.coarse + 1e-7 * np.abs(self.mean))[:n]
        return np.asarray(direction / (slack or 1e-12))

    def _refusal(self, involved: list[int]) -> str:
        *others, last = (self.names.columns[j] for j in involved)
        if not others:
            return f"column {last!r} never changes{self.where} by more than rounding; leave it out"
        found = f"{last!r} is a linear function of {listing(others)}{self.where}, up to rounding"
        if self.is_action[involved[-1]]:
            return (
                f"the action {found}. Without exploration only A - BK can be learned, not B. "
                "Add independent noise to each action while logging, or give the entries that you "
                "know as LeastSquares(known_A=, known_B=)"
            )
        return (
            f"column {found}, so nothing new is observed in it, and their effects cannot be told "
            "apart. Leave one of them out"
        )
