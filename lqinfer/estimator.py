"""The estimator."""

from __future__ import annotations

import copy
from numbers import Integral
from os import PathLike
from typing import Any, Self

from joblib import effective_n_jobs
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from lqinfer._checks import flag
from lqinfer._labels import axis_labels, require_order, require_same_order
from lqinfer._random import resolve_seed
from lqinfer._run import STATISTICAL, Run
from lqinfer.control.cost import QuadraticCost, stage_costs
from lqinfer.exceptions import DivergenceError, NotIdentifiedError
from lqinfer.learning.base import Call
from lqinfer.learning.history import Snapshot
from lqinfer.learning.solution import Solution
from lqinfer.report.documents import DocumentResults
from lqinfer.report.hypotheses import HypothesisResults


class BootstrapPGEstimator(DocumentResults, HypothesisResults, BaseEstimator):
    """Optimal linear-quadratic gains, with an online multiplier bootstrap for their uncertainty.

    Parameters
    ----------
    oracle : ExactOracle or ZerothOrderOracle
        What is known, and so what `fit` takes: logs or a simulator.
    weights : "exponential", "folded_normal", or a law
        Any positive law with `ppf`, `mean` and `std`, such as a frozen SciPy one.
    interval : "quantile", "se", "simultaneous", "norm_ball", or an interval method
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
        Widen intervals for small samples.
    history : bool or int
        Keep the estimate and replicas along the way: at geometrically spaced steps (or batches
        of logs) if True, or at every so many.

    Examples
    --------
    >>> import lqinfer as lq
    >>> system = lq.benchmark_system()
    >>> logs = system.sample(50, random_state=0)
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0).fit(logs)
    >>> est.gain_.shape, est.unit_, est.df_
    ((10, 2, 4), 'episode', 49)
    """

    def __init__(
        self,
        oracle: Any,
        *,
        weights: Any = "exponential",
        interval: Any = "quantile",
        n_replicas: int = 1000,
        initial_gain: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool | str = "auto",
        step: Any = "auto",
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

    def fit(self, data: Any, y: None = None) -> Self:
        """Fit to `Trajectories` or a simulator, forgetting any earlier fit.

        Data that cannot identify the gains are refused, and the estimator stays as it was. If a
        simulator fails or you press Ctrl-C, the completed steps are kept.
        """
        if y is not None:
            raise ValueError("fit takes one argument: pass Trajectories(states, actions)")
        run = self._advanced(self._new_run(data), data, continues=False, replacing=True)
        run.solution()
        self._run = run
        self._solution()
        return self

    def partial_fit(self, data: Any, continues: bool = False) -> Self:
        """Add a batch of any size, or go on with a simulator.

        With `continues=True` the batch carries on the last record, so that the transition at the
        join is kept. Until the data suffice, results raise `NotFittedError` with the reason.
        """
        if (run := self._current_run()) is None:
            run = self._new_run(data)
        else:
            run.require_unchanged(self._settings())
        self._run = self._advanced(run, data, flag(continues, "continues"), replacing=False)
        return self

    def with_cost(self, cost: QuadraticCost) -> Self:
        """A fitted copy under another cost, computed from the kept sums without the data."""
        run = self._started_run()
        stage_costs(cost)
        require_same_order(cost, names=run.state.names)
        oracle = copy.copy(run.settings["oracle"])
        oracle.cost = cost
        state = run.learner.for_other_cost(run.state, oracle)
        other = copy.copy(self)
        other._run = Run({**run.settings, "oracle": oracle}, run.seed, state)
        other.__dict__.update(copy.deepcopy(other._run.settings))
        return other

    def save(self, path: str | PathLike[str]) -> None:
        """Write settings, results and the running state to one netCDF file; see `lqinfer.load`."""
        from lqinfer.storage import save

        save(self, path)

    def __sklearn_is_fitted__(self) -> bool:
        try:
            self._solution(announce=False)
        except NotFittedError:
            return False
        return True

    @property
    def _repr_html_(self) -> Any:
        if not self.__sklearn_is_fitted__():
            return super()._repr_html_
        return lambda: self.summary().as_html()

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__():
            return super()._repr_mimebundle_(**kwargs)
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in STATISTICAL}

    def _current_run(self) -> Run | None:
        return vars(self).get("_run")

    def _started_run(self) -> Run:
        if (run := self._current_run()) is None:
            raise NotFittedError("this estimator is not fitted yet; call fit or partial_fit first")
        return run

    def _new_run(self, data: Any) -> Run:
        self._method(None)
        run = Run(self._settings(), resolve_seed(self.random_state))
        state = run.learner.start(data)
        require_same_order(*vars(self.oracle).values(), names=state.names)
        require_order(axis_labels(self.initial_gain), state.names[1::-1], "initial_gain")
        return run.at(state)

    def _advanced(self, run: Run, data: Any, continues: bool, replacing: bool) -> Run:
        before = self._current_run()

        def keep(state: Any, has_results: bool) -> None:
            # An earlier fit is worth more than the warm-up of the one that would replace it.
            if has_results or before is None or not replacing:
                self._run = run.at(state)

        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ValueError(f"n_jobs must be None or a nonzero integer; got {self.n_jobs!r}")
        call = Call(self.oracle, continues, effective_n_jobs(self.n_jobs), self.verbose, keep)
        try:
            return run.at(run.learner.advance(run.state, data, call))
        except DivergenceError:
            self.__dict__.pop("_run", None)
            if before is not None:
                self._run = before
            raise

    def _solution(self, announce: bool = True) -> Solution:
        run = self._started_run()
        try:
            solution = run.solution()
        except NotIdentifiedError as error:
            raise NotFittedError(f"there are no results yet: {error}") from None
        if announce and not run.announced:
            run.announced = True
            for finding in solution.findings:
                finding.warn()
        return solution

    def _snapshots(self) -> list[Snapshot]:
        run = self._started_run()
        if run.setup.history is False:
            return []
        now, kept = run.learner.history(run.state)
        return [*(s for s in kept if s.iteration < now), Snapshot.of(now, self._solution())]
