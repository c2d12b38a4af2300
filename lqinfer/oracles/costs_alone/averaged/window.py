"""What a fit by averaged steps keeps of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lqinfer.oracles.costs_alone.perturbations import CurvatureSums, PerturbationBasis
from lqinfer.support.storable import storable
from lqinfer.support.types import Array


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
