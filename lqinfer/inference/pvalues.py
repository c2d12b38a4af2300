"""P-values, as the miss rates at which an interval method just excludes a value."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.exceptions import withheld
from lqinfer.inference.critical import ALTERNATIVES, OrderedReplicas, stretched
from lqinfer.inference.intervals import IntervalMethod, Quantile, StandardError, interval
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of

# The normal scores between which a tail is sought, and the halvings that find it.
_FURTHEST, _HALVINGS = 37.0, 45
# Where a method without an inverse of its own is asked for its bounds.
_MISS_RATES = (
    *(1e-12, 1e-8, 1e-6, 1e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07),
    *(0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 0.9, 0.999),
)


def t_statistics(sample: ReplicaSample, null: Array | float = 0.0) -> Array:
    """Always finite: 0 where the data are silent, and against rounding where there is no noise."""
    difference = sample.estimate - null
    agrees = sample.exact & (np.abs(difference) <= sample.resolution)
    t = difference / np.maximum(sample.std_err, sample.resolution)
    return np.where(sample.unknown | agrees, 0.0, np.clip(t, -1e100, 1e100))


def pvalues(
    sample: ReplicaSample,
    null: Array | float,
    method: IntervalMethod,
    alternative: str = "two-sided",
    alpha: float = 0.05,
) -> Array:
    """For each entry, the least miss rate at which the method's interval excludes `null`.

    Most methods are interpolated between the usual miss rates and `alpha`, and exact at those.
    """
    one_of(alternative, "alternative", ALTERNATIVES)
    t = t_statistics(sample, null)
    if type(method) is Quantile:
        found = _sided(_quantile_scores(sample, null), np.inf, alternative)
    elif type(method) is StandardError:
        found = _sided(t, sample.df, alternative)
    else:
        found = _interpolated(sample, null, method, alternative, alpha)
    # Without noise, a value is either the one found or ruled out.
    ruled_out = {"two-sided": t != 0, "less": t < 0, "greater": t > 0}[alternative]
    return np.where(sample.uncertain, found, 1.0 - ruled_out)


def _sided(scores: Array, df: float, alternative: str) -> Array:
    if alternative == "two-sided":
        return np.asarray(2 * stats.t.sf(np.abs(scores), df))
    return np.asarray(stats.t.sf(scores if alternative == "greater" else -scores, df))


def _quantile_scores(sample: ReplicaSample, null: Array | float) -> Array:
    """The normal score z at which the bound with a tail of 1 - ndtr(z) below it is `null`."""
    ordered, gap = OrderedReplicas(sample.deviations), null - sample.estimate
    scores, step = np.zeros(np.shape(gap)), _FURTHEST / 2
    for _ in range(_HALVINGS):
        bound = stretched(ordered.at(-scores), -scores, sample.df)
        scores, step = scores + np.where(bound > gap, step, -step), step / 2
    return scores


def _interpolated(
    sample: ReplicaSample,
    null: Array | float,
    method: IntervalMethod,
    alternative: str,
    alpha: float,
) -> Array:
    rates = np.unique([*_MISS_RATES, alpha])
    with withheld():
        bounds = [interval(sample, float(rate), method, alternative) for rate in rates]
    # How far `null` lies inside each interval.
    depths = np.clip([np.minimum(null - low, high - null) for low, high in bounds], -1e150, 1e150)
    # Where a method's intervals are not quite nested, the one at alpha decides.
    depths[rates <= alpha] = np.maximum(depths[rates <= alpha], depths[rates == alpha])
    first = np.maximum((depths < 0).argmax(axis=0), 1)
    wide, narrow = (np.take_along_axis(depths, first[None] - k, 0)[0] for k in (1, 0))
    scores, share = special.ndtri(rates / 2), wide / np.maximum(wide - narrow, 1e-150)
    found = 2 * special.ndtr(scores[first - 1] + share * np.diff(scores)[first - 1])
    return np.where((depths < 0).any(axis=0), np.minimum(found, np.nextafter(rates[first], 0)), 1.0)
