"""The stabilizing solution of the algebraic Riccati equation, for a batch of plants."""

from __future__ import annotations

import numpy as np

from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import solve_each, spectral_radius
from lqinfer.control.stages import StageCosts
from lqinfer.support.types import Array

_MOST_DOUBLINGS = 60


def stationary_values(plants: Plants, cost: StageCosts) -> Array:
    """P on the state [x, e] for each plant; NaN where no gain stabilizes it.

    `cost` is homogeneous, and may be one for each plant. The block of P on e alone moves no gain
    and is left at zero.
    """
    root = np.sqrt(cost.discount)
    A, B, drift = root * plants.A[:, 0], root * plants.B[:, 0], plants.drift[:, 0]
    d = A.shape[-1]
    wide_Q, R, wide_N = (m.reshape(-1, *m.shape[-2:]) for m in (cost.Q, cost.R, cost.N))
    Q, N = wide_Q[:, :d, :d], wide_N[:, :d]
    with np.errstate(all="ignore"):
        P = np.broadcast_to(_definite_start(A[0], B[0], Q[0], R[0]), A.shape)
        # The second pass removes the rounding left by a start on the wrong scale.
        for _ in range(2):
            P = _iterate_from(P, A, B, Q, R, N)
        K = solve_each(R + B.mT @ P @ B, B.mT @ P @ A + N.mT)
        closed = root * (A - B @ K).mT
        source = wide_Q[:, :d, d:] - K.mT @ wide_N[:, d:].mT + closed @ P @ drift
        cross = solve_each(np.eye(d) - closed, source)
    values = np.zeros((len(A), *cost.terminal.shape))
    values[:, :d, :d], values[:, :d, d:], values[:, d:, :d] = P, cross, cross.mT
    values[spectral_radius(A - B @ K) > 1 + 1e-9] = np.nan
    return values


def _definite_start(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """A positive diagonal on P's scale, from which the recursion finds the stabilizing root."""
    diagonal, reach = np.diag(Q).copy(), Q
    for _ in range(len(A)):
        reach = A.T @ reach @ A
        diagonal = np.where(diagonal > 0, diagonal, np.diag(reach))
    effort = 1 / (B**2 / np.maximum(np.diag(R), 1e-300)).sum(axis=1)
    fallback = np.where(np.isfinite(effort) & (effort > 1e-200), effort, diagonal.max() or 1.0)
    return np.diag(np.where(diagonal > 0, diagonal, fallback))


def _iterate_from(start: Array, A: Array, B: Array, Q: Array, R: Array, N: Array) -> Array:
    """The recursion's limit, doubling the horizon at each pass.

    Solving for P - start puts R + B' start B in the place of R, which may thus be singular.
    """
    d = A.shape[-1]
    cross = B.mT @ start @ A + N.mT
    solved = solve_each(R + B.mT @ start @ B, np.concatenate([cross, B.mT], axis=-1))
    F, G = A - B @ solved[..., :d], B @ solved[..., d:]
    change = Q + A.mT @ start @ A - cross.mT @ solved[..., :d] - start
    active = np.arange(len(A))
    for _ in range(_MOST_DOUBLINGS):
        H = change[active]
        solved = solve_each(np.eye(d) + G @ H, np.concatenate([F, G], axis=-1))
        step = F.mT @ H @ solved[..., :d]
        F, G = F @ solved[..., :d], G + F @ solved[..., d:] @ F.mT
        change[active] = H + (step + step.mT) / 2
        size = np.abs(np.einsum("nii->ni", start[active])) + np.abs(np.einsum("nii->ni", H))
        moving = (np.abs(np.einsum("nii->ni", step)) > 1e-16 * size).any(axis=1)
        active, F, G = active[moving], F[moving], G[moving]
        if not len(active):
            break
    change[active] = np.nan
    return start + (change + change.mT) / 2
