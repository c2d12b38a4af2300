"""The design that the search for lags and dead times finds in the first rows of a log."""

from __future__ import annotations

from functools import partial

import numpy as np

from lqinfer.data.clock import ages, consecutive
from lqinfer.data.rows import Names, Rows
from lqinfer.models.gram import equation_groups
from lqinfer.models.lag_search import LagFit, LagSearch
from lqinfer.models.least_squares.basis import rounding_errors
from lqinfer.models.least_squares.design import Design
from lqinfer.models.timing import Timing
from lqinfer.support.types import Array

MOST_LAGS = 12
# A lead in the criterion below this is odds of under seven to one.
_CLEAR_LEAD = 4.0


def choose_design(
    rows: Rows, names: Names, lags: int | None, timing: Timing | None, intercept: bool, known: Array
) -> Design:
    """The best design that the rows identify. None stands for a setting to be chosen."""
    d, fewest, whole = len(names.states), lags or 1, ~np.isnan(rows.values.sum(axis=1))
    ends = consecutive(rows.episode, rows.stage) & whole[:-1]
    depth = ages(np.append(True, ~ends | np.isnan(rows.values[1:, :d]).any(axis=1)))
    if depth.max() < fewest + (timing.longest if timing else 0):
        return Design(fewest, timing.setting if timing else 0, fewest)
    z = rows.values - intercept * rows.values[whole].mean(axis=0)
    search = LagSearch(z, depth, names, lags or MOST_LAGS, fewest, timing, known, intercept)
    rounding = rounding_errors(rows.values[whole].T)[0]
    best = search.best(fewest, usable=partial(_identified, search, rounding))
    if timing:
        return Design(best.lags, timing.setting, best.lags)
    delays = np.array(best.delays)
    rivals = np.vstack([search.rivals(best.lags, delays, j) for j in (None, *range(search.p))])
    leads = search.n * (search.misfit(best.lags, rivals) - best.misfit)
    leads[(rivals == delays).all(axis=1)] = np.inf
    rival = _setting(rivals[leads.argmin()]) if leads.min() <= _CLEAR_LEAD else None
    return Design(best.lags, _setting(delays), best.lags, rival)


def _setting(delays: Array) -> int | tuple[int, ...]:
    return tuple(delays.tolist()) if np.ptp(delays) else int(delays[0])


def _identified(search: LagSearch, rounding: Array, fit: LagFit) -> bool:
    columns = search.columns(fit.lags, np.array(fit.delays))
    source = np.searchsorted(search.starts, columns, "right") - 1
    # Past disturbances that add nothing are left out of a fit, not refused.
    needed = (source < search.d + search.p) | (columns == search.starts[source])
    slack = np.where(columns > 0, rounding[source] * np.sqrt(search.n), 0)
    slack = np.maximum(slack, 1e-6 * np.sqrt(np.diag(search.gram)[columns]) + 1e-140)
    gram = search.gram[np.ix_(columns, columns)] / np.outer(slack, slack)
    needed[np.setdiff1d(np.arange(len(columns)), np.unique(columns, return_index=True)[1])] = False
    subsets = (free[needed[free]] for _, free in equation_groups(search.slopes(len(columns))))
    return all((np.linalg.eigvalsh(gram[np.ix_(own, own)]) >= 1).all() for own in subsets)
