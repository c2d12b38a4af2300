"""Whether the best gain is the same for small states as for large ones.

With a set point or a drift the best action is -K x + k. A gain that stands in for k is then too
weak or too strong for small states, which every seed's own quadratic shows at no further cost.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.support.types import Array

_ALPHA = 0.001
# A correlation below this may come from the forward differences themselves.
_LEAST_CORRELATION = 0.05


def size_scores(cross: Array, S: Array) -> Array:
    """The sum and the sum of squares (2, T, p, d) of a batch's slopes, weighted to small states.

    Seed i alone would choose the gain xi with xi S[i] = cross[i]. The weights are made orthogonal
    to S, so that an error in the gain does not count.
    """
    n, d = len(S), S.shape[-1]
    if n < 3 * d:
        return np.zeros((2, *cross.shape[1:]))
    sizes = np.abs(np.einsum("itkk->it", S))
    weights = (sizes + 0.05 * sizes.mean(axis=0) + 1e-100)[..., None, None] ** -0.5
    weights = weights / weights.mean(axis=0)
    inverse = np.linalg.pinv(S.sum(axis=0), rcond=1e-8, hermitian=True)
    slopes = cross - cross.sum(axis=0) @ inverse @ S
    scores = weights * slopes - slopes @ (inverse @ (weights * S).sum(axis=0))
    # Where no noise follows the action, the slopes are rounding alone.
    floor = 1e-3 * np.abs(S).max(axis=(2, 3), keepdims=True)
    # The slopes and the weights were both fitted to this batch, which shrinks the squares.
    squares = (scores**2 + floor**2).sum(axis=0) * (n / (n - d)) ** 2
    return np.stack([scores.sum(axis=0), squares])


def depends_on_size(sums: Array | float, n_seeds: int) -> bool:
    """Whether some entry of the summed `size_scores` is beyond chance."""
    if isinstance(sums, float):
        return False
    statistics = np.abs(sums[0]) / np.sqrt(sums[1] + 1e-300)
    limit = -special.ndtri(_ALPHA / (2 * statistics.size))
    return bool(statistics.max() > max(limit, _LEAST_CORRELATION * np.sqrt(n_seeds)))
