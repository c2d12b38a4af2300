"""Actions, the fitted plant, and other quantities that follow from the gains."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from lqinfer._checks import Array, real_array, stage_index, whole_number
from lqinfer.control.dynamics import LinearDynamics
from lqinfer.control.linalg import spectral_radius
from lqinfer.learning.sample import ReplicaSample
from lqinfer.report.base import Results
from lqinfer.report.labels import columns_in_order, gain_coords


class DerivedResults(Results):
    @property
    def dynamics_(self) -> LinearDynamics:
        """The fitted model, or the known one."""
        return self._solution().dynamics()

    @property
    def n_rollouts_(self) -> int:
        """The rollouts spent so far, by a fit from costs alone."""
        solution = self._solution()
        return getattr(solution, "n_rollouts", None) or solution.refuse("a count of rollouts")

    def predict(self, x: Any, t: int = 0, disturbances: Any = None) -> Array:
        """The action -K[t] x + k[t]: (p,) for one state, (n, p) for rows of states.

        Labeled states align by name; with lags they hold the past values too. `disturbances` are
        taken to stay as given, and default to their logged mean.
        """
        inputs, t = self._inputs(x, t, disturbances)
        return -inputs @ self._solution().policies[0, t].T

    def predict_interval(
        self, x: Any, t: int = 0, disturbances: Any = None, alpha: float = 0.05, method: Any = None
    ) -> xr.Dataset:
        """An interval for the optimal action at x; arguments are those of `predict`."""
        inputs, t = self._inputs(x, t, disturbances)
        solution = self._solution()
        sample, actions = solution.action(np.atleast_2d(inputs), t), list(solution.names.actions)
        if inputs.ndim == 1:
            return self._interval(sample[0], {"action": actions}, alpha, method)
        return self._interval(sample, {"row": range(len(inputs)), "action": actions}, alpha, method)

    def feedforward_interval(self, alpha: float = 0.05, method: Any = None) -> xr.Dataset:
        """Intervals for k over (t, action)."""
        solution = self._solution()
        coords = {k: v for k, v in gain_coords(solution).items() if k != "state"}
        return self._interval(solution.feedforward, coords, alpha, method)

    def function_interval(
        self,
        function: Callable[[Array], Any],
        alpha: float = 0.05,
        method: Any = None,
        alternative: str = "two-sided",
    ) -> xr.Dataset:
        """An interval for `function(K)`, a smooth function of the gains (T, p, d)."""
        gain = self._solution().gain
        if not callable(function):
            raise ValueError(f"function must be a function of K, not {type(function).__name__}")
        estimate = real_array(function(gain.estimate.copy()), "function's value")
        values = real_array(
            [function(gain.estimate + step) for step in gain.deviations],
            "function's value at the replicas",
        )
        unknown = np.zeros(estimate.shape, dtype=bool)
        if gain.unknown.any():
            nudge = np.sqrt(np.arange(2, gain.estimate.size + 2)).reshape(gain.estimate.shape)
            unknown = np.asarray(function(gain.estimate + nudge * gain.unknown)) != estimate
        sample = ReplicaSample(estimate, values - estimate, gain.df, unknown)
        coords = {f"dim_{k}": range(size) for k, size in enumerate(estimate.shape)}
        return self._interval(sample, coords, alpha, method, alternative)

    def dynamics_interval(self, alpha: float = 0.05, method: Any = None) -> xr.Dataset:
        """Intervals for the fitted [A, B, intercept, E] over (next_state, input).

        The inputs are the states, the actions, "(intercept)" and the disturbances. Time-varying
        dynamics add the dimension t.
        """
        solution = self._solution()
        table, names = np.concatenate(solution.fitted_plants(), axis=-1), solution.names
        d, p = solution.n_states, len(names.actions)
        unknown = np.zeros(table.shape[1:], dtype=bool)
        for t in solution.blind:
            unknown[t][:, np.r_[:d, d + p]] = solution.unknown[t, 0]
        sample = solution.sample(table, unknown)
        coords = {
            "next_state": list(names.states),
            "input": [*names.states, *names.actions, "(intercept)", *names.disturbances],
        }
        if table.shape[1] == 1:
            return self._interval(sample[0], coords, alpha, method)
        return self._interval(sample, {"t": range(table.shape[1]), **coords}, alpha, method)

    def stability(self, alpha: float = 0.05, method: Any = None) -> xr.Dataset:
        """Will the gain stabilize the true plant, if K[0] is applied at every step?

        Returns an interval for the spectral radius of A - B K[0], and `stabilized`, the share of
        replica plants for which it is below 1.
        """
        solution = self._solution()
        A, B, _ = solution.fitted_plants()
        if A.shape[1] > 1:
            solution.refuse("a spectral radius", "the dynamics are time-varying")
        loops = solution.sample(A[:, 0] - B[:, 0] @ solution.gain.estimate[0])
        estimate, radii = (
            spectral_radius(loops.estimate),
            spectral_radius(loops.estimate + loops.deviations),
        )
        table = self._interval(
            ReplicaSample(estimate, radii - estimate, loops.df), {}, alpha, method
        )
        # Near a deadbeat loop, every error raises the radius.
        lower = np.clip(table["lower"], 0, estimate)
        return table.assign(lower=lower, stabilized=(radii < 1).mean())

    def _inputs(self, x: Any, t: int, disturbances: Any) -> tuple[Array, int]:
        """Rows of [x, 1, w - mean w], and the stage."""
        solution = self._solution()
        if solution.stationary:
            t = 0 * whole_number(t, "t", minimum=0)
        state = columns_in_order(x, solution.names.states, "x")
        level = solution.disturbance_mean
        if disturbances is not None and not len(level):
            raise ValueError("disturbances were given, but the fit has none")
        if disturbances is not None:
            level = columns_in_order(disturbances, solution.names.disturbances, "disturbances")
        if level.ndim == 2 and level.shape[:1] != state.shape[:-1]:
            raise ValueError("disturbances must be one row, or one for each row of x")
        rest = np.insert(level - solution.disturbance_mean, 0, 1.0, axis=-1)
        rest = np.broadcast_to(rest, (*state.shape[:-1], rest.shape[-1]))
        return np.concatenate([state, rest], axis=-1), stage_index(t, solution.policies.shape[1])
