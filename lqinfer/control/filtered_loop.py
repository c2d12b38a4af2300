"""Plants under a controller that sees them through a filter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.control.dynamics import Plants
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.policy import Randomness
from lqinfer.control.stages import StageCosts
from lqinfer.support.types import Array


def exact_readings(plants: Plants, noise: Array, d: int) -> KalmanFilter:
    """The filter that takes each reading as it is, and so shifts any past values along."""
    size, n = len(plants.A), plants.A.shape[-1]
    correction = np.broadcast_to(np.eye(n, d), (size, n, d))
    return KalmanFilter(
        plants.A[:, 0, :, :d], correction, noise[:, 0, :d, :d], np.zeros((size, d, d))
    )


class FilteredLoop(NamedTuple):
    """Plants with a controller's filter attached, as larger plants without one.

    Their state is [x + M e, e, the controller's prediction of x], and the controller's gain acts
    on `estimate` times that.
    """

    plants: Plants
    estimate: Array
    # What a predicted state, and an innovation, each add to the larger state.
    from_state: Array
    from_innovation: Array

    def matched(self) -> FilteredLoop:
        """A plant's own filter predicts what the plant does, and so needs no state."""
        n = self.estimate.shape[1]
        A, B, drift = (matrix[..., :-n, :] for matrix in self.plants)
        estimate = np.eye(n, A.shape[-2])[None]
        return FilteredLoop(
            Plants(A[..., :-n], B, drift),
            estimate,
            self.from_state[:-n],
            self.from_innovation[:, :-n],
        )

    def policies(self, policies: Array) -> Array:
        n = self.estimate.shape[1]
        gains = policies[..., :n] @ self.estimate[:, None]
        rest = np.broadcast_to(policies[..., n:], (*gains.shape[:-1], policies.shape[-1] - n))
        return np.concatenate([gains, rest], axis=-1)

    def randomness(self, first: Randomness, innovation_cov: Array) -> Randomness:
        """The filter has been running, so it starts from the plant's own predicted state."""
        noise = self.from_innovation @ innovation_cov @ self.from_innovation.mT
        cov = self.from_state @ first.cov @ self.from_state.T + noise
        return Randomness(first.mean @ self.from_state.T, cov, noise[:, None])


def filtered_loop(
    plants: Plants, own: KalmanFilter, model: Plants, used: KalmanFilter
) -> FilteredLoop:
    """`plants`, whose noise `own` describes, under a controller that runs `used` on `model`.

    The model may have other states than the plants, though the two then cannot start alike.
    """
    size, n, d = own.predictor_gain.shape
    A, A_model = plants.A[:, 0], model.A[:, 0]
    m = A_model.shape[-1]
    corrected, innovation, predicted = np.split(np.eye(n + d + m), [n, n + d])
    true = corrected - own.correction_gain @ innovation
    surprise = true[:, :d] + innovation - predicted[:d]
    rows = [
        A @ true + own.predictor_gain @ innovation,
        np.zeros((size, d, n + d + m)),
        A_model @ predicted + used.predictor_gain @ surprise,
    ]
    B, drift = (
        corrected.T @ ours + predicted.T @ theirs
        for ours, theirs in zip(plants[1:], model[1:], strict=True)
    )
    return FilteredLoop(
        Plants(np.concatenate(rows, axis=1)[:, None], B, drift),
        estimate=predicted + used.correction_gain @ surprise,
        from_state=corrected.T + predicted.T @ np.eye(m, n),
        from_innovation=corrected.T @ own.correction_gain + innovation.T,
    )


def unseen_cost(cost: StageCosts, error_cov: Array) -> Array:
    """What the distance of the true states from their best estimate costs, whatever the policy."""
    d = error_cov.shape[-1]
    if cost.horizon is None:
        weight = cost.Q[0] / (1 - cost.discount or 1.0)
    else:
        discounts = cost.discount ** np.arange(cost.horizon + 1)
        weight = (discounts[:-1, None, None] * cost.Q).sum(axis=0) + discounts[-1] * cost.terminal
    return (weight[:d, :d] * error_cov).sum(axis=(-2, -1))
