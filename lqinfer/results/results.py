"""Everything that a fit can state. The arithmetic is in the modules beside this one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lqinfer.bootstrap.sample import ReplicaSample, flatten
from lqinfer.control.dynamics import LinearDynamics
from lqinfer.controllers.controller import Controller
from lqinfer.controllers.design import design
from lqinfer.controllers.law import Limits
from lqinfer.data.gains import GAIN_DIMS, gain_in_order
from lqinfer.data.trajectories import Trajectories, require_trajectories
from lqinfer.inference.anytime import Anytime
from lqinfer.inference.critical import off_center
from lqinfer.inference.hypotheses import t_statistics, wald
from lqinfer.inference.intervals import IntervalMethod, Method, interval_method
from lqinfer.inference.regions import ConfidenceRegion, norm_ball
from lqinfer.oracles.ensemble import PolicyEnsemble
from lqinfer.results.assessment import assessment, doubts_about, simulation
from lqinfer.results.closed_loop import AnyController
from lqinfer.results.derived import (
    PlantFunction,
    dynamics_intervals,
    excess_table,
    function_sample,
    spectral_radii,
    statistic_sample,
)
from lqinfer.results.experiment import StateLimits, experiment
from lqinfer.results.gains import gain_covariance, gain_dataset, gain_intervals
from lqinfer.results.hypotheses import comparison, entry_tests, require_consistent
from lqinfer.results.inputs import given_policy, initial_state_of, policy_inputs
from lqinfer.results.intervals import announced, for_entries, labeled_interval, numbered
from lqinfer.results.labels import (
    Coords,
    Entries,
    Hypothesis,
    Point,
    entry_names,
    gain_array,
    gain_coords,
    restrictions,
)
from lqinfer.results.validation import step_responses, validation
from lqinfer.simulators.base import Simulator
from lqinfer.support.alignment import by_name
from lqinfer.support.types import Array, Seed
from lqinfer.support.validation import flag, miss_rate, stage_index

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """A fit as it stood when `get_results` was called. Nothing changes it afterwards.

    The estimator has each of these methods too, and each attribute with a trailing underscore.

    Examples
    --------
    >>> est.get_results().gain.shape
    (10, 2, 4)
    """

    _ensemble: PolicyEnsemble
    _default: str | IntervalMethod = "quantile"

    def __repr__(self) -> str:
        return f"Results({self._ensemble.setting}; gain {self.gain.shape})"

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
    def dynamics(self) -> LinearDynamics:
        """A copy of the fitted model, or of the known one."""
        return self._ensemble.dynamics()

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
        return replace(region, _in_order=partial(gain_in_order, names=ensemble.names, argument="K"))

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

        Examples
        --------
        >>> est.to_frame().shape
        (80, 7)
        """
        table = self.conf_int(alpha, method)
        table["std_err"] = (GAIN_DIMS, self._ensemble.gain.reported_std_err)
        columns = ["estimate", "std_err", "lower", "upper"]
        return table.to_dataframe(GAIN_DIMS)[columns].reset_index()

    def t_test(self, r_matrix: Hypothesis, *, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses about the gains, one at a time.

        Parameters
        ----------
        r_matrix : str, array, (array, values), Series, DataFrame or dict
            As in statsmodels: `"K[0,Q1,T1] = 0, K[0,Q1,T2] = K[1,Q1,T2]"`, or rows R of
            R params = values. Labeled rows align with `params` by name.
        use_t : bool, optional
            False takes p-values from the normal law, which is too bold for small samples.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> bool(est.t_test("K[0,u0,x3] = 0").pvalue < 0.001)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        ensemble = announced(self._ensemble)
        R, null = restrictions(r_matrix, entry_names(ensemble))
        sample = ensemble.gain.flat().mapped(R)
        for finding in off_center(sample, "a t test"):
            finding.warn()
        t, sd = t_statistics(sample, null), sample.reported_std_err
        if use_t is not None and not flag(use_t, "use_t"):
            return ContrastResults(effect=sample.estimate, statistic=t, sd=sd, distribution="norm")
        return ContrastResults(effect=sample.estimate, t=t, sd=sd, df_denom=sample.df)

    def wald_test(
        self, r_matrix: Hypothesis, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses about the gains jointly.

        This is an F test in the `df_num` directions in which the estimate varies appreciably.
        A departure in any other direction goes untested.

        Parameters
        ----------
        r_matrix
            As in `t_test`.
        use_f, scalar : bool
            As in statsmodels, but there is no chi-square form: it would reject far too often.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> est.wald_test("K[0,u0,x3] = 0, K[0,u1,x3] = 0").df_num
        2
        """
        from statsmodels.stats.contrast import ContrastResults

        if use_f is not None and not flag(use_f, "use_f"):
            raise ValueError(
                "use_f=False is not offered: the chi-square form rejects far too often"
            )
        ensemble = announced(self._ensemble)
        R, q = restrictions(r_matrix, entry_names(ensemble))
        require_consistent(R, q)
        test = wald(ensemble.gain.flat().mapped(R), q, ensemble.resampling.n_units)
        F = test.statistic if flag(scalar, "scalar") else np.array([[test.statistic]])
        return ContrastResults(F=F, df_num=test.n_directions, df_denom=test.df_denom)

    def adjusted_pvalues(self, null: ArrayLike = 0.0, *, entries: Entries = None) -> xr.Dataset:
        """For each gain, test that it equals `null`, allowing for how many are tested.

        Rejecting wherever `adjusted` is below alpha makes any mistake with chance at most alpha.

        Parameters
        ----------
        null : number or array
            One matrix, or one for each stage.
        entries : optional
            As in `conf_int`. Other entries are NaN.

        Returns
        -------
        Dataset
            `statistic`, `pvalue` and the step-down `adjusted` p-value over (t, action, state).

        References
        ----------
        Romano and Wolf (2005). Stepwise multiple testing as formalized data snooping.
        Econometrica 73(4).

        Examples
        --------
        >>> bool(est.adjusted_pvalues()["adjusted"].min() < 0.01)
        True
        """
        ensemble = announced(self._ensemble)
        return entry_tests(
            self._ensemble, ensemble.gain, gain_array(null, ensemble, "null"), entries
        )

    def compare(self, other: Fitted, alpha: float = 0.05, *, entries: Entries = None) -> xr.Dataset:
        """Did the gains change? Compare with a fit to independent data, under the same cost.

        A drift in the plant moves the feedforward only, and is not tested.

        Parameters
        ----------
        other : fitted estimator or Results
        alpha, entries
            As in `conf_int`.

        Returns
        -------
        Dataset
            This fit minus the other as `estimate`, with a simultaneous band in `lower` and `upper`;
            the variables of `adjusted_pvalues`; and `joint_pvalue`, for no change in any gain.

        Examples
        --------
        >>> later = lq.BootstrapPGEstimator(est.oracle, random_state=1)
        >>> change = est.compare(later.fit(system.sample(50, random_state=1)))
        >>> change["estimate"].shape
        (10, 2, 4)
        """
        theirs = announced(results_of(other, "other")._ensemble)
        return comparison(self._ensemble, theirs, alpha, entries)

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
            The `expected` excess, a one-sided `upper` bound on it, and `eigenvalues`: the excess is
            about `MixedChiSquare(eigenvalues / 2)`.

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

        Examples
        --------
        >>> bool(est.saving(0.1)["lower"] > 0)
        True
        """
        ensemble, policy = self._ensemble, given_policy(self._ensemble, gain, feedforward)
        sample = ensemble.saving(policy, initial_state_of(self._ensemble, initial_state), simulator)
        return self._interval(sample, {}, alpha, method)

    def predict(self, x: Point, t: int = 0, disturbances: Point | None = None) -> Array:
        """The action -K[t] x + k[t].

        Parameters
        ----------
        x : array, mapping or labeled array
            One state, or rows of them. With lags, a state holds the past values too.
        t : int
        disturbances : optional
            Taken to stay as given; by default at their logged mean.

        Returns
        -------
        array (p,) or (rows, p)

        Examples
        --------
        >>> est.predict([5, 2, 8, 5], t=0).shape
        (2,)
        """
        inputs, t = policy_inputs(self._ensemble, x, t, disturbances)
        return -inputs @ self._ensemble.policies[0, t].T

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

        Examples
        --------
        >>> est.predict_interval([5, 2, 8, 5])["upper"].dims
        ('action',)
        """
        inputs, t = policy_inputs(self._ensemble, x, t, disturbances)
        ensemble = self._ensemble
        sample, actions = ensemble.action(np.atleast_2d(inputs), t), list(ensemble.names.actions)
        if inputs.ndim == 1:
            return self._interval(sample[0], {"action": actions}, alpha, method)
        return self._interval(sample, {"row": range(len(inputs)), "action": actions}, alpha, method)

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

    def dynamics_interval(self, alpha: float = 0.05, method: Method = None) -> xr.Dataset:
        """Intervals for the fitted [A, B, intercept, E] over (next_state, input).

        The inputs are the states, the actions, "(intercept)" and the disturbances. Time-varying
        dynamics add the dimension t.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over (next_state, input).

        Examples
        --------
        >>> est.dynamics_interval()["upper"].shape
        (4, 7)
        """
        return dynamics_intervals(self._ensemble, alpha, self._method(method))

    def stability(self, alpha: float = 0.05, method: Method = None) -> xr.Dataset:
        """Will the gain stabilize the true plant, if K[0] is applied at every step?

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            An interval for the spectral radius of the closed loop, and `stabilized`, the share of
            replica plants for which it is below 1.

        Examples
        --------
        >>> float(est.stability()["stabilized"])
        1.0
        """
        return spectral_radii(self._ensemble, alpha, self._method(method))

    def validate(
        self,
        data: Trajectories,
        warm_up: int | str = "auto",
        steps: int | None = None,
        alpha: float = 0.05,
    ) -> xr.Dataset:
        """Is the model any good? Run it on logged actions, and compare with the readings.

        Parameters
        ----------
        data : Trajectories
            Best if the fit has not seen them. A gap in time or in the inputs starts a new stretch.
        warm_up : "auto" or int
            The rows read at the start of each stretch. "auto" is a fifth of it, and at most 50.
        steps : int, optional
            Forecast this far ahead throughout, instead of running on the actions alone. Use it for
            a plant that drifts or is unstable.
        alpha : float
            The miss rate of the bands, which allow for noise and for the model's uncertainty.

        Returns
        -------
        Dataset
            Over state: `fit`, which is 100 (1 - norm(error) / norm(observed - its mean)), and the
            bands' `coverage`. Over (row, state): `observed`, `forecast`, `lower` and `upper`. The
            attribute `held_out` is 0 if these rows repeat the first ones fitted.

        Examples
        --------
        >>> found = est.validate(system.sample(200, random_state=1))
        >>> bool((found["coverage"] > 0.9).all())
        True
        """
        return validation(self._ensemble, require_trajectories(data), warm_up, steps, alpha)

    def score(self, data: Trajectories, y: None = None) -> float:
        """The mean `fit` of `validate`, for scikit-learn's searches.

        Parameters
        ----------
        data : Trajectories
        y : None

        Returns
        -------
        float
            100 is perfect, and 0 no better than the readings' mean.

        Examples
        --------
        >>> 0 < est.score(system.sample(20, random_state=1)) < 100
        True
        """
        return float(self.validate(data)["fit"].clip(min=-1e30).mean())

    def step_response(self, steps: int, alpha: float = 0.05, method: Method = None) -> xr.Dataset:
        """How the logged states move after a unit step in each action.

        Parameters
        ----------
        steps : int
        alpha, method
            As in `conf_int`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over (t, state, action), for t from 1 to `steps`.

        Examples
        --------
        >>> est.step_response(30)["upper"].shape
        (30, 4, 2)
        """
        return step_responses(self._ensemble, steps, alpha, self._method(method))

    def statistic(self, f: PlantFunction) -> Statistic:
        """Any function of a plant and its optimal policy, at the estimate and at each replica.

        Parameters
        ----------
        f : callable
            `f(plant, policy)` returns a number or an array, and should be smooth. `plant` has `A`,
            `B` and the rest of `dynamics_`, or is None for a fit without a model. `policy` has
            `gain` (T, p, d) and `feedforward` (T, p).

        Returns
        -------
        ReplicaSample
            With `estimate`, `std_err` and `conf_int(alpha, method, alternative)`.

        Examples
        --------
        >>> loop = est.statistic(lambda plant, policy: plant.A - plant.B @ policy.gain[0])
        >>> list(loop.conf_int())
        ['estimate', 'lower', 'upper']
        """
        return Statistic(statistic_sample(self._ensemble, f), self)

    def controller(
        self,
        *,
        limits: Limits = None,
        integral: bool | float = False,
        cautious: bool = False,
        receding: bool = False,
    ) -> Controller:
        """The policy as a controller that runs from raw readings.

        Parameters
        ----------
        limits : (low, high), optional
            Of the actions. Each is a number, one for each action, or None for no limit.
        integral : bool or float
            Hold the readings that Q weighs at their target, whatever constant load the model
            misses. A number in (0, 1] is the share of that load to learn at each step.
        cautious : bool
            Use the gains that do best on average over the replica plants.
        receding : bool
            With a finite horizon, apply the first stage's law for ever.

        Returns
        -------
        Controller

        See Also
        --------
        assess : How it would do.

        Examples
        --------
        >>> est.controller(limits=(-1, 1)).step([5, 2, 8, 5]).tolist()
        [1.0, -1.0]
        """
        controller = Controller(design(self._ensemble, limits, integral, cautious, receding))
        for finding in doubts_about(self._ensemble, controller):
            finding.warn()
        return controller

    def assess(
        self,
        controller: AnyController,
        baseline: AnyController | None = None,
        initial_state: Point | None = None,
        steps: int | None = None,
        alpha: float = 0.05,
    ) -> xr.Dataset:
        """Intervals for how a controller would do on the true plant, limits and filter included.

        Parameters
        ----------
        controller, baseline : Controller, gain or discrete python-control system
            `baseline` is what runs today. A gain K means u = u_target - K (x - x_target). A system
            is given the error, target - reading, unless its inputs are named after the readings.
            If only one of the two has limits, they clip the other too.
        initial_state : array, optional
            Readings at which the plant is at rest, or a whole state. By default, states like the
            logged first ones.
        steps : int, optional
            Total the cost over this many steps. By default it is over the horizon, and with
            `horizon=None` and no discount it is per step in the long run.
        alpha : float
            The miss rate.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` over `quantity`: "cost", "saving" (with a baseline),
            "spectral_radius", "disk_margin", "gain_margin", "gain_margin_down", "phase_margin"
            (degrees), "delay_margin" (steps), "overshoot" and "offset" (in the readings' units),
            "settling_time" (steps) and "time_at_limit". `stabilized` is the share of replica plants
            that the loop leaves stable. The attributes `verdict` ("yes", "not yet" or "no") and
            `reasons` say whether to switch it on.

        Examples
        --------
        >>> found = est.assess(est.controller(limits=(-4, 4)), baseline=0.1)
        >>> bool(found["lower"].sel(quantity="saving") > 0)
        True
        """
        found = assessment(self._ensemble, controller, baseline, initial_state, steps, alpha)
        announced(self._ensemble)
        for finding in found.findings:
            finding.warn()
        return found.table

    def simulate(
        self,
        controller: AnyController,
        steps: int,
        initial_state: Point | None = None,
        alpha: float = 0.05,
        *,
        noise: bool = True,
    ) -> xr.Dataset:
        """The readings and the actions under a controller, with its limits applied.

        Parameters
        ----------
        controller, initial_state, alpha
            As in `assess`.
        steps : int
        noise : bool
            Whether the band is for one noisy run of the true plant, or for its run without noise.

        Returns
        -------
        Dataset
            Over (t, signal), where the signals are the logged states and then the actions:
            `estimate`, the fitted plant's run without noise; `lower` and `upper`; and `target`.

        Examples
        --------
        >>> run = est.simulate(est.controller(limits=(-1, 1)), 10)
        >>> float(run["lower"].sel(signal="u1").min())
        -1.0
        """
        return simulation(announced(self._ensemble), controller, steps, initial_state, alpha, noise)

    def next_experiment(
        self,
        steps: int,
        limits: Limits | float,
        initial_state: Point | None = None,
        *,
        state_limits: StateLimits = None,
        gain: ArrayLike | None = "auto",
        episode_length: int | None = None,
        alpha: float = 0.05,
        random_state: Seed = 0,
    ) -> xr.Dataset:
        """The actions to log next that most reduce the expected excess cost.

        Parameters
        ----------
        steps : int
        limits : (low, high) or number
            Of the actions: each end is a number or one for each action. One number means plus or
            minus that.
        initial_state : array, optional
            Readings at which the plant is at rest, or a whole state. By default the experiment
            carries on where a single record ended, or else starts as the logged episodes did.
        state_limits : (low, high) or dict from a state's name to that, optional
            The predicted readings stay within these, and as far as possible so does their band.
        gain : "auto", None or array
            Feedback that runs during the experiment, on the readings or on the whole state. "auto"
            finds one if the plant would otherwise run away or wander off.
        episode_length : int, optional
            Split the steps into episodes of this length, each from the start. Time-varying
            dynamics are split at their horizon by default.
        alpha : float
            The miss rate of the band.
        random_state : int or NumPy generator
            For the search's starting signals.

        Returns
        -------
        Dataset
            `actions` over (t, action), to be applied as u = actions[t] - `gain` x. The gain is zero
            for a stable plant, and `total_actions` is u as predicted. `excess_cost_now` and
            `excess_cost_after` are expected values, and `reduction` is the share removed. `states`,
            with the band `lower` and `upper`, are the readings expected before each action.

        Examples
        --------
        >>> plan = est.next_experiment(200, limits=(-2, 2))
        >>> plan["actions"].shape, bool(plan["reduction"] > 0.3)
        ((200, 2), True)
        """
        options = state_limits, gain, episode_length, alpha, random_state
        return experiment(self._ensemble, steps, limits, initial_state, *options)

    def _method(self, method: Method) -> IntervalMethod:
        """The default's settings are for the gains, and this is for any other quantity."""
        if method is None:
            return for_entries(interval_method(self._default), None)
        return interval_method(method)

    def _interval(
        self,
        sample: ReplicaSample,
        coords: Coords,
        alpha: float,
        method: Method,
        alternative: str = "two-sided",
    ) -> xr.Dataset:
        return labeled_interval(
            self._ensemble, sample, coords, alpha, self._method(method), alternative
        )


class Statistic(ReplicaSample):
    """The sample of a user's function, which can state its own interval."""

    _results: Results

    def __init__(self, sample: ReplicaSample, results: Results) -> None:
        vars(self).update(vars(sample), _results=results)

    def conf_int(
        self, alpha: float = 0.05, method: Method = None, alternative: str = "two-sided"
    ) -> xr.Dataset:
        """`estimate`, `lower` and `upper`; the arguments are those of `Results.conf_int`."""
        return self._results._interval(
            self, numbered(self.estimate.shape), alpha, method, alternative
        )


class HasResults(Protocol):
    def get_results(self) -> Results: ...


Fitted = Results | HasResults


def results_of(fitted: Fitted, argument: str) -> Results:
    results = fitted.get_results() if hasattr(fitted, "get_results") else fitted
    if not isinstance(results, Results):
        raise ValueError(f"{argument} must be a fitted estimator, not {type(fitted).__name__}")
    return results
