"""Whether episodes that differ do so at random, or as the earlier ones from the later."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from lqinfer.bootstrap.groups import group_sums
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import Transitions
from lqinfer.support.types import Array


def shift_p_value(columns: Array, errors: Array, head: Transitions) -> float:
    """Of a step along the log in the effect of any of `columns` (rows, k) on `errors` (rows, d).

    It must show in the episodes' ranks, which a few wild ones cannot move, and in their mean, which
    a skewed population under livelier actions does not. A group counts as one episode.
    """
    keys = head.episode if head.group is None else head.group
    _, first, unit = np.unique(keys, return_index=True, return_inverse=True)
    if (n := len(first)) < 4:
        return 1.0
    products = (columns[:, :, None] * errors[:, None]).reshape(len(head), -1)
    sizes = group_sums(columns**2, first[unit]).repeat(errors.shape[1], axis=1)
    # Shrunk, since an episode in which a column hardly moved could have any effect.
    effects = group_sums(products, first[unit]) / (sizes + np.median(sizes, axis=0) / 2 + 1e-150)
    ranked = special.ndtri((stats.rankdata(effects, axis=0) - 0.5) / n)
    step = np.minimum(_squared_steps(effects), _squared_steps(ranked)).max()
    # The largest over all splits passes z with a chance of about log(n) exp(-z^2 / 2).
    return min(float(effects.shape[1] * np.log(n) * np.exp(-step / 2)), 1.0)


def step_p_value(columns: Array, errors: Array, head: Transitions) -> float:
    """Of such a step where nothing else varies, as the tests of variation also suppose.

    The columns and the errors are white.
    """
    products = columns[:, :, None] * errors[:, None]
    starts = run_starts(head.episode)
    sums, squares = (np.add.reduceat(own, starts).cumsum(axis=0) for own in (products, products**2))
    # The errors may be those of a fit to more rows than these, so their sums need not end at 0.
    shares = squares[:-1] / (squares[-1] + 1e-150)
    early, variances = sums[:-1] - shares * sums[-1], squares[:-1] * (1 - shares)
    step = (early**2 / (variances + 1e-150)).sum(axis=-1).max(initial=0)
    looks = columns.shape[1] * np.log(len(starts)) * max(step / 2, 1)
    return min(float(looks * special.chdtrc(errors.shape[1], step)), 1.0)


def _squared_steps(values: Array) -> Array:
    """For each split, the difference of the two parts' means over its standard error, squared."""
    values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-150)
    sums, squares = values.cumsum(axis=0)[:-1], (values**2).cumsum(axis=0)
    before = np.arange(1, len(values))[:, None]
    after = len(values) - before
    # A livelier stretch has a larger spread of its own.
    early = np.maximum(squares[:-1] / before - (sums / before) ** 2, 1)
    late = np.maximum((squares[-1] - squares[:-1]) / after - (sums / after) ** 2, 1)
    return np.asarray((sums / before + sums / after) ** 2 / (early / before + late / after))
