"""The sums behind the score tests of coefficients that vary."""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import summing_kernel
from lqinfer.support.types import Array


@summing_kernel
def column_sums(
    x: Array,
    mean_square: float,
    errors: Array,
    direction: Array,
    sizes: Array,
    odd: Array,
    along: int,
    bounds: Array,
    by_episode: Array,
    totals: Array,
) -> None:
    """For one column `x`, with far = x^2 - `mean_square`.

    A sum with the errors is taken twice: along the column's `direction`, for which `sizes` and
    `odd` have the row `along`, and over all of them, for which they have their last row.
    `by_episode` gets x^2, x^4, far^2, far odd twice, and twice the products of x errors between
    different rows. `totals` gets x^6, far^3, and (far odd)^2 twice.
    """
    keep_loops_rolled()
    own_size, own_odd, all_size, all_odd = sizes[along], odd[along], sizes[-1], odd[-1]
    sixth = far3 = own_terms2 = all_terms2 = 0.0
    for episode in range(len(bounds) - 1):
        # An unsigned index needs no test for being negative.
        first, stop = np.uint64(bounds[episode]), np.uint64(bounds[episode + 1])
        second = fourth = far2 = own_terms = all_terms = own_alike = all_alike = own_dot = 0.0
        for r in range(first, stop):
            square = x[r] * x[r]
            far, square2 = square - mean_square, square * square
            own, every = far * own_odd[r], far * all_odd[r]
            second, fourth, sixth = second + square, fourth + square2, sixth + square2 * square
            far2, far3 = far2 + far * far, far3 + far * far * far
            own_terms, own_terms2 = own_terms + own, own_terms2 + own * own
            all_terms, all_terms2 = all_terms + every, all_terms2 + every * every
            own_alike -= square * own_size[r]
            all_alike -= square * all_size[r]
        for i in range(len(errors)):
            dot = 0.0
            for r in range(first, stop):
                dot += x[r] * errors[i, r]
            own_dot, all_alike = own_dot + direction[i] * dot, all_alike + dot * dot
        sums = second, fourth, far2, own_terms, all_terms, own_alike + own_dot * own_dot, all_alike
        for k in range(len(sums)):
            by_episode[k, episode] = sums[k]
    totals[0], totals[1], totals[2], totals[3] = sixth, far3, own_terms2, all_terms2
