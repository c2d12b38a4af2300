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
        """Rows in these coordinates, after a leading 1."""
        out = np.empty((len(rows), len(self.shift) + 1))
        out[:, 0] = 1
        np.matmul(rows - self.shift, self.transform, out=out[:, 1:])
        return out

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
    rounding = 4 * EPSILON * np.abs(columns).max(axis=1)
    grid = np.zeros(len(columns))
    for j, column in enumerate(columns[:, :2000]):
        steps = np.abs(column[1:] - column[:-1])
        if len(steps := steps[steps > 0]):
            # A low quantile, since steps grow without bound when the plant is unstable.
            usual = 5 * np.partition(steps, len(steps) // 10)[len(steps) // 10]
            rounding[j] = max(rounding[j], _NEGLIGIBLE * min(usual, np.ptp(column)))
        grid[j] = 1.5 * _grid_step(column) / np.sqrt(12)
    return rounding, grid


def _grid_step(column: Array) -> float:
    """The step that a column was rounded to, in whatever units; 0 if none shows."""
    gaps = np.diff(np.sort(column))
    gaps = gaps[gaps > 16 * EPSILON * np.abs(column).max()]
    if len(gaps) < 8:
        return 0.0
    smallest = np.partition(gaps, min(len(gaps) - 1, 30))[:31]
    steps = smallest.min() / np.arange(1, 9)
    multiples = smallest / steps[:, None]
    fits = (np.abs(multiples - np.rint(multiples)) < 0.02).all(axis=1)
    return float(steps[fits.argmax()]) if fits.any() else 0.0
