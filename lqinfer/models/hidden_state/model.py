"""The public model."""

from __future__ import annotations

from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import check_unit
from lqinfer.data.rows import Names, Rows
from lqinfer.data.trajectories import Trajectories
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.hidden_state import findings
from lqinfer.models.hidden_state.barrier import penalty_terms
from lqinfer.models.hidden_state.bias import slow_mode_bias
from lqinfer.models.hidden_state.likelihood import Likelihood
from lqinfer.models.hidden_state.optimize import Fit
from lqinfer.models.hidden_state.pilot import Pilot, fit_pilot, predicted_rows
from lqinfer.models.hidden_state.plants import (
    NoiseSplit,
    error_directions,
    realize,
    split_noise,
    state_names,
    vague_start,
)
from lqinfer.models.hidden_state.replicas import draw_replicas, trusted_share
from lqinfer.models.hidden_state.stream import BLOCK_ROWS, FitPilot, StreamState, absorb, totals
from lqinfer.models.structure import Structure
from lqinfer.support.storable import storable
from lqinfer.support.validation import is_auto, listing, whole_number

_HIGHEST_ORDER, _LONGEST_DELAY = 30, 200
_LATE_START = (
    "With a delay, costs start from the states logged at step {}, the first whose past actions are "
    "known. For another start, give initial_state."
)


