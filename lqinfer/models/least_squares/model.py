"""The least-squares model: a multiplier bootstrap of one regression."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.sample import ROUNDING
from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import FEWEST_UNITS, check_unit, described, unit_in_use
from lqinfer.data.rows import TAIL_ROWS, dropped_transitions
from lqinfer.data.trajectories import Trajectories
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.forgetting import Forgetting
from lqinfer.models.least_squares.design import Design
from lqinfer.models.least_squares.findings import about_fit, refuse_degenerate
from lqinfer.models.least_squares.information import equations_of
from lqinfer.models.least_squares.plants import ENOUGH_STARTS, FittedModel, fit_model
from lqinfer.models.least_squares.stream import LeastSquaresState, Stream
from lqinfer.models.least_squares.sums import n_products
from lqinfer.models.structure import Structure
from lqinfer.models.timing import Delay, Timing
from lqinfer.support.execution import current
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, is_auto, positive, whole_number

# As many as a state can have entries.
_DEEPEST = 500
_LATE_START = (
    "With lags or a delay, costs start from the states logged at step {}, the first with a full "
    "history. For another start, give initial_state."
)


@storable(
    "least_squares",
    "fit_intercept",
    "unit",
    "lags",
    "time_varying",
    "bias_correction",
    "delay",
    "known_A",
    "known_B",
    "half_life",
)
class LeastSquares(BaseEstimator):
    """Dynamics to be fitted to the logs.

    Parameters
    ----------
    fit_intercept : bool
        Fit a constant drift, as a plant logged around an operating point needs.
    unit : "auto", "group", "episode" or int
        What shares one bootstrap weight: a group of episodes, an episode, or a block of this many
        transitions within one. "auto" takes the groups if the logs have them; else episodes when
        there are about ten or more and none dominates; and otherwise blocks of about the square
        root of the number of transitions.
    lags : int or "auto"
        With `lags=n`, the last n - 1 states and actions join the state, and as many past
        disturbances join the regression. Use it when the states do not hold all of the plant's
        memory. "auto" chooses up to 12 by BIC, on the first 10,000 rows.
    time_varying : bool
        Fit A[t] and B[t] stage by stage, from many episodes that start together.
    bias_correction : bool
        Remove the first-order bias of A from the estimate. The intervals allow for it either way.
    delay : int, sequence, mapping or "auto"
        Dead time: the action at t first shows in the state at t + 1 + delay. That many more of its
        past values join the state. Give one number for all actions, or one for each, in order or
        by name; an action that reaches the readings by several paths may have a list. "auto"
        chooses up to 40 for each action, as for `lags`.
    known_A, known_B : array (d, d) and (d, p), optional
        Entries that you know, with NaN for each one to fit. The logs then need no exploration, so
        long as they identify the rest. `known_B` is the action's first effect, after any delay.
        With a given number of lags, `known_A` may also have a column for every past value.
    half_life : float, optional
        For a plant that drifts: a transition counts half once this many more have come. The fit
        is then as sure as one to 2.9 half-lives of data, however long the stream, and it takes
        about ten half-lives to forget a sudden change.

    See Also
    --------
    AutoModel : The default, which chooses this model where the logs allow.
    HiddenState : For noisy readings, or states that are not logged.

    References
    ----------
    Pope (1990). Biases of estimators in multivariate non-Gaussian autoregressions. Journal of
    Time Series Analysis 11(3).

    Examples
    --------
    >>> model = lq.LeastSquares(lags="auto", known_B=system.dynamics.B)
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost, model), random_state=0)
    >>> est.fit(logs).gain_.shape
    (10, 2, 4)
    """

    def __init__(
        self,
        fit_intercept: bool = True,
        unit: str | int = "auto",
        lags: int | str = 1,
        time_varying: bool = False,
        bias_correction: bool = False,
        delay: Delay | str = 0,
        known_A: ArrayLike | None = None,
        known_B: ArrayLike | None = None,
        half_life: float | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.unit = unit
        self.lags = lags
        self.time_varying = time_varying
        self.bias_correction = bias_correction
        self.delay = delay
        self.known_A = known_A
        self.known_B = known_B
        self.half_life = half_life

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> LeastSquaresState:
        """See `Model.init`."""
        self._check_settings(bootstrap.horizon)
        state = LeastSquaresState(
            data._names, bootstrap, bootstrap.horizon if self.time_varying else None
        )
        stream = self._stream(state)
        delay = stream.timing.setting if stream.timing else 0
        smallest = Design(stream.lags or 1, delay, stream.lags or 1)
        if smallest.depth > _DEEPEST:
            raise ValueError(f"lags and delay may add up to {_DEEPEST}, not {smallest.depth}")
        names = smallest.names(state.names)
        n, width = len(names.states), 1 + len(names.columns) + len(state.names.states)
        if stream.forgetting and stream.forgetting.half_life < (least := 1 + len(names.columns)):
            raise ValueError(
                f"half_life counts transitions, and {self.half_life} are too few to fit {least} "
                f"coefficients for each state. Give at least {least}, and better {10 * least}"
            )
        extra = (state.n_stages or 1) * (6 * n_products(width, n) + 4 * width**2)
        bootstrap._check_size(bootstrap.horizon or 1, len(names.actions), n, extra)
        # Until the lags and the delay are chosen, only the readings have a place in known_A.
        chosen = stream.lags is not None and stream.timing is not None
        stream.known(smallest if chosen else Design())
        return replace(state, design=smallest) if chosen else state

    def update(self, state: LeastSquaresState, data: Trajectories) -> LeastSquaresState:
        """See `Model.update`."""
        stream = self._stream(state)
        # Forgetting needs the latest rows themselves, so it reads the partitions in turn.
        if not stream.forgetting and (parts := data._partitions(TAIL_ROWS + stream.depth)):
            return stream.absorb_partitions(state, parts)
        for piece, continues in data._pieces():
            state = stream.absorb(state, piece, continues, current().n_jobs)
        return state

    def plants(self, state: LeastSquaresState) -> PlantEnsemble:
        """See `Model.plants`."""
        stream = self._stream(state)
        half_life = stream.forgetting.half_life if stream.forgetting else None
        longest = stream.timing.longest if stream.timing else None
        structure = Structure(stream.lags, longest, state.n_stages, half_life, self.unit)
        if state.tail is None:
            raise structure.no_data()
        fit = fit_model(stream, state, self.bias_correction)
        names, late = fit.names, fit.design.depth - 1
        by_episode = stream.unit == "episode" or (
            stream.unit == "auto"
            and fit.length > fit.head.stage.max()
            and (fit.length >= 1000 or self.half_life is not None)
        )
        episodes = int(state.tail.episode[-1]) + 1
        unit = unit_in_use(fit.length, fit.unit_sizes, episodes, by_episode)
        resampling = state.bootstrap.resampling(fit.n_units, unit)._replace(widening=fit.widening)
        if self.half_life is not None and fit.n_units < FEWEST_UNITS <= fit.unit_sizes.count:
            raise NotIdentifiedError(
                f"too few units: with half_life={self.half_life:g}, fewer than {FEWEST_UNITS} "
                "count at any time. "
                + (
                    "Give a longer half_life, which spans more groups"
                    if unit == "group"
                    else "Leave unit at 'auto', which cuts them to suit"
                )
            )
        refuse_degenerate(fit)
        settled = copy.copy(self)
        settled.unit = self.unit if self.half_life else resampling.unit
        settled.lags, settled.delay = fit.design.lags, fit.design.delay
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
            facts=self._facts(fit, episodes, unit),
            findings=fit.findings + [dropped_transitions(state.n_dropped)] * (state.n_dropped > 0),
            residuals=replace(fit.head, values=fit.residuals),
            structure=structure._replace(lags=fit.design.lags, delay=fit.design.longest_delay),
            E_past=fit.past_effects if fit.past_effects.size else None,
            first_state_note=_LATE_START.format(late) * (late > 0),
            unvisited={t: r.unvisited for t, r in enumerate(fit.regressions) if r.unvisited.size},
            resolution=_resolution(fit),
            information=partial(equations_of, fit),
            model=settled,
            review=partial(about_fit, fit),
        )

    def _check_settings(self, horizon: int | None) -> None:
        if not is_auto(self.lags):
            whole_number(self.lags, "lags", 1)
        for name in ("lags", "delay"):
            if is_auto(getattr(self, name)) and self.time_varying:
                raise ValueError(f"time_varying=True needs a number for {name}, not 'auto'")
        for name in ("fit_intercept", "bias_correction", "time_varying"):
            flag(getattr(self, name), name)
        check_unit(self.unit)
        if self.half_life is not None:
            positive(self.half_life, "half_life")
            if self.time_varying:
                raise ValueError(
                    "half_life is for a plant that drifts over the stream, and time_varying=True "
                    "for one that changes within each episode. For both, fit the latest episodes"
                )
        if self.time_varying and (
            horizon is None or self.bias_correction or not isinstance(self.unit, str)
        ):
            raise ValueError(
                "time_varying=True needs a finite horizon, whole episodes as the unit, and "
                "bias_correction=False"
            )

    def _stream(self, state: LeastSquaresState) -> Stream:
        unit = "episode" if self.time_varying else self.unit
        return Stream(
            names=state.names,
            lags=None if is_auto(self.lags) else int(self.lags),
            timing=None if is_auto(self.delay) else Timing.given(self.delay, state.names.actions),
            known_A=self.known_A,
            known_B=self.known_B,
            n_stages=state.n_stages,
            unit=unit,
            intercept=bool(self.fit_intercept),
            bootstrap=state.bootstrap,
            forgetting=None if self.half_life is None else Forgetting(float(self.half_life)),
        )

    def _facts(self, fit: FittedModel, episodes: int, unit: str | int) -> dict[str, str]:
        lags, delay, late = fit.design.lags, fit.design.delay, fit.design.depth - 1
        options = {
            "intercept": self.fit_intercept,
            f"lags={lags}" + " (chosen)" * is_auto(self.lags): lags > 1 or is_auto(self.lags),
            f"delay={delay}" + " (chosen)" * is_auto(self.delay): delay or is_auto(self.delay),
            "some entries known": self.known_A is not None or self.known_B is not None,
            "time-varying": self.time_varying,
            "bias-corrected": self.bias_correction,
        }
        plural = "s" * (episodes > 1)
        sampled = fit.n_starts >= ENOUGH_STARTS
        facts = {
            "Data": f"{fit.unit_sizes.total:,} transitions in {episodes:,} episode{plural}",
            "Model": ", ".join(["least squares", *(name for name, on in options.items() if on)]),
            "Units resampled": described(fit.unit_sizes.count, unit),
            "Initial state": ("drawn like the logged ones" if sampled else "fixed, as logged")
            + f" at step {late}" * (late > 0),
        }
        if self.half_life is not None:
            facts["Forgetting"] = (
                f"half-life {self.half_life:,g} transitions; as good as the last "
                f"{fit.regressions[0].n_rows:,}"
            )
        if self.time_varying and late:
            facts["Stages"] = f"stage t is the logs' step t + {late}"
        return facts


def _resolution(fit: FittedModel) -> Array:
    """The rounding error of a gain on [x, 1], in its own units."""
    d, p = len(fit.names.states), len(fit.names.actions)
    spread = np.max([stage.spread for stage in fit.regressions], axis=0)
    per_state = 1 / np.where(spread[:d] > 0, spread[:d], 1.0)
    offset = 1 + np.abs(fit.regressions[0].mean[:d]) @ per_state
    return ROUNDING * np.outer(spread[d : d + p], np.append(per_state, offset))
