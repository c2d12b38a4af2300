"""Policies that each come with a plant, so that their costs are exact."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.cost import StageCosts
from lqinfer.control.dynamics import Plants
from lqinfer.control.policy import Curvature, Randomness, curvature_at_optimum, expected_costs
from lqinfer.control.riccati import optimal_policies
from lqinfer.policies.ensemble import PolicyEnsemble
from lqinfer.simulators.base import Simulator
from lqinfer.support.types import Array

_REPLICAS_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PoliciesOnPlants(PolicyEnsemble):
    plants: Plants
    randomness: Randomness
    cost: StageCosts

    def curvature(self, initial_state: Array | None) -> Curvature:
        plant, randomness = self.plants.take([0]), self._starting(initial_state).take([0])
        policy, values = optimal_policies(plant, self.cost)
        return curvature_at_optimum(plant, self.cost, policy, values, randomness)

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        return self._finite(self._costs(self._optima(), initial_state), "the optimal cost")

    def saving(
        self, policy: Array, initial_state: Array | None, simulator: Simulator | None
    ) -> ReplicaSample:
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
        """The cost of one policy or each replica's, on each replica's plant or the estimate's."""
        randomness, costs = self._starting(initial_state), []
        for start in range(0, len(self.converged), _REPLICAS_AT_ONCE):
            part = slice(start, start + _REPLICAS_AT_ONCE)
            replicas = self.converged[part] * (not on_estimate)
            own = policies if len(policies) == 1 else policies[part]
            costs.append(
                expected_costs(
                    self.plants.take(replicas), self.cost, own, randomness.take(replicas)
                )
            )
        return np.concatenate(costs)

    def _finite(self, values: Array, what: str) -> ReplicaSample:
        if unstable := np.count_nonzero(~np.isfinite(values)):
            self.refuse(what, f"a policy has infinite cost on {unstable} of {len(values)} plants")
        return self.sample(values)
