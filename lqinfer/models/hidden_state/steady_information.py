"""The information of a settled filter, from the signals' autocovariances.

A change in [A B L] moves the prediction by the sum over k of C F^k times that change, applied to
z = [x, u, e] from k + 1 rows back. Its square sums to Kronecker products, one for each lag, which
for hundreds of parameters is far less work than the products of every row's derivatives.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from lqinfer.compiled.kalman import System
from lqinfer.compiled.tiles import from_tiles
from lqinfer.control.linalg import lyapunov, spectral_radius
from lqinfer.models.hidden_state.barrier import filter_matrix
from lqinfer.support.types import Array

_MOST_LAGS = 400


def steady_information(model: System, seeds: System, z: Array, size: int) -> Array:
    """What the rows `z` tell of the predictions' means. `seeds` are the model's derivatives."""
    (n, d), F = model.L.shape, filter_matrix(model)
    C = np.eye(d, n)
    weights = [lyapunov(F.T, C.T @ np.linalg.solve(model.S, C))]
    lags = np.log(1e-6) / np.log(np.clip(spectral_radius(F), 0.5, 0.999))
    if (count := int(min(lags, len(z) - 1, _MOST_LAGS))) < int(lags):
        # A sum that is cut short has to be tapered, or it may not be positive.
        F = F * 1e-6 ** (1 / count - 1 / lags)
    for _ in range(count):
        weights.append(weights[-1] @ F)
    weights[0] = weights[0] / 2
    products = np.array([z[lag:].T @ z[: len(z) - lag] for lag in range(count + 1)])
    half = np.tensordot(weights, products, (0, 0)).transpose(0, 2, 1, 3).reshape(n * z.shape[1], -1)
    slopes = np.concatenate([from_tiles(seed, size) for seed in seeds[:3]], axis=-1)
    slopes = sparse.csr_array(slopes.reshape(size, -1))
    return np.asarray(slopes @ (slopes @ (half + half.T)).T)
