"""The first-order bias of least squares in a persistent record."""

from __future__ import annotations

import numpy as np

from lqinfer._checks import Array
from lqinfer.control.linalg import spectral_radius

_MOST_LAGS = 2000


def transition_bias(
    states: Array, closed_loop: Array, noise: Array, n_rows: int, length: float, intercept: bool
) -> Array:
    """Pope's (1990) bias of A, for logs that ran under `closed_loop` in episodes of `length`.

    His three infinite series are cut at the episode's length, which keeps them finite at a unit
    root.
    """
    F = closed_loop / max(1.0, float(spectral_radius(closed_loop)))
    power, series = np.eye(len(F)), np.zeros_like(F)
    for lag in range(1, min(int(length), _MOST_LAGS)):
        following = power @ F
        terms = intercept * power + following @ power + np.trace(following) * power
        series += (1 - lag / length) * terms.T
        power = following
    centered = states - intercept * states.mean(axis=0)
    second = centered.T @ centered / len(states)
    return -np.linalg.solve(second, (noise @ series).T).T / n_rows
