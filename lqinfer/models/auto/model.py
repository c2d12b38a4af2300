"""The public model, and the state of its stream."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.data.rows import TAIL_ROWS, Rows
from lqinfer.data.trajectories import Trajectories
from lqinfer.models.auto.baselines import baselines
from lqinfer.models.auto.moments import LagMoments
from lqinfer.models.auto.screening import Departure, departures
from lqinfer.models.auto.sensor_noise import SensorNoise
from lqinfer.models.auto.variation import varied_stream
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.hidden_state.model import HiddenState
from lqinfer.models.hidden_state.pilot import Pilot
from lqinfer.models.hidden_state.stream import BLOCK_ROWS, StreamState, absorb, in_blocks
from lqinfer.models.least_squares.model import LeastSquares
from lqinfer.models.least_squares.stream import LeastSquaresState, Reduced
from lqinfer.models.random_coefficients.model import RandomCoefficients
from lqinfer.models.random_coefficients.stream import VariationStream
from lqinfer.models.stream import StreamBuffer, held_with
from lqinfer.models.structure import Structure
from lqinfer.models.variation_evidence import Evidence
from lqinfer.support.execution import current
from lqinfer.support.finding_kinds import NO_MODEL_FITS
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import flag

# A p-value that chance does not explain, even over the many looks at a stream.
_DECISIVE = 1e-4
# Departures that hidden state allows for even with no more states than readings.
_OF_THE_NOISE = {Departure.SENSOR_NOISE, Departure.MEMORY}


@storable(
    "auto.state",
    "names",
    "bootstrap",
    "tail",
    "first",
    "plain",
    "moments",
    "hidden",
    "refusal",
    "n_skipped",
    "varied",
    "unfitted",
)
@dataclass(frozen=True)
class AutoState(StreamBuffer):
    """The `first` rows are held until there are enough to choose a model for the whole stream.

    Least squares' state, `plain`, runs from the start, with `moments` beside it. Both end if the
    choice falls on `hidden`. `refusal` says why it could not, where the rows called for it. If the
    choice is random coefficients, `varied` joins them; if not, `unfitted` is any sign of them.
    `n_skipped` rows before the first were let go, as the plant was at rest.
    """

    bootstrap: Bootstrap
    first: Rows | None = None
    plain: LeastSquaresState | None = None
    moments: LagMoments | None = None
    hidden: StreamState | None = None
    refusal: str = ""
    n_skipped: int = 0
    varied: VariationStream | None = None
    unfitted: Evidence | None = None

    def emptied(self) -> AutoState:
        return replace(self, tail=None, first=None, moments=None)

    @property
    def choosing(self) -> bool:
        return self.first is not None or self.tail is None

    @cached_property
    def trial(self) -> StreamState:
        """The hidden-state model's state on the rows that are held. It keeps its search."""
        return StreamState(
            self.names, self.bootstrap, self.first, n_skipped=self.n_skipped, tail=self.tail
        )

    def _stored(self) -> dict[str, object]:
        return self.trial._stored()

    @classmethod
    def _from_stored(cls, pilots: dict[str, Pilot] | None = None, **fields: Any) -> AutoState:
        state = cls(**fields)
        state.trial.pilots.update(pilots or {})
        return state


@dataclass(frozen=True)
class _Reduced:
    plain: Reduced
    moments: LagMoments

    def __add__(self, later: _Reduced) -> _Reduced:
        return _Reduced(self.plain + later.plain, self.moments + later.moments)


