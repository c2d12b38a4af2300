"""The oracles: what is known about the plant, and so where the uncertainty comes from."""

from __future__ import annotations

from typing import Any

from lqinfer.control.cost import QuadraticCost, stage_costs
from lqinfer.control.dynamics import as_dynamics
from lqinfer.learning.base import Learner, Oracle, Setup
from lqinfer.learning.descent.known import KnownLearner
from lqinfer.learning.descent.zeroth_order import ZerothOrderLearner
from lqinfer.learning.logs.learner import LeastSquares, LogLearner


class ExactOracle(Oracle):
    """Exact gradients of a known cost, on dynamics that are fitted to logs or known.

    Parameters
    ----------
    cost : QuadraticCost
    dynamics : LeastSquares, LinearDynamics or discrete python-control system, optional
        The default, `LeastSquares()`, learns the dynamics from `Trajectories`. With known
        dynamics, `fit` takes `Trajectories` or an `LQSimulator`, and intervals show optimization
        noise only.
    n_episodes : int
        With known dynamics, the fresh episodes that one call draws from a simulator.
    """

    _per_call = ("n_episodes",)

    def __init__(self, cost: QuadraticCost, dynamics: Any = None, n_episodes: int = 2000) -> None:
        self.cost = cost
        self.dynamics = dynamics
        self.n_episodes = n_episodes

    def set_params(self, **params: Any) -> ExactOracle:
        """As in scikit-learn. Nested `dynamics__` settings apply to the default too."""
        nested = any(name.startswith("dynamics__") for name in params)
        if nested and params.get("dynamics", self.dynamics) is None:
            params = {**params, "dynamics": LeastSquares()}
        return super().set_params(**params)

    def _learner(self, setup: Setup) -> Learner[Any]:
        cost = stage_costs(self.cost)
        dynamics = LeastSquares() if self.dynamics is None else self.dynamics
        if isinstance(dynamics, LeastSquares):
            return LogLearner(dynamics, cost, setup)
        return KnownLearner(as_dynamics(dynamics), cost, setup)


class ZerothOrderOracle(Oracle):
    """Gradients estimated from a simulator's total costs, and nothing else.

    Parameters
    ----------
    budget : int
        The most rollouts that one `fit` or `partial_fit` may spend.
    replicas : "linearized" or "rollout"
        Linearized replicas cost no rollouts. Rollout replicas each run their own, which
        multiplies the budget needed by `n_replicas`.
    radius : "auto" or float
        The largest change to an entry of the gain. Without a preconditioner, entries are uniform
        on (-radius, radius); with one, changes are shaped by the cost's curvature.
    differences : "central" or "one-sided"
    warm_up : "auto" or bool
        Whether Newton sweeps come before the averaged steps. "auto" means yes, unless the
        estimator has `preconditioner=None`.
    """

    _per_call = ("budget",)

    def __init__(
        self,
        budget: int = 250_000,
        replicas: str = "linearized",
        radius: float | str = "auto",
        differences: str = "central",
        warm_up: bool | str = "auto",
    ) -> None:
        self.budget = budget
        self.replicas = replicas
        self.radius = radius
        self.differences = differences
        self.warm_up = warm_up

    def _learner(self, setup: Setup) -> Learner[Any]:
        return ZerothOrderLearner(self, setup)
