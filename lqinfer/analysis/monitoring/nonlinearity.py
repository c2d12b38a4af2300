"""What the fitted logs show of a nonlinear plant, so that it does not pass for a change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lqinfer.analysis.monitoring.standardizer import Standardizer
from lqinfer.models.forecasts import OneStep
from lqinfer.support.types import Array

_LEVEL = 0.01
# Prior standard deviations of a square and of a cube, over one standard deviation of the logs.
_SQUARE, _CUBE = 0.2, 0.05
# A cubic is taken to get the plant's curvature right to within this share.
_DOUBT = 0.3
# The fit has absorbed what it could, however many standard errors that took.
_ABSORBED = 10.0
_MOST_COUPLED = 3


class NonlinearErrors(NamedTuple):
    """The standardized errors to expect in the new logs, and random columns for the doubt."""

    expected: Array
    doubt: Array


def nonlinear_errors(old: OneStep, new: OneStep, deviations: Array) -> NonlinearErrors | None:
    """None unless squares and cubes explain the fit's errors on its own logs.

    `deviations` are those of the replicas on the new logs, standardized.
    """
    if old.known.sum() < 50:
        return None
    standard = Standardizer(old)
    errors = standard(old.readings - old.forecast).ravel()
    linear = standard(old.deviations()).reshape(len(deviations), -1) / np.sqrt(len(deviations))
    terms = standard(_terms(old, old)).reshape(-1, len(errors))
    gram = linear @ linear.T
    gram += np.diag(_ABSORBED**-2 + 1e-10 * np.diag(gram))
    absorbed = np.linalg.solve(gram, linear @ terms.T).T
    unabsorbed = terms - absorbed @ linear
    values, vectors = np.linalg.eigh(unabsorbed @ terms.T)
    values, scores = np.maximum(values, 0), vectors.T @ (unabsorbed @ errors)
    seen = values > 1
    if (
        not seen.any()
        or special.chdtrc(seen.sum(), np.sum(scores[seen] ** 2 / values[seen])) > _LEVEL
    ):
        return None
    ahead = Standardizer(new)(_terms(new, old))
    ahead -= np.tensordot(absorbed, deviations / np.sqrt(len(deviations)), 1)
    sizes = vectors @ (scores / (values + 1))
    error = np.tensordot((vectors / np.sqrt(values + 1)).T, ahead, 1)
    each = sizes[:, None, None] * ahead
    return NonlinearErrors(each.sum(axis=0), np.concatenate([error, _DOUBT * each]))


def _terms(logs: OneStep, old: OneStep) -> Array:
    """The errors that each term leaves, at its prior size."""
    d, p = logs.readings.shape[1], logs.actions.shape[1]
    signals = np.hstack([old.readings, old.actions])
    center, spread = np.nanmean(signals, axis=0), np.nanstd(signals, axis=0)
    readings = np.where(np.isnan(logs.readings), logs.forecast, logs.readings)
    scaled = np.hstack([readings, logs.actions, logs.forecast]) - np.append(center, center[:d])
    scaled = np.nan_to_num(scaled / np.where(both := np.append(spread, spread[:d]), both, 1))
    y, u, forecast = np.hsplit(scaled, [d, d + p])
    reach = np.abs(old.plants.batch.B[0, 0, :d] / np.where(spread[:d], spread[:d], 1)[:, None])
    leak = np.maximum(np.nanstd(np.diff(old.forecast, axis=0), axis=0), 0.02 * spread[:d])
    terms: list[tuple[int, Array]] = []

    def powers(column: int, size: float, values: Array) -> None:
        terms.extend([(column, size * _SQUARE * values**2), (column, size * _CUBE * values**3)])

    for j in range(p):
        powers(j, spread[d + j], u[:, j])
        for i in np.argsort(-reach[:, j], kind="stable")[:_MOST_COUPLED]:
            powers(j, spread[d + j], y[:, i])
            terms.append((j, spread[d + j] * _SQUARE * u[:, j] * y[:, i]))
    for i in range(d):
        powers(p + d + i, spread[i], forecast[:, i])
        if d > p:
            powers(p + i, leak[i], y[:, i])
    unit = np.eye(p + 2 * d)
    return np.array([logs.errors_from(np.outer(values, unit[k])) for k, values in terms])
