"""Whether the noise has grown, whose it is, and whether a sensor has stuck."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.monitoring.regression import Estimate, blocks_of, clusters_of, combined_df
from lqinfer.analysis.monitoring.signatures import Kind
from lqinfer.analysis.monitoring.standardizer import Standardizer
from lqinfer.data.clock import run_lengths
from lqinfer.models.forecasts import OneStep
from lqinfer.support.types import Array

_LAGS = 8
# Twice the log likelihood by which one explanation must beat another to rule it out.
DECISIVE = 6.0
_SHORTEST_STUCK = 10


def noise_ratios(logs: OneStep, standard: Standardizer, residuals: Array) -> list[Estimate]:
    """For each reading, the logarithm of its errors' standard deviation over the fit's."""
    plants, squares = logs.plants, (residuals @ standard.root)[logs.known] ** 2
    mean = np.maximum(squares.mean(axis=0), 1e-300)
    sums = blocks_of(logs, logs.known)[:, logs.known] @ (squares - mean)
    luck = np.maximum(squares.var(axis=0), sums.var(axis=0, ddof=1) * len(sums) / len(squares))
    luck /= len(squares)
    variances = np.diagonal(plants.observer.innovation_cov, axis1=1, axis2=2)
    fit = (plants.resampling.widening * np.log(np.maximum(variances, 1e-300)).std(axis=0)) ** 2
    if plants.variation:
        # The sum of noise and variation is known far better than either.
        fit = np.minimum(fit, 2 / plants.resampling.df)
    total = luck / mean**2 + fit + 1e-12
    clusters = None if clusters_of(logs) is None else len(sums)
    df = [combined_df(share, plants.resampling.df, clusters) for share in fit / total]
    found = zip(np.log(mean) / 2 * standard.noisy, np.sqrt(total) / 2, df, strict=True)
    return [Estimate(size, error, own, 0.0) for size, error, own in found]


def noise_sources(
    logs: OneStep, standard: Standardizer, residuals: Array, reading: int
) -> list[Kind]:
    """Those that could have added the autocovariance that this reading's errors show."""
    (rows, d), p = logs.readings.shape, logs.actions.shape[1]
    white, unit = np.random.default_rng(0).standard_normal((rows,)), np.eye(p + 2 * d)

    def autocovariance(errors: Array) -> Array:
        own = (errors @ standard.root)[:, reading]
        sums = np.array([own[k:] @ own[: rows - k] for k in range(_LAGS)])
        # The variance is estimated half as well as the others.
        return sums / logs.known.sum() * np.append(0.5**0.5, np.ones(_LAGS - 1))

    def misfit(column: int, values: Array) -> float:
        shape = autocovariance(standard(logs.errors_from(np.outer(values, unit[column]))))
        size = max(float(shape @ added), 0) / max(float(shape @ shape), 1e-300)
        return float(np.sum((added - size * shape) ** 2) * logs.known.sum() / (2 * found @ found))

    found = autocovariance(residuals)
    added = found - 0.5**0.5 * np.eye(_LAGS)[0]
    held = [white[np.arange(rows) // length] for length in (1, 3, 10, 30)]
    misfits = {
        Kind.SENSOR_NOISE: misfit(p + d + reading, white),
        Kind.LOAD_NOISE: min(
            misfit(k, values) for k in [*range(p), p + reading] for values in held
        ),
    }
    best = min(misfits.values())
    return sorted(
        (kind for kind in misfits if misfits[kind] < best + DECISIVE), key=misfits.__getitem__
    )


def stuck_rows(readings: Array, old: Array) -> Array:
    """(row, reading): repeats in runs too long for a sensor that repeats as it did in `old`."""
    stuck = np.zeros(readings.shape, dtype=bool)
    for k, (values, before) in enumerate(zip(readings.T, old.T, strict=True)):
        lengths, earlier = (
            run_lengths(np.cumsum(np.diff(v, prepend=np.nan) != 0)) for v in (values, before)
        )
        repeats = 1 - len(earlier) / (len(before) + 1)
        # A coarse sensor rests on one value when the loop is quiet, so it cannot be judged.
        if earlier.max() < _SHORTEST_STUCK and repeats < 0.25:
            stuck[:, k] = np.repeat(lengths >= 3 * max(earlier.max(), _SHORTEST_STUCK), lengths)
    return stuck
