"""Random numbers addressed by key, so that order, batching and workers cannot change them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from lqinfer.compiled.intrinsics import multiply_add, reinterpret
from lqinfer.compiled.jit import inlined, kernel
from lqinfer.support.types import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE, _ROOT_HALF = np.array([1.0, math.sqrt(0.5)]).view(np.uint64)
_FRACTION = np.uint64(2**52 - 1)
_LOG_2 = math.log(2)


def keyed_uniforms(seed: int, keys: Array, count: int) -> Array:
    """Uniforms on (0, 1): entry (i, j) depends on `seed`, `keys[i]` and j alone."""
    return _drawn(seed, keys, count, exponential=False)


def keyed_exponentials(seed: int, keys: Array, count: int) -> Array:
    """Minus the logarithms of `keyed_uniforms`."""
    return _drawn(seed, keys, count, exponential=True)


def _drawn(seed: int, keys: Array, count: int, exponential: bool) -> Array:
    out = np.empty((len(keys), count))
    _fill(np.uint64(seed), np.ascontiguousarray(keys, dtype=np.uint64), exponential, out)
    return out


@inlined
def _mix(z: Any) -> Any:
    """The SplitMix64 finalizer."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def stream_of(seed: Any, key: Any) -> Any:
    """The state of a key's first draw. Each `GOLDEN` that is added gives the next."""
    return _mix(seed + _mix(key * GOLDEN + GOLDEN))


@inlined
def uniform(stream: Any) -> Any:
    """52 random bits as a number in [1, 2), moved to the middle of its step in (0, 1)."""
    return reinterpret(_mix(stream) >> np.uint64(12) | _ONE) - (1 - 2.0**-53)


@inlined
def minus_log(x: float) -> Any:
    """For a positive, normal x. Unlike a call to the C library, this runs on whole vectors.

    With x = 2^k m and m within a factor of root 2 of 1, log m is 2 artanh((m - 1) / (m + 1)), and
    ten terms of that series reach full precision.
    """
    bits = reinterpret(x) + (_ONE - _ROOT_HALF)
    minus_k, m = (
        1023 - np.int32(bits >> np.uint64(52)),
        reinterpret((bits & _FRACTION) + _ROOT_HALF),
    )
    s = (1.0 - m) / (1.0 + m)
    # Alternate terms make two short chains, which the processor runs side by side.
    square, even, odd = s * s, 2.0 / 17, 2.0 / 19
    for n in range(13, 0, -4):
        even = multiply_add(even, square * square, 2.0 / n)
        odd = multiply_add(odd, square * square, 2.0 / (n + 2))
    return multiply_add(np.int32(minus_k), _LOG_2, s * multiply_add(odd, square, even))


@kernel
def _fill(seed: Any, keys: Array, exponential: bool, out: Array) -> None:
    for i in range(out.shape[0]):
        stream, row = stream_of(seed, keys[i]), out[i]
        for j in range(len(row)):
            row[j] = uniform(stream)
            stream += GOLDEN
        if exponential:
            for j in range(len(row)):
                row[j] = minus_log(row[j])
