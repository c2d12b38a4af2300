"""The estimator."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import xarray as xr
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from lqinfer.bootstrap.weights import WeightLaw
from lqinfer.control.cost import QuadraticCost
from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import DivergenceError, NotAvailableError, NotIdentifiedError
from lqinfer.inference.intervals import IntervalMethod, Method, interval_method
from lqinfer.oracles.descent.step_rules import DecayRule, SearchRule
from lqinfer.oracles.protocol import NO_OTHER_COST, Oracle
from lqinfer.render.results import Results
from lqinfer.run import Run
from lqinfer.storage.lineage import checks_of
from lqinfer.support.execution import Execution, executing, lock_on
from lqinfer.support.types import FilePath, Seed
from lqinfer.support.validation import flag, resolve_seed

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def _delegated(
    method: Callable[Concatenate[Results, Arguments], Value],
) -> Callable[Concatenate[BootstrapPGEstimator, Arguments], Value]:
    @wraps(method)
    def delegate(
        self: BootstrapPGEstimator, /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Value:
        return method(self.get_results(), *args, **kwargs)

    return delegate


def _attribute(name: str) -> property:
    return property(
        lambda self: getattr(self.get_results(), name), doc=getattr(Results, name).__doc__
    )


class BootstrapPGEstimator(BaseEstimator):
    """Optimal linear-quadratic gains, with an online multiplier bootstrap for their uncertainty.

    Parameters
    ----------
    oracle : ExactOracle, ZerothOrderOracle or your own Oracle
        What is known, and so what `fit` takes: logs or a simulator.
    weights : "exponential", "folded_normal", or a law
        Any positive law with `ppf`, `mean` and `std`, such as a frozen SciPy one.
    interval : "quantile", "se", "simultaneous", "norm_ball", "anytime", or an interval method
        The default of `conf_int`.
    n_replicas : int
    initial_gain : number or array, optional
        Where an iteration starts; zero by default. A fit to logs does not depend on it.
    random_state : int or NumPy generator, optional
    n_jobs : int, optional
        Threads for compiled work, and joblib workers for a slow simulator. Results do not depend
        on it.
    verbose : "auto" or bool
        Show progress. "auto" does so for long fits in a terminal or notebook.
    step : "auto", PolynomialDecay or LineSearch
    preconditioner : "auto", None, "natural" or "gauss_newton"
    burn_in : "auto" or int
        Steps left out of the average.
    batch_size : "auto" or int
        Episodes, or random perturbations, in one step.
    correction : bool
        Widen intervals for small samples and, with known dynamics, to the exact gains.
    history : bool or int
        Keep the estimate and replicas along the way: at geometrically spaced steps (or batches
        of logs) if True, or at every so many.

    See Also
    --------
    ExactOracle : For logs, or known dynamics.
    ZerothOrderOracle : For a simulator's total costs.
    Results : The same statements, from a fit as it stood.

    References
    ----------
    Pan, Lu, Wang, Li, Jiang and Kong. Toward optimal statistical inference in noisy linear
    quadratic reinforcement learning over a finite horizon.

    Examples
    --------
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0).fit(logs)
    >>> est.gain_.shape, est.unit_, est.df_
    ((10, 2, 4), 'episode', 49)
    """

    def __init__(
        self,
        oracle: Oracle[Any],
        *,
        weights: str | WeightLaw = "exponential",
        interval: str | IntervalMethod = "quantile",
        n_replicas: int = 1000,
        initial_gain: ArrayLike | None = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool | str = "auto",
        step: str | DecayRule | SearchRule = "auto",
        preconditioner: str | None = "auto",
        burn_in: int | str = "auto",
        batch_size: int | str = "auto",
        correction: bool = True,
        history: bool | int = False,
    ) -> None:
        self.oracle = oracle
        self.weights = weights
        self.interval = interval
        self.n_replicas = n_replicas
        self.initial_gain = initial_gain
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.step = step
        self.preconditioner = preconditioner
        self.burn_in = burn_in
        self.batch_size = batch_size
        self.correction = correction
        self.history = history

    def fit(self, data: object, y: None = None) -> Self:
        """Fit to logs or a simulator, forgetting any earlier fit.

        Data that cannot identify the gains are refused, and the estimator stays as it was. If a
        simulator fails or you press Ctrl-C, the completed steps are kept.

        Parameters
        ----------
        data : Trajectories or a simulator
        y : None
            For scikit-learn's searches.

        Returns
        -------
        BootstrapPGEstimator
            This estimator.

        See Also
        --------
        partial_fit : Adds to the fit instead.

        Examples
        --------
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0)
        >>> est.fit(logs).gain_.shape
        (10, 2, 4)
        """
        if y is not None:
            raise ValueError("fit takes one argument: pass Trajectories(states, actions)")
        with lock_on(self):
            run = self._advanced(self._new_run(data), data, replacing=True)
            self._work_out(run)
            self._run = run
            self.get_results()
        return self

    def partial_fit(self, data: object, continues: bool | None = False) -> Self:
        """Add a batch of any size, or go on with a simulator. Threads take their turns.

        Until the data suffice, results raise `NotFittedError` with the reason.

        Parameters
        ----------
        data : Trajectories or a simulator
        continues : bool
            The batch carries on the last record, so that the transition at the join is kept.
            None, which scikit-learn's tools pass for `y`, is False.

        Returns
        -------
        BootstrapPGEstimator
            This estimator.

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0)
        >>> est = est.fit(system.sample(50, random_state=0))
        >>> est.partial_fit(system.sample(10, random_state=1)).df_
        59
        """
        with lock_on(self):
            if (run := self._current_run()) is None:
                run = self._new_run(data)
            else:
                run.require_unchanged(vars(self))
            if continues is not None and flag(continues, "continues"):
                if not isinstance(data, Trajectories):
                    raise ValueError("continues=True is for logs; a simulator always continues")
                data = data._continuing(True)
            self._run = self._advanced(run, data, replacing=False)
        return self

    def with_cost(self, cost: QuadraticCost) -> Self:
        """Another cost for the same fit, computed without the data.

        Parameters
        ----------
        cost : QuadraticCost

        Returns
        -------
        BootstrapPGEstimator
            A fitted copy.

        See Also
        --------
        QuadraticCost

        Examples
        --------
        >>> est.with_cost(lq.benchmark_system(horizon=30).cost).gain_.shape
        (30, 2, 4)
        """
        run = self._started_run()
        if not hasattr(run.oracle, "with_cost"):
            raise NotAvailableError(NO_OTHER_COST)
        oracle, state = run.oracle.with_cost(run.state, cost)
        other = copy.copy(self)
        other._run = Run({**run.settings, "oracle": oracle}, run.bootstrap.seed, state)
        other._run.lineage, other._run.warned = run.lineage, run.warned
        other.__dict__.update(copy.deepcopy(other._run.settings))
        # A cost that does not suit the plants is refused now, not at the first result.
        other.__sklearn_is_fitted__()
        return other

    def get_results(self) -> Results:
        """The fit as it stands, as an object that later batches leave alone.

        Returns
        -------
        Results

        Examples
        --------
        >>> before = est.get_results()
        >>> est.partial_fit(system.sample(10, random_state=1)).df_, before.df
        (59, 49)
        """
        run = self._started_run()
        results = self._results_of(run)
        run.announce()
        return results

    gain_ = _attribute("gain")
    feedforward_ = _attribute("feedforward")
    last_iterate_ = _attribute("last_iterate")
    unit_ = _attribute("unit")
    df_ = _attribute("df")
    dynamics_ = _attribute("dynamics")
    model_ = _attribute("model")
    n_rollouts_ = _attribute("n_rollouts")
    params = _attribute("params")
    results_ = property(_delegated(Results.to_dataset), doc="`Results.to_dataset()`.")
    conf_int = _delegated(Results.conf_int)
    conf_region = _delegated(Results.conf_region)
    cov_params = _delegated(Results.cov_params)
    to_frame = _delegated(Results.to_frame)
    t_test = _delegated(Results.t_test)
    wald_test = _delegated(Results.wald_test)
    adjusted_pvalues = _delegated(Results.adjusted_pvalues)
    compare = _delegated(Results.compare)
    excess_cost = _delegated(Results.excess_cost)
    optimal_cost = _delegated(Results.optimal_cost)
    saving = _delegated(Results.saving)
    predict = _delegated(Results.predict)
    predict_interval = _delegated(Results.predict_interval)
    feedforward_interval = _delegated(Results.feedforward_interval)
    function_interval = _delegated(Results.function_interval)
    dynamics_interval = _delegated(Results.dynamics_interval)
    stability = _delegated(Results.stability)
    validate = _delegated(Results.validate)
    score = _delegated(Results.score)
    step_response = _delegated(Results.step_response)
    statistic = _delegated(Results.statistic)
    controller = _delegated(Results.controller)
    pid = _delegated(Results.pid)
    assess = _delegated(Results.assess)
    simulate = _delegated(Results.simulate)
    monitor = _delegated(Results.monitor)
    next_experiment = _delegated(Results.next_experiment)
    summary = _delegated(Results.summary)
    diagnostics = _delegated(Results.diagnostics)
    report = _delegated(Results.report)

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the settings, the results and the running state, for `lqinfer.load`.

        Parameters
        ----------
        path : path
            Of one netCDF file, which is replaced only once the new one is whole.
        overwrite : bool
            Replace the file even if it is no fit, or holds data that this fit lacks.

        Examples
        --------
        >>> import lqinfer as lq
        >>> system = lq.benchmark_system()
        >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0)
        >>> est = est.fit(system.sample(50, random_state=0))
        >>> est.save("fit.nc")
        """
        from lqinfer.storage.file import write

        with lock_on(self):
            run = self._started_run()
            settings = {**self.get_params(deep=False), **run.settings}
            settings["oracle"] = run.oracle_now(self.oracle)
            results = self.results_ if self.__sklearn_is_fitted__() else xr.Dataset()
            write(path, settings, run.bootstrap.seed, run.state, run.lineage, results, overwrite)

    def __sklearn_is_fitted__(self) -> bool:
        try:
            self._results_of(self._started_run())
        except NotFittedError:
            return False
        return True

    @property
    def _repr_html_(self) -> Callable[[], str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_html_
        return lambda: self.summary().as_html()

    def _repr_mimebundle_(self, **kwargs: object) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**kwargs)
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _current_run(self) -> Run | None:
        return vars(self).get("_run")

    def _started_run(self) -> Run:
        if (run := self._current_run()) is None:
            raise NotFittedError("this estimator is not fitted yet; call fit or partial_fit first")
        return run

    def _work_out(self, run: Run) -> None:
        """A model may leave its fit until a result is asked for."""
        with executing(Execution(verbose=self.verbose)):
            _ = run.ensemble.all_findings

    def _results_of(self, run: Run) -> Results:
        try:
            self._work_out(run)
        except NotIdentifiedError as error:
            raise NotFittedError(f"there are no results yet: {error}") from None
        return Results(run.ensemble, self.interval)

    def _new_run(self, data: object) -> Run:
        interval_method(self.interval)
        run = Run(vars(self), resolve_seed(self.random_state))
        return run.at(run.oracle.init(data, run.bootstrap, run.iteration))

    def _advanced(self, run: Run, data: object, replacing: bool) -> Run:
        before = self._current_run()

        def checkpoint(state: object, has_results: bool) -> None:
            # An earlier fit is worth more than the warm-up of the one that would replace it.
            if has_results or before is None or not replacing:
                # Part of a batch is like no other data.
                self._run = run.at(state, run.lineage.after(None, checked=False))

        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ValueError(f"n_jobs must be None or a nonzero integer; got {self.n_jobs!r}")
        try:
            with executing(Execution(effective_n_jobs(self.n_jobs), self.verbose, checkpoint)):
                state = run.oracle_now(self.oracle).update(run.state, data)
        except DivergenceError:
            self.__dict__.pop("_run", None)
            if before is not None:
                self._run = before
            raise
        return run.at(state, run.lineage.after(data, checks_of(state) is not None))


