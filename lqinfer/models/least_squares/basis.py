"""Coordinates in which sums of products lose no precision, and the test for dependent columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lqinfer.support.storable import storable
from lqinfer.support.types import Array

EPSILON = float(np.finfo(float).eps)
# Variation this far below a column's usual step is taken for rounding, not for exploration.
_NEGLIGIBLE = 2e-4


@storable("least_squares.basis", "shift", "transform", "whitened", "rounding", "grid")
@dataclass(frozen=True)
class Basis:
    """(row - shift) @ transform: whitened regressors, then the residuals of a pilot fit.

    Summing products of these, not of the raw columns, is as accurate as a QR factorization.
    Where the first rows cannot support a pilot fit, the columns are only scaled (`whitened` is
    False). `rounding` and `grid` bound the regressors' rounding error, without and with the step to
    which the log rounds them.
    """

    shift: Array
    transform: Array
    whitened: bool
    rounding: Array
    grid: Array

    @classmethod
    def fitted_to(cls, rows: Array, n_regressors: int, intercept: bool) -> Basis:
        q, width = n_regressors, rows.shape[1]
        if not len(rows):
            return cls(np.zeros(width), np.eye(width), False, np.zeros(q), np.zeros(q))
        columns = np.array(rows.T, order="C")
        rounding, grid = rounding_errors(columns[:q])
        shift = np.zeros(width)
        if intercept:
            # Through the first row, so that a constant column becomes exactly zero.
            shift = rows[0] + (columns - columns[:, :1]).mean(axis=1)
            columns -= shift[:, None]
        transform = np.eye(width)
        if len(rows) > q:
            factor = _triangle(columns)[:q] / np.sqrt(len(rows))
            if weakest_direction(factor[:, :q], rounding) is None:
                transform[:q, :q] = linalg.lapack.dtrtri(factor[:, :q])[0]
                transform[:q, q:] = -transform[:q, :q] @ factor[:, q:]
                return cls(shift, transform, True, rounding, grid)
        size = np.abs(columns[:q]).max(axis=1)
        transform[:q, :q] /= np.where(size > 0, size, 1.0)
        return cls(shift, transform, False, rounding, grid)

    def apply(self, rows: Array) -> Array:
        """Rows in these coordinates, after a leading 1. Each column is contiguous."""
        out = np.empty((len(self.shift) + 1, len(rows)))
        out[0] = 1
        np.matmul(
            self.transform.T, np.subtract(rows.T, self.shift[:, None], order="C"), out=out[1:]
        )
        return out.T

    def inverse(self, size: int) -> Array:
        """The map from the first `size` coordinates back to the shifted columns."""
        return linalg.lapack.dtrtri(self.transform[:size, :size])[0]


def weakest_direction(factor: Array, tolerance: Array) -> Array | None:
    """A combination of columns that stays within their tolerances, in those units, if any does.

    `factor.T @ factor` is the columns' second moment.
    """
    _, values, vectors = np.linalg.svd(factor / np.maximum(tolerance, 1e-140))
    return vectors[-1] if values[-1] < 1 else None


def _triangle(columns: Array) -> Array:
    packed = linalg.lapack.dgeqrf(columns.T)[0]
    return np.triu(packed[: len(columns)])


def rounding_errors(columns: Array) -> tuple[Array, Array]:
    """Per column: variation too small to mean anything, and the error of rounding to its grid."""
    rounding, first = 4 * EPSILON * np.abs(columns).max(axis=1), columns[:, :2000]
    if first.shape[1] < 2:
        return rounding, np.zeros(len(columns))
    steps, ordered = np.sort(np.abs(np.diff(first))), np.sort(first)
    # A low quantile of the moves, since they grow without bound when the plant is unstable.
    n_moves = np.count_nonzero(steps, axis=1)
    usual = 5 * steps[np.arange(len(steps)), n_moves // 10 - n_moves]
    rounding = np.maximum(rounding, _NEGLIGIBLE * np.minimum(usual, ordered[:, -1] - ordered[:, 0]))
    return rounding, 1.5 * grid_steps(ordered) / np.sqrt(12)


def grid_steps(ordered: Array) -> Array:
    """The step that each sorted column was rounded to, in whatever units; 0 if none shows."""
    gaps = np.diff(ordered)
    gaps[gaps <= 16 * EPSILON * np.abs(ordered[:, [0, -1]]).max(axis=1, keepdims=True)] = np.inf
    smallest = np.sort(gaps)[:, None, :31]
    real = np.isfinite(smallest)
    steps = smallest[..., 0] / np.arange(1, 9)
    with np.errstate(invalid="ignore"):
        multiples = smallest / steps[..., None]
        fits = (np.abs(multiples - np.rint(multiples)) < 0.02).all(axis=2, where=real)
    found = fits.any(axis=1) & (real.sum(axis=(1, 2)) >= 8)
    return np.where(found, steps[np.arange(len(steps)), fits.argmax(axis=1)], 0.0)
