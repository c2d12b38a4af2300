"""Sums under exponential weights, which are drawn as they are used and so never leave the cache."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from lqinfer.compiled.intrinsics import fill, get, put, scratch
from lqinfer.compiled.jit import kernel
from lqinfer.compiled.random import GOLDEN, minus_log, stream_of, uniform
from lqinfer.compiled.tiles import LANES, tiles
from lqinfer.support.types import Array

# The sums of six terms for a tile of replicas just fill the registers of AVX-512.
_TERMS, _ONE = (0,) * 6, (0,)
_UNITS_AT_ONCE = 128


@cache
def beats_blas() -> bool:
    """Whether kernels are compiled for AVX-512. With narrower vectors, BLAS is quicker."""
    with suppress(RuntimeError):
        for_host = numba.config.CPU_NAME is None and numba.config.CPU_FEATURES is None
        return for_host and bool(binding.get_host_cpu_features().get("avx512f"))
    return False


def add_weighted(seed: int, keys: Array, terms: Array, out: Array) -> None:
    """Add `terms.T @ keyed_exponentials(seed, keys, count)` to `out` (terms, count).

    The weights of column 0 are ones.
    """
    weights, sums = tiles(_UNITS_AT_ONCE, 1), tiles(len(out) + len(_TERMS), 1)
    keys = np.ascontiguousarray(keys, dtype=np.uint64)
    _add(np.uint64(seed), keys, terms, weights, weights.ravel(), sums, out)


@kernel
def _add(
    seed: Any, keys: Array, terms: Array, weights: Array, flat: Array, sums: Array, out: Array
) -> None:
    last = len(out) - 1
    for first in range(0, out.shape[1], LANES):
        for low in range(0, len(keys), len(weights)):
            n, block = min(len(weights), len(keys) - low), terms[low:]
            for unit in range(n):
                stream = stream_of(seed, keys[low + unit]) + np.uint64(first) * GOLDEN
                for j in range(LANES):
                    weights[unit, 0, j] = uniform(stream + np.uint64(j) * GOLDEN)
            for j in range(n * LANES):
                flat[j] = minus_log(flat[j])
            for unit in range(0 if first else n):
                weights[unit, 0, 0] = 1.0
            for top in range(0, last + 1, len(_TERMS)):
                own = scratch(sums, _TERMS, _ONE)
                for k in range(len(_TERMS)):
                    put(own, k, 0, get(sums, top + k, 0) if low else fill(0.0))
                for unit in range(n):
                    for k in range(len(_TERMS)):
                        term = get(block, unit, min(top + k, last))
                        put(own, k, 0, get(own, k, 0) + term * get(weights, unit, 0))
                for k in range(len(_TERMS)):
                    put(sums, top + k, 0, get(own, k, 0))
        for k in range(last + 1):
            row = out[k, first : first + LANES]
            for j in range(len(row)):
                row[j] += sums[k, 0, j]
