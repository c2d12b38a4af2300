"""Minimal realizations. A spare integrator in a law would pass for an unstable mode of its loop."""

from __future__ import annotations

import numpy as np

from lqinfer.laws.linear import LinearLaw, MatrixLaw
from lqinfer.support.types import Array

# A new direction of a smaller size than this, on states of size 1, is rounding error.
_NEGLIGIBLE = 1e-12
# Rounding splits a repeated pole at 1 by less.
_GROWS = 1 + 1e-4


def minimal(law: LinearLaw) -> LinearLaw:
    """The same law without the memory that no input reaches, or that reaches no action.

    Such memory stays if it is unstable, since it overflows in the law that really runs.
    """
    own, q = law.matrices, law.matrices.n_memory
    if len(own.act) > 1 or own.start.any():
        return law
    (A, B), (C, D) = (np.split(m[0], [q], axis=1) for m in (own.update, own.act))
    small, B, C = minimal_realization(A, B, C)
    if len(small) == q or _n_growing(small) < _n_growing(A):
        return law
    return MatrixLaw(
        own._replace(
            act=np.hstack([C, D])[None],
            update=np.hstack([small, B])[None],
            hold=own.hold[:, q - len(small) :],
            start=own.start[q - len(small) :, q - len(small) :],
        )
    )


def minimal_realization(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The part that is controllable and observable, whatever the units of the signals."""
    A, B, C = _controllable(A, B, C)
    A, C, B = _controllable(A.T, C.T, B.T)
    return A.T, B.T, C.T


def _controllable(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """By Arnoldi's method, with each state scaled by how strongly the inputs first reach it."""
    n, inputs = len(A), B[:, B.any(axis=0)]
    inputs = inputs / np.abs(inputs).max(axis=0, initial=0)
    scale = np.abs(inputs).max(axis=1, initial=0)
    for _ in range(n):
        scale = np.where(scale > 0, scale, np.abs(A) @ scale)
    scale = np.where(scale > 0, scale, 1)[:, None]
    scaled, basis, waiting = A * scale.T / scale, np.empty((n, 0)), list((inputs / scale).T)
    while waiting and basis.shape[1] < n:
        size = np.linalg.norm(new := waiting.pop(0))
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        if (left := np.linalg.norm(new)) > _NEGLIGIBLE * size:
            basis = np.column_stack([basis, new / left])
            waiting.append(scaled @ basis[:, -1])
    if basis.shape[1] == n:
        return A, B, C
    return basis.T @ scaled @ basis, basis.T @ (B / scale), C * scale.T @ basis


def _n_growing(A: Array) -> int:
    return int((np.abs(np.linalg.eigvals(A)) > _GROWS).sum())
