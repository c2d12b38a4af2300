"""The regressors: which past values each equation uses, and which coefficients are known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.support.labels import aligned
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import frozen


@storable("least_squares.design", "lags", "delay", "disturbance_lags", "rival_delay")
@dataclass(frozen=True)
class Design:
    """A row holds the state, the action, the disturbances and their past, then the next readings.

    The state is the last `lags` readings, then the `depth - 1` actions before the present one.
    `rival_delay` is a delay that fitted nearly as well, where this one was chosen from the data.
    """

    lags: int = 1
    delay: int = 0
    disturbance_lags: int = 1
    rival_delay: int | None = None

    @property
    def depth(self) -> int:
        """The number of logged rows that the regressors span."""
        return self.lags + self.delay

    def names(self, logged: Names) -> Names:
        """The regressors' names."""
        return Names(
            logged.states + _past(logged.states, self.lags) + _past(logged.actions, self.depth),
            logged.actions,
            logged.disturbances + _past(logged.disturbances, self.disturbance_lags),
        )

    @lru_cache(maxsize=64)  # noqa: B019 (a design is four numbers)
    def sources(self, logged: Names) -> tuple[Array, Array]:
        """For each regressor, its logged column and how many steps back that is read."""
        d, p, m = map(len, logged)
        blocks = [
            (range(d), range(self.lags)),
            (range(d, d + p), [*range(1, self.depth), 0]),
            (range(d + p, d + p + m), range(self.disturbance_lags)),
        ]
        pairs = np.array([(j, k) for columns, ages in blocks for k in ages for j in columns])
        return frozen(pairs[:, 0]), frozen(pairs[:, 1])

    def transitions(self, rows: Rows, logged: Names, skip: int = 0) -> tuple[Transitions, int]:
        """The usable transitions that end at row `skip` or later, and how many were lost."""
        return rows.transitions(logged, skip, self.sources(logged))

    def known(self, logged: Names, A: ArrayLike | None, B: ArrayLike | None) -> Array:
        """Coefficients (regressors, readings), NaN where one is to be fitted."""
        d, (columns, ages) = len(logged.states), self.sources(logged)
        is_action = (columns >= d) & (columns < d + len(logged.actions))
        table = np.full((len(columns), d), np.nan)
        if A is not None:
            choices = (logged.states, self.names(logged).states)
            given = _partly_known(A, "known_A", logged.states, choices)
            table[: len(given)] = given
        if B is not None:
            given = _partly_known(B, "known_B", logged.states, (logged.actions,))
            table[is_action & (ages == self.delay)] = given
        table[is_action & (ages < self.delay)] = 0
        return table


def equation_groups(known: Array) -> list[tuple[Array, Array]]:
    """Equations that fit the same regressors, and those regressors."""
    groups: dict[bytes, list[int]] = {}
    for j, free in enumerate(np.isnan(known).T):
        groups.setdefault(free.tobytes(), []).append(j)
    return [(np.array(own), np.flatnonzero(np.isnan(known[:, own[0]]))) for own in groups.values()]


def _past(names: tuple[str, ...], depth: int) -> tuple[str, ...]:
    return tuple(f"{name}[t-{k}]" for k in range(1, depth) for name in names)


def _partly_known(
    value: ArrayLike, argument: str, rows: tuple[str, ...], choices: tuple[tuple[str, ...], ...]
) -> Array:
    """The transpose of a matrix whose columns are one of the `choices`."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError(f"its type is {given.dtype}")
        shape = given.astype(float).shape
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be a matrix of numbers and NaN: {error}") from None
    for columns in choices:
        wanted = (len(rows), len(columns))
        if shape == wanted or (len(shape) < 2 and 1 in wanted and given.size == max(wanted)):
            axes = (rows, columns) if len(shape) == 2 else (max(rows, columns, key=len),)
            matrix = np.array(aligned(value, argument, *axes), dtype=float).reshape(wanted)
            if np.isinf(matrix).any():
                raise ValueError(f"{argument} holds an infinite value; NaN marks an entry to fit")
            return matrix.T
    allowed = " or ".join(dict.fromkeys(str((len(rows), len(columns))) for columns in choices))
    raise ValueError(
        f"{argument} must have shape {allowed}, not {shape}; NaN marks an entry to fit"
    )
