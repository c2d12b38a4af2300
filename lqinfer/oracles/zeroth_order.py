"""The oracle for a simulator of which only total costs are known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.data.rows import Names
from lqinfer.oracles.costs_alone.averaged.descent import ZerothOrderDescent
from lqinfer.oracles.costs_alone.averaged.steps import RolloutProgress
from lqinfer.oracles.costs_alone.newton.constant_gain import ConstantGain
from lqinfer.oracles.costs_alone.newton.descent import NewtonState, SeededNewton
from lqinfer.oracles.costs_alone.newton.stagewise import Stagewise
from lqinfer.oracles.costs_alone.rollouts import require_simulator, rollouts_of
from lqinfer.oracles.descent.driver import DescentState
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.oracles.protocol import Iteration
from lqinfer.simulators.base import Simulator
from lqinfer.support.storable import storable
from lqinfer.support.validation import flag, is_auto, whole_number

_NEEDS_SEEDS = (
    "stationary=True needs a simulator whose equal seeds give equal costs. Draw each rollout's "
    "noise from its own seed alone; or log it with sample, and use ExactOracle"
)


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

    See Also
    --------
    CallableSimulator, GymSimulator : What it fits.
    LearnedCost : If the states can be logged too.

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
            seeded, flags = rollouts.check_seeds(np.broadcast_to(gain, simulator._shape))
        if self.stationary and not seeded:
            raise ValueError(_NEEDS_SEEDS)
        if not seeded:
            state = replace(state, source=RolloutProgress(rollouts.spent, seeded, flags))
            descent = self._descent(state.bootstrap, state.iteration, rollouts.spent)
            return descent.update(state, simulator)
        progress = newton.method.start(gain)
        first = NewtonState(
            state.bootstrap, state.names, simulator.horizon, progress, rollouts.spent, flags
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
