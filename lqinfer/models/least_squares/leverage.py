"""The replicas' errors in the coefficients, allowing for units with high leverage.

A fit bends toward each unit, so the units' scores understate the noise. With whitened regressors
and H[g] a unit's share of their products, the share of variance that is hidden is the sum of
H[g] @ H[g]. That is 1 / G for G like units, and far more along a slow mode, whose few excursions
each fall in one or two blocks.
"""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.gram import row_products
from lqinfer.control.linalg import left_product
from lqinfer.support.types import Array


def replica_errors(
    grams: Array, scores: Array, totals: Array, sums: Array, n_units: float, widening: float
) -> Array:
    """Errors (k, equations, replicas) in whitened coefficients.

    `grams` and `scores` are each replica's weighted products of the regressors, with themselves
    and with the estimate's residuals, and `totals` its mean weight. `sums` are the regressors' own.
    `widening` already makes up for the 1 / G that like units hide. What more is hidden is filled
    in with errors pooled over all directions, which
    unlike a larger factor does not lean harder on the few units that carry the mode.
    """
    k, _, count = scores.shape
    usual = totals.mean()
    moves = (grams - usual * np.eye(k)[..., None]).reshape(k, -1)
    # The weights' variance is that of their mean, times the number of units.
    spread = n_units * ((totals - usual) ** 2).sum()
    shares, directions = np.linalg.eigh(row_products(moves) / max(spread, 1e-300))
    # Signs taken from the data, so that the order and units of the columns leave no trace.
    directions *= np.where(sums @ grams[..., 0] @ directions < 0, -1, 1)
    hidden = np.clip((n_units * shares - 1) / (n_units - 1), 0, 1)
    errors = left_product(directions.T, scores) * (widening / totals)

    def later(values: Array, by: int) -> Array:
        return np.concatenate([values[:, by % count :], values[:, : by % count]], axis=1)

    # Each direction borrows from replicas of its own, which are independent of this one.
    pooled = np.sum([later(errors[direction], direction) for direction in range(k)], axis=0)
    for direction, share in enumerate(np.sqrt(hidden / max(k - hidden.sum(), 0.5))):
        errors[direction] += share * later(pooled, k * (direction + 1))
    return left_product(directions, errors)
