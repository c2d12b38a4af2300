"""The least-squares model: a multiplier bootstrap of one regression."""

from __future__ import annotations

import copy
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.sample import ROUNDING
from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import check_unit, unit_keys
from lqinfer.data.trajectories import Trajectories
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.least_squares.diagnostics import Evidence, diagnose, refuse_degenerate
from lqinfer.models.least_squares.plants import ENOUGH_STARTS, FittedModel, fit_model
from lqinfer.models.least_squares.stream import LeastSquaresState, Stream
from lqinfer.models.least_squares.sums import n_products
from lqinfer.records.rows import (
    Names,
    Transitions,
    dropped_transitions,
)
from lqinfer.support.execution import current
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, whole_number

_LATE_START = (
    "With lags, costs start from the states logged at step {}, the first with a full history. "
    "For another start, give initial_state."
)


@storable("least_squares", "fit_intercept", "unit", "lags", "time_varying", "bias_correction")
class LeastSquares(BaseEstimator):
    """Dynamics to be fitted to the logs.

    Parameters
    ----------
    fit_intercept : bool
        Fit a constant drift, as a plant logged around an operating point needs.
    unit : "auto", "episode" or int
        What shares one bootstrap weight: an episode, or a block of this many transitions.
        "auto" takes episodes when there are about ten or more and none dominates, and otherwise
        blocks of about the square root of the number of transitions.
    lags : int
        With `lags=n`, the last n - 1 states and actions join the state. Use it when the states
        do not hold all of the plant's memory.
    time_varying : bool
        Fit A[t] and B[t] stage by stage, from many episodes that start together.
    bias_correction : bool
        Remove the first-order bias of A, which matters near a unit root.

    References
    ----------
    Pope (1990). Biases of estimators in multivariate non-Gaussian autoregressions. Journal of
    Time Series Analysis 11(3).

    Examples
    --------
    >>> import lqinfer as lq
    >>> system = lq.benchmark_system()
    >>> oracle = lq.ExactOracle(system.cost, lq.LeastSquares(unit=20))
    >>> lq.BootstrapPGEstimator(oracle).fit(system.sample(1, 400, random_state=0)).df_
    19
    """

    _horizon: int | None = None

    def __init__(
        self,
        fit_intercept: bool = True,
        unit: str | int = "auto",
        lags: int = 1,
        time_varying: bool = False,
        bias_correction: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.unit = unit
        self.lags = lags
        self.time_varying = time_varying
        self.bias_correction = bias_correction

    def for_horizon(self, horizon: int | None) -> LeastSquares:
        """See `Model`. Time-varying dynamics are fitted up to the horizon."""
        model = copy.copy(self)
        model._horizon = horizon
        return model

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> LeastSquaresState:
        """See `Model.init`."""
        self._check_settings()
        state = LeastSquaresState(
            data._names, bootstrap, self._horizon if self.time_varying else None
        )
        names = state.names.lagged(self.lags)
        n, width = len(names.states), 1 + len(names.columns) + len(state.names.states)
        extra = (state.n_stages or 1) * (6 * n_products(width, n) + 4 * width**2)
        bootstrap._check_size(self._horizon or 1, len(names.actions), n, extra)
        return state

    def update(self, state: LeastSquaresState, data: Trajectories) -> LeastSquaresState:
        """See `Model.update`."""
        stream = self._stream(state)
        if hasattr(data._lazy, "partitions"):
            from lqinfer.models.least_squares.cluster import absorb_partitions

            return absorb_partitions(stream, state, data._lazy, data.continues)  # type: ignore[arg-type]
        for piece, continues in data._pieces():
            state = stream.absorb(state, piece, continues, current().n_jobs)
        return state

    def plants(self, state: LeastSquaresState) -> PlantEnsemble:
        """See `Model.plants`."""
        stream, names = self._stream(state), state.names.lagged(self.lags)
        fit = fit_model(stream, state, self.bias_correction)
        thinnest = min(fit.regressions, key=lambda stage: stage.n_rows)
        n_units = thinnest.n_rows if self.time_varying else fit.unit_sizes.count
        by_episode = stream.unit == "episode" or (
            stream.unit == "auto" and fit.length > fit.head.stage.max() and fit.length >= 1000
        )
        resampling = state.bootstrap.resampling(
            n_units,
            "episode" if by_episode else fit.length,
            inflation=thinnest.n_rows / (thinnest.n_rows - thinnest.n_coefficients),
            effective=min(n_units, fit.unit_sizes.effective),
        )
        residuals, influence = fit.row_terms()
        evidence = Evidence(
            names=names,
            lags=self.lags,
            intercept=self.fit_intercept,
            bias_corrected=self.bias_correction,
            regressions=fit.regressions,
            plants=fit.plants,
            widening=resampling.widening,
            n_units=n_units,
            unit_sizes=fit.unit_sizes,
            head=fit.head,
            keys=unit_keys(fit.head, fit.length),
            residuals=residuals,
            influence=influence,
        )
        refuse_degenerate(evidence)
        stages = slice(None) if self.time_varying else 0
        A, B, drift, noise = (m[:, stages] for m in (*fit.plants, fit.randomness.noise))
        return PlantEnsemble(
            A=A,
            B=B,
            intercept=drift[..., 0],
            E=drift[..., 1:],
            disturbance_mean=fit.disturbance_mean,
            noise_cov=noise,
            initial_mean=fit.randomness.mean,
            initial_cov=fit.randomness.cov,
            resampling=resampling,
            extra_states=names.states[len(state.names.states) :],
            facts=self._facts(state, fit, "episodes" if by_episode else f"blocks of {fit.length}"),
            findings=[dropped_transitions(state.n_dropped)] * (state.n_dropped > 0),
            _residuals=Transitions(residuals, fit.head.episode, fit.head.stage),
            _first_state_note=_LATE_START.format(self.lags - 1) * (stream.lags > 1),
            _unvisited={t: r.unvisited for t, r in enumerate(fit.regressions) if r.unvisited.size},
            _resolution=_resolution(fit, names),
            _review=partial(diagnose, evidence),
        )

    def _check_settings(self) -> None:
        whole_number(self.lags, "lags")
        for name in ("fit_intercept", "bias_correction", "time_varying"):
            flag(getattr(self, name), name)
        check_unit(self.unit)
        if self.time_varying and (
            self._horizon is None or self.bias_correction or not isinstance(self.unit, str)
        ):
            raise ValueError(
                "time_varying=True needs a finite horizon, whole episodes as the unit, and "
                "bias_correction=False"
            )

    def _stream(self, state: LeastSquaresState) -> Stream:
        unit = "episode" if self.time_varying else self.unit
        lags, intercept = int(self.lags), bool(self.fit_intercept)
        return Stream(state.names, lags, state.n_stages, unit, intercept, state.bootstrap)

    def _facts(self, state: LeastSquaresState, fit: FittedModel, units: str) -> dict[str, str]:
        options = {
            "intercept": self.fit_intercept,
            f"lags={self.lags}": self.lags > 1,
            "time-varying": self.time_varying,
            "bias-corrected": self.bias_correction,
        }
        episodes = int(state.tail.episode[-1]) + 1 if state.tail else 0
        plural = "s" * (episodes > 1)
        sampled = fit.n_starts >= ENOUGH_STARTS
        facts = {
            "Data": f"{fit.unit_sizes.total:,} transitions in {episodes:,} episode{plural}",
            "Model": ", ".join(["least squares", *(name for name, on in options.items() if on)]),
            "Units resampled": f"{fit.unit_sizes.count:,} {units}",
            "Initial state": ("drawn like the logged ones" if sampled else "fixed, as logged")
            + f" at step {self.lags - 1}" * int(self.lags > 1),
        }
        if self.time_varying and self.lags > 1:
            facts["Stages"] = f"stage t is the logs' step t + {self.lags - 1}"
        return facts


def _resolution(fit: FittedModel, names: Names) -> Array:
    """The rounding error of a gain on [x, 1], in its own units."""
    d, p = len(names.states), len(names.actions)
    spread = np.max([stage.spread for stage in fit.regressions], axis=0)
    per_state = 1 / np.where(spread[:d] > 0, spread[:d], 1.0)
    offset = 1 + np.abs(fit.regressions[0].mean[:d]) @ per_state
    return ROUNDING * np.outer(spread[d : d + p], np.append(per_state, offset))
