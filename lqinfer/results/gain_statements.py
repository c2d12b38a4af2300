"""The gains and actions, with their intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import flatten
from lqinfer.data.gains import GAIN_DIMS
from lqinfer.inference.intervals import Method, interval_method
from lqinfer.inference.regions import ConfidenceRegion, norm_ball
from lqinfer.results.base import BaseStatements
from lqinfer.results.derived import function_sample
from lqinfer.results.gains import gain_covariance, gain_dataset, gain_intervals
from lqinfer.results.inputs import action_sample, actions_at
from lqinfer.results.intervals import announced, numbered
from lqinfer.results.labels import (
    Entries,
    Hypothesis,
    Point,
    entry_names,
    gain_coords,
    on_all_states,
)
from lqinfer.support.alignment import by_name
from lqinfer.support.types import Array
from lqinfer.support.validation import miss_rate, stage_index


class GainStatements(BaseStatements):
    @property
    def gain(self) -> Array:
        """K (T, p, d), for u = -K[t] x + k[t]."""
        ensemble = self._ensemble
        return ensemble.policies[0, ..., : ensemble.n_states].copy()

    @property
    def feedforward(self) -> Array:
        """k (T, p), with any disturbances at their logged mean."""
        ensemble = self._ensemble
        return 0.0 - ensemble.policies[0, ..., ensemble.n_states]

    @property
    def last_iterate(self) -> Array:
        """The gain after the last step, where `gain_` is the average of the steps."""
        ensemble = self._ensemble
        return (
            ensemble.refuse("an iterate") if ensemble.iterate is None else ensemble.iterate.copy()
        )

    @property
    def unit(self) -> str | int:
        """What shared a weight: "episode", a block length, or "step"."""
        return self._ensemble.resampling.unit

    @property
    def df(self) -> float:
        """Degrees of freedom: the units less one, or infinite without the correction."""
        return self._ensemble.resampling.df

    @property
    def params(self) -> pd.Series:
        """The gains as a Series, ordered by t, then state, then action."""
        return pd.Series(flatten(self.gain, 3), entry_names(self._ensemble), name="gain")

    @property
    def n_rollouts(self) -> int:
        """The rollouts spent so far, by a fit from costs alone."""
        return self._ensemble.n_rollouts or self._ensemble.refuse("a count of rollouts")

    def to_dataset(self) -> xr.Dataset:
        """The gain and the feedforward, each with its standard error and replicas.

        With `history`, the variables `history_gain`, `history_replicas` and, for an iteration,
        `history_iterate` add an `iteration` dimension.

        Returns
        -------
        Dataset
            The estimator's `results_`.

        Examples
        --------
        >>> est.get_results().to_dataset()["replicas"].shape
        (1000, 10, 2, 4)
        """
        return gain_dataset(self._ensemble)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Method = None,
        alternative: str = "two-sided",
        *,
        entries: Entries = None,
    ) -> xr.Dataset:
        """Confidence intervals for the optimal gains.

        Parameters
        ----------
        alpha : float
            The miss rate: 0.05 gives 95% intervals.
        method : str or interval method, optional
            "quantile" and "se" hold entry by entry; "simultaneous" and "norm_ball" hold for all
            entries at once; "anytime" holds for each entry at every look of a stream. Defaults to
            the estimator's `interval`.
        alternative : "two-sided", "less" or "greater"
            As in SciPy, "less" gives an upper bound and "greater" a lower one.
        entries : optional
            Restricts the statement: names from `params`, a mapping such as
            `{"t": 0, "state": ["T1"]}`, or a boolean mask (T, p, d). Other entries are dropped or
            NaN.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over (t, action, state).

        See Also
        --------
        conf_region : One region for many gains.
        to_frame : The same as a table.

        References
        ----------
        Davison and Hinkley (1997). Bootstrap Methods and Their Application.

        Examples
        --------
        >>> est.conf_int(method="simultaneous", entries={"t": 0})["lower"].shape
        (1, 2, 4)
        """
        chosen = interval_method(self._default if method is None else method)
        return gain_intervals(self._ensemble, alpha, chosen, alternative, entries)

    def conf_region(
        self, alpha: float = 0.05, t: int | None = None, D: ArrayLike | str | None = None
    ) -> ConfidenceRegion:
        """The norm ball: all K with |D vec(K - gain_)| <= radius.

        Parameters
        ----------
        alpha : float
            The miss rate.
        t : int, optional
            One stage; by default all.
        D : None, "studentize", vector or matrix
            The identity; one over each standard error; a diagonal; or any matrix. Its columns
            follow `params` (those of stage t, if given), and labeled ones align by name.

        Returns
        -------
        ConfidenceRegion
            With `center`, `radius`, `D`, `contains`, `distance` and `half_widths`.

        See Also
        --------
        NormBall : The box around it.

        References
        ----------
        Pan, Lu, Wang, Li, Jiang and Kong. Toward optimal statistical inference in noisy linear
        quadratic reinforcement learning over a finite horizon.

        Examples
        --------
        >>> est.conf_region(t=0).contains(system.optimal_gain[0])
        True
        """
        alpha = miss_rate(alpha)
        ensemble = announced(self._ensemble, alpha)
        stages = None if t is None else [stage_index(t, len(ensemble.gain.estimate))]
        sample = ensemble.gain if stages is None else ensemble.gain[stages[0]]
        region = norm_ball(sample, alpha, by_name(D, entry_names(ensemble, stages)))
        in_order = partial(on_all_states, ensemble=ensemble, argument="K", fill=region.center)
        return replace(region, _in_order=in_order)

    def cov_params(
        self,
        r_matrix: Hypothesis | None = None,
        column: ArrayLike | None = None,
        *,
        entries: Entries = None,
    ) -> pd.DataFrame:
        """The covariance of `params`, or of one of the following.

        Parameters
        ----------
        r_matrix : optional
            Linear combinations of `params`, as in `t_test`.
        column : name or position in `params`, or a list of them, optional
        entries : optional
            As in `conf_int`.

        Returns
        -------
        DataFrame

        See Also
        --------
        t_test, wald_test

        Examples
        --------
        >>> est.cov_params(entries={"t": 0}).shape
        (8, 8)
        """
        return gain_covariance(self._ensemble, r_matrix, column, entries)

    def to_frame(self, alpha: float = 0.05, method: Method = None) -> pd.DataFrame:
        """One row for each gain.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        DataFrame
            The columns t, action, state, estimate, std_err, lower and upper.

        See Also
        --------
        conf_int, to_dataset

        Examples
        --------
        >>> est.to_frame().shape
        (80, 7)
        """
        table = self.conf_int(alpha, method)
        table["std_err"] = (GAIN_DIMS, self._ensemble.gain.reported_std_err)
        columns = ["estimate", "std_err", "lower", "upper"]
        return table.to_dataframe(GAIN_DIMS)[columns].reset_index()

    def predict(self, x: Point, t: int = 0, disturbances: Point | None = None) -> Array:
        """The action -K[t] x + k[t].

        Parameters
        ----------
        x : array, mapping or labeled array
            One state, or rows of them. Given only the readings, any further states (hidden ones,
            drift, past values) are taken to be at rest, as if the readings had long stood there.
        t : int
        disturbances : optional
            Taken to stay as given; by default at their logged mean.

        Returns
        -------
        array (p,) or (rows, p)

        See Also
        --------
        predict_interval : With an interval.
        controller : Runs from raw readings, within limits.

        Examples
        --------
        >>> est.predict([5, 2, 8, 5], t=0).shape
        (2,)
        """
        return actions_at(self._ensemble, x, t, disturbances)

    def predict_interval(
        self,
        x: Point,
        t: int = 0,
        disturbances: Point | None = None,
        alpha: float = 0.05,
        method: Method = None,
    ) -> xr.Dataset:
        """An interval for the optimal action at x.

        Parameters
        ----------
        x, t, disturbances
            As in `predict`.
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over action, and row if x has rows.

        See Also
        --------
        predict

        Examples
        --------
        >>> est.predict_interval([5, 2, 8, 5])["upper"].dims
        ('action',)
        """
        sample = action_sample(self._ensemble, x, t, disturbances)
        rows = {"row": range(len(sample.estimate))} if sample.estimate.ndim == 2 else {}
        coords = {**rows, "action": list(self._ensemble.names.actions)}
        return self._interval(sample, coords, alpha, method)

    def feedforward_interval(self, alpha: float = 0.05, method: Method = None) -> xr.Dataset:
        """Intervals for the feedforward k.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over (t, action).

        See Also
        --------
        conf_int : For the gains.

        Examples
        --------
        >>> est.feedforward_interval()["upper"].shape
        (10, 2)
        """
        ensemble = self._ensemble
        coords = {k: v for k, v in gain_coords(ensemble).items() if k != "state"}
        return self._interval(ensemble.feedforward, coords, alpha, method)

    def function_interval(
        self,
        function: Callable[[Array], ArrayLike],
        alpha: float = 0.05,
        method: Method = None,
        alternative: str = "two-sided",
    ) -> xr.Dataset:
        """An interval for a function of the gains.

        Parameters
        ----------
        function : callable
            From gains (T, p, d) to a number or an array. It should be smooth.
        alpha, method, alternative
            As in `conf_int`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`.

        See Also
        --------
        statistic : For a function of the plant too.

        Examples
        --------
        >>> est.function_interval(lambda K: K[0].sum(axis=1))["upper"].shape
        (2,)
        """
        sample = function_sample(self._ensemble.gain, function)
        return self._interval(sample, numbered(sample.estimate.shape), alpha, method, alternative)
