"""Small batched matrix routines whose results do not depend on the variables' units."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from lqinfer.compiled.riccati import solve_tiles
from lqinfer.compiled.tiles import from_tiles, to_tiles
from lqinfer.support.types import Array

# A pole on the unit circle must not pass for stable by rounding.
STABLE_BELOW = 1 - 1e-10


@cache
def upper_triangle(n: int) -> tuple[Array, ...]:
    return np.triu_indices(n)


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """(C, s) with matrix = diag(s) C diag(s), and ones or zeros on the diagonal of C."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix / scale[..., :, None] / scale[..., None, :], scale


def square_root(matrix: Array) -> Array:
    """L with L L' = matrix, for semidefinite matrices."""
    scaled, scale = unit_diagonal(matrix)
    values, vectors = np.linalg.eigh(scaled)
    return scale[..., :, None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def left_product(matrix: Array, stack: Array) -> Array:
    """`matrix` times the first axis of `stack`. With replicas last, that is one large product."""
    columns = stack.reshape(len(stack), math.prod(stack.shape[1:]))
    return (matrix @ columns).reshape(*matrix.shape[:-1], *stack.shape[1:])


def between(left: Array, stack: Array, right: Array) -> Array:
    """left' stack[:, :, b] right, for every b."""
    return np.asarray(right.T @ left_product(left.T, stack))


def solve_definite(matrices: Array, right: Array) -> Array:
    """Solve a batch of positive definite systems; a singular one gives non-finite values."""
    solution = to_tiles(right)
    solve_tiles(to_tiles(matrices), solution)
    return from_tiles(solution, len(right))


def spectral_radius(matrices: Array) -> Array:
    finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    radius = np.abs(np.linalg.eigvals(np.where(finite[..., None, None], matrices, 0))).max(axis=-1)
    return np.where(finite, radius, np.inf)


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve a batch of systems; a singular one gives NaN and spares the others."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(matrices).sign) > 0)[:, None, None]
        safe = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(safe, right))


def lyapunov(F: Array, source: Array) -> Array:
    """sum_k F^k source F'^k by repeated squaring, for stable F."""
    total = source
    for _ in range(64):
        total = total + F @ total @ F.mT
        F = F @ F
        if not np.abs(F).max() > 1e-30:
            break
    return total
