"""Small batched matrix routines whose results do not depend on the variables' units."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack

from lqinfer.compiled.riccati import solve_tiles
from lqinfer.compiled.tiles import LANES, from_tiles, to_tiles
from lqinfer.support.types import Array

# A pole on the unit circle must not pass for stable by rounding.
STABLE_BELOW = 1 - 1e-10


@cache
def upper_triangle(n: int) -> tuple[Array, ...]:
    return np.triu_indices(n)


def packed(matrices: Array) -> Array:
    """The upper triangles of symmetric matrices."""
    rows, columns = upper_triangle(matrices.shape[-1])
    return matrices[..., rows, columns]


def packed_places(n: int) -> Array:
    """Where each entry of a symmetric matrix is, once `packed`."""
    found, (i, j) = np.empty((n, n), dtype=np.intp), upper_triangle(n)
    found[i, j] = found[j, i] = np.arange(len(i))
    return found


def pair_products(rows: Array) -> Array:
    """The outer product of each row with itself, `packed`."""
    i, j = upper_triangle(rows.shape[-1])
    return rows[..., i] * rows[..., j]


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Symmetric matrices with a function applied to their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT


def positive_part(matrices: Array) -> Array:
    return matrix_function(matrices, lambda values: np.maximum(values, 0))


def definite(matrices: Array, floor: float) -> Array:
    """With each eigenvalue's size in its place, or else the floor, for a Newton step downhill."""
    return matrix_function(matrices, lambda values: np.maximum(np.abs(values), floor))


@cache
def identity(n: int) -> Array:
    """Shared, and so read-only."""
    return np.broadcast_to(np.eye(n), (n, n))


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


def symmetric_root(covariances: Array) -> Array:
    """Factors that vary smoothly over a batch, so that its plants can share random numbers."""
    scale = unit_diagonal(np.abs(covariances).mean(axis=0))[1][..., None]
    scaled = covariances / scale / scale.mT
    return scale * matrix_function(scaled, lambda values: np.sqrt(np.maximum(values, 0)))


def side_by_side(count: int, size: int) -> bool:
    """Whether so many matrices of this size are quickest with the batch innermost in memory."""
    return count >= 4 * LANES and size <= 4


def product(left: Array, right: Array) -> Array:
    """left @ right, which keeps batches that lie `side_by_side` so, and is then far quicker."""
    if left.ndim == 3 and left.strides[0] == left.itemsize and side_by_side(*left.shape[:2]):
        return np.asarray(np.einsum("...ij,...jk->...ik", left, right))
    return left @ right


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


def inverse_definite(matrices: Array) -> Array:
    """Of one positive definite matrix or a batch. LAPACK is the quicker for only a few."""
    if matrices.ndim != 3 or len(matrices) < 4 * LANES:
        return np.linalg.inv(matrices)
    # In the layout of the matrices, which the inverses keep.
    inverses = np.empty_like(matrices)
    inverses[:] = identity(matrices.shape[-1])
    inverses[:] = solve_definite(matrices, inverses)
    return inverses


def is_definite(matrices: Array) -> Array:
    """Which of a batch of symmetric matrices are positive definite."""
    pivots = to_tiles(matrices)
    solve_tiles(pivots, np.empty((*pivots.shape[:2], 0, LANES)))
    return np.asarray((pivots.diagonal(axis1=1, axis2=2) > 0).all(axis=-1).ravel()[: len(matrices)])


def pole_sizes(matrix: Array) -> Array:
    """The moduli of one matrix's eigenvalues, in a fraction of NumPy's time; inf if unknown."""
    if np.isfinite(matrix).all():
        real, imaginary, _, _, failed = lapack.dgeev(matrix, compute_vl=False, compute_vr=False)
        if not failed:
            return np.asarray(np.hypot(real, imaginary))
    return np.full(len(matrix), np.inf)


def is_stable(matrices: Array) -> Array:
    """Which of a batch have a spectral radius below 1. A small power of most soon shows it."""
    power = matrices
    with np.errstate(all="ignore"):
        for _ in range(5):
            power = power @ power
        stable = np.einsum("bij,bij->b", power, power) < 0.25
    if not stable.all():
        stable[~stable] = spectral_radius(matrices[~stable]) < 1
    return np.asarray(stable)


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


def scaled_pseudo_inverse(matrix: Array) -> Array:
    """On columns of unit length, so that the actions' units do not matter."""
    length = np.linalg.norm(matrix, axis=-2, keepdims=True)
    length = np.where(length > 0, length, 1.0)
    return np.linalg.pinv(matrix / length, rcond=1e-9) / length.mT
