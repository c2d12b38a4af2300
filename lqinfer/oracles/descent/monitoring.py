"""What every iteration notes on its way: its history, and whether it has settled."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.exceptions import ConvergenceWarning, Finding, NotAvailableError, NotIdentifiedError
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.history import next_kept
from lqinfer.support.types import Array

State = TypeVar("State", bound=Any)
NOT_ALLOWED_FOR = " The intervals do not allow for that."


def with_snapshot(state: State, before: int, policies: Callable[[State], PolicyEnsemble]) -> State:
    """Add to the history, if it keeps the step that has been reached since step `before`."""
    if next_kept(before, state.bootstrap.history) == state.n_steps:
        with suppress(NotIdentifiedError, NotAvailableError):
            return replace(state, snapshots=(*state.snapshots, policies(state).snapshot()))
    return state


def drift_findings(
    earlier: tuple[int, Array], n_units: int, gain: ReplicaSample, negligible: float
) -> list[Finding]:
    """The move since an earlier count of units and its average, unless chance could explain it."""
    count, before = earlier
    moved = (gain.estimate - before[..., : gain.estimate.shape[-1]])[gain.uncertain]
    if count == n_units or not (np.abs(moved) > negligible).any():
        return []
    # A settled average still differs from an earlier one by this many standard errors.
    expected = math.sqrt(n_units / count - 1)
    squares = (moved / gain.std_err[gain.uncertain]) ** 2
    limit = expected * (1.3 + 2.5 / math.sqrt(len(moved)))
    typical, largest = math.sqrt(squares.mean()), math.sqrt(squares.max())
    drift = typical if typical > limit else largest * (largest > 6 * expected)
    problem = f"The average is still drifting, by {drift:.3g} times its standard error."
    return (
        [not_converged(f"{problem} A simulator that has changed does that too.")] if drift else []
    )


def not_converged(problem: str) -> Finding:
    return Finding(
        "not converged",
        ConvergenceWarning,
        problem + NOT_ALLOWED_FOR,
        "Go on with partial_fit, raise burn_in, or leave step and preconditioner at 'auto'.",
    )
