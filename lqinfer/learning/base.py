"""The contract between the estimator and an oracle."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from sklearn.base import BaseEstimator

from lqinfer._checks import require_memory
from lqinfer.learning.history import Snapshot
from lqinfer.learning.solution import Solution
from lqinfer.learning.weights import Multipliers

State = TypeVar("State")

_LIMITS = {"states": 500, "horizon": 100_000, "n_replicas": 1_000_000}


@dataclass(frozen=True)
class Setup:
    """The estimator's statistical settings, which hold for a whole stream."""

    multipliers: Multipliers
    correction: bool
    history: bool | int
    initial_gain: Any
    step: Any
    preconditioner: str | None
    burn_in: Any
    batch_size: Any

    def corrections(
        self, n_units: int, inflation: float = 1.0, effective: float | None = None
    ) -> dict[str, Any]:
        """How far to widen deviations, and the degrees of freedom, given the units.

        Unequal units carry the information of a smaller, `effective` number of equal ones.
        """
        count = max(n_units if effective is None else effective, 2)
        small = math.sqrt((count + 1) / (count - 1) * inflation)
        return {
            "widening": self.multipliers.widening * (small if self.correction else 1.0),
            "df": max(n_units - 1, 1) if self.correction else math.inf,
            "n_units": n_units,
        }

    def check_size(self, horizon: int, p: int, d: int, extra: float = 0) -> None:
        """Refuse at once a problem whose replicas, with `extra` numbers each, will not fit."""
        members = self.multipliers.n_members
        needed = members * (4.0 * horizon * p * (d + 1) + extra)
        what = f"{d} states and {p} actions over {horizon:,} stages, with {members - 1:,} replicas,"
        advice = "Lower n_replicas or the horizon."
        require_memory(needed, f"A fit of {what}", advice)
        for (name, limit), size in zip(_LIMITS.items(), (d, horizon, members - 1), strict=True):
            if size > limit:
                raise ValueError(
                    f"the limit on {name} is {limit:,}; a fit of {what} would need about "
                    f"{8 * needed / 1e9:,.1f} GB of memory"
                )


@dataclass(frozen=True)
class Call:
    """What may differ from one `fit` or `partial_fit` to the next.

    `keep(state, has_results)` hands over finished work, to survive an error or Ctrl-C.
    """

    oracle: Any
    continues: bool
    n_jobs: int
    verbose: Any
    keep: Callable[[Any, bool], None]


class Learner(Generic[State]):
    """An oracle bound to a setup. Its running state is plain data, never changed in place."""

    def start(self, data: Any) -> State:
        """The state before any data, shaped to suit `data`."""
        raise NotImplementedError

    def advance(self, state: State, data: Any, call: Call) -> State:
        raise NotImplementedError

    def solve(self, state: State) -> Solution:
        """Raises `NotIdentifiedError` until the data suffice."""
        raise NotImplementedError

    def history(self, state: State) -> tuple[int, tuple[Snapshot, ...]]:
        """The current iteration, and the snapshots kept."""
        raise NotImplementedError

    def for_other_cost(self, state: State, oracle: Any) -> State:
        """The state to go on with once `oracle`, which has a new cost, takes over."""
        raise NotImplementedError


class Oracle(BaseEstimator):
    """Where gradients come from. An oracle holds settings only."""

    # Settings that only say how much more work a call does, and so may change within a stream.
    _per_call: tuple[str, ...] = ()

    def _learner(self, setup: Setup) -> Learner[Any]:
        raise NotImplementedError
