"""Some blocks of a table's sums of products, which is quicker than BLAS is for all of them."""

from __future__ import annotations

from functools import cache

import numpy as np

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import inlined, kernel, summing_kernel
from lqinfer.compiled.tiles import LANES, tiles
from lqinfer.support.types import Array

# The twelve sums of a block just fill the vector registers.
_HEIGHT, _WIDTH = 3, 4
# BLAS is the quicker for more rows than this. A table of this many values stays in cache.
_MOST_ROWS, _VALUES_AT_ONCE = 64, 2**16
_NOTHING = np.empty((0, 0))


def row_products(table: Array) -> Array:
    """`table @ table.T`, for a few long rows."""
    if len(table) > _MOST_ROWS:
        return np.asarray(table @ table.T)
    total = np.zeros((len(table),) * 2)
    add_products(np.ascontiguousarray(table), every_block(len(table)), total, _NOTHING)
    return total


def gathered_products(flat: Array, offsets: Array, places: Array) -> Array:
    """The `row_products` of ones and `flat[offsets[:, None] + places]`, never all held at once."""
    size = 1 + len(offsets)
    at_once, total = max(_VALUES_AT_ONCE // size, 16 * LANES), np.zeros((size, size))
    memory = room_for(size, min(at_once, len(places)))
    for start in range(0, len(places), at_once):
        own = places[start : start + at_once]
        table = padded(memory, size, len(own))
        table[0, : len(own)] = 1
        _gather(flat, offsets, own, table[1:])
        total += row_products(table)
    return total


def lagged_products(signals: Array, lags: Array, table: Array) -> Array:
    """(lags, signals, rows of `table`): sums of products, with zeros before a signal's start."""
    (m, n), reach = signals.shape, int(lags.max())
    flat = np.concatenate([np.zeros((m, reach)), signals], axis=1).ravel()
    offsets = (reach - lags[:, None] + (reach + n) * np.arange(m)).ravel()
    out = np.empty((len(offsets), len(table)))
    _shifted_products(flat, offsets, np.ascontiguousarray(table), out)
    return out.reshape(len(lags), m, len(table))


@cache
def every_block(size: int) -> Array:
    return covering(np.ones((size, size), dtype=bool))


def covering(wanted: Array) -> Array:
    """The corners of blocks that cover the upper triangle of a symmetric mask."""
    upper, size = np.triu(wanted), len(wanted)
    corners = ((i, j) for i in range(0, size, _HEIGHT) for j in range(i, size, _WIDTH))
    return np.array([(i, j) for i, j in corners if upper[i : i + _HEIGHT, j : j + _WIDTH].any()])


def padded(memory: Array, n_rows: int, length: int) -> Array:
    """A table in `memory`, whose rows go on with zeros from `length` to a whole tile.

    `add_products` takes whole, aligned vectors a third quicker, and the zeros add nothing.
    """
    table = memory[: n_rows * -(-length // LANES)].reshape(n_rows, -1)
    table[:, length:] = 0
    return table


def room_for(n_rows: int, length: int) -> Array:
    """Memory for `padded` tables up to this size."""
    return tiles(n_rows * -(-length // LANES), zeroed=False)


@kernel
def _gather(flat: Array, offsets: Array, places: Array, out: Array) -> None:
    """Write `flat[offsets[:, None] + places]` at the start of each row of `out`."""
    keep_loops_rolled()
    for k in range(len(offsets)):
        row, offset = out[k], offsets[k]
        for r in range(len(places)):
            # An unsigned index needs no test for being negative.
            row[r] = flat[np.uint64(offset + places[r])]


@inlined
def _block(a0: Array, a1: Array, a2: Array, table: Array, j: int) -> tuple[float, ...]:
    """The products of three rows with the table's four from j on, or with its last."""
    last = len(table) - 1
    b0, b1 = table[j], table[min(j + 1, last)]
    b2, b3 = table[min(j + 2, last)], table[min(j + 3, last)]
    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = u0 = u1 = u2 = u3 = 0.0
    for r in range(table.shape[1]):
        x, y, z = a0[r], a1[r], a2[r]
        s0, t0, u0 = s0 + x * b0[r], t0 + y * b0[r], u0 + z * b0[r]
        s1, t1, u1 = s1 + x * b1[r], t1 + y * b1[r], u1 + z * b1[r]
        s2, t2, u2 = s2 + x * b2[r], t2 + y * b2[r], u2 + z * b2[r]
        s3, t3, u3 = s3 + x * b3[r], t3 + y * b3[r], u3 + z * b3[r]
    return s0, s1, s2, s3, t0, t1, t2, t3, u0, u1, u2, u3


@summing_kernel
def add_products(table: Array, corners: Array, total: Array, leading: Array) -> None:
    """Add blocks of `table @ table.T` to `total`, and to `leading` as far as that reaches."""
    last = len(table) - 1
    for block in range(len(corners)):
        i, j = corners[block, 0], corners[block, 1]
        sums = _block(table[i], table[min(i + 1, last)], table[min(i + 2, last)], table, j)
        for k in range(_HEIGHT * _WIDTH):
            row, column = i + k // _WIDTH, j + k % _WIDTH
            if row <= column <= last:
                total[column, row] = total[row, column] = total[row, column] + sums[k]
                if column < len(leading):
                    leading[column, row] = leading[row, column] = leading[row, column] + sums[k]


@summing_kernel
def _shifted_products(flat: Array, offsets: Array, table: Array, out: Array) -> None:
    last = len(offsets) - 1
    for j in range(0, len(table), _WIDTH):
        for i in range(0, last + 1, _HEIGHT):
            a, b, c = offsets[i], offsets[min(i + 1, last)], offsets[min(i + 2, last)]
            sums = _block(flat[a:], flat[b:], flat[c:], table, j)
            for k in range(_HEIGHT * _WIDTH):
                if i + k // _WIDTH <= last and j + k % _WIDTH < len(table):
                    out[i + k // _WIDTH, j + k % _WIDTH] = sums[k]
