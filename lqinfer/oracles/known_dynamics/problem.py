"""A problem with known dynamics, in the forms that the steps need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqinfer.control.dynamics import LinearDynamics, as_plant
from lqinfer.control.policy import Randomness
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.stages import StageCosts
from lqinfer.support.storable import storable
from lqinfer.support.types import Array


@storable("descent.episode_moments", "pending", "recent", "origin", "moments")
@dataclass(frozen=True)
class EpisodeMoments:
    """Episodes are (k, T + 1, d + p) arrays.

    `pending` waits to fill a batch, and `recent` gives the preconditioner its state moments.
    `moments` holds each replica's weighted sums over the first state and the noise.
    """

    pending: Array
    recent: Array
    origin: Array
    moments: Array


class KnownProblem:
    def __init__(self, dynamics: LinearDynamics, cost: StageCosts) -> None:
        if cost.horizon is None:
            raise ValueError(
                "policy gradient needs a finite horizon; with known dynamics, solve_riccati gives "
                "the stationary gain"
            )
        self.dynamics, self.cost, self.plant = dynamics, cost, as_plant(dynamics, cost)
        self.shape = (cost.horizon, dynamics.n_actions, dynamics.n_states)
        # A target or an intercept makes the feedforward one more column of the gain.
        affine = cost.has_target or bool(self.plant.drift.any())
        self.wide = cost.homogeneous(1) if affine else cost
        self.A, self.B = (m[0] for m in (self.plant.homogeneous() if affine else self.plant[:2]))
        self.width = self.A.shape[-1]
        self.window = 2 * self.width

    @cached_property
    def optimum(self) -> Array:
        return optimal_policies(self.plant, self.cost)[0]

    def on_constant(self, gains: Array) -> Array:
        """Gains on [x, 1], whether or not the problem needed the constant."""
        return np.pad(gains, [(0, 0)] * 3 + [(0, self.shape[2] + 1 - self.width)])

    def randomness(self, source: EpisodeMoments) -> Randomness:
        d = self.shape[2]
        means = source.moments[:, 1:] / source.moments[:, :1]
        first, squares = means[:, :d], means[:, d:].reshape(-1, 2, d, d)
        cov = squares[:, 0] - first[:, :, None] * first[:, None]
        return Randomness(source.origin + first, cov, squares[:, 1:])
