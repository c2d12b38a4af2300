"""What every model ends in: a plant and its replicas."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.bootstrap.scheme import Resampling
from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.filtered_loop import exact_readings
from lqinfer.control.policy import Randomness
from lqinfer.control.stages import StageCosts
from lqinfer.control.variation import Variation
from lqinfer.data.rows import Transitions
from lqinfer.exceptions import Finding
from lqinfer.models.information import Information
from lqinfer.models.structure import Structure
from lqinfer.models.variation_evidence import Evidence
from lqinfer.support.types import Array


class Rival(NamedTuple):
    """Another structure, the numbers of the replicas that take it, and its estimate with theirs."""

    description: str
    replicas: Array
    plants: PlantEnsemble


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PlantEnsemble:
    """Plants x[t+1] = A x + B u + intercept + E (w - disturbance_mean) + noise.

    The first axis of each array holds the estimate, then its replicas. Past A and B, an array
    that all of them share may leave it out. Dynamics that change with t have a stage axis after it,
    which an array that does not change may leave out.

    Parameters
    ----------
    A, B : array (1 + replicas, n, n) and (1 + replicas, n, p)
        The first states are the logged ones.
    noise_cov : array (1 + replicas, n, n)
    resampling : named tuple
        From `Bootstrap.resampling`.
    intercept : array (1 + replicas, n), optional
    E : array (1 + replicas, n, disturbances), optional
    disturbance_mean : array, optional
    initial_mean, initial_cov : array (1 + replicas, n) and (1 + replicas, n, n), optional
        The first state, from which costs start.
    extra_states : sequence of str, optional
        Names for the states past the logged ones.
    facts : mapping, optional
        Lines for the head of the summary.
    findings : sequence of Finding, optional
        Reasons for doubt, which are raised as warnings and repeated in the summary.
    structure : Structure, optional
        The lags, delay and forgetting of the fit, by which it is checked. By default one step's
        readings and action explain the next readings.
    filter : KalmanFilter, optional
        For noisy readings. Without one, readings are exact and further states are past values.
    residuals : Transitions, optional
        The estimate's errors in predicting the readings one step ahead: with a filter, its
        innovations. A few thousand rows are enough for the checks and the plots.
    information : callable, optional
        Returns the `Directions` of the fit's error, for planning an experiment. Without it, the
        replicas' spread stands for them.
    review : callable, optional
        Takes the stage costs and every replica's optimal policy, and returns the findings that
        depend on those.
    E_past : array (1 + replicas, stages, lags - 1, n, disturbances), optional
        The effects of w[t-k] - w[t], for k from 1.
    vague_start : array (n,), optional
        With a filter: variances wide enough for any first state, for forecasts of other logs.
    first_state_note : str, optional
        A warning to give with any cost that starts from the first state.
    unvisited : mapping, optional
        For a stage, columns that span the directions of [x, 1] which the logs did not visit. The
        gain on a vector whose product with one of them exceeds 1 in size is unknown.
    resolution : array (p, n + 1), optional
        The rounding error of a gain on [x, 1].
    drift_states : sequence of int, optional
        The places in x of slow states of the noise, which nothing else moves. Stability is judged
        without them, and integral action follows them.
    feedthrough : array (1 + replicas, readings, p), optional
        A logged reading holds this times the change in the action at its own row, which the
        plants' readings, taken before the action, do not.
    rivals : sequence of (description, replicas, PlantEnsemble), optional
        Structures with other states that the logs cannot rule out. Each ensemble holds its own
        estimate, then a plant for each of the `replicas`, numbered from 1, that take it.
    variation, variation_seen : optional
        How the coefficients vary about A, B and the intercept, as `RandomCoefficients` finds it; or
        the signs of that which `AutoModel` saw and did not fit.
    model : Model, optional
        The model with all of its choices made, for `model_`.

    See Also
    --------
    Model : What returns one.

    Examples
    --------
    >>> A, B = np.full((201, 1, 1), 0.9), np.ones((201, 1, 1))
    >>> resampling = lq.Bootstrap(n_replicas=200).resampling(30)
    >>> lq.PlantEnsemble(A=A, B=B, noise_cov=[[0.1]], resampling=resampling).n_states
    1
    """

    A: Array
    B: Array
    noise_cov: ArrayLike
    resampling: Resampling
    intercept: ArrayLike = 0.0
    E: ArrayLike = 0.0
    disturbance_mean: Array = field(default_factory=lambda: np.empty(0))
    initial_mean: ArrayLike = 0.0
    initial_cov: ArrayLike = 0.0
    extra_states: Sequence[str] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    findings: Sequence[Finding] = ()
    structure: Structure = Structure()
    filter: KalmanFilter | None = None
    residuals: Transitions | None = None
    information: Callable[[], Information] | None = None
    review: Callable[[StageCosts, Array], list[Finding]] | None = None
    E_past: Array | None = None
    vague_start: Array | None = None
    first_state_note: str = ""
    unvisited: Mapping[int, Array] = field(default_factory=dict)
    resolution: Array | float = 0.0
    drift_states: Sequence[int] = ()
    feedthrough: Array | None = None
    rivals: Sequence[Rival] = ()
    variation: Variation | None = None
    variation_seen: Evidence | None = None
    model: object = None

    def __post_init__(self) -> None:
        shape = np.shape(self.A)
        if (
            len(shape) not in (3, 4)
            or shape[-1] != shape[-2]
            or np.shape(self.B)[:-1] != shape[:-1]
        ):
            raise ValueError(
                "A and B must have shapes (1 + replicas, n, n) and (1 + replicas, n, p); "
                f"got {shape} and {np.shape(self.B)}"
            )
        # Checked now, so that a wrong shape points at the model's own line.
        _ = self.batch, self.randomness

    @property
    def n_states(self) -> int:
        """The number n of states."""
        return int(np.shape(self.A)[-1])

    @property
    def lags(self) -> int:
        """The number of steps whose readings are in the state."""
        return self.structure.lags or 1

    @property
    def delay(self) -> int:
        """The extra steps before an action takes effect."""
        return self.structure.delay or 0

    @cached_property
    def batch(self) -> Plants:
        """A, B and [intercept, E], each with the axes (replica, stage, row, column)."""
        n, rows = self.n_states, np.shape(self.A)[:-1]
        intercept = self._broadcast("intercept", *rows)[..., None]
        drift = np.concatenate(
            [intercept, self._broadcast("E", *rows, len(self.disturbance_mean))], -1
        )
        return Plants(
            *(np.reshape(m, (rows[0], -1, n, np.shape(m)[-1])) for m in (self.A, self.B, drift))
        )

    @cached_property
    def without_drift(self) -> Plants:
        """`batch` with no memory in the drift, whose poles no loop can move or be blamed for."""
        A, drift = self.batch.A.copy(), list(self.drift_states)
        A[..., drift, drift] = 0
        return self.batch._replace(A=A)

    @cached_property
    def randomness(self) -> Randomness:
        """Each replica's first state, as a mean and a covariance, and its noise by stage."""
        size, n = len(self.A), self.n_states
        noise = self._broadcast("noise_cov", *np.shape(self.A)).reshape(size, -1, n, n)
        start = self._broadcast("initial_mean", size, n), self._broadcast("initial_cov", size, n, n)
        return Randomness(*start, noise)

    @cached_property
    def observer(self) -> KalmanFilter:
        """The filter that gives the state from the readings, for any model."""
        d = self.n_states - len(self.extra_states)
        return self.filter or exact_readings(self.batch, self.randomness.noise, d)

    def over_structures(self, quantity: Callable[[PlantEnsemble], Array]) -> Array:
        """A quantity that does not depend on the states' basis, with each replica's own structure.

        Parameters
        ----------
        quantity : callable
            Takes an ensemble, and returns an array with a row for each of its plants.

        Returns
        -------
        array (1 + replicas, ...)

        Examples
        --------
        >>> A, B = np.full((201, 1, 1), 0.9), np.ones((201, 1, 1))
        >>> resampling = lq.Bootstrap(n_replicas=200).resampling(30)
        >>> plants = lq.PlantEnsemble(A=A, B=B, noise_cov=[[0.1]], resampling=resampling)
        >>> plants.over_structures(lambda own: own.B[:, 0, 0]).shape
        (201,)
        """
        values = np.array(quantity(self))
        for rival in self.rivals:
            values[rival.replicas] = quantity(rival.plants)[1:]
        return values

    def _broadcast(self, name: str, *shape: int) -> Array:
        value = np.asarray(getattr(self, name), dtype=float)
        if name.endswith("cov") and not value.ndim:
            value = value * np.eye(self.n_states)
        if len(shape) - value.ndim == 1 and np.ndim(self.A) == 4 and not name.startswith("initial"):
            value = value[:, None]
        try:
            return np.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(f"{name} must have shape {shape}, not {value.shape}") from None
