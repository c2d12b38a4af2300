"""A penalty that keeps the filter's poles off the unit circle.

With little noise in the plant, the likelihood often peaks on that circle by chance. There its
curvature tells nothing, iterations stall, and the filter never forgets. The penalty is zero for
any filter that forgets within a small part of the logs, so it leaves most fits alone.
"""

from __future__ import annotations

import math

import numpy as np

from lqinfer.compiled.kalman import System
from lqinfer.compiled.tiles import from_tiles
from lqinfer.control.linalg import pole_sizes
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.support.types import Array

_WEIGHT = 1.5
# The penalty begins this far inside the circle, times the number of rows, or at the widest margin.
_MARGIN, _WIDEST = 25.0, 0.1


def filter_matrix(system: System) -> Array:
    """A - L C, whose powers say how fast the filter forgets."""
    F = system.A.copy()
    F[..., : system.L.shape[-1]] -= system.L
    return F


def penalty(system: System, n_rows: int) -> float:
    """What is added to the deviance; infinite for an unstable filter."""
    sizes = pole_sizes(filter_matrix(system))
    if (largest := sizes.max()) >= 1:
        return math.inf
    if largest < 1 - _margin(n_rows):
        return 0.0
    return float((_depths(sizes, n_rows) ** 2).sum())


def penalty_terms(form: CanonicalForm, theta: Array, n_rows: int) -> tuple[Array, Array]:
    """What is added to the score and to the information."""
    if not penalty(system := form.system(theta), n_rows):
        return np.zeros(form.size), np.zeros((form.size, form.size))
    poles, modes = np.linalg.eig(filter_matrix(system))
    sizes = np.abs(poles).clip(max=1 - 1e-9)
    depths = _depths(sizes, n_rows)
    slopes = np.zeros((form.size, np.count_nonzero(near := depths > 0)))
    if near.any():
        seeds = System(*(from_tiles(seed, form.size) for seed in form.seeds(theta)))
        moves = ((np.linalg.pinv(modes)[near] @ filter_matrix(seeds)) * modes.T[near]).sum(axis=-1)
        slopes = _WEIGHT * (moves / poles[near]).real * (sizes / (1 - sizes))[near]
    return -slopes @ depths[near], slopes @ slopes.T


def _depths(sizes: Array, n_rows: int) -> Array:
    return _WEIGHT * np.log(_margin(n_rows) / (1 - sizes)).clip(min=0)


def _margin(n_rows: int) -> float:
    return min(_WIDEST, _MARGIN / n_rows)