@storable("auto_model", "unit", "hidden_state")
class AutoModel(BaseEstimator):
    """Dynamics to be fitted to the logs by the model that they call for. This is the default.

    Least squares is tested for sensor noise, memory beyond one row, dead time, drift, feedthrough,
    a baseline for each episode and variation. A log that passes gets `LeastSquares()`, with
    replicas that allow for sensor noise or variation too slight to show. One whose coefficients
    vary, per step or per episode, gets `RandomCoefficients`. Any other gets `HiddenState`, with all
    of its structure chosen. The choice is made on the first 20,000 rows, and the estimator's
    `model_` and summary give it.

    Parameters
    ----------
    unit : "auto", "group", "episode" or int
        What shares one bootstrap weight, as in `LeastSquares`.
    hidden_state : bool
        False takes the readings to be the exact state, as a `LearnedCost` must. The checks then
        warn of sensor noise, memory, dead time and drift.

    See Also
    --------
    LeastSquares, HiddenState, RandomCoefficients : The models that it chooses between.

    Examples
    --------
    >>> est.model_
    LeastSquares(unit='episode')
    >>> cost = lq.QuadraticCost(Q=1, R=1, horizon=20)
    >>> plant = lq.LQSimulator(lq.LinearDynamics(0.9, 0.5), cost, noise_cov=0.04, sensor_cov=0.09)
    >>> noisy = plant.sample(1, 1000, random_state=0)
    >>> lq.BootstrapPGEstimator(lq.ExactOracle(cost, lq.AutoModel())).fit(noisy).model_.order
    1
    """

    def __init__(self, unit: str | int = "auto", hidden_state: bool = True) -> None:
        self.unit = unit
        self.hidden_state = hidden_state

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> AutoState:
        """See `Model.init`."""
        flag(self.hidden_state, "hidden_state")
        return AutoState(data._names, bootstrap, plain=self._plain.init(data, bootstrap))

    def update(self, state: AutoState, data: Trajectories) -> AutoState:
        """See `Model.update`."""
        if state.plain and (parts := data._partitions(TAIL_ROWS + 2)):
            from lqinfer.models.cluster import reduce_partitions

            state, later, _ = reduce_partitions(state, parts, 2, self._absorb, self._reducer)
            if not (later and state.plain and state.moments):
                return state
            plain = self._plain._stream(state.plain).plus(state.plain, later.plain)
            plain = replace(plain, tail=state.tail)
            return replace(state, plain=plain, moments=state.moments + later.moments)
        for piece, continues in data._pieces():
            state = self._absorb(state, piece, continues)
        return state

    def plants(self, state: AutoState) -> PlantEnsemble:
        """See `Model.plants`."""
        if state.hidden:
            return self._hidden.plants(state.hidden)
        if state.tail is None or state.plain is None:
            raise Structure(None, None, unit=self.unit).no_data()
        noise = SensorNoise.of(state.moments) if state.moments else None
        found: dict[Departure, float] = {}
        varied, unfitted = state.varied, state.unfitted
        if state.first and state.moments and state.moments.identified:
            found, varied, unfitted = self._screened(state, state.first, state.moments, noise)
            found |= baselines(state.first, state.names, unfitted)
        if varied:
            plants = self._random(varied.per)._plants(varied, self._plain.plants(state.plain))
            return replace(
                plants, facts={**plants.facts, "Model": plants.facts["Model"] + " (chosen)"}
            )
        sought = found and self.hidden_state
        hidden, refusal = self._tried(state, found) if sought else (None, state.refusal)
        if hidden:
            return hidden
        noise = noise if self.hidden_state else None
        plants = self._plain.plants(state.plain)
        # Rows after the first may show noise that those did not.
        shown = bool(noise and not state.choosing and noise.p_value < _DECISIVE)
        moved: dict[str, Any] = (
            noise.allowed_for(plants, state.bootstrap.seed, shown) if noise else {}
        )
        model = plants.facts["Model"] + " (chosen)" + ", corrected for slight sensor noise" * shown
        advice = "Until then, judge the model with validate() on other logs."
        findings = [*plants.findings, *[NO_MODEL_FITS(refusal, advice)] * bool(refusal)]
        moved["variation_seen"] = unfitted
        return replace(plants, facts={**plants.facts, "Model": model}, findings=findings, **moved)

    @property
    def _plain(self) -> LeastSquares:
        return LeastSquares(unit=self.unit)

    @property
    def _hidden(self) -> HiddenState:
        return HiddenState(unit=self.unit, delay="auto")

    @property
    def _drifting(self) -> HiddenState:
        """For baselines. The usual search asks more evidence than it takes to bias the gains."""
        return HiddenState(unit=self.unit, delay="auto", drift=True)

    def _random(self, per: str) -> RandomCoefficients:
        return RandomCoefficients(per, self.unit)

    def _screened(
        self, state: AutoState, rows: Rows, moments: LagMoments, noise: SensorNoise | None
    ) -> tuple[dict[Departure, float], VariationStream | None, Evidence | None]:
        """The rows' `departures`, and their `varied_stream`."""

        def start(per: str) -> VariationStream:
            return replace(self._random(per)._stream(state.names, state.bootstrap), tail=state.tail)

        head = rows.transitions(state.names)[0]
        found = departures(rows, head, moments, noise, state.names)
        return found, *varied_stream(rows, head, state.names, found, start)

    def _tried(
        self, state: AutoState, found: dict[Departure, float]
    ) -> tuple[PlantEnsemble | None, str]:
        """On the rows that are held: hidden state's plants if they are called for, or why not."""
        try:
            plants = self._hidden.plants(state.trial)
        except ValueError as error:
            return None, _refusal(found, error)
        larger = plants.n_states > len(state.names.states)
        larger |= any(rival.plants.feedthrough is not None for rival in plants.rivals)
        if not larger and Departure.BASELINES in found:
            with suppress(ValueError):
                return self._drifting.plants(state.trial), ""
        if larger or found.keys() & _OF_THE_NOISE:
            return plants, ""
        return None, _unexplained(found)

    def _reducer(self, state: AutoState) -> Callable[[Rows, int, int], _Reduced] | None:
        if state.choosing or state.varied or not (state.plain and state.moments):
            return None
        plain, d = self._plain._stream(state.plain).reducer(state.plain), len(state.names.states)
        origin = state.moments.origin
        return plain and (
            lambda rows, skip, count: _Reduced(
                plain(rows, skip, count), LagMoments.of(rows, skip, d, origin)
            )
        )

    def _absorb(self, state: AutoState, piece: Rows, continues: bool) -> AutoState:
        if state.hidden:
            fitter = self._hidden._fitter(state.names)
            return replace(state, hidden=absorb(state.hidden, piece, continues, fitter))
        assert state.plain
        stream = self._plain._stream(state.plain)
        plain, choosing = (
            stream.absorb(state.plain, piece, continues, current().n_jobs),
            state.choosing,
        )
        state, rows, skip = replace(state, plain=plain).take(piece, continues, 2)
        if (origin := state.moments.origin if state.moments else _first_whole(rows)) is not None:
            fresh = LagMoments.of(rows, skip, len(state.names.states), origin)
            state = replace(state, moments=state.moments + fresh if state.moments else fresh)
        if state.varied:
            return replace(state, varied=state.varied.absorbed(piece, continues))
        return self._chosen(state, held_with(state.first, rows, skip)) if choosing else state

    def _chosen(self, state: AutoState, held: Rows) -> AutoState:
        """The state with these rows held, or with the model chosen if they are enough."""
        while len(held) - 1 > BLOCK_ROWS:
            head, d = held[:BLOCK_ROWS], len(state.names.states)
            origin = _first_whole(head)
            if origin is None or not (moments := LagMoments.of(head, 0, d, origin)).identified:
                # The plant is at rest, so the choice waits for livelier rows.
                held = held[BLOCK_ROWS // 2 :]
                state = replace(state, n_skipped=state.n_skipped + BLOCK_ROWS // 2)
                continue
            found, varied, unfitted = self._screened(state, head, moments, SensorNoise.of(moments))
            if varied:
                return replace(state, first=None, varied=varied.with_rows(held, BLOCK_ROWS))
            state = replace(state, unfitted=unfitted)
            if not self.hidden_state:
                return replace(state, first=None)
            found |= baselines(head, state.names, unfitted)
            try:
                pilot = self._hidden._fitter(state.names)(head, True) if found else None
            except ValueError as error:
                return replace(state, first=None, refusal=_refusal(found, error))
            larger = pilot and (pilot.form.n_states > d or pilot.timing.in_transit)
            if not larger and Departure.BASELINES in found:
                with suppress(ValueError):
                    pilot, larger = self._drifting._fitter(state.names)(head, True), True
            if not (pilot and (larger or found.keys() & _OF_THE_NOISE)):
                return replace(state, first=None, refusal=_unexplained(found))
            hidden = in_blocks(replace(state, first=held).trial, lambda *_: pilot)  # noqa: B023
            return AutoState(state.names, state.bootstrap, hidden=hidden, tail=state.tail)
        # What is left of a long batch at rest would otherwise keep the whole of it in memory.
        return replace(state, first=held[np.arange(len(held))] if state.n_skipped else held)


def _first_whole(rows: Rows) -> Array | None:
    """The first row with no value missing. Sums about it lose no digits to an offset."""
    for values in (rows.values[:-1][:TAIL_ROWS], rows.values[:-1]):
        if (whole := ~np.isnan(values @ np.zeros(values.shape[1]))).any():
            return np.array(values[whole.argmax()])
    return None


def _unexplained(found: dict[Departure, float]) -> str:
    if found.get(Departure.DEAD_TIME, 1.0) > _DECISIVE**3:
        return ""
    return (
        "An input from many rows back explains the model's errors, and no dead time of the actions "
        "accounts for that. If a disturbance acts late, its effect is lost; shift its column."
    )


def _refusal(found: dict[Departure, float], error: ValueError) -> str:
    if not (clear := [departure.value for departure, p in found.items() if p < _DECISIVE]):
        return ""
    return (
        f"The logs show {' and '.join(clear)}, which least squares cannot allow for, so its "
        f"intervals may miss. It was used since hidden state could not be fitted: {error}."
    )
