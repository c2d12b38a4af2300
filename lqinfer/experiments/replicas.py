"""The information of a model that gives only its replicas."""

from __future__ import annotations

import numpy as np

from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import square_root, unit_diagonal
from lqinfer.models.information import Directions, Equations, Information
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.support.types import Array

# With fewer units than this for each direction of error, the replicas miss or understate some.
_UNITS_PER_DIRECTION = 3


def replica_information(fit: FittedPolicies) -> Information:
    """Their covariance; or, if the units are too few for that, the regressions nearest to it."""
    n, d = fit.n_states, fit.n_logged_states
    A, B, drift = fit.plants.take(fit.converged)
    tables = np.concatenate([A, B, drift[..., :1]], axis=-1)
    errors = (tables[1:] - tables[1:].mean(axis=0)) * fit.resampling.widening
    errors *= np.ptp(tables, axis=0) > 1e-13 * np.abs(tables[0])
    errors /= np.sqrt(max(len(errors) - 1, 1))
    if tables.shape[1] == 1:
        flat = errors.reshape(len(errors), -1)
        root, shares = _root(flat.T @ flat)
        if _UNITS_PER_DIRECTION * (shares > 1e-4).sum() <= fit.resampling.n_units:
            found = root.T.reshape(-1, *tables.shape[1:])
            return Directions(Plants(found[..., :n], found[..., n:-1], found[..., -1:]))
    noises = np.broadcast_to(fit.randomness.noise[0, :, :d, :d], (tables.shape[1], d, d))
    return [
        equations
        for t, noise in enumerate(noises)
        for equations in _pooled(errors[:, t, :d], noise, t if len(noises) > 1 else None)
    ]


def whitener(noise: Array) -> Array:
    """W with W noise W' the identity, but for directions without noise, which it drops."""
    scaled, scale = unit_diagonal(noise)
    return np.linalg.pinv(square_root(scaled), 1e-6) / scale


def _pooled(errors: Array, noise: Array, stage: int | None) -> list[Equations]:
    """Equations whose errors (replica, reading, regressor) are in the same regressors, pooled."""
    free, found = np.asarray(errors.any(axis=0)), []
    for pattern in np.unique(free[free.any(axis=1)], axis=0):
        own = np.flatnonzero((free == pattern).all(axis=1))
        cov = noise[np.ix_(own, own)]
        rows = (whitener(cov) @ errors[:, own]).reshape(-1, errors.shape[-1])
        root = _root(rows.T @ rows / len(own))[0]
        found += [Equations(root, np.eye(len(noise))[:, own] @ square_root(cov), stage)] * bool(
            root.size
        )
    return found


def _root(cov: Array) -> tuple[Array, Array]:
    """A root with no needless column, and each column's share of the correlations."""
    scaled, scale = unit_diagonal(cov)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > 1e-13 * values[-1]
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept]), values[kept] / values.sum()
