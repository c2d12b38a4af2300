"""Critical values and quantiles of replicas."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from lqinfer.exceptions import CoverageWarning, Finding
from lqinfer.support.types import Array

_COLUMNS_AT_ONCE = 2048


def critical_value(tail: Any, df: float) -> Any:
    """The point with probability `tail` above it, under Student's t."""
    return -special.ndtri(tail) if np.isinf(df) else -special.stdtrit(df, tail)


def stretch(tail: Any, df: float) -> Any:
    """Student's critical value over the normal one."""
    tail = np.minimum(np.minimum(tail, 1 - tail), 0.499)
    return critical_value(tail, df) / -special.ndtri(tail)


def quantiles(values: Array, probabilities: Any) -> Array:
    """Quantiles along the first axis, by the (B + 1) p rule."""
    n, table = len(values), values.reshape(len(values), -1)
    rank = np.clip((n + 1) * np.atleast_1d(probabilities) - 1, 0, n - 1)
    below = np.minimum(rank.astype(int), n - 2)
    result = np.empty((len(rank), table.shape[1]))
    for start in range(0, table.shape[1], _COLUMNS_AT_ONCE):
        part = slice(start, start + _COLUMNS_AT_ONCE)
        # Sorting contiguous rows is several times faster than np.quantile down columns.
        ordered = np.array(table[:, part].T, order="C")
        ordered.sort()
        low, high = ordered[:, below], ordered[:, below + 1]
        result[:, part] = (low + (rank - below) * (high - low)).T
    return result.reshape(np.shape(probabilities) + values.shape[1:])


def joint_radius(distances: Array, alpha: float, df: float, tail: float | None = None) -> float:
    """The 1 - alpha quantile of the replicas' distances, stretched for small samples."""
    return float(quantiles(distances, 1 - alpha) * stretch(tail or alpha / 2, df))


def few_replicas(n_replicas: int, tail: float) -> list[Finding]:
    """A level is resolved when about five replicas lie beyond it."""
    if (n_replicas + 1) * tail >= 5 - 1e-9:
        return []
    problem = f"{n_replicas} replicas are too few to place a bound with {tail:.3g} in its tail."
    advice = f"Fit with n_replicas={int(np.ceil(5 / tail))} or more."
    return [Finding("few replicas", CoverageWarning, problem, advice)]
