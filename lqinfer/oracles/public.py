"""The oracles: what is known about the plant, and so where the uncertainty comes from."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, TypeGuard, cast

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.cost import QuadraticCost
from lqinfer.control.dynamics import Dynamics, as_dynamics
from lqinfer.data.rows import Names
from lqinfer.exceptions import NotAvailableError
from lqinfer.models.least_squares.model import LeastSquares
from lqinfer.models.protocol import Model
from lqinfer.oracles.descent.constant_gain import ConstantGain
from lqinfer.oracles.descent.driver import DescentState
from lqinfer.oracles.descent.known import ExactDescent
from lqinfer.oracles.descent.newton import NewtonState, SeededNewton
from lqinfer.oracles.descent.rollouts import require_simulator, rollouts_of
from lqinfer.oracles.descent.stagewise import Stagewise
from lqinfer.oracles.descent.zeroth_order import ZerothOrderDescent
from lqinfer.oracles.descent.zeroth_order_steps import RolloutProgress
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.logs.certainty_equivalence import CertaintyEquivalence, LogState
from lqinfer.oracles.logs.learned_cost import CostLearning, LearnedCost, without_costs
from lqinfer.oracles.protocol import NO_OTHER_COST, Iteration
from lqinfer.simulators.base import Simulator
from lqinfer.support.storable import storable
from lqinfer.support.validation import flag, is_auto, whole_number

_NEEDS_SEEDS = (
    "stationary=True needs a simulator whose equal seeds give equal costs. Draw each rollout's "
    "noise from its own seed alone; or log it with sample, and use ExactOracle"
)


@storable("exact_oracle", "cost", "dynamics", "n_episodes")
class ExactOracle(BaseEstimator):
    """Exact gradients of a given or learned cost, on dynamics that are fitted to logs or known.

    Parameters
    ----------
    cost : QuadraticCost or LearnedCost
    dynamics : Model, LinearDynamics or discrete python-control system, optional
        The default, `LeastSquares()`, learns the dynamics from `Trajectories`. With known
        dynamics, `fit` takes `Trajectories` or an `LQSimulator`, and intervals show optimization
        noise only.
    n_episodes : int
        With known dynamics, the fresh episodes that one call draws from a simulator.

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
        """As in scikit-learn. Nested `dynamics__` settings apply to the default too.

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
        nested = any(name.startswith("dynamics__") for name in params)
        if nested and params.get("dynamics", self.dynamics) is None:
            params = {**params, "dynamics": LeastSquares()}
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
        other = copy.copy(self)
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
        explicit.dynamics = LeastSquares()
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


@storable(
    "zeroth_order_oracle", "budget", "replicas", "radius", "differences", "warm_up", "stationary"
)
class ZerothOrderOracle(BaseEstimator):
    """Gradients estimated from a simulator's total costs, and nothing else.

    By default, with shared seeds, it takes Newton steps on forward differences. Without them, or
    if any setting of the steps is changed here or in the estimator, it averages many small steps
    on random perturbations, as the paper does. That takes about three times the rollouts.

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
    stationary : bool
        Learn one gain for all stages, the best constant one for the simulator's horizon, so that
        the rollouts needed do not grow with it. This takes shared seeds and the default steps.

    References
    ----------
    Pan, Lu, Wang, Li, Jiang and Kong. Toward optimal statistical inference in noisy linear
    quadratic reinforcement learning over a finite horizon.

    Examples
    --------
    >>> system = lq.benchmark_system(horizon=2)
    >>> est = lq.BootstrapPGEstimator(lq.ZerothOrderOracle(20_000), random_state=0).fit(system)
    >>> est.n_rollouts_ <= 20_000
    True
    """

    per_call = ("budget",)

    def __init__(
        self,
        budget: int = 250_000,
        replicas: str = "linearized",
        radius: float | str = "auto",
        differences: str = "central",
        warm_up: bool | str = "auto",
        stationary: bool = False,
    ) -> None:
        self.budget = budget
        self.replicas = replicas
        self.radius = radius
        self.differences = differences
        self.warm_up = warm_up
        self.stationary = stationary

    def init(self, data: object, bootstrap: Bootstrap, iteration: Iteration) -> DescentState:
        """See `Oracle.init`."""
        if flag(self.stationary, "stationary"):
            if not require_simulator(data).seeded:
                raise ValueError(_NEEDS_SEEDS)
            if not self._automatic(iteration):
                raise ValueError(
                    "stationary=True takes Newton steps, so leave replicas, radius, differences, "
                    "warm_up, step, preconditioner, burn_in and batch_size at their defaults"
                )
        return self._descent(bootstrap, iteration).init(data, self.stationary)

    def update(self, state: DescentState | NewtonState, data: object) -> DescentState | NewtonState:
        """See `Oracle.update`."""
        if isinstance(state, NewtonState):
            simulator = require_simulator(data, (state.names, state.horizon))
            return self._newton(state.names, state.horizon).update(state, simulator)
        simulator = require_simulator(data)
        if state.source.seeded is None and simulator.seeded and self._automatic(state.iteration):
            return self._first_update(state, simulator)
        return self._descent(state.bootstrap, state.iteration).update(state, data)

    def policies(self, state: DescentState | NewtonState) -> PolicyEnsemble:
        """See `Oracle.policies`."""
        if isinstance(state, NewtonState):
            return self._newton(state.names, state.horizon).policies(state)
        return self._descent(state.bootstrap, state.iteration).policies(state)

    def _automatic(self, iteration: Iteration) -> bool:
        """Whether nothing was said about the averaged steps, which leaves the method open."""
        settings = (self.radius, self.warm_up, *iteration[1:])
        usual = (self.replicas, self.differences) == ("linearized", "central")
        return usual and all(map(is_auto, settings))

    def _first_update(
        self, state: DescentState, simulator: Simulator
    ) -> DescentState | NewtonState:
        """Newton steps need shared seeds, so the method is chosen once those are checked."""
        newton, gain = self._newton(state.names, simulator.horizon), state.iterates[0]
        newton.require_budget()
        with rollouts_of(simulator._silenced(), state.bootstrap.seed, 0) as rollouts:
            seeded, doubts = rollouts.check_seeds(np.broadcast_to(gain, simulator._shape))
        if self.stationary and not seeded:
            raise ValueError(_NEEDS_SEEDS)
        if not seeded:
            state = replace(state, source=RolloutProgress(rollouts.spent, seeded, doubts))
            descent = self._descent(state.bootstrap, state.iteration, rollouts.spent)
            return descent.update(state, simulator)
        progress = newton.method.start(gain)
        first = NewtonState(
            state.bootstrap, state.names, simulator.horizon, progress, rollouts.spent, doubts
        )
        return newton.update(first, simulator, rollouts.spent)

    def _newton(self, names: Names, horizon: int) -> SeededNewton:
        kind = ConstantGain if self.stationary else Stagewise
        method = kind(horizon, len(names.actions), len(names.states))
        return SeededNewton(method, whole_number(self.budget, "budget"))

    def _descent(
        self, bootstrap: Bootstrap, iteration: Iteration, prepaid: int = 0
    ) -> ZerothOrderDescent:
        names = ("budget", "replicas", "radius", "differences", "warm_up")
        settings = {name: getattr(self, name) for name in names}
        return ZerothOrderDescent(bootstrap, iteration, prepaid=prepaid, **settings)


def _is_model(dynamics: object) -> TypeGuard[Model[Any]]:
    """As isinstance(dynamics, Model), which is too slow for a stream of tiny batches."""
    steps = all(hasattr(dynamics, step) for step in ("init", "update", "plants"))
    return steps and not isinstance(dynamics, type)
