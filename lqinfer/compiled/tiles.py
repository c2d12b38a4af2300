"""Tiles: arrays whose last axis holds `LANES` replicas, for kernels to take at once."""

from __future__ import annotations

import math
from ctypes import addressof, c_char

import numpy as np

from lqinfer.support.types import Array

LANES = 32


def tiles(*shape: int, zeroed: bool = True) -> Array:
    """Zeros of shape (*shape, LANES), aligned so that no vector straddles two cache lines.

    If not `zeroed`, the entries are left unset.
    """
    size = math.prod(shape) * LANES
    memory = np.zeros(size + 8) if zeroed else np.empty(size + 8)
    start = -addressof(c_char.from_buffer(memory.data)) % 64 // 8
    return memory[start : start + size].reshape(*shape, LANES)


def to_tiles(batch: Array) -> Array:
    """(n, ...) to (tiles, ..., LANES). Spare lanes repeat the last replica."""
    full, rest = divmod(len(batch), LANES)
    out = tiles(full + bool(rest), *batch.shape[1:], zeroed=False)
    by_replica = _lanes_second(out)
    by_replica[:full] = batch[: full * LANES].reshape(full, LANES, *batch.shape[1:])
    if rest:
        by_replica[full, :rest] = batch[full * LANES :]
        by_replica[full, rest:] = batch[-1]
    return out


def from_tiles(tiled: Array, n: int) -> Array:
    """(tiles, ..., LANES) back to (n, ...)."""
    batch = _lanes_second(tiled).copy()
    return batch.reshape(len(tiled) * LANES, *tiled.shape[1:-1])[:n]


def _lanes_second(tiled: Array) -> Array:
    return tiled.transpose(0, -1, *range(1, tiled.ndim - 1))
