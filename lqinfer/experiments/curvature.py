"""H: what each error in the model costs, once the policy is made for the model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.linalg import positive_part
from lqinfer.control.policy import Curvature
from lqinfer.control.riccati import optimal_policies, policies_for_weights
from lqinfer.models.information import Directions
from lqinfer.oracles.logs.learned_cost import LearnedPolicies
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array

# In standard errors: small enough to be linear, and large enough to stand out from rounding.
_STEP, _SECOND_STEP = 1e-4, 2e-3
_AT_ONCE = 1024


class Curvatures:
    """Each method gives H (k, k), such that the errors weighted by z cost z'H z / 2.

    As in `excess_cost`, the feedforward counts only if the cost has a target.
    """

    def __init__(self, fit: FittedPolicies) -> None:
        self.fit, self.plant = fit, fit.plants.take([0])

    def in_plant(self, errors: Plants) -> Array:
        policies, _ = optimal_policies(self._moved(errors, _STEP), self.fit.cost)
        return self._in_policy(policies)

    def in_cost(self, errors: Array) -> Array:
        """For errors of a learned cost's form."""
        fit = self.fit
        assert isinstance(fit, LearnedPolicies)
        forms = _from(fit.weights, errors, _STEP)
        plants = self.plant.take([0] * len(forms))
        return self._in_policy(policies_for_weights(plants, forms, fit.cost.horizon))

    def with_filter(self, errors: Directions) -> Array:
        """The filter's error costs too, so H comes from second differences of the whole cost."""
        k = len(errors.plants.A)
        (i, j), each = np.triu_indices(k), np.eye(k)
        pairs, alone = np.zeros((k, k)), self._filtered_costs(errors, each)
        for first in range(0, len(i), _AT_ONCE):
            a, b = i[first : first + _AT_ONCE], j[first : first + _AT_ONCE]
            pairs[a, b] = pairs[b, a] = self._filtered_costs(errors, each[a] + each[b])
        curvature = (pairs - alone - alone[:, None]) / _SECOND_STEP**2
        return positive_part(np.where(np.isfinite(curvature), curvature, 0.0))

    def _filtered_costs(self, errors: Directions, mixes: Array) -> Array:
        """What the controller for each mix of errors adds to the cost on the fitted plant."""
        fit, own = self.fit, self.fit.filter
        assert own is not None and errors.filter is not None
        A, B, drift, *moves = (np.tensordot(mixes, m, 1) for m in (*errors.plants, *errors.filter))
        plants = self._moved(Plants(A, B, drift), _SECOND_STEP)
        filters = KalmanFilter(*(_from(*m, _SECOND_STEP) for m in zip(own, moves, strict=True)))
        policies, _ = optimal_policies(plants, fit.cost)
        if not fit.has_target:
            policies[..., fit.n_states :] = policies[:1, ..., fit.n_states :]
        ensemble = replace(fit.ensemble, filter=filters)
        probe = replace(fit, replicas=policies, plants=plants, ensemble=ensemble)
        costs = np.full(len(policies), np.nan)
        costs[probe.converged] = probe._costs(probe.policies, None, on_estimate=True)
        return np.where(np.isfinite(costs), costs - costs[0], np.nan)[1:]

    @cached_property
    def _curvature(self) -> Curvature:
        return self.fit.curvature(None)

    def _in_policy(self, policies: Array) -> Array:
        width, (action, state) = self.fit.n_states + self.fit.has_target, self._curvature
        slopes = np.nan_to_num((policies[1:] - policies[0])[..., :width]) / _STEP
        effects = (action.mT @ slopes @ state[:, :width]).reshape(len(slopes), -1)
        return np.asarray(2 * effects @ effects.T)

    def _moved(self, errors: Plants, step: float) -> Plants:
        return Plants(*(_from(*pair, step) for pair in zip(self.plant, errors, strict=True)))


def _from(values: Array, errors: Array, step: float) -> Array:
    """The estimate, and then it moved by each error. What the errors leave out stays as it is."""
    moved = values[[0] * (1 + len(errors))]
    moved[1:, ..., : errors.shape[-2], : errors.shape[-1]] += step * errors
    return moved
