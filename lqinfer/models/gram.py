"""Least squares from sums of products."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.support.types import Array

# Below this share of a column's sum of squares, what a regression leaves is rounding error.
ROUNDING = 1e-10


def solve(gram: Array, right: Array) -> Array:
    """gram^-1 right, made safe for dependent columns by a ridge at the level of rounding."""
    return np.linalg.solve(ridged(gram, 1e-13), right)


def ridged(gram: Array, share: float) -> Array:
    size, matrix = gram.shape[-1], np.array(gram, dtype=float, order="C")
    diagonal = matrix.reshape(*gram.shape[:-2], size * size)[..., :: size + 1]
    diagonal += share * diagonal + 1e-200
    return matrix


def least_squares(regressors: Array, targets: Array) -> Array:
    return solve(regressors.T @ regressors, regressors.T @ targets)


def equation_groups(known: Array) -> list[tuple[Array, Array]]:
    """Equations that fit the same regressors, and those regressors."""
    groups: dict[bytes, list[int]] = {}
    for j, free in enumerate(np.isnan(known).T):
        groups.setdefault(free.tobytes(), []).append(j)
    return [(np.array(own), np.flatnonzero(np.isnan(known[:, own[0]]))) for own in groups.values()]


def robust_scale(deviations: Array) -> Array:
    """The standard deviation of each column, if its bulk is normal."""
    middle = len(deviations) // 2
    return 1.4826 * np.partition(np.abs(deviations), middle, axis=0)[middle]


def misfit(gram: Array, regressors: Array, targets: Array) -> Array:
    """The log-determinant of what the regressors leave of the targets.

    Times the number of rows, its fall is the likelihood-ratio statistic. `regressors` may hold
    several choices of columns, one a row.
    """
    shape = (*regressors.shape[:-1], len(targets))
    both = np.concatenate([regressors, np.broadcast_to(targets, shape)], axis=-1)
    matrix = ridged(gram[both[..., :, None], both[..., None, :]], ROUNDING)
    q = regressors.shape[-1]
    return np.linalg.slogdet(matrix)[1] - np.linalg.slogdet(matrix[..., :q, :q])[1]


def slow_part(white: Array) -> tuple[float, Array]:
    """The p-value of errors (rows, readings) having no slow part, and the direction of that part.

    Over a block of rows, white errors of unit variance add up as chance has it, and slow ones more.
    """
    d, lengths = white.shape[1], [length for length in (8, 32, 128) if 8 * length <= len(white)]
    least, spread = 1.0, np.eye(d)
    for length in lengths:
        count = len(white) // length
        sums = np.add.reduceat(white[: count * length], length * np.arange(count))
        own = sums.T @ sums / length
        if (p_value := special.chdtrc(d * count, np.trace(own))) < least:
            least, spread = float(p_value), own
    return min(1.0, least * max(len(lengths), 1)), np.linalg.eigh(spread).eigenvectors[:, -1]
