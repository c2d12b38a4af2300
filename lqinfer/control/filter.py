"""The filter that turns readings into the state on which a gain acts."""

from __future__ import annotations

from typing import NamedTuple

from lqinfer.support.storable import storable
from lqinfer.support.types import Array, Index


@storable("kalman_filter", "predictor_gain", "correction_gain", "innovation_cov", "error_cov")
class KalmanFilter(NamedTuple):
    """For a batch of plants x[t+1] = A x + B u + c + L e, read as y = [I 0] x + e.

    x is the state as predicted before the reading, and a gain acts on x + M e. The true noise-free
    readings lie around the first entries of that, with the covariance `error_cov`.

    Parameters
    ----------
    predictor_gain, correction_gain : array (plants, n, d)
        L and M.
    innovation_cov, error_cov : array (plants, d, d)

    See Also
    --------
    PlantEnsemble : Holds one for noisy readings.

    Examples
    --------
    >>> lq.KalmanFilter(*np.full((4, 200, 1, 1), 0.5)).take([0]).predictor_gain.shape
    (1, 1, 1)
    """

    predictor_gain: Array
    correction_gain: Array
    innovation_cov: Array
    error_cov: Array

    def take(self, replicas: Index) -> KalmanFilter:
        """The filters of some of the plants."""
        return KalmanFilter(*(array[replicas] for array in self))
