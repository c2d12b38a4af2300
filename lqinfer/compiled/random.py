"""Random numbers addressed by key, so that order, batching and workers cannot change them."""

from __future__ import annotations

from typing import Any

import numpy as np

from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def keyed_uniforms(seed: int, keys: Array, count: int) -> Array:
    """Uniforms on (0, 1): entry (i, j) depends on `seed`, `keys[i]` and j alone."""
    out = np.empty((len(keys), count))
    _fill(np.uint64(seed), np.ascontiguousarray(keys, dtype=np.uint64), out)
    return out


@kernel
def _mix(z: Any) -> Any:
    """The SplitMix64 finalizer."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def _fill(seed: Any, keys: Array, out: Array) -> None:
    for i in range(out.shape[0]):
        stream = _mix(seed + _mix(keys[i] * _GOLDEN + _GOLDEN))
        for j in range(out.shape[1]):
            bits = _mix(stream + np.uint64(j) * _GOLDEN) >> np.uint64(12)
            out[i, j] = (np.int64(bits) + 0.5) * 2.0**-52