@storable("hidden_state", "order", "unit", "delay", "half_life")
class HiddenState(BaseEstimator):
    """Dynamics to be fitted to noisy readings of a plant that may have more states than sensors.

    The model is x[t+1] = A x + B u + c + L e with readings y = [I 0] x + e, fitted by the
    likelihood of its Kalman filter. That stays valid on logs taken under feedback. The first
    states are the noise-free readings, and the rest are their differences.

    Parameters
    ----------
    order : "auto" or int
        The number of states, at least the number of logged ones. "auto" adds states while the
        likelihood calls for them, and where no order fits fully goes by multi-step forecasts.
    unit : "auto", "episode" or int
        What shares one bootstrap weight, as in `LeastSquares`.
    delay : int or "auto"
        Extra steps before an action takes effect. The actions on their way join the state.
    half_life : None
        This model cannot forget. Any other value is refused, with what to do instead.

    References
    ----------
    Ljung (1999). System Identification: Theory for the User, 2nd edition, chapters 7 to 10.

    Examples
    --------
    >>> import lqinfer as lq
    >>> dynamics = lq.LinearDynamics([[0.9, 0.2], [-0.1, 0.8]], [[0.0], [0.5]])
    >>> cost = lq.QuadraticCost(Q=[[1.0]], R=[[1.0]], horizon=20)
    >>> plant = lq.LQSimulator(dynamics, cost, noise_cov=0.04, sensor_cov=0.09, n_sensors=1)
    >>> logs = plant.sample(1, 1000, random_state=0)
    >>> est = lq.BootstrapPGEstimator(lq.ExactOracle(cost, lq.HiddenState())).fit(logs)
    >>> est.gain_.shape
    (20, 1, 2)
    """

    def __init__(
        self,
        order: str | int = "auto",
        unit: str | int = "auto",
        delay: str | int = 0,
        half_life: None = None,
    ) -> None:
        self.order = order
        self.unit = unit
        self.delay = delay
        self.half_life = half_life

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> StreamState:
        """See `Model.init`."""
        names = data._names
        order, delay = self._sizes(names)
        n = (order or len(names.states)) + (delay or 0) * len(names.actions)
        bootstrap._check_size(1, len(names.actions), n, 12 * n**2)
        return StreamState(names, bootstrap)

    def update(self, state: StreamState, data: Trajectories) -> StreamState:
        """See `Model.update`."""
        for piece, continues in data._pieces():
            state = absorb(state, piece, continues, self._fitter(state.names))
        return state

    def plants(self, state: StreamState) -> PlantEnsemble:
        """See `Model.plants`."""
        structure = Structure(None, self._sizes(state.names)[1], unit=self.unit)
        if state.tail is None:
            raise structure.no_data()
        settings = repr((self.order, self.unit, self.delay))
        pilot, head, sums = totals(state, self._fitter(state.names), settings)
        form, d, p = pilot.form, len(state.names.states), len(state.names.actions)
        which = 0 if sums.groups[0].units.ample else -1
        groups, length = sums.groups[which], pilot.lengths[which]
        findings.require_units(groups.units)
        by_episode = self.unit == "episode" or (
            is_auto(self.unit) and length >= max(1000, head.stage.max())
        )
        likelihood, total = Likelihood(head, pilot.floor), groups.units.total
        fit = Fit.at(likelihood, form, sums.theta)
        stiffness = penalty_terms(form, sums.theta, total)[1]
        unit = "episode" if by_episode else length
        replicas = draw_replicas(groups, stiffness, unit, state.bootstrap)
        share = trusted_share(likelihood, fit, replicas, total)
        theta = sums.theta + share * replicas.errors
        if state.bootstrap.correction:
            theta[1:] -= share * slow_mode_bias(form, sums.theta, head, fit.filtered.x, total)
        resampling = replicas.resampling._replace(widening=1 / share)
        systems = form.system(theta)
        noise = split_noise(form, theta, systems)
        level = np.asarray(sums.inputs) / total
        plants = realize(pilot, systems, noise, head, level)
        L, _, S, _ = plants.filter
        center, scale = pilot.scaling.center, pilot.scaling.scale
        complete = likelihood.counted(form) & (head.age > 0) & ~np.isnan(head.signals.y).any(axis=1)
        episodes = int(state.tail.episode[-1]) + 1 if state.tail else 0
        units = "episodes" if by_episode else f"blocks of {length}"
        return PlantEnsemble(
            A=plants.A,
            B=plants.B,
            intercept=plants.intercept,
            E=plants.E,
            disturbance_mean=center[d + p :] + scale[d + p :] * level[p:-1],
            noise_cov=L @ S @ L.mT,
            initial_mean=plants.initial_mean,
            initial_cov=plants.initial_cov,
            resampling=resampling,
            extra_states=state_names(state.names, pilot),
            facts={
                "Data": f"{groups.units.total:,} transitions in {episodes:,} episode"
                + "s" * (episodes > 1),
                "Model": self._description(pilot, state.pilot is not None),
                "Units resampled": f"{groups.units.count:,} {units}",
                "Initial state": ("fitted to" if form.fitted_start else "as estimated in")
                + " the logged episodes"
                + f" at step {pilot.delay}" * (pilot.delay > 0),
                **_noise_facts(pilot, state.names, noise),
                **(
                    {"Replicas": "to first order, as some poles nearly cancel"} if share < 1 else {}
                ),
            },
            findings=[
                *findings.about_search(pilot, is_auto(self.order)),
                *findings.about_sample(
                    pilot, state.names, groups.units, replicas.shares, systems.S[0]
                ),
                *findings.about_effects(state.names, systems, resampling),
                *findings.about_stream(sums, state.n_skipped),
            ],
            residuals=predicted_rows(head, fit.filtered.error * scale[:d], complete),
            filter=plants.filter,
            review=partial(findings.about_gains, plants, resampling.widening),
            information=partial(
                error_directions, pilot, sums.theta, replicas.information, head, level
            ),
            vague_start=vague_start(pilot),
            structure=structure._replace(delay=pilot.delay),
            first_state_note=_LATE_START.format(pilot.delay) * (pilot.delay > 0),
        )

    def _sizes(self, names: Names) -> tuple[int | None, int | None]:
        """The order and the delay, or None for each that is to be chosen."""
        if self.half_life is not None:
            raise ValueError(
                "HiddenState cannot forget, since it fits later rows by one step from its fit to "
                "the first ones. Fit it afresh to the latest rows, as in logs.split(0.8)[1]; or "
                f"use LeastSquares(lags='auto', half_life={self.half_life}), whose lags stand in "
                "for hidden state"
            )
        check_unit(self.unit)
        order = None if is_auto(self.order) else whole_number(self.order, "order, if not 'auto',")
        delay = (
            None if is_auto(self.delay) else whole_number(self.delay, "delay, if not 'auto',", 0)
        )
        d = len(names.states)
        if order is not None and order < d:
            raise ValueError(
                f"order is {order}, but it must be at least the number of logged states, {d} "
                f"({listing(names.states)}), each of which is a state of the model"
            )
        if (order or d) > _HIGHEST_ORDER:
            raise ValueError(
                f"a model of order {order or d} has too many parameters: the limit on the order is "
                f"{_HIGHEST_ORDER}. For dead time give delay=, and for many states LeastSquares()"
            )
        if (delay or 0) > _LONGEST_DELAY:
            raise ValueError(f"delay must be at most {_LONGEST_DELAY}; log at a slower rate")
        return order, delay

    def _fitter(self, names: Names) -> FitPilot:
        def fit(rows: Rows, open_ended: bool) -> Pilot:
            return fit_pilot(rows, names, *self._sizes(names), self.unit, open_ended)

        return fit

    def _description(self, pilot: Pilot, streamed: bool) -> str:
        chosen = f" (chosen on the first {BLOCK_ROWS:,} rows)" if streamed else " (chosen)"
        parts = ["hidden state", f"order {pilot.form.order}" + chosen * is_auto(self.order)]
        if self.delay:
            parts.append(f"delay {pilot.delay}" + chosen * is_auto(self.delay))
        return ", ".join(parts)


def _noise_facts(pilot: Pilot, names: Names, noise: NoiseSplit) -> dict[str, str]:
    d = len(names.states)
    sizes = np.sqrt(np.diag(noise.R[0])) * pilot.scaling.scale[:d]
    text = ", ".join(f"{name} {size:.3g}" for name, size in zip(names.states, sizes, strict=True))
    facts = {"Sensor noise (sd)": text}
    if noise.strain > 0.25 or not (pilot.form.white_sensors or d == 1):
        facts["Noise split"] = "sensors and plant not separable; costs use the nearest split"
    corrects = np.abs(noise.M[0, :d]).max() > 0
    return facts | {
        "Gain acts on": "the state as corrected by the newest reading"
        if corrects
        else "the state as predicted; the newest reading is all sensor noise",
    }
