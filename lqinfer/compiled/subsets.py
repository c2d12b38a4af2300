"""Regressions on many subsets of one table's columns, from its sums of products."""

from __future__ import annotations

import math

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array

# As a share of a column's sum of squares. Above this, rounding leaves a pivot nine digits.
_LEAST_PIVOT = 1e-7


@kernel
def log_unexplained(gram: Array, subsets: Array, d: int, root: Array, out: Array) -> None:
    """For each subset, the log-determinant of what its other columns leave of its last d.

    It is NaN where some columns nearly fix another. `root` is scratch for Cholesky's factor.
    """
    keep_loops_rolled()
    size = subsets.shape[1]
    for b in range(len(subsets)):
        total = 0.0
        for i in range(size):
            column = subsets[b, i]
            for j in range(i + 1):
                value = gram[column, subsets[b, j]]
                for k in range(j):
                    value -= root[i, k] * root[j, k]
                root[i, j] = value if i == j else value * root[j, j]
            if not root[i, i] > _LEAST_PIVOT * gram[column, column]:
                total = math.nan
                break
            if i >= size - d:
                total += math.log(root[i, i])
            root[i, i] = 1 / math.sqrt(root[i, i])
        out[b] = total
