"""The oracle for a known or learned cost, on dynamics that are fitted to logs or known."""

from __future__ import annotations

import copy
from typing import Any, TypeGuard, cast

from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.cost import QuadraticCost
from lqinfer.control.dynamics import Dynamics, as_dynamics
from lqinfer.exceptions import NotAvailableError
from lqinfer.models.auto.model import AutoModel
from lqinfer.models.least_squares.model import LeastSquares
from lqinfer.models.protocol import Model
from lqinfer.oracles.descent.driver import DescentState
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.known_dynamics.descent import ExactDescent
from lqinfer.oracles.logs.certainty_equivalence import CertaintyEquivalence, LogState
from lqinfer.oracles.logs.learned_cost import CostLearning, LearnedCost, without_costs
from lqinfer.oracles.protocol import NO_OTHER_COST, Iteration
from lqinfer.support.storable import storable


@storable("exact_oracle", "cost", "dynamics", "n_episodes")
class ExactOracle(BaseEstimator):
    """Exact gradients of a given or learned cost, on dynamics that are fitted to logs or known.

    Parameters
    ----------
    cost : QuadraticCost or LearnedCost
    dynamics : Model, LinearDynamics or discrete python-control system, optional
        The default, `AutoModel()`, learns the dynamics from `Trajectories`; with a `LearnedCost` it
        is `AutoModel(hidden_state=False)`. With known dynamics, `fit` takes `Trajectories` or an
        `LQSimulator`, and intervals show the optimization error.
    n_episodes : int
        With known dynamics, the fresh episodes that one call draws from a simulator.

    See Also
    --------
    ZerothOrderOracle : If only a simulator's costs are known.

    References
    ----------
    Hambly, Xu and Yang (2021). Policy gradient methods for the noisy linear quadratic regulator
    over a finite horizon. SIAM Journal on Control and Optimization 59(5).

    Examples
    --------
    >>> oracle = lq.ExactOracle(system.cost, lq.LeastSquares(lags=2))
    >>> lq.BootstrapPGEstimator(oracle).fit(logs).gain_.shape
    (10, 2, 10)
    """

    per_call = ("n_episodes",)

    def __init__(
        self,
        cost: QuadraticCost | LearnedCost,
        dynamics: Model[Any] | Dynamics | None = None,
        n_episodes: int = 2000,
    ) -> None:
        self.cost = cost
        self.dynamics = dynamics
        self.n_episodes = n_episodes

    def set_params(self, **params: object) -> ExactOracle:
        """As in scikit-learn. With no model named, a setting such as `dynamics__lags` means
        `LeastSquares`.

        Parameters
        ----------
        **params

        Returns
        -------
        ExactOracle

        Examples
        --------
        >>> lq.ExactOracle(system.cost).set_params(dynamics__lags=2).dynamics
        LeastSquares(lags=2)
        """
        nested = {name for name in params if name.startswith("dynamics__")}
        if nested and params.get("dynamics", self.dynamics) is None:
            default = self._with_defaults().dynamics
            params["dynamics"] = default if nested == {"dynamics__unit"} else LeastSquares()
        return super().set_params(**params)

    def init(
        self, data: object, bootstrap: Bootstrap, iteration: Iteration
    ) -> LogState | DescentState:
        """See `Oracle.init`."""
        if logs := self._for_logs():
            return logs.init(data, bootstrap, iteration)
        return self._descent(bootstrap, iteration).init(data)

    def update(self, state: Any, data: object) -> LogState | DescentState:
        """See `Oracle.update`."""
        return (self._for_logs() or self._descent(state.bootstrap, state.iteration)).update(
            state, data
        )

    def policies(self, state: Any) -> PolicyEnsemble:
        """See `Oracle.policies`."""
        return (self._for_logs() or self._descent(state.bootstrap, state.iteration)).policies(state)

    def with_cost(
        self, state: LogState, cost: QuadraticCost | LearnedCost
    ) -> tuple[ExactOracle, LogState]:
        """See `Oracle`. What a model keeps of the logs does not depend on the cost."""
        # The state is that of the model which the first cost called for.
        other = copy.copy(self._with_defaults() if isinstance(self.cost, LearnedCost) else self)
        other.cost = copy.deepcopy(cost)
        if not (logs := other._for_logs()):
            raise NotAvailableError(NO_OTHER_COST)
        return other, logs.adopt(state if isinstance(cost, LearnedCost) else without_costs(state))

    def _stored(self) -> dict[str, object]:
        known = self.dynamics is not None and not _is_model(self.dynamics)
        return {"dynamics": as_dynamics(cast(Dynamics, self.dynamics))} if known else {}

    def _with_defaults(self) -> ExactOracle:
        if self.dynamics is not None:
            return self
        explicit = copy.copy(self)
        explicit.dynamics = AutoModel(hidden_state=not isinstance(self.cost, LearnedCost))
        return explicit

    def _for_logs(self) -> CertaintyEquivalence | None:
        model = self._with_defaults().dynamics
        if not _is_model(model):
            return None
        if isinstance(self.cost, LearnedCost):
            return CostLearning(model, self.cost)
        return CertaintyEquivalence(model, self.cost)

    def _descent(self, bootstrap: Bootstrap, iteration: Iteration) -> ExactDescent:
        if isinstance(self.cost, LearnedCost):
            raise ValueError("LearnedCost is fitted with the dynamics, so leave those out")
        dynamics = as_dynamics(cast(Dynamics, self.dynamics))
        return ExactDescent(dynamics, self.cost, self.n_episodes, bootstrap, iteration)


def _is_model(dynamics: object) -> TypeGuard[Model[Any]]:
    """As isinstance(dynamics, Model), which is too slow for a stream of tiny batches."""
    steps = all(hasattr(dynamics, step) for step in ("init", "update", "plants"))
    return steps and not isinstance(dynamics, type)
