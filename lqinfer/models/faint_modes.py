"""Modes that a long log neither shows to be unstable nor can tell from drift.

A state that stands for an offset, or that a model hardly needs, is a pole that a zero nearly
cancels. It may land at or beyond 1, in the estimate or in a replica, and then hardly any controller
stabilizes it. Had it been there, it would have run away while the log was taken, or else it is too
slow for the log to show. So for control its pole is moved inside the unit circle.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from lqinfer.control.linalg import solve_each, spectral_radius, unit_diagonal
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.support.types import Array

# Over shorter episodes, a mode that grows has had no time to give itself away.
_SHORTEST_EPISODE = 50
_MOST_MODES = 3
# A mode that fades within an episode has at least this many time constants in it.
_FADES = 3


def damped(plants: PlantEnsemble) -> PlantEnsemble:
    """With its faint modes, and its rivals', made to fade; or else itself."""
    if not (span := span_of(plants)):
        return plants
    own = _damped(plants, span)
    rivals = [rival._replace(plants=_damped(rival.plants, span)) for rival in plants.rivals]
    same = all(new.plants is old.plants for new, old in zip(rivals, plants.rivals, strict=True))
    return own if same else replace(own, rivals=rivals)


def span_of(plants: PlantEnsemble) -> int:
    """The steps over which a mode that grows would have shown; or 0 if none can hide."""
    span = int(plants.residuals.stage.max(initial=0)) if plants.residuals is not None else 0
    return span if can_hide_modes(plants) and span >= _SHORTEST_EPISODE else 0


def can_hide_modes(plants: PlantEnsemble) -> bool:
    """Only a model with states beyond its readings can."""
    return np.ndim(plants.A) == 3 and bool(plants.filter or plants.lags > 1)


def damping(A: Array, B: Array, innovation_cov: Array, span: int) -> Array:
    """The change in each A."""
    change = np.zeros_like(A)
    sensors = np.eye(len(innovation_cov), A.shape[-1]) / unit_diagonal(innovation_cov)[1][:, None]
    which = np.flatnonzero(np.isfinite(A).all(axis=(1, 2)))
    which = which[spectral_radius(A[which]) > 1 - _FADES / span]
    with np.errstate(all="ignore"):
        change[which] = _of_slow_modes(A[which], B[which], sensors, _FADES / span)
        for _ in range(_MOST_MODES):
            faint, moved = _of_growing_mode(A[which] + change[which], B[which], sensors, 1 / span)
            change[which := which[faint]] += moved
    return change


def _damped(plants: PlantEnsemble, span: int) -> PlantEnsemble:
    A, B = (matrix[:, 0] for matrix in plants.without_drift[:2])
    if not (change := damping(A, B, plants.observer.innovation_cov[0], span)).any():
        return plants
    # Each plant stays as it was at its first state.
    level = plants.batch.drift[:, 0, :, 0] - (change @ plants.randomness.mean[..., None])[..., 0]
    return replace(plants, A=plants.batch.A[:, 0] + change, intercept=level)


def _of_slow_modes(A: Array, B: Array, sensors: Array, gap: float) -> Array:
    """Poles within `gap` of 1 are moved together, as their effects may be large and opposite."""
    projection, growth = np.zeros_like(A), np.zeros((len(A), 1, 1))
    for k, matrix in enumerate(A):
        projection[k], growth[k] = _near_one(matrix, gap)
    shift = gap + np.maximum(growth, 0)
    own, rest = _parts(A, B, sensors, projection, 1 + shift)
    lasting = _parts(A, B, sensors, projection, np.ones_like(shift))
    # Stable ones do no harm, unless they undo much of what the other modes do in the long run.
    harmful = (growth[:, 0, 0] > -gap / 100) | (_share(*lasting).real < -0.5)
    return -shift * projection * (harmful & _is_faint(own, rest))[:, None, None]


def _near_one(A: Array, gap: float) -> tuple[Array | float, float]:
    """The projection onto those modes, and the fastest growth among them."""
    balanced, _, _, scale, _ = lapack.dgebal(A, scale=1, permute=0)
    T, k, real, imag, Z, _, failed = lapack.dgees(
        lambda x, y: math.hypot(x - 1, y) < gap, balanced, sort_t=1
    )
    if failed or k in (0, len(A)):
        return 0.0, -1.0
    coupling, factor, _ = lapack.dtrsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
    projection = Z[:, :k] @ (Z[:, :k].T + coupling / factor @ Z[:, k:].T)
    return scale[:, None] * projection / scale, float(np.hypot(real, imag)[:k].max() - 1)


def _of_growing_mode(A: Array, B: Array, sensors: Array, gap: float) -> tuple[Array, Array]:
    """The plants whose largest pole is unstable and faint, and the change that mirrors it."""
    poles = np.linalg.eigvals(A).astype(complex)
    pole = np.take_along_axis(poles, np.abs(poles).argmax(axis=1)[:, None], axis=1)[:, 0]
    which = np.flatnonzero(np.abs(pole) > 1 - gap / 100)
    A, B, pole, identity = A[which], B[which], pole[which, None, None], np.eye(A.shape[-1])
    # Next to a pole, the resolvent is the projection onto its mode.
    projection = 1e-9 * solve_each((pole + 1e-9) * identity - A, identity + 0 * A)
    unit, distance = pole / np.abs(pole), np.clip(np.abs(pole) - 1, gap, 0.5)
    faint = _is_faint(*_parts(A, B, sensors, projection, pole + distance * unit))
    moved = (((1 - distance) * unit - pole) * projection).real * np.where(pole.imag, 2, 1)
    return which[faint], moved[faint]


def _parts(A: Array, B: Array, sensors: Array, projection: Array, z: Array) -> tuple[Array, Array]:
    """The response at z of the projection's modes, and of the others, with each action's as 1."""
    states = solve_each(z * np.eye(A.shape[-1]) - A, B + 0j)
    whole, own = sensors @ states, sensors @ projection @ states
    own, rest = np.nan_to_num([own, whole - own] / np.linalg.norm(whole, axis=1)[:, None])
    return own, rest


def _share(own: Array, rest: Array) -> Array:
    return np.asarray(np.einsum("bij,bji->b", np.linalg.pinv(rest), own))


def _is_faint(own: Array, rest: Array) -> Array:
    """If modes add less than the others even close to their poles, zeros must be closer still."""
    smaller = (np.linalg.norm(own, axis=1) < np.linalg.norm(rest, axis=1)).all(axis=1)
    return np.asarray(smaller & (np.abs(_share(own, rest)) < 1))
