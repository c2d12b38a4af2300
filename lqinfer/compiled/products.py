"""Sums of products within each unit."""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.intrinsics import keep_loops_rolled, multiply_add
from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array

# Rows are taken a few at a time, so that they stay in cache.
_SEGMENT = 32


@kernel
def unit_products(columns: Array, stage: Array, bounds: Array, n_start: int, out: Array) -> None:
    """Add to `out[unit]` the packed products of its rows, and then those of a first state."""
    keep_loops_rolled()
    width = len(columns)
    for unit in range(len(out)):
        products, first, stop = out[unit], bounds[unit], bounds[unit + 1]
        for low in range(first, stop, _SEGMENT):
            high, k = low + _SEGMENT if low + _SEGMENT < stop else stop, 0
            for i in range(width):
                for j in range(i, width):
                    # An unsigned index needs no test for being negative.
                    dot, row = 0.0, np.uint64(low)
                    while row < np.uint64(high):
                        dot = multiply_add(columns[i, row], columns[j, row], dot)
                        row += np.uint64(1)
                    products[k] += dot
                    k += 1
        if stage[first] == 0:
            k = width * (width + 1) // 2
            for i in range(n_start):
                for j in range(i, n_start):
                    products[k] = columns[i, first] * columns[j, first]
                    k += 1
