"""The one loop that moves the iterate and its replicas, and keeps their Polyak-Ruppert averages."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from lqinfer._checks import Array, is_auto, one_of, shaped, whole_number
from lqinfer._progress import progress_bar
from lqinfer.data.rows import Names
from lqinfer.exceptions import (
    ConvergenceWarning,
    DivergenceError,
    Finding,
    NotAvailableError,
    NotIdentifiedError,
)
from lqinfer.learning.base import Call, Learner, Setup
from lqinfer.learning.descent.steps import LineSearch, PolynomialDecay, check_step
from lqinfer.learning.history import Snapshot, next_kept
from lqinfer.learning.sample import ReplicaSample
from lqinfer.learning.solution import Solution


@dataclass(frozen=True)
class Schedule:
    """The settings with "auto" resolved. `decay` is empty if the automatic step is a search."""

    batch_size: int
    burn_in: int
    decay: tuple[float, ...]


@dataclass(frozen=True)
class DescentState:
    """`total` sums the iterates after the burn-in; `marks` hold two earlier averages."""

    names: Names
    source: Any
    schedule: Schedule | None
    iterates: Array
    total: Array
    n_steps: int = 0
    marks: tuple[tuple[int, Array], ...] = ()
    snapshots: tuple[Snapshot, ...] = ()

    @property
    def n_averaged(self) -> int:
        return max(0, self.n_steps - self.schedule.burn_in) if self.schedule else 0

    @property
    def averages(self) -> Array:
        return self.total / self.n_averaged if self.n_averaged else self.iterates.copy()


class Move(NamedTuple):
    """The outcome of some steps. A member that diverged is NaN."""

    source: Any
    iterates: Array
    total: Array


class Feed(Protocol):
    """One call's supply of gradients."""

    state: DescentState
    n_steps: int
    most_at_once: int

    def move(self, state: DescentState, weights: Array, rule: Any) -> Move:
        """Take one step for each row of `weights`."""


