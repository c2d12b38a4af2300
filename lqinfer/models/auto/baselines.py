"""Whether each episode has a constant push of its own, as patients have their baselines.

The test of drift looks along the log, and misses this in short episodes.
"""

from __future__ import annotations

import numpy as np

from lqinfer.bootstrap.groups import group_sums, grouped_p_value
from lqinfer.bootstrap.units import WHOLE_EPISODE, unit_keys
from lqinfer.data.clock import since_run_start
from lqinfer.data.rows import Names, Rows
from lqinfer.models.auto.screening import Departure
from lqinfer.models.random_coefficients.frame import Frame, centered
from lqinfer.models.variation_evidence import Evidence

_LEVEL = 0.001
# The tests of variation give a p-value for nothing, but a weak one: the slopes take up the push.
_WORTH_TESTING = 0.03


def baselines(rows: Rows, names: Names, seen: Evidence | None) -> dict[Departure, float]:
    """As `departures`. `seen` is what the rows show of variation that has not been fitted."""
    if not seen or seen.p_of_intercept > _WORTH_TESTING:
        return {}
    if seen.p_value < _LEVEL and not seen.in_intercept:
        return {}
    head = rows.transitions(names)[0]
    table = centered(head, head.values[0])
    try:
        regressors, errors = Frame.of(table.T @ table, head.values[0], names).white(head)
    except ValueError:
        return {}
    so_far = since_run_start(np.cumsum(errors, axis=0) - errors, head.episode)
    so_far -= regressors @ (regressors.T @ so_far) / len(head)
    keys, terms = unit_keys(head, WHOLE_EPISODE), np.vecdot(so_far, errors)[:, None]
    p_value = grouped_p_value(group_sums(terms, keys), group_sums(np.ones(len(head)), keys)) / 2
    shown = terms.sum() > 0 and p_value < min(_LEVEL, 1 / len(head))
    return {Departure.BASELINES: p_value} if shown else {}
