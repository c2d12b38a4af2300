"""Newton steps on batches of shared seeds, where every seed goes on counting in the estimate."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.policy import Curvature
from lqinfer.data.rows import Names
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.oracles.costs_alone.findings import root_causes, simulator_findings
from lqinfer.oracles.costs_alone.policies import CostOnlyPolicies, cost_only_policies
from lqinfer.oracles.costs_alone.rollouts import (
    CHECK_ROLLOUTS,
    Rollouts,
    require_budget,
    rollouts_of,
    warm_up_limit,
)
from lqinfer.oracles.descent.monitoring import drift_findings, with_snapshot
from lqinfer.oracles.history import Snapshot
from lqinfer.simulators.base import Simulator
from lqinfer.support.execution import current, progress_bar
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_WITHOUT_NOISE = (
    "This simulator has next to no noise after the first state. The intervals show how rounding "
    "and slight nonlinearity move the best gains from one start to another, so more rollouts will "
    "hardly narrow them. They are for the simulator as it is, over its range of starts; the gains "
    "of its linearization at one point can lie just outside."
)


@storable(
    "descent.newton",
    "bootstrap",
    "names",
    "horizon",
    "progress",
    "spent",
    "doubts=flags",
    "warm",
    "reviewed",
    "n_steps",
    "n_seeds",
    "pairs=n_pairs",
    "twins=n_identical",
    "earlier_estimates",
    "snapshots",
)
@dataclass(frozen=True)
class NewtonState:
    """`progress` is the method's own. Of `n_pairs` of seeds, `n_identical` gave equal costs."""

    bootstrap: Bootstrap
    names: Names
    horizon: int
    progress: Any
    spent: int = 0
    flags: tuple[str, ...] = ()
    warm: bool = False
    reviewed: bool = False
    n_steps: int = 0
    n_seeds: int = 0
    n_pairs: int = 0
    n_identical: int = 0
    earlier_estimates: tuple[tuple[int, Array], ...] = ()
    snapshots: tuple[Snapshot, ...] = ()


class NewtonSolution(NamedTuple):
    """`gains` and `least_costs` hold the estimate and then its replicas."""

    gains: Array
    least_costs: Array
    curvature: Curvature
    unvisited: dict[int, Array]
    n_fitted: int
    flags: tuple[str, ...]
    noise_free: bool


class NewtonMethod(Protocol):
    """How one kind of policy is warmed up, measured and solved for."""

    description: str
    # Seeds in the first batch, in the least fit that is worth making, and in the largest batch.
    batches: tuple[int, int, int]

    def start(self, gain: Array) -> Any:
        """The progress before any rollout."""

    def least_rollouts(self) -> tuple[int, int]:
        """For the warm-up, and for the batches after it."""

    def warm_up(self, progress: Any, rollouts: Rollouts, limit: int, budget: int) -> Iterator[Any]:
        """The progress after each piece of work, which ends before `limit` rollouts are spent."""

    def open(self, progress: Any, rollouts: Rollouts, ensemble_size: int) -> Any:
        """The progress from which batches start."""

    def batch_cost(self, progress: Any, n_seeds: int) -> int: ...

    def step(self, progress: Any, weights: Array, rollouts: Rollouts) -> Any:
        """The progress after a batch, with a seed for each row of `weights`."""

    def review(self, progress: Any, rollouts: Rollouts, spare: int) -> tuple[str, ...]:
        """Flags against the method's assumptions, for at most `spare` rollouts."""

    def estimate(self, progress: Any) -> Array: ...

    def solve(self, progress: Any) -> NewtonSolution: ...


def early_weight(n_before: int, n_warm_up: int) -> float:
    """A rough policy adds noise and a little bias to a batch, which fall as the seeds add up."""
    return ((n_before + n_warm_up) / (n_before + 3 * n_warm_up)) ** 3


def without_averaging(gains: Array, n_seeds: int) -> Array:
    """Replicas as far apart as single seeds are, up to a thousandth of the gain.

    Without noise, seeds differ by rounding and slight nonlinearity. Neither averages out.
    """
    deviations = gains - gains[0]
    room = 1e-3 * np.abs(gains[0]) / np.maximum(deviations.std(axis=0), 1e-300)
    return gains[0] + deviations * np.clip(room, 1, np.sqrt(n_seeds))


