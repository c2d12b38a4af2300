"""Some blocks of a table's sums of products, which is quicker than BLAS is for all of them."""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.jit import summing_kernel
from lqinfer.compiled.tiles import LANES, tiles
from lqinfer.support.types import Array

# The twelve sums of a block just fill the vector registers.
_HEIGHT, _WIDTH = 3, 4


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
    return tiles(n_rows * -(-length // LANES))


@summing_kernel
def add_products(table: Array, corners: Array, total: Array, leading: Array) -> None:
    """Add blocks of `table @ table.T` to `total`, and to `leading` as far as that reaches."""
    last = len(table) - 1
    for block in range(len(corners)):
        i, j = corners[block, 0], corners[block, 1]
        a0, a1, a2 = table[i], table[min(i + 1, last)], table[min(i + 2, last)]
        b0, b1 = table[j], table[min(j + 1, last)]
        b2, b3 = table[min(j + 2, last)], table[min(j + 3, last)]
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = u0 = u1 = u2 = u3 = 0.0
        for r in range(table.shape[1]):
            x, y, z = a0[r], a1[r], a2[r]
            s0, t0, u0 = s0 + x * b0[r], t0 + y * b0[r], u0 + z * b0[r]
            s1, t1, u1 = s1 + x * b1[r], t1 + y * b1[r], u1 + z * b1[r]
            s2, t2, u2 = s2 + x * b2[r], t2 + y * b2[r], u2 + z * b2[r]
            s3, t3, u3 = s3 + x * b3[r], t3 + y * b3[r], u3 + z * b3[r]
        sums = s0, s1, s2, s3, t0, t1, t2, t3, u0, u1, u2, u3
        for k in range(_HEIGHT * _WIDTH):
            row, column = i + k // _WIDTH, j + k % _WIDTH
            if row <= column <= last:
                total[column, row] = total[row, column] = total[row, column] + sums[k]
                if column < len(leading):
                    leading[column, row] = leading[row, column] = leading[row, column] + sums[k]
