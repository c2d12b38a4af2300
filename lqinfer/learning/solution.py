"""What every oracle ends in: a policy, its replicas, and what else the setting can tell."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from lqinfer._checks import Array
from lqinfer.control.cost import StageCosts
from lqinfer.control.dynamics import LinearDynamics, Plants
from lqinfer.control.policy import Curvature, Randomness, curvature_at_optimum, expected_costs
from lqinfer.control.riccati import optimal_policies
from lqinfer.data.rows import Names, Transitions
from lqinfer.exceptions import ConvergenceWarning, Finding, IdentificationWarning, NotAvailableError
from lqinfer.learning.sample import ReplicaSample

_MEMBERS_AT_ONCE = 256


@dataclass(kw_only=True)
class Solution:
    """A policy u = -G[t] [x, 1, w - mean w], with G in `policies[0]` and its replicas after.

    Replicas are raw: `sample` applies the corrections, after any function has been taken.
    `blind[t]` holds, as columns, the directions of [x, 1] never visited at stage t, scaled so
    that a visited state has a product of at most 1 with each.
    """

    names: Names
    policies: Array
    widening: float
    df: float
    n_units: int
    unit: str | int
    setting: str
    meaning: str
    facts: dict[str, str]
    findings: list[Finding] = field(default_factory=list)
    caveat: Finding | None = None
    blind: dict[int, Array] = field(default_factory=dict)
    resolution: Array | float = 0.0
    disturbance_mean: Array = field(default_factory=lambda: np.empty(0))
    iterate: Array | None = None
    stationary: bool = False
    has_target: bool = False
    per_step: bool = False

    def __post_init__(self) -> None:
        total = len(self.policies)
        self.members = np.flatnonzero(np.isfinite(self.policies.reshape(total, -1).sum(axis=1)))
        self.n_diverged = total - len(self.members)
        if self.n_diverged:
            self.policies = self.policies[self.members]
            self.findings.append(_diverged(self.n_diverged, total - 1))
        if self.blind:
            self.findings.append(_unvisited(self.unknown, self.names))

    @property
    def n_states(self) -> int:
        return len(self.names.states)

    @property
    def n_logged_states(self) -> int:
        """The states that are not past values."""
        return self.n_states

    @cached_property
    def unknown(self) -> Array:
        """(T, p, d + 1): entries of the gain, then the feedforward, that nothing pins down."""
        mask = np.zeros((*self.policies.shape[1:3], self.n_states + 1), dtype=bool)
        for t, directions in self.blind.items():
            mask[t, :, :-1] = directions[:-1].any(axis=1)
            mask[t, :, -1] = (np.abs(directions[-1]) > 1).any()
        return mask

    def sample(self, values: Array, unknown: Any = False, resolution: Any = 0.0) -> ReplicaSample:
        """The sample of a quantity, from its value in every member."""
        if len(values) < 3:
            self.refuse("intervals", "nearly all replicas diverged")
        deviations = values[1:] - values[0]
        deviations *= self.widening
        estimate = np.array(values[0])
        deviations.flags.writeable = estimate.flags.writeable = False
        return ReplicaSample(estimate, deviations, self.df, unknown, resolution)

    @cached_property
    def gain(self) -> ReplicaSample:
        d = self.n_states
        return self.sample(self.policies[..., :d], self.unknown[..., :d], self._rounding[:, :d])

    @cached_property
    def feedforward(self) -> ReplicaSample:
        d = self.n_states
        return self.sample(0.0 - self.policies[..., d], self.unknown[..., d], self._rounding[:, d])

    def action(self, inputs: Array, t: int) -> ReplicaSample:
        """The sample of the actions at `inputs`, which are rows of [x, 1, w - mean w]."""
        seen = inputs[:, : self.n_states + 1]
        unvisited = t in self.blind and (np.abs(seen @ self.blind[t]) > 1).any(axis=1)[:, None]
        actions = -inputs @ self.policies[:, t].mT
        return self.sample(actions, unvisited, self._rounding[:, self.n_states])

    @property
    def _rounding(self) -> Array:
        return np.broadcast_to(self.resolution, (self.policies.shape[2], self.n_states + 1))

    def refuse(self, what: str, why: str | None = None) -> NoReturn:
        reason = why or f"the setting is '{self.setting}'"
        raise NotAvailableError(f"this fit cannot supply {what}: {reason}")

    def curvature(self, initial_state: Array | None) -> Curvature:
        self.refuse("the curvature of the cost")

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        self.refuse("the optimal cost")

    def saving(self, policy: Array, initial_state: Array | None, simulator: Any) -> ReplicaSample:
        self.refuse("a saving")

    def dynamics(self) -> LinearDynamics:
        self.refuse("a model of the dynamics")

    def fitted_plants(self) -> Plants:
        self.refuse("replicas of A and B")

    def residuals(self) -> Transitions:
        self.refuse("residuals")


@dataclass(kw_only=True)
class ModelSolution(Solution):
    """A solution that has a model of the plant in every member, so that costs are exact."""

    plants: Plants
    randomness: Randomness
    cost: StageCosts
    model: LinearDynamics

    def __post_init__(self) -> None:
        super().__post_init__()
        self.stationary, self.has_target = self.cost.horizon is None, self.cost.has_target
        self.per_step = self.stationary and self.cost.discount == 1

    def dynamics(self) -> LinearDynamics:
        return self.model

    def curvature(self, initial_state: Array | None) -> Curvature:
        plant, randomness = self.plants.take([0]), self._starting(initial_state).take([0])
        policy, values = optimal_policies(plant, self.cost)
        return curvature_at_optimum(plant, self.cost, policy, values, randomness)

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        return self._finite(self._costs(self._optima(), initial_state), "the optimal cost")

    def saving(self, policy: Array, initial_state: Array | None, simulator: Any) -> ReplicaSample:
        if simulator is not None:
            raise ValueError("simulator is only for fits from costs alone; this fit has a model")
        theirs = self._costs(policy[None], initial_state)
        ours = self._costs(self.policies[:1], initial_state)
        with np.errstate(invalid="ignore"):
            sample = self._finite(theirs - ours, "a saving")
        return self._corrected_saving(sample, theirs, initial_state)

    def _corrected_saving(
        self, raw: ReplicaSample, theirs: Array, initial_state: Array | None
    ) -> ReplicaSample:
        """`theirs` is the other policy's cost on each plant. A known plant needs no correction."""
        return raw

    def _optima(self) -> Array:
        return self.policies

    def _starting(self, initial_state: Array | None) -> Randomness:
        mean, cov, noise = self.randomness
        if initial_state is None:
            return self.randomness
        return Randomness(np.broadcast_to(initial_state, mean.shape), 0 * cov, noise)

    def _costs(
        self, policies: Array, initial_state: Array | None, on_estimate: bool = False
    ) -> Array:
        """The cost of one policy or of each member's, on each member's plant or the estimate's."""
        randomness, costs = self._starting(initial_state), []
        for start in range(0, len(self.members), _MEMBERS_AT_ONCE):
            part = slice(start, start + _MEMBERS_AT_ONCE)
            members = self.members[part] * (not on_estimate)
            own = policies if len(policies) == 1 else policies[part]
            costs.append(
                expected_costs(self.plants.take(members), self.cost, own, randomness.take(members))
            )
        return np.concatenate(costs)

    def _finite(self, values: Array, what: str) -> ReplicaSample:
        if unstable := np.count_nonzero(~np.isfinite(values)):
            self.refuse(what, f"a policy has infinite cost on {unstable} of {len(values)} plants")
        return self.sample(values)


def _diverged(count: int, total: int) -> Finding:
    return Finding(
        "diverged replicas",
        ConvergenceWarning,
        f"{count} of {total} replicas diverged or have no optimal gain. Intervals rest on the "
        "others, so they are too narrow.",
        "For an iteration, use a smaller step or a larger batch_size; for logs, collect more data.",
    )


def _unvisited(unknown: Array, names: Names) -> Finding:
    stages = np.flatnonzero(unknown[..., :-1].any(axis=(1, 2))).tolist()
    states = [names.states[j] for j in np.flatnonzero(unknown[..., :-1].any(axis=(0, 1)))]
    return Finding(
        "unvisited states",
        IdentificationWarning,
        f"At stage {', '.join(map(str, stages[:12]))}{' and later' * (len(stages) > 12)}, the "
        f"state never varies freely in {', '.join(map(repr, states))}. The gains on those states "
        "are unknown there, and their intervals are unbounded.",
        "The action at states that were visited is still known (predict_interval). To learn the "
        "gains, vary the initial state.",
    )
