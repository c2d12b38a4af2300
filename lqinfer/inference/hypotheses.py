"""Tests that quantities are zero, from their replicas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.critical import OrderedReplicas
from lqinfer.inference.intervals import IntervalMethod, Quantile
from lqinfer.inference.pvalues import pvalues, t_statistics
from lqinfer.support.types import Array

_SMALLEST_EIGENVALUE = 0.01


class Wald(NamedTuple):
    statistic: float
    n_directions: int
    df_denom: int
    # In place of the F law's.
    pvalue: float | None = None


def wald(sample: ReplicaSample, null: Array | float, n_units: int, method: IntervalMethod) -> Wald:
    """An F test about the replicas' center, in the directions that they span.

    For one entry it has the p-value of the interval `method`.

    The gains depend on far fewer parameters than they have entries, so most eigenvalues of their
    covariance are second-order noise. Dividing by those is what breaks the chi-square test.
    """
    t, tested = t_statistics(sample, null), sample.uncertain
    if (np.abs(t[~tested]) > 1e3).any():
        return Wald(float((t[~tested] ** 2).mean()), int((~tested).sum()), n_units - 1)
    if not tested.any():
        raise ValueError("there is nothing to test: these entries are all exact or unknown")
    if tested.sum() == 1:
        pvalue = pvalues(sample, null, method)[tested].item()
        return Wald(t[tested].item() ** 2, 1, n_units - 1, pvalue)
    scores = sample.deviations[:, tested] / sample.std_err[tested]
    center = scores.mean(axis=0)
    scores -= center
    replicas = len(scores)
    _, singular, directions = np.linalg.svd(scores, full_matrices=False)
    variances = singular**2 / (replicas - 1)
    k = int((variances > _SMALLEST_EIGENVALUE * variances[0]).sum())
    if k > max(1, 0.6 * n_units) or k > replicas / 4:
        raise ValueError(
            f"the hypothesis spans {k} directions, too many for {n_units} units and {replicas} "
            "replicas. Test fewer entries, or use adjusted_pvalues, which has no such limit"
        )
    W = ((directions[:k] @ (t[tested] + center)) ** 2 / variances[:k]).sum()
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
    order, z = np.argsort(t), -special.ndtri(stats.t.sf(t, sample.df).clip(min=1e-300))
    largest, found = np.zeros(n), np.empty(len(t))
    for j in order:
        largest = np.maximum(largest, np.abs(sample.deviations[:, j]) / scale[j])
        found[j] = special.ndtr(-OrderedReplicas(largest).score_of(z[j]))
    found[order[::-1]] = np.maximum.accumulate(found[order[::-1]])
    return np.maximum(found * sample.uncertain, pvalues(sample, null, Quantile()))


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
