"""Intervals that hold over every look at a stream."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.bootstrap.scheme import Extent, PlannedSize
from lqinfer.exceptions import CoverageWarning, NotAvailableError, warn
from lqinfer.inference.critical import critical_value, quantiles, tail_probability
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import is_auto, one_of, whole_number

# Constants, so that no batch can shape the plan. The width is nearly flat around each.
_USUAL_PLANS = {"transitions": 1000, "rollouts": 20_000, "episodes": 100, "units": 100}
# With fewer units, the replicas say too little about the tails.
_FEWEST_UNITS = 10
NEVER_SETTLES = (
    "no interval can hold at every look of a fit that forgets, since it never settles. Use the "
    "'quantile' interval, which holds at each look, or fit without half_life"
)


@storable("anytime", "planned", "counting")
class Anytime(BaseEstimator):
    """Intervals that hold at all looks at once, so that you may stop whenever you like.

    The chance that an entry's interval ever misses, however long the stream, is at most alpha.
    That costs about 1.55 times the usual width. Until there are ten units it is unbounded.

    Parameters
    ----------
    planned : "auto" or int
        The size at which the interval should be tightest. It must not depend on the data, so a
        stream keeps the plan that it began with. "auto" is that plan if there is one, and otherwise
        1,000 transitions or 20,000 rollouts.
    counting : "auto", "episodes", "transitions" or "rollouts"
        What `planned` counts. "auto" takes episodes if the logs have several, transitions for one
        record, and rollouts for costs alone.

    See Also
    --------
    Quantile : Narrower, for one look.

    Examples
    --------
    >>> oracle, plan = lq.ExactOracle(system.cost), lq.Anytime(planned=200)
    >>> est = lq.BootstrapPGEstimator(oracle, interval=plan, random_state=0)
    >>> for batch in range(10):
    ...     est = est.partial_fit(system.sample(20, random_state=batch))
    ...     if est.saving(0.0)["lower"] > 0:
    ...         break
    >>> est.conf_int().attrs["planned"]
    '200 episodes'
    """

    def __init__(self, planned: int | str = "auto", counting: str = "auto") -> None:
        self.planned = planned
        self.counting = counting

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> tuple[Array, Array]:
        """See `Quantile.bounds`. By itself, it counts the stream as `sample.df` + 1 units."""
        if math.isinf(sample.df):
            raise ValueError("the sample's df is infinite, so it does not tell the stream's size")
        return self._at(Extent({"units": sample.df + 1})).bounds(sample, alpha, alternative)

    @property
    def _plan(self) -> PlannedSize:
        noun = one_of(self.counting, "counting", ("auto", *_USUAL_PLANS))
        return PlannedSize(
            None
            if is_auto(self.planned)
            else whole_number(self.planned, "planned, if not 'auto',"),
            None if is_auto(noun) else noun,
        )

    def _at(self, extent: Extent, first: PlannedSize | None = None) -> Look:
        """For a stream of this extent, which began with the plan `first`."""
        if extent.fading:
            raise NotAvailableError(NEVER_SETTLES)
        plan = self._plan
        if first and not any(plan):
            plan = first
        elif first and any(first) and plan != first:
            warn(
                f"This stream began with planned={first.size or 'auto'}. The intervals hold over "
                "all looks only under one plan, chosen before the data, so use method='anytime'.",
                CoverageWarning,
            )
        (size, noun), counts = plan, extent.counts
        noun = noun or (
            "episodes" if size and counts.get("episodes", 0) > 1 else next(iter(counts))
        )
        if noun not in counts:
            raise ValueError(f"this stream is counted in {' or '.join(counts)}, not in {noun}")
        return Look(counts[noun], size or _USUAL_PLANS[noun], noun)


class Look(NamedTuple):
    """`Anytime` at one point of a stream."""

    seen: float
    planned: int
    noun: str = "units"

    @property
    def attrs(self) -> dict[str, str]:
        return {"planned": f"{self.planned:,} {self.noun}", "seen": f"{self.seen:,.0f} {self.noun}"}

    def critical(self, alpha: float, df: float) -> float:
        """In standard errors: where a normal mixture of likelihood ratios reaches 1 / alpha."""
        alpha = min(alpha, 0.9)
        # The ratio of the data's information to the mixture's at which the boundary is lowest.
        best = -special.lambertw(-(alpha**2) / math.e, -1).real - 1
        r = 1 / (1 + best * self.seen / self.planned)
        if math.isinf(df):
            return math.sqrt(-math.log(r * alpha**2) / (1 - r))
        q = (r * alpha**2) ** (1 / (df + 1))
        return math.sqrt(df * (1 - q) / (q - r)) if q > r and df + 1 >= _FEWEST_UNITS else math.inf

    def tail(self, alpha: float, df: float) -> float:
        """The chance of passing the boundary on one side, at this look alone."""
        critical = self.critical(alpha, df)
        return float(special.ndtr(-critical) if math.isinf(df) else special.stdtr(df, -critical))

    def bounds(self, sample: ReplicaSample, alpha: float, alternative: str) -> tuple[Array, Array]:
        """The quantile interval, stretched about the replicas' median to keep its shape."""
        tail = tail_probability(alpha, alternative)
        if math.isinf(critical := self.critical(2 * tail, sample.df)):
            return np.full_like(sample.estimate, -np.inf), np.full_like(sample.estimate, np.inf)
        tail = min(tail, 0.25)
        low, middle, high = quantiles(sample.deviations, [tail, 0.5, 1 - tail])
        center, factor = sample.estimate + middle, critical / critical_value(tail, math.inf)
        return center + factor * (low - middle), center + factor * (high - middle)
