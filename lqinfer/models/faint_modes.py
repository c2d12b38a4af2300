"""Modes that a long log neither shows to be unstable nor can tell from drift.

A state that stands for an offset, or that a model hardly needs, is a pole that a zero nearly
cancels. It may land at or beyond 1, in the estimate or in a replica, and then hardly any controller
stabilizes it. Had it been there, it would have run away while the log was taken, or else it is too
slow for the log to show. So for control its pole is moved inside the unit circle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lqinfer.control.linalg import solve_each, unit_diagonal
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.support.types import Array

# Over shorter episodes, a mode that grows has had no time to give itself away.
_SHORTEST_EPISODE = 50
_MOST_MODES = 3


def tamed(plants: PlantEnsemble, some: slice = slice(None)) -> PlantEnsemble:
    """With the faint modes of `some` plants, and of its rivals', made to fade; or else itself."""
    kept = plants.residuals
    span = int(kept.stage.max(initial=0)) if kept is not None else 0
    if span < _SHORTEST_EPISODE or np.ndim(plants.A) == 4 or not (plants.filter or plants.lags > 1):
        return plants
    own = _tamed(plants, span, some)
    rivals = [rival._replace(plants=_tamed(rival.plants, span, some)) for rival in plants.rivals]
    same = all(new.plants is old.plants for new, old in zip(rivals, plants.rivals, strict=True))
    return own if same else replace(own, rivals=rivals)


def _tamed(plants: PlantEnsemble, span: int, some: slice) -> PlantEnsemble:
    A, B = (matrix[:, 0] for matrix in plants.without_drift[:2])
    change, noise = np.zeros_like(A), unit_diagonal(plants.observer.innovation_cov[0])[1]
    which = np.arange(len(A))[some]
    which = which[np.isfinite(A[which]).all(axis=(1, 2))]
    for _ in range(_MOST_MODES):
        with np.errstate(all="ignore"):
            which, moved = _slowest_mode(A[which] + change[which], B[which], noise, span, which)
        change[which] += moved
    if not change.any():
        return plants
    # Each plant stays as it was at its first state.
    level = plants.batch.drift[:, 0, :, 0] - (change @ plants.randomness.mean[..., None])[..., 0]
    return replace(plants, A=plants.batch.A[:, 0] + change, intercept=level)


def _slowest_mode(A: Array, B: Array, noise: Array, span: int, which: Array) -> tuple[Array, Array]:
    """Those of the plants in which it is faint, and the change in A that tames it."""
    poles = np.linalg.eigvals(A).astype(complex)
    pole = np.take_along_axis(poles, np.abs(poles).argmax(axis=1)[:, None], axis=1)[:, 0]
    if not (slow := np.abs(pole) > 1 - 0.5 / span).any():
        return which[:0], A[:0]
    A, B, which, pole = A[slow], B[slow], which[slow], pole[slow, None, None]
    identity, unit = np.eye(A.shape[-1]), pole / np.abs(pole)
    # Next to a pole, the resolvent is the projection onto its mode.
    projection = 1e-9 * solve_each((pole + 1e-9) * identity - A, identity + 0 * A)
    sensors, z = np.eye(len(noise), len(identity)) / noise[:, None], unit * (1 + 1 / span)
    whole, residue = sensors @ solve_each(z * identity - A, B + 0j), sensors @ projection @ B
    # The pole's mirror image, or the slowest that the log could have shown to fade.
    gap, scale = np.clip(np.abs(pole) - 1, 1 / span, 0.5), np.linalg.norm(whole, axis=1)[:, None]
    own, rest = np.nan_to_num([residue / gap, whole - residue / (z - pole)] / scale)
    # It adds less to a response than the other modes do, in size and in their own directions.
    faint = (np.linalg.norm(own, axis=1) < np.linalg.norm(rest, axis=1)).all(axis=1)
    faint &= np.abs(np.einsum("bij,bji->b", np.linalg.pinv(rest), own)) < 1
    moved = (((1 - gap) * unit - pole) * projection).real * np.where(pole.imag, 2, 1)
    return which[faint], moved[faint]