class SeededNewton:
    def __init__(self, method: NewtonMethod, budget: int) -> None:
        self.method, self.budget = method, budget

    def require_budget(self) -> None:
        least = CHECK_ROLLOUTS + sum(self.method.least_rollouts())
        require_budget(self.budget, least, "this problem")

    def update(self, state: NewtonState, simulator: Simulator, prepaid: int = 0) -> NewtonState:
        """`prepaid` rollouts of this call's budget went on checking the seeds."""
        method, (first, fewest, most) = self.method, self.method.batches
        last = state.spent - prepaid + self.budget
        with rollouts_of(simulator, state.bootstrap.seed, state.spent) as rollouts:
            rollouts.n_pairs, rollouts.n_identical = state.n_pairs, state.n_identical
            with progress_bar(self.budget, "rollout", current().verbose) as bar:

                def keep(state: NewtonState, **changes: Any) -> NewtonState:
                    bar.update(self.budget - (last - rollouts.spent) - bar.n)
                    counts = {
                        name: getattr(rollouts, name)
                        for name in ("spent", "n_pairs", "n_identical")
                    }
                    state = replace(state, **counts, **changes)
                    current().checkpoint(state, state.n_seeds >= fewest)
                    return state

                if not state.warm:
                    self.require_budget()
                    limit = warm_up_limit(
                        self.budget, last, last - state.spent, *method.least_rollouts()
                    )
                    # What the warm-up meets, far from the optimum, is no cause for a warning.
                    rollouts.simulator = simulator._silenced()
                    for progress in method.warm_up(state.progress, rollouts, limit, self.budget):
                        state = keep(state, progress=progress)
                    ensemble_size = state.bootstrap.n_replicas + 1
                    progress = method.open(state.progress, rollouts, ensemble_size)
                    state = keep(state, progress=progress, warm=True)
                    rollouts.simulator = simulator
                else:
                    require_budget(self.budget, method.batch_cost(state.progress, 1), "one step")
                while True:
                    left, cost = last - rollouts.spent, partial(method.batch_cost, state.progress)
                    if not state.reviewed and state.n_seeds >= fewest and 2 * left < self.budget:
                        spare = min(left, self.budget // 30)
                        flags = state.flags + method.review(state.progress, rollouts, spare)
                        state = keep(state, flags=flags, reviewed=True)
                        continue
                    wanted = min(max(first, state.n_seeds // 4), most)
                    if not (size := bisect_right(range(1, wanted + 1), left, key=cost)):
                        break
                    state = keep(self._stepped(state, size, rollouts))
                bar.update(self.budget - bar.n)
        return state

    def policies(self, state: NewtonState) -> CostOnlyPolicies:
        if state.n_seeds < self.method.batches[1]:
            raise NotIdentifiedError("too few data: the first steps are not complete")
        found, n = self.method.solve(state.progress), state.n_seeds
        repeats = ("repeats",) * Rollouts.repeats(state.n_pairs, state.n_identical, n)
        flags = root_causes(state.flags + found.flags + repeats)
        gains = without_averaging(found.gains, n) if found.noise_free else found.gains
        policies = cost_only_policies(
            gains,
            state.spent,
            True,
            self.method.description,
            meaning=_WITHOUT_NOISE if found.noise_free else CostOnlyPolicies.meaning,
            names=state.names,
            resampling=state.bootstrap.resampling(n, "seed", n / max(n - found.n_fitted, n / 2)),
            findings=simulator_findings(flags),
            unvisited=found.unvisited,
            iterate=state.progress.gain.copy(),
            iteration=state.n_steps * (state.bootstrap.history is not False),
            snapshots=state.snapshots,
            measured_curvature=found.curvature,
            least_costs=found.least_costs,
            horizon=state.horizon,
            bootstrap=state.bootstrap,
        )
        negligible = 1e-6 * np.abs(found.gains[0]).max()
        drift = drift_findings(state.earlier_estimates[0], n, policies.gain, negligible)
        drift = [replace(finding, advice="Go on with partial_fit.") for finding in drift]
        facts = {**policies.facts, "Units resampled": f"{n:,} seeds, in {state.n_steps:,} steps"}
        return replace(policies, facts=facts, findings=[*policies.findings, *drift * (not flags)])

    def _stepped(self, state: NewtonState, size: int, rollouts: Rollouts) -> NewtonState:
        count, before = state.n_seeds + size, state.n_steps
        weights = state.bootstrap.weights(np.arange(state.n_seeds, count))
        progress = self.method.step(state.progress, weights, rollouts)
        earlier = state.earlier_estimates
        if not earlier or count >= 2 * earlier[-1][0]:
            earlier = (*earlier[-1:], (count, self.method.estimate(progress)))
        state = replace(
            state, progress=progress, n_steps=before + 1, n_seeds=count, earlier_estimates=earlier
        )
        return with_snapshot(state, before, self.policies)
