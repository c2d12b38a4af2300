"""Statements about cost."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from lqinfer._checks import Array, flag, miss_rate, one_of, real_array
from lqinfer._labels import aligned
from lqinfer.control.policy import affine_policy
from lqinfer.inference.loss import LOSS_METHODS, ExcessCost, excess_cost
from lqinfer.report.base import Results
from lqinfer.report.labels import columns_in_order, gain_in_order


class CostResults(Results):
    def excess_cost(
        self,
        alpha: float = 0.05,
        method: str = "mixed_chi2",
        initial_state: Any = None,
        *,
        feedforward: bool | None = None,
    ) -> xr.Dataset:
        """How much more the estimate costs than the true optimum.

        Parameters
        ----------
        method : "mixed_chi2" or "bootstrap"
        initial_state : array (d,), optional
            Start from here, instead of from states like the logged first ones.
        feedforward : bool, optional
            Whether to count the error in the feedforward too. By default it counts when the cost
            has a target; otherwise the result is for the gains alone.

        Returns
        -------
        Dataset of the `expected` excess, a one-sided `upper` bound on it, and `eigenvalues`: the
        excess is about `MixedChiSquare(eigenvalues / 2)`.
        """
        alpha, method = miss_rate(alpha), one_of(method, "method", LOSS_METHODS)
        self._for_inference(alpha if method == "bootstrap" else 0.5)
        loss = self._loss(initial_state, feedforward)
        values = {"expected": loss.expected(method), "upper": loss.upper(alpha, method)}
        attrs = {"alpha": alpha, "method": method}
        return xr.Dataset({"eigenvalues": ("component", loss.eigenvalues), **values}, attrs=attrs)

    def optimal_cost(
        self, alpha: float = 0.05, method: Any = None, initial_state: Any = None
    ) -> xr.Dataset:
        """An interval for the least expected cost that any policy can reach.

        With `horizon=None` and no discount, costs are per step. Measured disturbances are taken to
        stay at their logged mean.
        """
        sample = self._solution().optimal_cost(self._initial_state(initial_state))
        return self._interval(sample, {}, alpha, method)

    def saving(
        self,
        gain: Any,
        alpha: float = 0.05,
        method: Any = None,
        initial_state: Any = None,
        *,
        feedforward: Any = 0.0,
        simulator: Any = None,
    ) -> xr.Dataset:
        """An interval for what the fitted policy saves over u = -gain x + feedforward.

        `gain` is one matrix or one per stage; with lags, it may leave out the past values. A fit
        from costs alone needs its `simulator`, and spends 4,000 further rollouts on it.
        """
        solution = self._solution()
        names, shape = solution.names, solution.gain.estimate.shape
        logged = solution.n_logged_states
        if logged < shape[-1] and np.shape(gain)[-1:] == (logged,):
            gain = gain_in_order(gain, names._replace(states=names.states[:logged]), "gain")
            gain = real_array(gain, "gain") @ np.eye(logged, shape[-1])
        gain = gain_in_order(gain, names, "gain")
        policy = affine_policy(gain, aligned(feedforward, "feedforward", names.actions), shape)
        sample = solution.saving(policy, self._initial_state(initial_state), simulator)
        return self._interval(sample, {}, alpha, method)

    def _loss(self, initial_state: Any = None, feedforward: bool | None = None) -> ExcessCost:
        solution = self._solution()
        curvature = solution.curvature(self._initial_state(initial_state))
        if solution.has_target if feedforward is None else flag(feedforward, "feedforward"):
            whole = solution.policies[..., : solution.n_states + 1]
            return excess_cost(solution.sample(whole), curvature)
        return excess_cost(solution.gain, curvature)

    def _initial_state(self, value: Any) -> Array | None:
        if value is None:
            return None
        solution = self._solution()
        state = columns_in_order(value, solution.names.states, "initial_state")
        if state.ndim != 1:
            raise ValueError(f"initial_state must be one state; its shape is {state.shape}")
        if 0 in solution.blind and (np.abs(np.append(state, 1) @ solution.blind[0]) > 1).any():
            solution.refuse("costs from this initial_state", "no episode started anywhere like it")
        return state
