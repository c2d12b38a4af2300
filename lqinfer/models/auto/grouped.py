"""The screening for dead time and drift, where the episodes of a group share shocks.

An error then says something of its neighbors' inputs and errors, so these tests look back only
within an episode, and judge a score by how it differs from group to group.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import group_sums, grouped_p_value
from lqinfer.data.clock import places_in_runs
from lqinfer.data.rows import Transitions
from lqinfer.models.gram import ROUNDING, least_squares
from lqinfer.support.types import Array

_BLOCKS = (8, 32, 128)


def older_inputs(white: Transitions, regressors: Array, inputs: Array, reach: int) -> float:
    """The p-value of the `white` errors owing nothing to the inputs of 2 to `reach` rows back."""
    centered, age, lags = (
        inputs - inputs.mean(axis=0),
        places_in_runs(white.episode),
        range(2, reach + 1),
    )
    least = 1.0
    for lag in lags:
        older = np.roll(centered, lag, axis=0) * (age >= lag)[:, None]
        older /= np.linalg.norm(older, axis=0) + 1e-150
        left = older - regressors @ least_squares(regressors, older)
        values, vectors = np.linalg.eigh(left.T @ left)
        new = left @ vectors[:, values > 100 * ROUNDING] / np.sqrt(values[values > 100 * ROUNDING])
        terms = (new[:, :, None] * white.values[:, None]).reshape(len(white), -1)
        least = min(least, _p_value(terms, np.square(new).sum(axis=1), white))
    return len(lags) * least


def slow_errors(white: Transitions) -> float:
    """The p-value of the errors not leaning the way that their episode's latest ones did."""
    totals, age = np.cumsum(white.values, axis=0) - white.values, places_in_runs(white.episode)
    blocks = [size for k, size in enumerate(_BLOCKS) if not k or _BLOCKS[k - 1] < age.max()]
    least = 1.0
    for size in blocks:
        latest = totals - totals[np.arange(len(age)) - np.minimum(age, size)]
        sizes = np.square(latest).sum(axis=1)
        terms = (latest * white.values).sum(axis=1, keepdims=True) / np.sqrt(sizes.sum() + 1e-300)
        if terms.sum() > 0:
            least = min(least, _p_value(terms, sizes, white) / 2)
    return len(blocks) * least


def _p_value(terms: Array, sizes: Array, rows: Transitions) -> float:
    """`terms` add up to normal scores, if the rows are independent."""
    assert rows.group is not None
    if not terms.size:
        return 1.0
    apart = special.chdtrc(terms.shape[1], np.square(terms.sum(axis=0)).sum())
    return max(apart, grouped_p_value(*(group_sums(own, rows.group) for own in (terms, sizes))))
