"""The regressors: which past values each equation uses, and which coefficients are known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.models.timing import Delay, Timing
from lqinfer.support.labels import aligned
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import frozen


@storable("least_squares.design", "lags", "delay", "disturbance_lags", "rival_delay")
@dataclass(frozen=True)
class Design:
    """A row holds the state, the action, the disturbances and their past, then the next readings.

    The state is the last `lags` readings, then the past actions that have yet to take their whole
    effect. `delay` is a `Timing.setting`, and `rival_delay` one that fitted nearly as well, where
    this one was chosen from the data.
    """

    lags: int = 1
    delay: Delay = 0
    disturbance_lags: int = 1
    rival_delay: Delay | None = None

    @cached_property
    def longest_delay(self) -> int:
        return int(np.hstack(self.delay).max() if isinstance(self.delay, tuple) else self.delay)  # type: ignore[arg-type]

    @property
    def depth(self) -> int:
        """The number of logged rows that the regressors span."""
        return self.lags + self.longest_delay

    @lru_cache(maxsize=64)  # noqa: B019 (a design is a few numbers)
    def names(self, logged: Names) -> Names:
        """The regressors' names."""
        pairs = zip(*self.sources(logged), strict=True)
        names = tuple(logged.columns[j] + f"[t-{k}]" * int(k > 0) for j, k in pairs)
        first = names.index(logged.actions[0], len(logged.states))
        return Names(names[:first], logged.actions, names[first + len(logged.actions) :])

    @lru_cache(maxsize=64)  # noqa: B019
    def sources(self, logged: Names) -> tuple[Array, Array]:
        """For each regressor, its logged column and how many steps back that is read."""
        (d, p, m), delays = map(len, logged), Timing.given(self.delay, logged.actions).delays
        pairs = [(j, k) for k in range(self.lags) for j in range(d)]
        for k in (*range(1, self.depth), 0):
            pairs += [(d + j, k) for j in range(p) if k < self.lags + delays[j][-1]]
        pairs += [(d + p + j, k) for k in range(self.disturbance_lags) for j in range(m)]
        columns, ages = np.array(pairs).T
        return frozen(columns), frozen(ages)

    def first_effects(self, logged: Names) -> list[int]:
        """For each action, the regressor through which it first shows."""
        pairs = list(zip(*self.sources(logged), strict=True))
        delays = Timing.given(self.delay, logged.actions).delays
        return [pairs.index((j, own[0])) for j, own in enumerate(delays, len(logged.states))]

    def transitions(self, rows: Rows, logged: Names, skip: int = 0) -> tuple[Transitions, int]:
        """The usable transitions that end at row `skip` or later, and how many were lost."""
        return rows.transitions(logged, skip, self.sources(logged))

    def known(self, logged: Names, A: ArrayLike | None, B: ArrayLike | None) -> Array:
        """Coefficients (regressors, readings), NaN where one is to be fitted."""
        d, (columns, ages) = len(logged.states), self.sources(logged)
        table = np.full((len(columns), d), np.nan)
        if A is not None:
            choices = (logged.states, self.names(logged).states)
            given = _partly_known(A, "known_A", logged.states, choices)
            table[: len(given)] = given
        if B is not None:
            given = _partly_known(B, "known_B", logged.states, (logged.actions,))
            table[self.first_effects(logged)] = given
        for j, own in enumerate(Timing.given(self.delay, logged.actions).delays, d):
            acting = {delay + lag for delay in own for lag in range(self.lags)}
            table[[k for k in np.flatnonzero(columns == j) if ages[k] not in acting]] = 0
        return table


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
