"""What every model ends in: a plant and its replicas."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lqinfer.bootstrap.scheme import Resampling
from lqinfer.control.cost import StageCosts
from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.filtered_loop import exact_readings
from lqinfer.control.policy import Randomness
from lqinfer.data.rows import Transitions
from lqinfer.exceptions import Finding
from lqinfer.models.information import Information
from lqinfer.support.types import Array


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

    Examples
    --------
    >>> import lqinfer as lq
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
    # The rest is for the package's own models; `PolicyEnsemble` explains the last two.
    residuals: Transitions | None = None
    # Without a filter, readings are exact and any further states are past values.
    filter: KalmanFilter | None = None
    # With a filter: variances (n,) wide enough for any first state, where its law is unknown.
    vague_start: Array | None = None
    lags: int = 1
    delay: int = 0
    # (1 + replicas, stages, lags - 1, n, disturbances): the effects of w[t-k] - w[t].
    E_past: Array | None = None
    first_state_note: str = ""
    unvisited: Mapping[int, Array] = field(default_factory=dict)
    resolution: Array | float = 0.0
    # Doubts that depend on the cost and on each replica's optimal policy.
    review: Callable[[StageCosts, Array], list[Finding]] = lambda cost, policies: []
    # For planning an experiment. Without it, the replicas' spread has to stand for it.
    information: Callable[[], Information] | None = None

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

    @cached_property
    def batch(self) -> Plants:
        n, rows = self.n_states, np.shape(self.A)[:-1]
        intercept = self._broadcast("intercept", *rows)[..., None]
        drift = np.concatenate(
            [intercept, self._broadcast("E", *rows, len(self.disturbance_mean))], -1
        )
        return Plants(
            *(np.reshape(m, (rows[0], -1, n, np.shape(m)[-1])) for m in (self.A, self.B, drift))
        )

    @cached_property
    def randomness(self) -> Randomness:
        size, n = len(self.A), self.n_states
        noise = self._broadcast("noise_cov", *np.shape(self.A)).reshape(size, -1, n, n)
        start = self._broadcast("initial_mean", size, n), self._broadcast("initial_cov", size, n, n)
        return Randomness(*start, noise)

    @cached_property
    def observer(self) -> KalmanFilter:
        """The filter that gives the state from the readings, for any model."""
        d = self.n_states - len(self.extra_states)
        return self.filter or exact_readings(self.batch, self.randomness.noise, d)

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
