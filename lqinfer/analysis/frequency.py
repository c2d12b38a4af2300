"""Frequency responses of a batch of systems, and the frequencies at which to take them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from lqinfer.laws.linear import LawMatrices
from lqinfer.support.types import Array

_EVEN, _PER_DECADE, _ON_ARC = 48, 14, 6


class FrequencyResponse:
    """C (z - A)^-1 B in Schur form, which is cheap at any z even for repeated poles."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        size, n, _ = A.shape
        self.T, basis = np.empty((2, size, n, n), dtype=complex)
        scale = np.empty((size, n, 1))
        for k, matrix in enumerate(A if n else ()):
            balanced, _, _, scale[k, :, 0], _ = lapack.dgebal(matrix, scale=1, permute=0)
            self.T[k], _, _, basis[k], _, _ = lapack.zgees(lambda _: 0, balanced)
        self.entry, self.exit = basis.mT.conj() @ (B / scale), (C * scale.mT) @ basis

    @property
    def poles(self) -> Array:
        return np.einsum("bii->bi", self.T)

    def __call__(self, z: Array, which: Array | slice = slice(None)) -> Array:
        """(systems, outputs, inputs, points), for one row of points or a row for each system."""
        T, entry, exit = self.T[which], self.entry[which], self.exit[which]
        (size, n, p), count = entry.shape, z.shape[-1]
        x = np.empty((size, n, p * count), dtype=complex)
        for i in reversed(range(n)):
            later = (T[:, i, None, i + 1 :] @ x[:, i + 1 :]).reshape(size, p, count)
            pole = 1 / (z - T[:, i, i, None])
            x[:, i] = ((later + entry[:, i, :, None]) * pole[:, None]).reshape(size, p * count)
        return (exit @ x).reshape(size, exit.shape[1], p, count)

    def at(self, z: Array) -> Array:
        """The same as a matrix for each system and point."""
        return np.ascontiguousarray(np.moveaxis(self(z), -1, 1))


class LawResponse:
    """A law's first stage by frequency, from some of its inputs [readings, settings]."""

    def __init__(self, law: LawMatrices, inputs: slice) -> None:
        A, B, C, D = law.state_space()
        self.memory = FrequencyResponse(A[None], B[None, :, inputs], C[None])
        self.direct = D[:, inputs]

    def at(self, z: Array) -> Array:
        """(points, actions, inputs)."""
        return self.memory.at(z)[0] + self.direct


def nyquist_contour(slowest: float, poles: Array) -> Array:
    """The upper half of the unit circle, with an arc that passes outside all within `slowest` of 1.

    Points gather at any resonance among the `poles`.
    """
    decades = np.log10(1 / slowest)
    angles = [
        np.geomspace(slowest, 1, max(int(_PER_DECADE * decades), 2)),
        np.linspace(np.pi / _EVEN, np.pi, _EVEN),
    ]
    for pole in poles[(poles.imag > 1e-9) & (np.abs(poles) > 0.85)]:
        width = max(abs(1 - abs(pole)), 1e-4)
        angles.append(np.angle(pole) + width * np.array([-3, -1, -0.3, 0.3, 1, 3]))
    circle = np.unique(np.concatenate(angles).clip(slowest, np.pi))
    arc = slowest * np.exp(0.5j * np.pi * np.arange(_ON_ARC) / _ON_ARC)
    return np.exp(np.concatenate([arc, 1j * circle]))


def on_circle(z: Array) -> slice:
    """The points of a contour that are frequencies."""
    return slice(_ON_ARC, len(z))


def inverse_and_determinant(matrices: Array) -> tuple[Array, Array]:
    """Written out for the smallest, where a call to LAPACK for each would be most of the time."""
    if (size := matrices.shape[-1]) == 1:
        return 1 / matrices, matrices[..., 0, 0]
    if size == 2:
        adjugate = matrices[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
    elif size == 3:
        adjugate = np.cross(matrices[..., [1, 2, 0]], matrices[..., [2, 0, 1]], axis=-2).mT
    else:
        determinant = np.linalg.det(matrices)
        usable = (np.isfinite(determinant) & (determinant != 0))[..., None, None]
        return np.linalg.inv(np.where(usable, matrices, np.eye(size))), determinant
    determinant = (matrices[..., 0, :] * adjugate[..., 0]).sum(axis=-1)
    return adjugate / determinant[..., None, None], determinant
