"""Fits of different structures, and the one criterion by which they are compared."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import grouped_variance
from lqinfer.models.hidden_state.form import CanonicalForm
from lqinfer.models.hidden_state.optimize import LikelihoodFit, descend
from lqinfer.models.hidden_state.search import OrderSearch
from lqinfer.models.timing import Timing
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# In deviance: what a dead time must save, though it adds no parameter, as it adds states.
_DEAD_TIME_PRICE = 6.0
# In deviance: a structure that stays further behind than this is not worth more steps.
OUT_OF_REACH = 25.0
# A persistence from which a weakly reached mode would leave the steady gain in doubt.
_PLAINLY_DRIFT = 0.97
# A few steps of the set point may hold all that a log shows, and their evidence must still count.
_MOST_DISCOUNT = 10.0


@storable(
    "hidden_state.choice",
    "remaining",
    "shortfall",
    "to_higher",
    "to_lower",
    "overruled",
    "may_be_late",
)
@dataclass(frozen=True)
class OrderEvidence:
    """How sure the choice of a model is.

    `remaining` is the deviance left to gain by iterating, and `shortfall` by a long autoregression.
    `to_higher` is the p-value for one more state, if that matters, and `to_lower` for the last one.
    `overruled` is an order with a better likelihood but worse forecasts, or 0. `may_be_late`
    says that actions logged a row late would explain the feedthrough as well.
    """

    remaining: float
    shortfall: float
    to_higher: float = 1.0
    to_lower: float = 0.0
    overruled: int = 0
    may_be_late: bool = False


class FixedStructure(NamedTuple):
    """What a user has fixed of the structure. None stands for a part to be chosen."""

    order: int | None
    delays: Timing | None
    least_drift: int = 0
    most_drift: int = 0
    feedthrough: bool | None = False


class Candidate(NamedTuple):
    """A fit, with the series that it was fitted to."""

    search: OrderSearch
    fit: LikelihoodFit

    @property
    def timing(self) -> Timing:
        return self.search.series.timing

    @property
    def structure(self) -> tuple[Timing, int, int]:
        return self.timing, self.fit.form.order, len(self.fit.form.drifting)

    def refined(
        self, incumbent: Candidate | None, rounds: tuple[int, ...] = (2, 4, 20)
    ) -> Candidate:
        """After descending for as long as it may yet rival the incumbent."""
        found = self
        for steps in rounds:
            if found.fit.remaining < (tolerance := self.search.tolerance(found.fit)):
                break
            found = found._replace(fit=descend(found.fit, self.search.likelihood, steps, tolerance))
            if incumbent:
                behind = price(found, incumbent) - savings(found, incumbent)[0].sum()
                if behind > 2 * found.fit.remaining + OUT_OF_REACH / steps:
                    break
        return found


def savings(new: Candidate, old: Candidate) -> tuple[Array, Array]:
    """For each of the old series' rows, how much lower the new deviance is, and the new row.

    They are 0 and -1 where either does not count the row.
    """
    after, before = new.fit.filtered.deviance, old.fit.filtered.deviance
    rows = np.arange(len(before))
    if new.search.series is not old.search.series:
        ours, theirs = (one.search.series.keys for one in (new, old))
        rows = np.searchsorted(ours, theirs).clip(max=len(ours) - 1)
        after = after[rows] * (ours[rows] == theirs)
    shared = (after != 0) & (before != 0)
    return (before - after) * shared, np.where(shared, rows, -1)


def variance_of_sum(saved: Array) -> float:
    """Of the total saving, from blocks of about the square root of the rows."""
    blocks = np.add.reduceat(saved, np.arange(0, len(saved), math.isqrt(len(saved))))
    return len(blocks) * float(blocks.var())


def dispersion(saved: Array, group: Array | None) -> float:
    """By how much a saving that comes unevenly along the logs, or by groups, is discounted."""
    # If one model is right, the saving's variance is four times its mean.
    total = abs(float(saved.sum())) + 1e-300
    uneven = min(max(1.0, variance_of_sum(saved) / (6 * total)), _MOST_DISCOUNT)
    if group is None:
        return uneven
    # Shared shocks multiply a saving by up to the number of episodes in a group, with no cap.
    return max(uneven, float(grouped_variance(saved, 1.0 * (saved != 0), group)) / (4 * total))


def freedom(form: CanonicalForm) -> int:
    """Poles and first states count twice: where a state is absent, they range freely over noise."""
    return form.size + form.n_states + form.size - form.parts["S"].stop


def n_counted(fit: LikelihoodFit) -> int:
    return max(int(np.count_nonzero(fit.filtered.deviance)), 100)


def price(new: Candidate, old: Candidate, level: float = 1.0) -> float:
    """What the new structure must save: the critical value of a test at `level` over the rows."""
    extra = freedom(new.fit.form) - freedom(old.fit.form)
    critical = special.chdtri(abs(extra), level / n_counted(old.fit)) if extra else 0.0
    late = [sum(lag > 0 for _, lag in one.timing.taps) for one in (new, old)]
    fading = [fading_price(one.fit, level / n_counted(old.fit)) for one in (new, old)]
    return float(
        math.copysign(critical, extra)
        + _DEAD_TIME_PRICE * (late[0] - late[1])
        + fading[0]
        - fading[1]
    )


def fading_price(fit: LikelihoodFit, level: float) -> float:
    """A drift that fades quickly may as well be a mode of the plant that the inputs reach weakly.

    So it is credited for the effects that it leaves out only as by Akaike's criterion.
    """
    effects = fit.form.n_inputs - 1 - fit.form.n_leads
    count = len(fit.form.drifting) * bool(fit.system.A[-1, -1] < _PLAINLY_DRIFT)
    return count * max(float(special.chdtri(effects, level)) - 2 * effects, 0.0)


def advantage(new: Candidate, old: Candidate) -> float:
    """The fall in deviance beyond that price, on the rows that both count."""
    saved = savings(new, old)[0]
    return float(saved.sum()) / dispersion(saved, old.fit.group) - price(new, old)


def passes_bic(larger: Candidate, smaller: Candidate) -> bool:
    """Whether it also saves the log of the rows for each further parameter."""
    extra = freedom(larger.fit.form) - freedom(smaller.fit.form)
    saved = advantage(larger, smaller) + price(larger, smaller)
    return saved > extra * math.log(n_counted(smaller.fit))
