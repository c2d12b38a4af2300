"""Full-sized replicas from small ones, for a model in which some poles nearly cancel.

Such a model's replicas take only a share of their errors. Multiplied out in A, B and L they would
be plants that the logs rule out. Multiplied out in their one-step predictions, they fit the logs as
well as replicas should. That takes a second set of states: the change in the prediction.
"""

from __future__ import annotations

import numpy as np

from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.support.types import Array


def is_first_order(plants: PlantEnsemble) -> bool:
    return plants.filter is not None and plants.resampling.widening >= 2


def with_changes(values: Array) -> Array:
    """Rows for the states, then for their difference from the first plant's."""
    return np.concatenate([values, values - values[0]], axis=1)


def linear_in_prediction(
    plants: Plants, noisy: KalmanFilter, widening: float
) -> tuple[Plants, KalmanFilter]:
    """From plants and filters whose matrices have been widened."""
    A, B, drift = (matrix[:, 0] for matrix in plants)
    n, d = noisy.predictor_gain.shape[1:]
    leak = A - noisy.predictor_gain @ np.eye(d, n)
    excess = (1 / widening - 1) * (leak - leak[0])
    A = np.block([[A, excess], [A - A[0], leak[0] + excess]])
    L, M = with_changes(noisy.predictor_gain), with_changes(noisy.correction_gain)
    whole = Plants(A[:, None], with_changes(B)[:, None], with_changes(drift)[:, None])
    return whole, noisy._replace(predictor_gain=L, correction_gain=M)
