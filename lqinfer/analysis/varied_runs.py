"""What the variation of the coefficients adds to each step of a run."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lqinfer.control.linalg import upper_triangle
from lqinfer.control.variation import Variation
from lqinfer.support.types import Array

Shocks = Callable[[Array], Array]


def varied_shocks(variation: Variation, noise_cov: Array, draw: Callable[[Array], Array]) -> Shocks:
    """From rows of [plant, action, 1] to the next state's error, both (entry, loop, path).

    `draw(root)` gives (loop, entry, path) with the covariance root root'.
    """
    _, k, n, m = variation.factors.shape
    (i, j), (a, b) = upper_triangle(n), upper_triangle(m)
    if variation.per == "episode":
        own = variation.drawn(draw(np.eye(k)).mT)
        root = _lower_root(noise_cov[:, i, j].T, n).transpose(2, 0, 1)
        return lambda rows: np.einsum("bpij,jbp->ibp", own, rows) + draw(root).swapaxes(0, 1)
    cov, first, second = variation.cov, i[:, None], j[:, None]
    on_pairs = cov[:, first, a, second, b] + (a != b) * cov[:, first, b, second, a]
    on_pairs[..., -1] += noise_cov[:, i, j]

    def shocks(rows: Array) -> Array:
        # Only the variance that the factors add up to is known, and some of them take it away.
        packed = (on_pairs @ (rows[a] * rows[b]).swapaxes(0, 1)).swapaxes(0, 1)
        return np.asarray(np.einsum("ijbp,bjp->ibp", _lower_root(packed, n), draw(np.eye(n))))

    return shocks


def _lower_root(packed: Array, n: int) -> Array:
    """Cholesky factors (n, n, ...) from upper triangles, with any negative variance left out."""
    left, root = np.zeros((2, n, n, *packed.shape[1:]))
    left[upper_triangle(n)] = packed
    variances = np.maximum(left[range(n), range(n)], 0)
    for k in range(n):
        pivot = np.sqrt(np.maximum(left[k, k], 0))
        column = left[k, k:] / np.where(pivot > 1e-6 * np.sqrt(variances[k]), pivot, np.inf)
        root[k:, k] = np.clip(column, -np.sqrt(variances[k:]), np.sqrt(variances[k:]))
        left[k:, k:] -= root[k:, k, None] * root[k:, k]
    return root
