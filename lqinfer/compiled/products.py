"""Sums of products within each unit."""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.intrinsics import fill, get, keep_loops_rolled, multiply_add, put, scratch
from lqinfer.compiled.jit import kernel
from lqinfer.compiled.tiles import LANES, tiles
from lqinfer.support.types import Array

# Rows are taken a few at a time, so that they stay in cache.
_SEGMENT = 32
# The sums of six rows of a matrix just fill the registers of AVX-512.
_ROWS, _ONE = (0,) * 6, (0,)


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
                # Four sums at once, since each must wait for its own last term.
                for j in range(i, width, 4):
                    j1, j2, j3 = min(j + 1, width - 1), min(j + 2, width - 1), min(j + 3, width - 1)
                    a, b, c, e = columns[j], columns[j1], columns[j2], columns[j3]
                    # An unsigned index needs no test for being negative.
                    s0, s1, s2, s3, row = 0.0, 0.0, 0.0, 0.0, np.uint64(low)
                    while row < np.uint64(high):
                        x = columns[i, row]
                        s0, s1 = multiply_add(x, a[row], s0), multiply_add(x, b[row], s1)
                        s2, s3 = multiply_add(x, c[row], s2), multiply_add(x, e[row], s3)
                        row += np.uint64(1)
                    for m, dot in enumerate((s0, s1, s2, s3)):
                        if j + m < width:
                            products[np.uint64(k)] += dot
                            k += 1
        if stage[first] == 0:
            k = width * (width + 1) // 2
            for i in range(n_start):
                for j in range(i, n_start):
                    products[k] = columns[i, first] * columns[j, first]
                    k += 1


def add_squares(rows: Array, group: Array, out: Array) -> None:
    """Add the outer products of `rows` (n, 1, LANES) to `out[group]`, as far as that reaches.

    Each entry of `group` stands for equally many rows. Group -1 is left out.
    """
    _add_squares(rows.reshape(-1, LANES), rows, group, tiles(len(_ROWS), 1), out)


@kernel
def _add_squares(values: Array, tiled: Array, group: Array, sums: Array, out: Array) -> None:
    last, each, start = out.shape[1] - 1, len(values) // len(group), 0
    for stop in range(1, len(group) + 1):
        if stop < len(group) and group[stop] == group[start] and stop - start < 2 * _SEGMENT:
            continue
        for top in range(0, 0 if group[start] < 0 else last + 1, len(_ROWS)):
            own = scratch(sums, _ROWS, _ONE)
            for k in range(len(_ROWS)):
                put(own, k, 0, fill(0.0))
            for row in range(start * each, stop * each):
                for k in range(len(_ROWS)):
                    term = get(values, row, min(top + k, last))
                    put(own, k, 0, get(own, k, 0) + term * get(tiled, row, 0))
            for k in range(len(_ROWS)):
                put(sums, k, 0, get(own, k, 0))
            for k in range(min(len(_ROWS), last + 1 - top)):
                total = out[group[start], top + k]
                for j in range(last + 1):
                    total[j] += sums[k, 0, j]
        start = stop
