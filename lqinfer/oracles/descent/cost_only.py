"""What a fit from costs alone keeps while it averages, and what it can then tell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.policy import Curvature
from lqinfer.oracles.descent.geometry import CurvatureSums, PerturbationBasis
from lqinfer.oracles.descent.rollouts import require_finite
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.simulators.base import Simulator
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_SAVING_ROLLOUTS = 2000


@storable(
    "descent.window",
    "n_steps",
    "gradients",
    "costs",
    "cost_spread",
    "anchor",
    "path",
    "iterate_excess",
    "curvature",
)
@dataclass(frozen=True)
class AveragingWindow:
    """Sums over the steps being averaged.

    `gradients` holds each replica's sum of (weight - 1) times the gradient estimate, and `costs`
    its weighted count and sum of costs. `iterate_excess` adds up what the iterate's distance from
    `anchor` costs, and `path` the iterates themselves.
    """

    n_steps: int
    gradients: Array
    costs: Array
    cost_spread: float
    anchor: Array
    path: Array
    iterate_excess: float
    curvature: CurvatureSums

    @classmethod
    def opened(cls, gain: Array, ensemble_size: int, linearized: bool) -> AveragingWindow:
        gradients = np.zeros((ensemble_size * linearized, *gain.shape))
        sums = CurvatureSums.empty(*gain.shape)
        return cls(
            0, gradients, np.zeros((ensemble_size, 2)), 0.0, gain.copy(), 0 * gain, 0.0, sums
        )

    @property
    def mean_cost(self) -> float:
        return float(self.costs[0, 1] / self.costs[0, 0])

    def mean_iterate_excess(self, basis: PerturbationBasis) -> float:
        """What the iterate's distance from its average added to the cost, on average."""
        return self.iterate_excess / self.n_steps - basis.added_cost(
            self.path / self.n_steps - self.anchor
        )

    def least_costs(self, basis: PerturbationBasis, errors: Array) -> Array:
        """The mean costs along the way, less what the iterate's and the average's errors added."""
        excess = self.mean_iterate_excess(basis) + basis.added_cost(errors) / max(len(errors), 1)
        return self.costs[:, 1] / self.costs[:, 0] - excess

    def plus(
        self,
        weights: Array,
        gain: Array,
        basis: PerturbationBasis,
        costs: Array,
        gradient: Array | None,
        xi: Array,
        added: Array | None,
    ) -> AveragingWindow:
        gradients = self.gradients
        if gradient is not None:
            gradients = gradients + np.multiply.outer(weights - 1, gradient)
        return replace(
            self,
            n_steps=self.n_steps + 1,
            gradients=gradients,
            costs=self.costs + np.outer(weights, [1, costs.mean()]),
            cost_spread=self.cost_spread + (costs.std() - self.cost_spread) / (self.n_steps + 1),
            path=self.path + gain,
            iterate_excess=self.iterate_excess + basis.added_cost(gain - self.anchor),
            curvature=self.curvature if added is None else self.curvature.plus(xi, added),
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CostOnlyPolicies(PolicyEnsemble):
    setting: str = "costs only, zeroth-order policy gradient"
    meaning: str = (
        "Simulation noise: how far the gains could move if the same budget were spent again. It "
        "assumes that the cost is quadratic near these gains, and says nothing of how well the "
        "simulator matches the plant."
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
