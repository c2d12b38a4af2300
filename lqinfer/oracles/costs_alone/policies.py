"""What a fit from costs alone can tell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.policy import Curvature
from lqinfer.oracles.costs_alone.rollouts import require_finite
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.simulators.base import Simulator
from lqinfer.support.types import Array

_SAVING_ROLLOUTS = 2000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CostOnlyPolicies(PolicyEnsemble):
    setting: str = "costs only, zeroth-order policy gradient"
    meaning: str = (
        "Simulation noise: how far the gains could move if the same budget were spent again. It "
        "assumes that the cost is quadratic near these gains, and says nothing of how well the "
        "simulator matches the plant. Costs are set against the best u = -K[t] x; to reach a set "
        "point, add a constant 1 to the state."
    )
    measured_curvature: Curvature | None
    least_costs: Array | None
    horizon: int
    bootstrap: Bootstrap
    n_rollouts: int

    @property
    def stationary(self) -> bool:
        return self.replicas.shape[1] < self.horizon

    def curvature(self, initial_state: Array | None) -> Curvature:
        self._refuse_initial_state(initial_state)
        if self.measured_curvature is None:
            self.refuse("the curvature of the cost", "one-sided differences do not measure it")
        return self.measured_curvature

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        self._refuse_initial_state(initial_state)
        if self.least_costs is None:
            self.refuse("the optimal cost", "it needs the warm-up's measure of the curvature")
        return self.sample(self.least_costs)

    def saving(
        self, policy: Array, initial_state: Array | None, simulator: Simulator | None
    ) -> ReplicaSample:
        self._refuse_initial_state(initial_state)
        if not isinstance(simulator, Simulator):
            self.refuse(
                "a saving", "costs alone give no model. Pass simulator= to run both policies"
            )
        if policy[..., -1].any():
            raise ValueError("feedforward must be 0, since a simulator takes gains only")
        # The same seeds at every look, or each look would be a fresh chance to miss.
        rng = np.random.default_rng([self.bootstrap.seed, 0, 1])
        seeds = rng.integers(2**31, size=_SAVING_ROLLOUTS)
        shape = (len(seeds), self.horizon, *self.gain.estimate.shape[1:])
        theirs, ours = (
            require_finite(simulator(np.broadcast_to(gain[..., :-1], shape).copy(), seeds))
            for gain in (policy, self.policies[0])
        )
        weights = self.bootstrap.weights(np.arange(len(seeds)))
        savings = (theirs - ours) @ weights / weights.sum(axis=0)
        deviations = self.bootstrap._multipliers.widening * (savings[1:] - savings[0])
        return ReplicaSample(np.array(savings[0]), deviations, len(seeds) - 1)

    def _refuse_initial_state(self, initial_state: Array | None) -> None:
        if initial_state is not None:
            self.refuse("costs from another initial_state", "the simulator chooses its own")


def cost_only_policies(
    gains: Array, spent: int, seeded: bool, estimator: str, **parts: Any
) -> CostOnlyPolicies:
    """`estimator` says how the gradients were found, in `spent` rollouts."""
    facts = {
        "Rollouts": f"{spent:,}, with {'shared' if seeded else 'no shared'} seeds",
        "Estimator": estimator,
    }
    replicas = np.pad(gains, [(0, 0)] * 3 + [(0, 1)])
    return CostOnlyPolicies(replicas=replicas, facts=facts, n_rollouts=spent, **parts)
