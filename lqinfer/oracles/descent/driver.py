"""The one loop that moves the iterate and its replicas, and keeps their Polyak-Ruppert averages."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.data.gains import gain_in_order
from lqinfer.data.rows import Names
from lqinfer.exceptions import DivergenceError, NotIdentifiedError
from lqinfer.oracles.descent.monitoring import drift_findings, not_converged, with_snapshot
from lqinfer.oracles.descent.step_rules import (
    DecayRule,
    LineSearch,
    PolynomialDecay,
    SearchRule,
    check_step,
    searches,
)
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.history import Snapshot, next_kept
from lqinfer.oracles.protocol import Iteration
from lqinfer.support.execution import current, progress_bar
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto, one_of, shaped, whole_number


@storable("descent.schedule", "batch_size", "burn_in", "decay")
@dataclass(frozen=True)
class Schedule:
    """The settings with "auto" resolved. `decay` is empty if the automatic step is a search."""

    batch_size: int
    burn_in: int
    decay: tuple[float, ...]


@storable(
    "descent.state",
    "bootstrap",
    "iteration",
    "names",
    "source",
    "schedule",
    "iterates",
    "total",
    "n_steps",
    "earlier_averages",
    "snapshots",
)
@dataclass(frozen=True)
class DescentState:
    """`source` is the setting's own progress, and `total` sums the iterates after the burn-in."""

    bootstrap: Bootstrap
    iteration: Iteration
    names: Names
    source: Any
    schedule: Schedule | None
    iterates: Array
    total: Array
    n_steps: int = 0
    earlier_averages: tuple[tuple[int, Array], ...] = ()
    snapshots: tuple[Snapshot, ...] = ()

    @property
    def n_averaged(self) -> int:
        return max(0, self.n_steps - self.schedule.burn_in) if self.schedule else 0

    @property
    def averages(self) -> Array:
        return self.total / self.n_averaged if self.n_averaged else self.iterates.copy()


class StepOutcome(NamedTuple):
    """The outcome of some steps. A replica that diverged is NaN."""

    source: Any
    iterates: Array
    total: Array


class Stepper(Protocol):
    """One call's supply of gradients."""

    state: DescentState
    n_steps: int
    most_at_once: int

    def move(
        self, state: DescentState, weights: Array, rule: DecayRule | SearchRule
    ) -> StepOutcome:
        """Take one step for each row of `weights`."""


class Descent:
    """The steps of an oracle that iterates. A subclass supplies the gradients."""

    def __init__(self, bootstrap: Bootstrap, iteration: Iteration) -> None:
        self.bootstrap, self.iteration = bootstrap, iteration
        options = ("auto", None, "natural", "gauss_newton")
        chosen = one_of(iteration.preconditioner, "preconditioner", options)
        self.preconditioner = "gauss_newton" if chosen == "auto" else chosen
        check_step(iteration.step)
        self.burn_in, self.batch_size = (
            None if is_auto(value) else whole_number(value, f"{name}, if not 'auto',", least)
            for name, value, least in (
                ("burn_in", iteration.burn_in, 0),
                ("batch_size", iteration.batch_size, 1),
            )
        )

    def stepper(self, state: DescentState, data: object) -> AbstractContextManager[Stepper]:
        raise NotImplementedError

    def policies(self, state: DescentState) -> PolicyEnsemble:
        raise NotImplementedError

    def update(self, state: DescentState, data: object) -> DescentState:
        with self.stepper(state, data) as stepper:
            state = stepper.state
            rule, last = self.rule(state), state.n_steps + stepper.n_steps
            at_once = 1 if searches(rule) else stepper.most_at_once
            with progress_bar(stepper.n_steps, "step", current().verbose) as bar:
                while state.n_steps < last:
                    stop = int(min(last, state.n_steps + at_once, self._next_pause(state)))
                    weights = self.bootstrap.weights(np.arange(state.n_steps, stop))
                    state = self._record(state, stepper.move(state, weights, rule), stop)
                    current().checkpoint(state, True)
                    bar.update(len(weights))
        return state

    def rule(self, state: DescentState) -> DecayRule | SearchRule:
        if not is_auto(self.iteration.step):
            return cast(DecayRule | SearchRule, self.iteration.step)
        decay = state.schedule.decay if state.schedule else ()
        return PolynomialDecay(*decay) if decay else LineSearch()

    def first_state(
        self,
        names: Names,
        source: object,
        shape: tuple[int, int, int],
        ensemble_size: int,
        width: int,
    ) -> DescentState:
        """Every replica at the initial gain, with zeros in any columns past the states."""
        start = gain_in_order(self.iteration.initial_gain, names, "initial_gain")
        iterates = np.zeros((ensemble_size, *shape[:2], width))
        iterates[..., : shape[2]] = shaped(
            0.0 if start is None else start, "initial_gain", shape[1:], shape
        )
        return DescentState(
            self.bootstrap, self.iteration, names, source, None, iterates, np.zeros_like(iterates)
        )

    def finish(
        self, state: DescentState, build: Callable[..., PolicyEnsemble], negligible: float = 0.0
    ) -> PolicyEnsemble:
        """Build the solution with what every iteration reports, and check that it has settled."""
        if state.schedule is None or not state.n_steps:
            raise NotIdentifiedError("too few data: no step has been completed")
        d, burn_in = len(state.names.states), state.schedule.burn_in
        n_units = state.n_averaged or state.n_steps
        found = build(
            names=state.names,
            resampling=self.bootstrap.resampling(n_units, "step"),
            iterate=state.iterates[0, ..., :d].copy(),
            iteration=state.n_steps * (self.bootstrap.history is not False),
            snapshots=state.snapshots,
        )
        steps = f"{state.n_steps:,} of batch size {state.schedule.batch_size:,}"
        facts = {
            "Steps": f"{steps}; burn-in {burn_in:,}",
            "Step rule": f"{self.rule(state)}; preconditioner {self.preconditioner}",
            "Units resampled": f"{n_units:,} steps",
        }
        findings = list(found.findings)
        if not state.n_averaged:
            problem = f"Only {state.n_steps} steps are done, and the burn-in takes {burn_in}. "
            findings.append(not_converged(problem + "The estimate is the last iterate."))
        elif len(found.converged) > 2:
            earlier = state.earlier_averages[0]
            findings += drift_findings(earlier, state.n_averaged, found.gain, negligible)
        return replace(found, facts={**found.facts, **facts}, findings=findings)

    def _next_pause(self, state: DescentState) -> float:
        """The next step after which the driver has something to note."""
        assert state.schedule is not None
        burn_in = state.schedule.burn_in
        doubling = (
            burn_in if state.n_steps < burn_in else burn_in + 2 ** state.n_averaged.bit_length()
        )
        return min(doubling, next_kept(state.n_steps, self.bootstrap.history))

    def _record(self, before: DescentState, move: StepOutcome, n_steps: int) -> DescentState:
        if not np.isfinite(move.iterates[0]).all():
            raise DivergenceError(
                f"the iterate diverged by step {n_steps}. Use a smaller step (it is "
                f"{self.rule(before)}), or step='auto' with preconditioner='auto'; a "
                "larger batch_size or a better initial_gain also helps"
            )
        state = replace(before, source=move.source, iterates=move.iterates, n_steps=n_steps)
        if count := state.n_averaged:
            state = replace(state, total=state.total + move.total)
            if count & (count - 1) == 0:
                state = replace(
                    state,
                    earlier_averages=(
                        *state.earlier_averages[-1:],
                        (count, state.total[0] / count),
                    ),
                )
        return with_snapshot(state, before.n_steps, self.policies)
