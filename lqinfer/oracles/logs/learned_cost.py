"""Gains from logs whose cost is fitted too, so that each replica has its own plant and cost."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.control.cost import QuadraticCost
from lqinfer.control.linalg import unit_diagonal
from lqinfer.control.moments import costs_for_weights
from lqinfer.control.riccati import optimal_policies, policies_for_weights
from lqinfer.control.varied import varied_costs, varied_policies
from lqinfer.data.provenance import Reading
from lqinfer.data.rows import Names, OutOfOrderError
from lqinfer.data.trajectories import Trajectories, require_trajectories
from lqinfer.exceptions import Finding, NotAvailableError, NotIdentifiedError, Trait
from lqinfer.models.cost_regression import CostRegression
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.protocol import Model
from lqinfer.models.random_coefficients.unfitted import allowing_for_hints
from lqinfer.oracles.logs.certainty_equivalence import STORED_KEYS, CertaintyEquivalence, LogState
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.protocol import Iteration
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import whole_number

_NO_OPTIMUM = (
    "the learned cost is not convex enough to have an optimum: {}. If the logs hold rewards, pass "
    "them as rewards= (--rewards), or negate them. If the costs are noisy, log more, with more "
    "exploration. Or give a QuadraticCost"
)
_STAY_CLOSE = (
    "If these logs are from an environment that strays from its target, as a pendulum that falls, "
    "draw short episodes or hold it there: sample(n, length=10) or sample(n, gain=K)."
)
_MEANING = (
    "Sampling error in the fitted dynamics and the fitted cost, carried through to the optimal "
    "gains. It assumes that the plant is linear and the cost quadratic in these columns, and that "
    "the actions did not respond to anything unrecorded."
)


@storable("learned_cost", "horizon")
class LearnedCost(BaseEstimator):
    """A cost for `ExactOracle` that is fitted to the costs in the logs.

    The cost of a step is taken to be a quadratic in its state, action and disturbances, plus
    noise. That includes cross terms and set points. Replicas fit it under the same weights as the
    dynamics, so intervals allow for the errors of both.

    Parameters
    ----------
    horizon : int or None
        The number of steps whose costs are added up; as in the logs, the state after the last one
        costs nothing. None asks for the stationary gain.

    See Also
    --------
    QuadraticCost : A cost that you choose.

    Examples
    --------
    >>> x, u = np.random.default_rng(0).normal(size=(2, 30, 6))
    >>> for t in range(5):
    ...     x[:, t + 1] += 0.9 * x[:, t] + u[:, t]
    >>> costs = (x[:, :5] - 2) ** 2 + u[:, :5] ** 2
    >>> logs = lq.Trajectories(x[..., None], u[:, :5, None], costs=costs)
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(lq.LearnedCost(None)), random_state=0)
    >>> est.fit(logs).gain_.shape
    (1, 1, 1)
    """

    def __init__(self, horizon: int | None) -> None:
        self.horizon = horizon


@storable("logs_with_costs", *STORED_KEYS, "costs", "cost_reading")
@dataclass(frozen=True, kw_only=True)
class CostLogState(LogState):
    costs: CostRegression
    cost_reading: Reading = Reading()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LearnedPolicies(FittedPolicies):
    """`weights` holds each replica's cost matrix; `cost` is the estimate's, made convex."""

    weights: Array
    regression: CostRegression

    def _costs(
        self,
        policies: Array,
        initial_state: Array | None,
        on_estimate: bool = False,
        ours: bool = True,
    ) -> Array:
        replicas = self.converged * (not on_estimate)
        plants, start = self.plants.take(replicas), self._starting(initial_state).take(replicas)
        weights = self.weights[replicas]
        if self.variation:
            varied = self.variation.take(replicas)
            return varied_costs(plants, varied, self.cost, policies, start, weights)
        return costs_for_weights(plants, weights, policies, start, self.cost.horizon)


class CostLearning(CertaintyEquivalence):
    """The steps that it inherits see the logs as ever, under a cost of the right size."""

    def __init__(self, model: Model[Any], cost: LearnedCost) -> None:
        self.horizon = None if cost.horizon is None else whole_number(cost.horizon, "horizon")
        super().__init__(model, QuadraticCost(Q=1, R=1, horizon=self.horizon))

    def init(self, data: object, bootstrap: Bootstrap, iteration: Iteration) -> LogState:
        logs = require_trajectories(data)
        state = self._plain(logs._names).init(logs, bootstrap, iteration)
        if state.structure.half_life:
            raise ValueError(
                "a learned cost does not forget, so it cannot go with half_life. Give a "
                "QuadraticCost, or fit afresh to the latest rows"
            )
        costs = CostRegression(_priced(logs)._names, bootstrap, state.structure.unit)
        return CostLogState(**_parts(state, LogState), costs=costs)

    def adopt(self, state: LogState) -> LogState:
        if not isinstance(state, CostLogState):
            raise NotAvailableError("this fit kept no logged costs; fit again with LearnedCost")
        return replace(state, snapshots=())

    def update(self, state: LogState, data: object) -> LogState:
        assert isinstance(state, CostLogState)
        logs = require_trajectories(data)
        logs._in_order(state.names)
        priced = _priced(logs)._in_order(state.costs.names)._following(state.cost_reading)
        try:
            costs = _absorbed(state.costs, priced)
        except OutOfOrderError:
            if (whole := priced._fallback()) is None:
                raise
            costs = _absorbed(state.costs, priced := whole)
        self.cost = self._plain(state.names).cost
        state = replace(state, costs=costs, cost_reading=state.cost_reading + priced._reading)
        return super().update(state, logs)

    def policies(self, state: LogState) -> LearnedPolicies:
        assert isinstance(state, CostLogState)
        plain = self._plain(state.names)
        plants = plain._plants(state)
        if plants.filter is not None:
            raise NotAvailableError(
                "LearnedCost needs exact states, since a cost fitted to noisy readings is biased. "
                "With HiddenState, give a QuadraticCost"
            )
        logged, findings = state.costs.forms(plants.resampling)
        weights = _on_model_state(logged, plants, state.names)
        convex = _nearest_convex(weights[0], state.names, plants.n_states, self.horizon)
        found = _OnPlants(self.model, convex, plants).policies(state)
        policies = policies_for_weights(found.plants, weights, self.horizon)
        if self.horizon is None:
            reason = "no stabilizing gain is the best"
        else:
            stages = np.flatnonzero(~np.isfinite(policies[0]).all(axis=(1, 2)))
            reason = f"at stage {stages.max(initial=0)} it does not rise with every action"
        if not np.isfinite(policies[0]).all():
            raise NotIdentifiedError(_NO_OPTIMUM.format(reason))
        policies = _under_variation(policies, found, weights, state)
        changed: dict[str, Any] = {
            "replicas": policies,
            "setting": "logged trajectories, dynamics and cost unknown",
            "meaning": _MEANING,
            "facts": {**found.facts, "Cost": "quadratic, fitted to the logged costs"},
            "findings": [_advised(finding) for finding in (*found.findings, *findings)],
        }
        parts = _parts(found, FittedPolicies) | changed
        return LearnedPolicies(**parts, weights=weights, regression=state.costs)

    def _plain(self, names: Names) -> CertaintyEquivalence:
        Q, R = np.eye(len(names.states)), np.eye(len(names.actions))
        return CertaintyEquivalence(self.model, QuadraticCost(Q=Q, R=R, horizon=self.horizon))


class _OnPlants(CertaintyEquivalence):
    """For plants that have been fitted already."""

    def __init__(self, model: Model[Any], cost: QuadraticCost, plants: PlantEnsemble) -> None:
        super().__init__(model, cost)
        self.plants = plants

    def _plants(self, state: LogState) -> PlantEnsemble:
        return self.plants


def _under_variation(
    policies: Array, found: FittedPolicies, weights: Array, state: LogState
) -> Array:
    """From the `policies` for the mean plants, those for any variation, fitted or hinted at."""
    plants, cost = found.ensemble, found.cost
    if plants.variation:
        try:
            return varied_policies(plants.batch, plants.variation, cost, plants.randomness, weights)
        except ValueError as error:
            raise NotIdentifiedError(f"for the fitted dynamics, {error}") from None
    values = optimal_policies(plants.batch.take([0]), cost)[1]
    n_rows, seed = state.checks.n_rows, state.bootstrap.seed
    return allowing_for_hints(policies, values, plants, cost, n_rows, seed)


def without_costs(state: LogState) -> LogState:
    """The state for a cost that is given, under which logged costs would not be kept up."""
    return LogState(**_parts(state, LogState))


def _advised(finding: Finding) -> Finding:
    """The finding, with what its advice leaves out where the cost is learned."""
    advice = finding.advice
    if "HiddenState" in advice:
        advice += " HiddenState needs a QuadraticCost in place of LearnedCost."
    if Trait.NONLINEAR in finding.traits:
        advice += f" {_STAY_CLOSE}"
    return replace(finding, advice=advice)


def _parts(value: object, kind: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(kind)}


def _priced(logs: Trajectories) -> Trajectories:
    if (priced := logs._with_costs()) is None:
        raise ValueError(
            "LearnedCost needs logs with costs. Pass costs= to Trajectories, or name a column with "
            "costs= or rewards= (--costs, --rewards)"
        )
    return priced


def _absorbed(costs: CostRegression, priced: Trajectories) -> CostRegression:
    for piece, continues in priced._pieces():
        costs = costs.absorb(piece, continues)
    return costs


def _on_model_state(weights: Array, plants: PlantEnsemble, names: Names) -> Array:
    """Cost matrices on [1, x, u, w] as ones on [the model's state, 1, w - mean w, u]."""
    (d, p, w), n = map(len, names), plants.n_states
    sources = np.r_[n, :d, n + 1 + w : n + 1 + w + p, n + 1 : n + 1 + w]
    to_logged = np.eye(n + 1 + w + p)[sources]
    to_logged[1 + d + p :, n] = plants.disturbance_mean
    return to_logged.T @ weights @ to_logged


def _nearest_convex(matrix: Array, names: Names, n: int, horizon: int | None) -> QuadraticCost:
    """The cost with its curvature made positive, for the checks and pages that take one cost."""
    d, p = len(names.states), len(names.actions)
    own = np.r_[:d, len(matrix) - p : len(matrix)]
    scale = unit_diagonal(np.abs(matrix[np.ix_(own, own)]))[1]
    values, vectors = np.linalg.eigh(matrix[np.ix_(own, own)] / np.outer(scale, scale))
    if not np.abs(values).max() > 0:
        raise NotIdentifiedError(_NO_OPTIMUM.format("it is flat"))
    values = np.maximum(np.abs(values), 1e-9 * np.abs(values).max())
    weight = (vectors * values @ vectors.T) * np.outer(scale, scale)
    target = -(vectors / values @ vectors.T @ (matrix[own, n] / scale)) / scale
    return QuadraticCost(
        Q=weight[:d, :d],
        R=weight[d:, d:],
        N=weight[:d, d:],
        horizon=horizon,
        Q_terminal=None if horizon is None else np.zeros((d, d)),
        x_target=target[:d],
        u_target=target[d:],
    )
