"""What the logs have told a model so far, in the forms to which a further log can be added."""

from __future__ import annotations

from typing import NamedTuple

from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.support.types import Array


class Equations(NamedTuple):
    """Equations for the readings that share their regressors, at one stage or at all.

    The regressors [x, u, 1] @ whitening have the identity as their sums of products so far, and
    `noise` (readings, k) is a root of the covariance of these equations' noise. With forgetting,
    so do the sums under squared weights, and the last row has the weight `newest`.
    """

    whitening: Array
    noise: Array
    stage: int | None = None
    half_life: float | None = None
    newest: float = 1.0


class Directions(NamedTuple):
    """Independent errors of the plant and of any filter, each of one standard deviation.

    Parameters
    ----------
    plants : Plants
        The change in A, B and the drift, with one error along the first axis for each direction.
    filter : KalmanFilter, optional
        The change in the filter that goes with each.

    See Also
    --------
    PlantEnsemble : Whose `information` returns one.

    Examples
    --------
    >>> A, B, drift = np.diag([0.01, 0.05, 0.02]).reshape(3, 3, 1, 1, 1)
    >>> len(lq.Directions(lq.Plants(A, B, drift)).plants.A)
    3
    """

    plants: Plants
    filter: KalmanFilter | None = None


Information = list[Equations] | Directions
