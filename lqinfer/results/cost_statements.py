"""What the policy costs, and what it saves."""

from __future__ import annotations

import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.inference.anytime import Anytime
from lqinfer.inference.intervals import Method
from lqinfer.results.base import BaseStatements
from lqinfer.results.derived import excess_table
from lqinfer.results.inputs import given_policy, initial_state_of
from lqinfer.results.labels import Point
from lqinfer.simulators.base import Simulator


class CostStatements(BaseStatements):
    def excess_cost(
        self,
        alpha: float = 0.05,
        method: str | Anytime = "mixed_chi2",
        initial_state: Point | None = None,
        *,
        feedforward: bool | None = None,
    ) -> xr.Dataset:
        """How much more the estimate costs than the true optimum.

        Parameters
        ----------
        alpha : float
            The miss rate of the bound.
        method : "mixed_chi2", "bootstrap", "anytime" or Anytime
            The last two bound it at every look of a stream, as all of them do if the estimator's
            `interval` is `Anytime`.
        initial_state : array (d,), optional
            Start from here, instead of from states like the logged first ones.
        feedforward : bool, optional
            Whether to count the error in the feedforward too. By default it counts when the cost
            has a target; otherwise the result is for the gains alone.

        Returns
        -------
        Dataset
            A one-sided `upper` bound on the excess, its `expected` value, and `eigenvalues`: it is
            about `MixedChiSquare(eigenvalues / 2)`.

        See Also
        --------
        optimal_cost : What to set it beside.
        next_experiment : The logs that would reduce it most.

        References
        ----------
        Pan, Lu, Wang, Li, Jiang and Kong. Toward optimal statistical inference in noisy linear
        quadratic reinforcement learning over a finite horizon.

        Examples
        --------
        >>> bool(est.excess_cost()["upper"] < 1)
        True
        """
        return excess_table(
            self._ensemble, alpha, method, self._default, initial_state, feedforward
        )

    def optimal_cost(
        self, alpha: float = 0.05, method: Method = None, initial_state: Point | None = None
    ) -> xr.Dataset:
        """An interval for the least expected cost that any policy can reach.

        With `horizon=None` and no discount, costs are per step. Measured disturbances are taken to
        stay at their logged mean.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        initial_state : array (d,), optional
            Start from here, instead of from states like the logged first ones.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`.

        See Also
        --------
        excess_cost, saving

        Examples
        --------
        >>> found = est.optimal_cost()
        >>> bool(found["lower"] < system.expected_cost(system.optimal_gain) < found["upper"])
        True
        """
        sample = self._ensemble.optimal_cost(initial_state_of(self._ensemble, initial_state))
        return self._interval(sample, {}, alpha, method)

    def saving(
        self,
        gain: ArrayLike,
        alpha: float = 0.05,
        method: Method = None,
        initial_state: Point | None = None,
        *,
        feedforward: ArrayLike = 0.0,
        simulator: Simulator | None = None,
    ) -> xr.Dataset:
        """An interval for what the fitted policy saves over u = -gain x + feedforward.

        Parameters
        ----------
        gain : array
            One matrix, or one for each stage. It may leave out past values or hidden states,
            and then acts on the raw readings.
        alpha, method
            As in `conf_int`.
        initial_state : array (d,), optional
            Start from here, instead of from states like the logged first ones.
        feedforward : array, optional
        simulator : optional
            A fit from costs alone needs its simulator, and spends 4,000 further rollouts on it.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`.

        See Also
        --------
        assess : For any controller, with its limits and filter.

        Examples
        --------
        >>> bool(est.saving(0.1)["lower"] > 0)
        True
        """
        ensemble, policy = self._ensemble, given_policy(self._ensemble, gain, feedforward)
        sample = ensemble.saving(policy, initial_state_of(self._ensemble, initial_state), simulator)
        return self._interval(sample, {}, alpha, method)
