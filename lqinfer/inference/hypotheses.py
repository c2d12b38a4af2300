"""Tests that quantities are zero, from their replicas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.critical import off_center
from lqinfer.support.types import Array

_SMALLEST_EIGENVALUE = 0.01


class Wald(NamedTuple):
    statistic: float
    n_directions: int
    df_denom: int


def t_statistics(sample: ReplicaSample, null: Array | float = 0.0) -> Array:
    """Always finite: 0 where the data are silent, and against rounding where there is no noise."""
    difference = sample.estimate - null
    agrees = sample.exact & (np.abs(difference) <= sample.resolution)
    t = difference / np.maximum(sample.std_err, sample.resolution)
    return np.where(sample.unknown | agrees, 0.0, np.clip(t, -1e100, 1e100))


def two_sided_pvalues(t: Array, df: float) -> Array:
    return 2 * stats.t.sf(np.abs(t), df)


def wald(sample: ReplicaSample, null: Array | float, n_units: int) -> Wald:
    """An F test in the directions that the replicas span.

    The gains depend on far fewer parameters than they have entries, so most eigenvalues of their
    covariance are second-order noise. Dividing by those is what breaks the chi-square test.
    """
    t, tested = t_statistics(sample, null), sample.uncertain
    if (np.abs(t[~tested]) > 1e3).any():
        return Wald(float((t[~tested] ** 2).mean()), int((~tested).sum()), n_units - 1)
    if not tested.any():
        raise ValueError("there is nothing to test: these entries are all exact or unknown")
    scores = sample.deviations[:, tested]
    scores = (scores - scores.mean(axis=0)) / sample.std_err[tested]
    replicas = len(scores)
    _, singular, directions = np.linalg.svd(scores, full_matrices=False)
    variances = singular**2 / (replicas - 1)
    k = int((variances > _SMALLEST_EIGENVALUE * variances[0]).sum())
    if k > max(1, 0.6 * n_units) or k > replicas / 4:
        raise ValueError(
            f"the hypothesis spans {k} directions, too many for {n_units} units and {replicas} "
            "replicas. Test fewer entries, or use adjusted_pvalues, which has no such limit"
        )
    for finding in off_center(sample, "a Wald test"):
        finding.warn()
    W = ((directions[:k] @ t[tested]) ** 2 / variances[:k]).sum()
    # Inverting a covariance estimated from finitely many replicas inflates W by this factor.
    W /= (replicas - 1) / (replicas - k)
    F = W * (n_units - k) / (k * (n_units - 1))
    # It also spreads log F, by more the more directions are tested. Shrink that back to F's own.
    own, added = 1 / k + 1 / (n_units - k), (1 - 1 / k) / (replicas - k)
    return Wald(float(F ** np.sqrt(own / (own + added))), k, n_units - k)


def step_down_pvalues(sample: ReplicaSample, null: Array | float) -> Array:
    """Romano-Wolf p-values for a vector, which control the chance of any false rejection.

    The most significant entry's is the level at which the simultaneous band excludes it.
    """
    t, n = np.abs(t_statistics(sample, null)), len(sample.deviations)
    scale = np.where(sample.uncertain, sample.std_err, np.inf)
    order, z = np.argsort(t), -special.ndtri(two_sided_pvalues(t, sample.df) / 2)
    largest, pvalues = np.zeros(n), np.empty(len(t))
    for j in order:
        largest = np.maximum(largest, np.abs(sample.deviations[:, j]) / scale[j])
        pvalues[j] = (1 + np.count_nonzero(largest >= z[j])) / (n + 1)
    pvalues = np.maximum(pvalues, two_sided_pvalues(t, sample.df))
    pvalues[order[::-1]] = np.maximum.accumulate(pvalues[order[::-1]])
    return pvalues


def difference(first: ReplicaSample, second: ReplicaSample) -> ReplicaSample:
    """The sample of first - second, for independent fits."""
    n = min(len(first.deviations), len(second.deviations))
    # Fits with one seed share their weights replica by replica, so pair each with another.
    deviations = first.deviations[:n] - np.roll(second.deviations[:n], 1, axis=0)
    variances = np.stack([first.std_err, second.std_err]) ** 2
    both = first.uncertain & second.uncertain
    share = float((variances[0][both] / variances.sum(axis=0)[both]).mean()) if both.any() else 0.5
    inverse_df = share**2 / first.df + (1 - share) ** 2 / second.df
    return ReplicaSample(
        first.estimate - second.estimate,
        deviations,
        1 / inverse_df if inverse_df else np.inf,
        first.unknown | second.unknown,
        first.resolution + second.resolution,
    )
