"""Paths of a linear plant under linear feedback."""

from __future__ import annotations

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array


@kernel
def follow_paths(A: Array, B: Array, gain: Array, x: Array, u: Array) -> None:
    """Turn shocks x (m, T + 1, n) and offsets u (m, T, p) into states and actions, in place.

    The gain acts on as many of the first states as it has columns. A and B have 1 or T stages.
    """
    keep_loops_rolled()
    for path in range(len(x)):
        for t in range(len(gain)):
            stage = t if len(A) > 1 else 0
            for i in range(gain.shape[1]):
                for j in range(gain.shape[2]):
                    u[path, t, i] -= gain[t, i, j] * x[path, t, j]
            for i in range(x.shape[2]):
                for j in range(x.shape[2]):
                    x[path, t + 1, i] += A[stage, i, j] * x[path, t, j]
                for j in range(u.shape[2]):
                    x[path, t + 1, i] += B[stage, i, j] * u[path, t, j]
