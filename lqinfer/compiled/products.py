"""Sums of products within each unit."""

from __future__ import annotations

from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array


@kernel
def unit_products(rows: Array, stage: Array, bounds: Array, n_start: int, out: Array) -> None:
    width = rows.shape[1]
    for unit in range(len(out)):
        products, stop = out[unit], bounds[unit + 1]
        for low in range(bounds[unit], stop, 32):
            segment, k = rows[low : min(low + 32, stop)], 0
            for i in range(width):
                for j in range(i, width):
                    dot = 0.0
                    for row in range(len(segment)):
                        dot += segment[row, i] * segment[row, j]
                    products[k] += dot
                    k += 1
        if stage[bounds[unit]] == 0:
            start, k = rows[bounds[unit]], width * (width + 1) // 2
            for i in range(n_start):
                for j in range(i, n_start):
                    products[k] = start[i] * start[j]
                    k += 1
