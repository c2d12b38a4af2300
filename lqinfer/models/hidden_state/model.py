"""The public model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import check_unit
from lqinfer.data.rows import Names, Rows
from lqinfer.data.trajectories import Trajectories
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.hidden_state.candidates import FixedStructure
from lqinfer.models.hidden_state.ensemble import fitted_ensemble
from lqinfer.models.hidden_state.pilot import Pilot, fit_pilot
from lqinfer.models.hidden_state.stream import BLOCK_ROWS, FitPilot, StreamState, absorb, totals
from lqinfer.models.structure import Structure
from lqinfer.models.timing import Delay, Timing
from lqinfer.support.storable import storable
from lqinfer.support.validation import flag, is_auto, listing, whole_number

_HIGHEST_ORDER, _LONGEST_DELAY = 30, 200


@storable("hidden_state", "order", "unit", "delay", "half_life", "drift", "feedthrough")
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
    unit : "auto", "group", "episode" or int
        What shares one bootstrap weight, as in `LeastSquares`.
    delay : int, sequence, mapping or "auto"
        Extra steps before an action takes effect: one number, or one for each action. An action
        that reaches different readings at different times may have several, as in `[(1, 7), 3]`.
        The actions on their way join the state.
    half_life : None
        This model cannot forget. Any other value is refused, with what to do instead.
    drift : "auto", bool or int
        Slow states of the noise, which the actions cannot reach: a load that wanders, or an offset
        in each episode. True asks for at least one, and a number for that many, up to one for each
        sensor. They are not counted in `order`.
    feedthrough : "auto" or bool
        Each reading was taken after its row's action was applied, and answers it at once. "auto"
        takes that to be so if the two are correlated and feedback is not the reason.

    See Also
    --------
    AutoModel : Chooses between this model and least squares.

    References
    ----------
    Ljung (1999). System Identification: Theory for the User, 2nd edition, chapters 7 to 10.

    Examples
    --------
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
        delay: str | Delay = 0,
        half_life: None = None,
        drift: str | bool | int = "auto",
        feedthrough: str | bool = "auto",
    ) -> None:
        self.order = order
        self.unit = unit
        self.delay = delay
        self.half_life = half_life
        self.drift = drift
        self.feedthrough = feedthrough

    def init(self, data: Trajectories, bootstrap: Bootstrap) -> StreamState:
        """See `Model.init`."""
        names = data._names
        order, timing, *_ = self._request(names)
        n = (order or len(names.states)) + (len(timing.in_transit) if timing else 0)
        bootstrap._check_size(1, len(names.actions), n, 12 * n**2)
        return StreamState(names, bootstrap)

    def update(self, state: StreamState, data: Trajectories) -> StreamState:
        """See `Model.update`."""
        for piece, continues in data._pieces():
            state = absorb(state, piece, continues, self._fitter(state.names))
        return state

    def plants(self, state: StreamState) -> PlantEnsemble:
        """See `Model.plants`."""
        request = self._request(state.names)
        if state.tail is None:
            delay = request.delays.longest if request.delays else None
            raise Structure(None, delay, unit=self.unit).no_data()
        pilot, head, sums = totals(state, self._fitter(state.names), repr((request, self.unit)))
        plants = fitted_ensemble(state, pilot, head, sums, self.unit, is_auto(self.order))
        chosen = f" (chosen on the first {BLOCK_ROWS:,} rows)" if state.pilot else " (chosen)"
        settled = HiddenState(
            pilot.form.order,
            plants.resampling.unit,
            pilot.timing.setting,
            drift=len(pilot.form.drifting) or False,
            feedthrough=pilot.timing.feedthrough,
        )
        model = plants.facts["Model"] + chosen * (is_auto(self.order) or is_auto(self.delay))
        return replace(plants, facts={**plants.facts, "Model": model}, model=settled)

    def _request(self, names: Names) -> FixedStructure:
        if self.half_life is not None:
            raise ValueError(
                "HiddenState cannot forget, since it fits later rows by one step from its fit to "
                "the first ones. Fit it afresh to the latest rows, as in logs.split(0.8)[1]; or "
                f"use LeastSquares(lags='auto', half_life={self.half_life}), whose lags stand in "
                "for hidden state"
            )
        check_unit(self.unit)
        order = None if is_auto(self.order) else whole_number(self.order, "order, if not 'auto',")
        timing = None if is_auto(self.delay) else Timing.given(self.delay, names.actions)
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
        if timing and timing.longest > _LONGEST_DELAY:
            raise ValueError(f"delay must be at most {_LONGEST_DELAY}; log at a slower rate")
        through = None if is_auto(self.feedthrough) else flag(self.feedthrough, "feedthrough")
        if through and timing and timing.longest:
            raise ValueError("feedthrough=True means that actions show at once, so delay must be 0")
        return FixedStructure(order, timing, *self._drift_range(d), through)

    def _drift_range(self, d: int) -> tuple[int, int]:
        if is_auto(self.drift):
            return 0, d
        if isinstance(self.drift, bool | np.bool_):
            return int(self.drift), d * int(self.drift)
        if (count := whole_number(self.drift, "drift, if not 'auto' or a bool,", 0)) > d:
            raise ValueError(f"drift is {count}, but the {d} logged states can show at most {d}")
        return count, count

    def _fitter(self, names: Names) -> FitPilot:
        def fit(rows: Rows, open_ended: bool) -> Pilot:
            return fit_pilot(rows, names, self._request(names), self.unit, open_ended)

        return fit
