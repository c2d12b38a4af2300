"""Replicas of the parameters without refits: a unit's weight moves them as leaving it out does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lqinfer.bootstrap.scheme import Bootstrap, Resampling
from lqinfer.models.hidden_state.optimize import damped
from lqinfer.models.hidden_state.stream import Groups
from lqinfer.support.types import Array

# A unit keeps this much of its information when left out, in case it alone fixes something.
_KEPT = 0.02


@dataclass(frozen=True)
class Replicas:
    """`errors` (1 + replicas, parameters) start with the estimate's zeros.

    `shares` is, for each parameter, the most of its evidence that one group holds.
    """

    errors: Array
    resampling: Resampling
    shares: Array


def draw_replicas(
    groups: Groups, stiffness: Array, unit: str | int, bootstrap: Bootstrap
) -> Replicas:
    """`stiffness` is information that belongs to no unit."""
    count = min(groups.units.count, len(groups.score))
    score, information = groups.score[:count], groups.information[:count]
    total = information.sum(axis=0) + stiffness
    root = np.linalg.cholesky(damped(total, 1e-13))
    whiten = linalg.lapack.dtrtri(root, lower=1)[0]
    leverage, moves = whiten @ information @ whiten.T, score @ whiten.T
    shares = ((leverage @ whiten) * whiten).sum(axis=1).max(axis=0) / (whiten**2).sum(axis=0)
    if bootstrap.correction:
        others = np.eye(len(total)) - (1 - _KEPT) * leverage
        moves = np.linalg.solve(others, moves[..., None])[..., 0] * np.sqrt(1 - 1 / count)
    weights = bootstrap.weights(np.arange(count)).T
    errors = weights @ ((moves - moves.mean(axis=0)) @ whiten)
    # The gains bend sharply near a unit root, so the plants are widened and the gains are not.
    errors *= bootstrap.resampling(count, effective=1e300).widening
    errors[0] = 0
    resampling = bootstrap.resampling(count, unit)._replace(
        n_units=groups.units.count, widening=1.0
    )
    return Replicas(errors, resampling, shares)
