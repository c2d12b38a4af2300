"""The first-order bias of least squares in a persistent record."""

from __future__ import annotations

import numpy as np

from lqinfer.control.cost import StageCosts
from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import spectral_radius
from lqinfer.control.riccati import optimal_policies
from lqinfer.models.least_squares.regression import Regression
from lqinfer.records.rows import Transitions
from lqinfer.support.types import Array

_MOST_LAGS = 2000


def transition_bias(plants: Plants, fit: Regression, head: Transitions, intercept: bool) -> Array:
    """Pope's (1990) bias of the estimate's A, under the feedback that the logs ran with.

    His three infinite series are cut at the episode's length, which keeps them finite at a unit
    root.
    """
    A, B = plants.A[0, 0], plants.B[0, 0]
    n, p = B.shape
    inputs = head.values[:, : n + p] - intercept * head.values[:, : n + p].mean(axis=0)
    states = inputs[:, :n]
    closed_loop = A + B @ np.linalg.lstsq(states, inputs[:, n:])[0].T
    length = fit.n_rows if head.episode[0] == head.episode[-1] else np.mean(2 * head.stage + 1)
    F = closed_loop / max(1.0, float(spectral_radius(closed_loop)))
    power, series = np.eye(len(F)), np.zeros_like(F)
    for lag in range(1, min(int(length), _MOST_LAGS)):
        following = power @ F
        terms = intercept * power + following @ power + np.trace(following) * power
        series += (1 - lag / length) * terms.T
        power = following
    noise = np.pad(fit.noise[0], (0, n - len(fit.noise[0])))
    second = states.T @ states / len(states)
    return -np.linalg.solve(second, (noise @ series).T).T / fit.n_rows


def gain_bias(bias: Array, plants: Plants, cost: StageCosts, policies: Array) -> float:
    """The most that removing `bias` from A moves a gain, in the replicas' standard deviations."""
    own, n = plants.take(slice(1)), len(bias)
    moved = optimal_policies(own._replace(A=own.A - bias), cost)[0][0] - policies[0]
    spread = np.nanstd(policies[1:, ..., :n], axis=0)
    uncertain = spread > 1e-9 * np.abs(policies[0, ..., :n])
    return float(np.max(np.abs(moved[..., :n][uncertain]) / spread[uncertain], initial=0))
