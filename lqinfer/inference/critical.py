"""Critical values and quantiles of replicas."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.exceptions import CoverageWarning, Finding
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of

ALTERNATIVES = ("two-sided", "less", "greater")
_COLUMNS_AT_ONCE = 2048
# In standard errors. This much bias takes the coverage of a 95% interval to 92%.
_TOLERATED_SHIFT = 0.5


def tail_probability(alpha: float, alternative: str) -> float:
    return alpha / 2 if one_of(alternative, "alternative", ALTERNATIVES) == "two-sided" else alpha


def critical_value(tail: Any, df: float) -> Any:
    """The point with probability `tail` above it, under Student's t."""
    return -special.ndtri(tail) if np.isinf(df) else -special.stdtrit(df, tail)


def stretch(tail: Any, df: float) -> Any:
    """Student's critical value over the normal one."""
    tail = np.minimum(np.minimum(tail, 1 - tail), 0.499)
    return critical_value(tail, df) / -special.ndtri(tail)


def quantiles(values: Array, probabilities: Any) -> Array:
    """Quantiles along the first axis, by the (B + 1) p rule."""
    n, table = len(values), values.reshape(len(values), -1)
    rank = np.clip((n + 1) * np.atleast_1d(probabilities) - 1, 0, n - 1)
    below = np.minimum(rank.astype(int), n - 2)
    result = np.empty((len(rank), table.shape[1]))
    for start in range(0, table.shape[1], _COLUMNS_AT_ONCE):
        part = slice(start, start + _COLUMNS_AT_ONCE)
        # Sorting contiguous rows is several times faster than np.quantile down columns.
        ordered = np.array(table[:, part].T, order="C")
        ordered.sort()
        low, high = ordered[:, below], ordered[:, below + 1]
        result[:, part] = (low + (rank - below) * (high - low)).T
    return result.reshape(np.shape(probabilities) + values.shape[1:])


class OrderedReplicas:
    """Quantiles along the first axis at any normal scores, one for each entry or one for all.

    Past the last replica they go on as a normal tail does, from the median through that replica.
    """

    def __init__(self, values: Array) -> None:
        self.values = np.array(np.moveaxis(values, 0, -1), order="C")
        self.values.sort()
        self.last = -special.ndtri(1 / (len(values) + 1))
        self.median = self._at_rank(np.array((len(values) - 1) / 2))

    def at(self, scores: ArrayLike) -> Array:
        n = self.values.shape[-1]
        found = self._at_rank(np.clip((n + 1) * special.ndtr(scores) - 1, 0, n - 1))
        beyond = np.maximum(np.abs(scores) / self.last - 1, 0)
        return np.asarray(found + beyond * (found - self.median))

    def score_of(self, value: float) -> float:
        """The inverse of `at`, for one entry."""
        n, inside = len(self.values), np.clip(value, self.values[0], self.values[-1])
        score = special.ndtri(np.interp(inside, self.values, np.arange(1, n + 1)) / (n + 1))
        return float(score + self.last * (value - inside) / max(abs(inside - self.median), 1e-150))

    def _at_rank(self, rank: Array) -> Array:
        rank = np.broadcast_to(rank, self.values.shape[:-1])[..., None]
        below = np.minimum(rank.astype(int), self.values.shape[-1] - 2)
        low, high = (np.take_along_axis(self.values, below + k, -1) for k in (0, 1))
        return np.asarray(low + (rank - below) * (high - low))[..., 0]


def far_quantiles(values: Array, scores: ArrayLike) -> Array:
    """As `OrderedReplicas.at`, for each of some scores, without a sorted copy of all the values."""
    levels = np.append(special.ndtr(scores), 0.5)
    found, last = quantiles(values, levels), -special.ndtri(1 / (len(values) + 1))
    beyond = np.maximum(np.abs(scores) / last - 1, 0).reshape(-1, *[1] * (values.ndim - 1))
    return np.asarray(found[:-1] + beyond * (found[:-1] - found[-1]))


def stretched(deviation: Array, score: ArrayLike, df: float) -> Array:
    """A quantile of the deviations as a bound. The stretch never narrows an interval."""
    factor = stretch(special.ndtr(-np.abs(score)), df)
    return deviation * np.where(deviation * score > 0, factor, 1.0)


def to_student(z: ArrayLike, df: float) -> Array:
    """The points with the same tail probability under Student's t as `z` has under the normal."""
    return np.asarray(np.sign(z) * critical_value(special.ndtr(-np.minimum(np.abs(z), 30)), df))


def quadratic_stretch(
    alpha: float, df: float, rank: float, studentized: bool = False, resampled: bool = True
) -> float:
    """The factor on the replicas' 1 - alpha quantile of a sum of squares, for small samples.

    `rank` is trace(V)^2 / trace(V^2), for their covariance V. Estimated from few units, V looks
    more lopsided than it is, and that is undone first. The sum over its estimated mean is then
    about F, as Satterthwaite has it. His degrees of freedom, df times the rank, would need the rank
    known, and its root allows for that. But a quantile that was `resampled` has a margin already:
    over many directions the few units' weights vary the replicas' lengths, as no normal law does.
    With one direction this is `stretch` squared.
    """
    if np.isinf(df):
        return 1.0
    seen = float(np.clip(rank, 1, max(0.9 * df, 1)))
    true = (seen * (df + 1) - 2) / (df - seen) if seen > 1 else 1.0
    pooled = df * max(np.sqrt(true), (true - 1) * (resampled and not studentized))
    factor = special.fdtri(true, pooled, 1 - alpha) * seen / special.chdtri(seen, alpha)
    if studentized and df > 2:
        # Each term has an estimated variance of its own, whose error does not average out.
        factor *= (1 - 2 / pooled) / (1 - 2 / df)
    return float(factor)


def off_center(sample: ReplicaSample, statement: str) -> list[Finding]:
    """For a statement that is symmetric about the estimate and sees only the replicas' spread."""
    uncertain = sample.uncertain
    shifts = np.abs(sample.deviations.mean(axis=0))[uncertain] / sample.std_err[uncertain]
    if not (shifts > _TOLERATED_SHIFT + 3 / np.sqrt(len(sample.deviations))).any():
        return []
    problem = (
        f"The replicas lie up to {shifts.max():.1f} standard errors to one side of the estimate, "
        f"as they do near a unit root, and {statement} does not allow for that."
    )
    advice = "Use conf_int(method='quantile'), or 'simultaneous' for all entries at once."
    return [Finding("off center", CoverageWarning, problem, advice)]


def few_replicas(n_replicas: int, tail: float) -> list[Finding]:
    """A level is resolved when about five replicas lie beyond it."""
    if (n_replicas + 1) * tail >= 5 - 1e-9:
        return []
    problem = f"{n_replicas} replicas are too few to place a bound with {tail:.3g} in its tail."
    advice = f"Fit with n_replicas={int(np.ceil(5 / tail))} or more."
    return [Finding("few replicas", CoverageWarning, problem, advice)]
