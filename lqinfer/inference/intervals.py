"""Interval methods. Each is a class with `bounds(sample, alpha, alternative)`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from lqinfer._checks import Array, one_of
from lqinfer.inference.critical import critical_value, joint_radius, quantiles, stretch
from lqinfer.inference.regions import norm_ball
from lqinfer.learning.sample import ReplicaSample

ALTERNATIVES = ("two-sided", "less", "greater")
Bounds = tuple[Array, Array]


def tail_probability(alpha: float, alternative: str) -> float:
    return alpha / 2 if one_of(alternative, "alternative", ALTERNATIVES) == "two-sided" else alpha


class Quantile(BaseEstimator):
    """The estimate plus quantiles of the replicas' deviations."""

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        tail = tail_probability(alpha, alternative)
        low, high = quantiles(sample.deviations, [tail, 1 - tail]) * stretch(tail, sample.df)
        return sample.estimate + low, sample.estimate + high


class StandardError(BaseEstimator):
    """The estimate, plus and minus a critical value times the replicas' standard deviation."""

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        margin = critical_value(tail_probability(alpha, alternative), sample.df) * sample.std_err
        return sample.estimate - margin, sample.estimate + margin


class Simultaneous(BaseEstimator):
    """A band that holds for all entries at once."""

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        scale = np.where(sample.uncertain, sample.std_err, np.inf)
        pick = {"two-sided": np.abs, "less": np.positive, "greater": np.negative}[alternative]
        largest = np.concatenate(
            [pick(part / scale).reshape(len(part), -1).max(axis=1) for part in _parts(sample)]
        )
        tail = tail_probability(alpha, alternative)
        margin = joint_radius(largest, alpha, sample.df, tail) * sample.std_err
        return sample.estimate - margin, sample.estimate + margin


class NormBall(BaseEstimator):
    """The smallest box around the norm ball; like the ball, it holds for all entries at once.

    Parameters
    ----------
    D : None, "studentize", vector or matrix
        As in `BootstrapPGEstimator.conf_region`.
    """

    def __init__(self, D: Any = None) -> None:
        self.D = D

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        if alternative != "two-sided":
            raise ValueError("a norm ball has no one-sided form; use method='simultaneous'")
        margin = norm_ball(sample, alpha, self.D).half_widths()
        return sample.estimate - margin, sample.estimate + margin


NAMED_METHODS = {
    "quantile": Quantile,
    "se": StandardError,
    "norm_ball": NormBall,
    "simultaneous": Simultaneous,
}


def interval_method(method: Any) -> Any:
    if isinstance(method, str):
        return NAMED_METHODS[one_of(method, "the interval method", NAMED_METHODS)]()
    if isinstance(method, type) or not hasattr(method, "bounds"):
        raise ValueError(
            f"the interval method must be one of {list(NAMED_METHODS)}, or an object with "
            f"bounds(sample, alpha, alternative); got {method!r}"
        )
    return method


def interval(sample: ReplicaSample, alpha: float, method: Any, alternative: str) -> Bounds:
    """Any method's bounds, made unbounded where the data are silent and on an open side."""
    one_of(alternative, "alternative", ALTERNATIVES)
    bounds = method.bounds(sample, alpha, alternative)
    try:
        lower, upper = (np.array(bound, dtype=float) for bound in bounds)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must return two arrays, not {bounds!r:.80}") from None
    if not lower.shape == upper.shape == np.shape(sample.estimate):
        raise ValueError(
            f"bounds must return two arrays of shape {np.shape(sample.estimate)}; "
            f"got {lower.shape} and {upper.shape}"
        )
    # An entry without noise is still known only to within rounding.
    lower = np.where(sample.exact, np.minimum(lower, sample.estimate - sample.resolution), lower)
    upper = np.where(sample.exact, np.maximum(upper, sample.estimate + sample.resolution), upper)
    return (
        np.where(sample.unknown | (alternative == "less"), -np.inf, lower),
        np.where(sample.unknown | (alternative == "greater"), np.inf, upper),
    )


def _parts(sample: ReplicaSample) -> list[Array]:
    """The deviations in pieces small enough to copy."""
    return np.array_split(
        sample.deviations, min(1 + sample.deviations.size // 2**22, len(sample.deviations))
    )