class DescentLearner(Learner[DescentState]):
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        options = ("auto", None, "natural", "gauss_newton")
        chosen = one_of(setup.preconditioner, "preconditioner", options)
        self.preconditioner = "gauss_newton" if chosen == "auto" else chosen
        check_step(setup.step)
        self.burn_in, self.batch_size = (
            None if is_auto(value) else whole_number(value, f"{name}, if not 'auto',", least)
            for name, value, least in (
                ("burn_in", setup.burn_in, 0),
                ("batch_size", setup.batch_size, 1),
            )
        )

    def feed(self, state: DescentState, data: Any, call: Call) -> AbstractContextManager[Feed]:
        raise NotImplementedError

    def advance(self, state: DescentState, data: Any, call: Call) -> DescentState:
        with self.feed(state, data, call) as feed:
            state = feed.state
            rule, last = self.rule(state), state.n_steps + feed.n_steps
            at_once = 1 if isinstance(rule, LineSearch) else feed.most_at_once
            with progress_bar(feed.n_steps, "step", call.verbose) as bar:
                while state.n_steps < last:
                    stop = int(min(last, state.n_steps + at_once, self._next_pause(state)))
                    weights = self.setup.multipliers.draw(np.arange(state.n_steps, stop))
                    state = self._record(state, feed.move(state, weights, rule), stop)
                    call.keep(state, True)
                    bar.update(len(weights))
        return state

    def history(self, state: DescentState) -> tuple[int, tuple[Snapshot, ...]]:
        return state.n_steps, state.snapshots

    def for_other_cost(self, state: DescentState, oracle: Any) -> DescentState:
        raise NotAvailableError(
            "with_cost needs a fit to logs by LeastSquares. An iteration keeps nothing that is "
            "free of the cost, so fit again"
        )

    def rule(self, state: DescentState) -> Any:
        if not is_auto(self.setup.step):
            return self.setup.step
        decay = state.schedule.decay if state.schedule else ()
        return PolynomialDecay(*decay) if decay else LineSearch()

    def first_state(
        self, names: Names, source: Any, shape: tuple[int, int, int], members: int, width: int
    ) -> DescentState:
        """Every member at the initial gain, with zeros in any columns past the states."""
        start = self.setup.initial_gain
        iterates = np.zeros((members, *shape[:2], width))
        iterates[..., : shape[2]] = shaped(
            0.0 if start is None else start, "initial_gain", shape[1:], shape
        )
        return DescentState(names, source, None, iterates, np.zeros_like(iterates))

    def finish(
        self, state: DescentState, build: Callable[..., Solution], negligible: float = 0.0
    ) -> Solution:
        """Build the solution with what every iteration reports, and check that it has settled."""
        if state.schedule is None or not state.n_steps:
            raise NotIdentifiedError("too few data: no step has been completed")
        d, burn_in = len(state.names.states), state.schedule.burn_in
        solution = build(
            names=state.names,
            unit="step",
            iterate=state.iterates[0, ..., :d].copy(),
            **self.setup.corrections(state.n_averaged or state.n_steps),
        )
        steps = f"{state.n_steps:,} of batch size {state.schedule.batch_size:,}"
        solution.facts |= {
            "Steps": f"{steps}; burn-in {burn_in:,}",
            "Step rule": f"{_describe(self.rule(state))}; preconditioner {self.preconditioner}",
            "Units resampled": f"{solution.n_units:,} steps",
        }
        if not state.n_averaged:
            problem = f"Only {state.n_steps} steps are done, and the burn-in takes {burn_in}. "
            solution.findings.append(_unsettled(problem + "The estimate is the last iterate."))
        elif len(solution.members) > 2 and (drift := _drift(state, solution.gain, negligible)):
            problem = f"The average is still drifting, by {drift:.3g} times its standard error."
            solution.findings.append(_unsettled(problem))
        return solution

    def _next_pause(self, state: DescentState) -> float:
        """The next step after which the driver has something to note."""
        assert state.schedule is not None
        burn_in = state.schedule.burn_in
        mark = burn_in if state.n_steps < burn_in else burn_in + 2 ** state.n_averaged.bit_length()
        return min(mark, next_kept(state.n_steps, self.setup.history))

    def _record(self, before: DescentState, move: Move, n_steps: int) -> DescentState:
        if not np.isfinite(move.iterates[0]).all():
            raise DivergenceError(
                f"the iterate diverged by step {n_steps}. Use a smaller step (it is "
                f"{_describe(self.rule(before))}), or step='auto' with preconditioner='auto'; a "
                "larger batch_size or a better initial_gain also helps"
            )
        state = replace(before, source=move.source, iterates=move.iterates, n_steps=n_steps)
        if count := state.n_averaged:
            state = replace(state, total=state.total + move.total)
            if count & (count - 1) == 0:
                state = replace(state, marks=(*state.marks[-1:], (count, state.total[0] / count)))
        if next_kept(before.n_steps, self.setup.history) == n_steps:
            with suppress(NotIdentifiedError, NotAvailableError):
                snapshot = Snapshot.of(n_steps, self.solve(state))
                state = replace(state, snapshots=(*state.snapshots, snapshot))
        return state


def _describe(rule: Any) -> str:
    if type(rule) is PolynomialDecay:
        delay = f", delay={rule.delay:.3g}" * (rule.delay != 1)
        return f"PolynomialDecay(c={rule.c:.3g}, a={rule.a:.3g}{delay})"
    return repr(rule)


def _drift(state: DescentState, gain: ReplicaSample, negligible: float) -> float:
    """The move since an earlier average, in standard errors; 0 if chance could explain it."""
    count, earlier = state.marks[0]
    moved = (gain.estimate - earlier[..., : gain.estimate.shape[-1]])[gain.uncertain]
    if count == state.n_averaged or not (np.abs(moved) > negligible).any():
        return 0.0
    # A settled average still differs from an earlier one by this many standard errors.
    expected = math.sqrt(state.n_averaged / count - 1)
    squares = (moved / gain.std_err[gain.uncertain]) ** 2
    limit = expected * (1.3 + 2.5 / math.sqrt(len(moved)))
    typical, largest = math.sqrt(squares.mean()), math.sqrt(squares.max())
    return typical if typical > limit else largest * (largest > 6 * expected)


def _unsettled(problem: str) -> Finding:
    return Finding(
        "not converged",
        ConvergenceWarning,
        f"{problem} The intervals do not allow for that.",
        "Go on with partial_fit, raise burn_in, or leave step and preconditioner at 'auto'.",
    )
