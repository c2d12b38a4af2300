"""Policies that each come with a plant, so that their costs are exact."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.dynamics import Plants
from lqinfer.control.policy import Curvature, Randomness, curvature_at_optimum, expected_costs
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.stages import StageCosts
from lqinfer.models.variation_evidence import Evidence
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.simulators.base import Simulator
from lqinfer.support.types import Array, Index

_REPLICAS_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PoliciesOnPlants(PolicyEnsemble):
    plants: Plants
    randomness: Randomness
    cost: StageCosts
    # Variation that any logs show and the model leaves out.
    unfitted: Evidence | None = None

    @property
    def time_varying(self) -> bool:
        return bool(self.plants.A.shape[1] > 1)

    @property
    def drift_states(self) -> list[int]:
        return []

    @property
    def for_control(self) -> Self:
        """The fit to design and judge controllers on."""
        return self

    @property
    def reading_weight(self) -> Array:
        return self.cost.on_readings(self.n_logged_states)

    @property
    def weighted_readings(self) -> Array:
        """Whether the cost weighs each reading."""
        return np.diag(self.reading_weight) > 0

    def curvature(self, initial_state: Array | None) -> Curvature:
        plant, randomness = self.plants.take([0]), self._starting(initial_state).take([0])
        policy, values = optimal_policies(plant, self.cost)
        return curvature_at_optimum(plant, self.cost, policy, values, randomness)

    def optimal_cost(self, initial_state: Array | None) -> ReplicaSample:
        sample = self._finite(self._optimal_costs(initial_state), "the optimal cost")
        shift = self._shift_of_optimum(initial_state)
        return ReplicaSample(sample.estimate + shift, sample.deviations - shift, sample.df)

    def _shift_of_optimum(self, initial_state: Array | None) -> float:
        """How much more the best policy costs on the plant that the replicas are centered on.

        Plants that took their own small-sample correction may have been moved to undo a bias. That
        move is no error of the estimate, so it must not be measured as one.
        """
        if self.resampling.widening != 1 or np.isinf(self.resampling.df):
            return 0.0
        pair = Plants(*(np.stack([m[0], m[1:].mean(axis=0)]) for m in self.plants))
        policies, _ = optimal_policies(pair, self.cost)
        costs = expected_costs(
            pair, self.cost, policies, self._starting(initial_state).take([0, 0])
        )
        return float(costs[1] - costs[0]) if np.isfinite(costs).all() else 0.0

    def saving(
        self, policy: Array, initial_state: Array | None, simulator: Simulator | None
    ) -> ReplicaSample:
        if simulator is not None:
            raise ValueError("simulator is only for fits from costs alone; this fit has a model")
        theirs = self._costs(policy[None], initial_state, ours=False)
        ours = self._costs(self.policies[:1], initial_state)
        self._finite(ours, "a saving")
        self._finite(theirs, "a saving", "the policy that was given")
        sample = self.sample(theirs - ours)
        return self._corrected_saving(sample, theirs, initial_state)

    def _corrected_saving(
        self, raw: ReplicaSample, theirs: Array, initial_state: Array | None
    ) -> ReplicaSample:
        """`theirs` is the other policy's cost on each plant. A known plant needs no correction."""
        return raw

    def loop_radii(self) -> Array:
        """The spectral radius of each replica's plant under the estimate's first gain."""
        self.refuse("a spectral radius", "it has no replicas of A and B")

    def excess_draws(self, initial_state: Array | None, feedforward: bool) -> Array | None:
        """Each replica's excess cost, where the curvature in the gains does not tell all of it."""
        return None

    def _optima(self) -> Array:
        return self.policies

    def _optimal_costs(self, initial_state: Array | None) -> Array:
        if initial_state is None:
            return self._usual_optimal_costs
        return self._costs(self._optima(), initial_state)

    @cached_property
    def _usual_optimal_costs(self) -> Array:
        return self._costs(self._optima(), None)

    def _starting(self, initial_state: Array | None) -> Randomness:
        """From one state, or from one for each plant."""
        mean, cov, noise = self.randomness
        if initial_state is None:
            return self.randomness
        return Randomness(np.broadcast_to(initial_state, mean.shape), 0 * cov, noise)

    def _costs(
        self,
        policies: Array,
        initial_state: Array | None,
        on_estimate: bool = False,
        ours: bool = True,
    ) -> Array:
        """The cost of one policy or each replica's, on each replica's plant or the estimate's."""
        randomness, costs = self._starting(initial_state), []
        for start in range(0, len(self.converged), _REPLICAS_AT_ONCE):
            part = slice(start, start + _REPLICAS_AT_ONCE)
            replicas = self.converged[part] * (not on_estimate)
            own = slice(1) if len(policies) == 1 else part
            designed_on = self.converged[own] if ours else None
            costs.append(
                self._costs_on(replicas, policies[own], designed_on, randomness.take(replicas))
            )
        return np.concatenate(costs)

    def _costs_on(
        self, replicas: Array, policies: Array, designed_on: Index | None, randomness: Randomness
    ) -> Array:
        """On the plants of `replicas`, of policies made for those of `designed_on`, if any."""
        return expected_costs(self.plants.take(replicas), self.cost, policies, randomness)

    def _finite(self, values: Array, what: str, whose: str = "the fitted policy") -> ReplicaSample:
        if unstable := np.count_nonzero(~np.isfinite(values)):
            self.refuse(
                what,
                f"{whose} has infinite cost on {unstable} of {len(values)} plants, "
                "which it does not stabilize. assess() gives intervals that allow for that",
            )
        return self.sample(values)