def load(
    path: FilePath,
    *,
    weights: str | WeightLaw | None = None,
    interval: Method = None,
    step: str | DecayRule | SearchRule | None = None,
    dynamics: object = None,
    oracle: Oracle[Any] | None = None,
) -> BootstrapPGEstimator:
    """Open a file written by `save`, by this release or any earlier one.

    Parameters
    ----------
    path : path
    weights, interval, step, dynamics, oracle : optional
        A file holds no code, so pass back any of these that was your own and not `storable`.

    Returns
    -------
    BootstrapPGEstimator
        It goes on with `partial_fit` where it stopped.

    See Also
    --------
    BootstrapPGEstimator.save
    Controller.load : For a saved controller.

    Examples
    --------
    >>> import lqinfer as lq
    >>> system = lq.benchmark_system()
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0)
    >>> est = est.fit(system.sample(50, random_state=0))
    >>> est.save("fit.nc")
    >>> lq.load("fit.nc").partial_fit(system.sample(10, random_state=1)).df_
    59
    """
    from lqinfer.storage.file import StoredFit

    strategies = {"weights": weights, "interval": interval, "step": step}
    stored = StoredFit(path, {**strategies, "dynamics": dynamics, "oracle": oracle})
    estimator = BootstrapPGEstimator(**stored.settings())
    run = Run(vars(estimator), stored.seed)
    state = stored.state({"bootstrap": run.bootstrap, "iteration": run.iteration})
    estimator._run = run.at(state, stored.holdings().lineage)
    return estimator
