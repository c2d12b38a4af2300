"""Correlation that a model has left in its residuals."""

from __future__ import annotations

import numpy as np

from lqinfer.data.rows import Transitions
from lqinfer.support.types import Array


def autocorrelations(residuals: Transitions, n_lags: int) -> tuple[Array, Array]:
    """Autocorrelations (lags, states) within episodes, and the number of pairs at each lag."""
    series = np.array(residuals.values.T, order="C")
    series -= series.mean(axis=1, keepdims=True)
    variance = np.maximum((series**2).mean(axis=1), 1e-300)
    clock = residuals.episode * 2**32 + residuals.stage
    values, pairs = np.zeros((n_lags, len(series))), np.zeros(n_lags)
    for lag in range(1, min(n_lags + 1, len(clock))):
        paired = (clock[lag:] - clock[:-lag] == lag).astype(float)
        pairs[lag - 1] = paired.sum()
        products = np.einsum("ij,ij,j->i", series[:, lag:], series[:, :-lag], paired)
        values[lag - 1] = products / max(pairs[lag - 1], 1) / variance
    return values, pairs
