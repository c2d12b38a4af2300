"""Interval methods. Each is a class with `bounds(sample, alpha, alternative)`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.inference.anytime import Anytime
from lqinfer.inference.critical import (
    ALTERNATIVES,
    critical_value,
    far_quantiles,
    off_center,
    stretched,
    tail_probability,
    to_student,
)
from lqinfer.inference.regions import norm_ball
from lqinfer.support.alignment import by_name
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of

Bounds = tuple[Array, Array]


class IntervalMethod(Protocol):
    """A method whose settings refer to the gains may also have `_for_entries(names)`, one that
    holds for all entries at once `_covers(sample, alpha, truth)`, and one that depends on how far
    the stream has come `_at(extent, plan)`."""

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds: ...


@storable("quantile")
class Quantile(BaseEstimator):
    """The estimate plus quantiles of the replicas' deviations.

    See Also
    --------
    Simultaneous : For all entries at once.
    Anytime : For all looks at a stream.

    References
    ----------
    Davison and Hinkley (1997). Bootstrap Methods and Their Application.

    Examples
    --------
    >>> est.conf_int(method=lq.Quantile()).attrs["method"]
    'Quantile'
    """

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        """The ends of the intervals.

        Parameters
        ----------
        sample : ReplicaSample
        alpha : float
        alternative : "two-sided", "less" or "greater"

        Returns
        -------
        lower, upper : array
            Shaped like the estimate. The caller opens the unused side of a one-sided bound.

        Examples
        --------
        >>> deviations = np.random.default_rng(0).normal(size=(999, 2))
        >>> sample = ReplicaSample(np.ones(2), deviations, df=30)
        >>> Quantile().bounds(sample, 0.05, "two-sided")[1].round().tolist()
        [3.0, 3.0]
        """
        score = special.ndtri(tail_probability(alpha, alternative))
        low, high = far_quantiles(sample.deviations, [score, -score])
        low, high = stretched(low, score, sample.df), stretched(high, -score, sample.df)
        return sample.estimate + low, sample.estimate + high


@storable("standard_error")
class StandardError(BaseEstimator):
    """The estimate, plus and minus a critical value times the replicas' standard deviation.

    See Also
    --------
    Quantile : Follows a skew in the replicas.

    References
    ----------
    Davison and Hinkley (1997). Bootstrap Methods and Their Application.

    Examples
    --------
    >>> est.conf_int(method=lq.StandardError()).attrs["method"]
    'StandardError'
    """

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        """See `Quantile.bounds`."""
        for finding in off_center(sample, "a standard-error interval"):
            finding.warn()
        margin = critical_value(tail_probability(alpha, alternative), sample.df) * sample.std_err
        return sample.estimate - margin, sample.estimate + margin


@storable("simultaneous")
class Simultaneous(BaseEstimator):
    """A band that holds for all entries at once.

    See Also
    --------
    NormBall, Results.adjusted_pvalues

    References
    ----------
    Davison and Hinkley (1997). Bootstrap Methods and Their Application.

    Examples
    --------
    >>> est.conf_int(method=lq.Simultaneous()).attrs["method"]
    'Simultaneous'
    """

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        """See `Quantile.bounds`."""
        scale = np.where(sample.uncertain, sample.std_err, np.inf)
        pick = {"two-sided": np.abs, "less": np.positive, "greater": np.negative}[alternative]
        largest = np.concatenate(
            [pick(part / scale).reshape(len(part), -1).max(axis=1) for part in _parts(sample)]
        )
        # The band lies far out in each entry's tail, where Student's t is further from the normal.
        reach = far_quantiles(largest, [-special.ndtri(alpha)])[0]
        margin = to_student(reach, sample.df) * sample.std_err
        # What holds for all entries cannot say more of one than its own interval does.
        lower, upper = Quantile().bounds(sample, alpha, alternative)
        return np.minimum(sample.estimate - margin, lower), np.maximum(
            sample.estimate + margin, upper
        )

    def _covers(self, sample: ReplicaSample, alpha: float, truth: Array) -> bool:
        lower, upper = interval(sample, alpha, self, "two-sided")
        return bool(((lower <= truth) & (truth <= upper)).all())


@storable("norm_ball", "D")
class NormBall(BaseEstimator):
    """The smallest box around the norm ball; like the ball, it holds for all entries at once.

    Parameters
    ----------
    D : None, "studentize", vector or matrix
        As in `BootstrapPGEstimator.conf_region`.

    See Also
    --------
    Results.conf_region : The ball itself.

    References
    ----------
    Pan, Lu, Wang, Li, Jiang and Kong. Toward optimal statistical inference in noisy linear
    quadratic reinforcement learning over a finite horizon.

    Examples
    --------
    >>> est.conf_int(method=lq.NormBall("studentize")).attrs["method"]
    'NormBall'
    """

    def __init__(self, D: ArrayLike | str | None = None) -> None:
        self.D = D

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> Bounds:
        """See `Quantile.bounds`."""
        if alternative != "two-sided":
            raise ValueError("a norm ball has no one-sided form; use method='simultaneous'")
        margin = norm_ball(sample, alpha, self.D).half_widths()
        return sample.estimate - margin, sample.estimate + margin

    def _for_entries(self, names: Sequence[str] | None) -> NormBall:
        """For these gains; or, given None, for another quantity, which no matrix D fits."""
        if names is None:
            return self if isinstance(self.D, str) else NormBall()
        return NormBall(by_name(self.D, names))

    def _covers(self, sample: ReplicaSample, alpha: float, truth: Array) -> bool:
        return norm_ball(sample, alpha, self.D).contains(truth)


Method = str | IntervalMethod | None
NAMED_METHODS: dict[str, Callable[[], IntervalMethod]] = {
    "quantile": Quantile,
    "se": StandardError,
    "norm_ball": NormBall,
    "simultaneous": Simultaneous,
    "anytime": Anytime,
}


def interval_method(method: str | IntervalMethod) -> IntervalMethod:
    if isinstance(method, str):
        return NAMED_METHODS[one_of(method, "the interval method", NAMED_METHODS)]()
    if isinstance(method, type) or not hasattr(method, "bounds"):
        raise ValueError(
            f"the interval method must be one of {list(NAMED_METHODS)}, or an object with "
            f"bounds(sample, alpha, alternative); got {method!r}"
        )
    return method


def interval(
    sample: ReplicaSample, alpha: float, method: IntervalMethod, alternative: str
) -> Bounds:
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
