"""Groups of episodes as units: counting them, and allowing for them in a test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lqinfer.data.clock import run_starts
from lqinfer.data.groups import KEY_RANGE
from lqinfer.exceptions import CoverageWarning, Finding, NotIdentifiedError
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_MOST_COUNTED = 2**16
_FEWEST, _ENOUGH = 4, 10
_MORE = "Log more groups, as more episodes in the same ones do not help"


@storable("group_sizes", "keys", "sizes", "total")
@dataclass(frozen=True)
class GroupSizes:
    """The transitions of each group in a stretch of the stream, by rising key. Stretches add.

    Only the lowest keys are kept. Keys are hashes, so those are a random sample that does not
    depend on the order of the stream, and from it the rest are counted to within 1%.
    """

    keys: Array
    sizes: Array
    total: int

    @classmethod
    def of(cls, keys: Array, sizes: Array, total: int | None = None) -> GroupSizes:
        distinct, which = np.unique(keys.astype(np.int64), return_inverse=True)
        summed = np.bincount(which, sizes, len(distinct))[:_MOST_COUNTED]
        return cls(distinct[:_MOST_COUNTED].copy(), summed.copy(), total or int(sizes.sum()))

    def __add__(self, later: GroupSizes) -> GroupSizes:
        keys, sizes = np.append(self.keys, later.keys), np.append(self.sizes, later.sizes)
        return GroupSizes.of(keys, sizes, self.total + later.total)

    @property
    def count(self) -> int:
        if len(self.keys) < _MOST_COUNTED:
            return len(self.keys)
        return round((_MOST_COUNTED - 1) * KEY_RANGE / int(self.keys[-1]))

    @property
    def ample(self) -> bool:
        """Groups are never cut, however few."""
        return True

    @property
    def effective(self) -> float:
        """Kish's effective number of groups."""
        return self.count / len(self.keys) * self.sizes.sum() ** 2 / float(self.sizes @ self.sizes)

    @property
    def share(self) -> float:
        return float(self.sizes.max()) / self.total


def group_sums(terms: Array, group: Array) -> Array:
    """The sum of each group's rows, by rising key."""
    if not len(group):
        return terms
    order = np.argsort(group, kind="stable") if (group[1:] < group[:-1]).any() else slice(None)
    return np.add.reduceat(terms[order], run_starts(group[order]))


def grouped_variance(terms: Array, sizes: Array, group: Array, limit: float = 3.5) -> Array:
    """The variance of the sum of the rows of `terms`, from how the groups' sums differ.

    `sizes` is the information in each term. Where few groups hold most of it the variance is itself
    in doubt, and is raised so that a score beyond `limit` is as rare as a normal one.
    """
    sums, held = group_sums(terms, group), group_sums(sizes, group)
    deviations, df = _deviations(sums, held / (held.sum(axis=0) + 1e-300))
    allowance = special.stdtrit(np.maximum(df, 0.5), special.ndtr(-limit)) / limit
    return np.where(df > 0.5, np.square(deviations * allowance).sum(axis=0), np.inf)


def grouped_p_value(scores: Array, sizes: Array) -> float:
    """Of the groups' `scores` (groups, k), in like units, having a mean of zero.

    There may be more scores than groups, so their covariance is not inverted: their sum of squares
    gets the law that has its mean and variance (Rao and Scott, 1984).
    """
    deviations, df = _deviations(scores, sizes[:, None] / sizes.sum())
    cov, total = deviations.T @ deviations, scores.sum(axis=0)
    if not (df.item() > 0.5 and np.trace(cov) > 0):
        return 1.0
    k = np.trace(cov) ** 2 / np.square(cov).sum()
    return float(special.fdtrc(k, k * df.item(), total @ total / np.trace(cov)))


def _deviations(sums: Array, shares: Array) -> tuple[Array, Array]:
    """Each group's sum less its share of the total, unbiased in square; and their freedom."""
    deviations = (sums - shares * sums.sum(axis=0)) / np.sqrt(np.maximum(1 - shares, 1e-6))
    return deviations, 1 / (np.square(shares).sum(axis=0) + 1e-300) - 1


def require_groups(count: int) -> None:
    if count < _FEWEST:
        raise NotIdentifiedError(
            f"too few groups: the bootstrap needs at least {_FEWEST}, and has {count}. {_MORE}"
        )


def few_groups(count: int) -> list[Finding]:
    problem = f"Only {count} groups are resampled, too few for the intervals to be exact."
    advice = f"{_MORE}; aim for {_ENOUGH} or more."
    return [Finding("few units", CoverageWarning, problem, advice)] * (count < _ENOUGH)
