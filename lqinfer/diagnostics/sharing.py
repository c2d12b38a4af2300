"""The variance of a check's score, where the episodes of a group share shocks."""

from __future__ import annotations

import numpy as np

from lqinfer.bootstrap.groups import GroupSizes, group_sums, grouped_variance
from lqinfer.data.clock import run_lengths
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.support.types import Array


def shared_variance(
    terms: Array, sizes: Array, rows: Excerpt, stream: GroupSizes | None = None
) -> Array | float:
    """`grouped_variance` of terms at these rows; 0 if they have no groups.

    For a score that is summed over a `stream` of which the rows are a sample, what the episodes
    share is scaled up to the stream's larger groups.
    """
    if rows.group is None:
        return 0.0
    variance = grouped_variance(terms, sizes, rows.group)
    if stream is None:
        return variance
    lengths, sampled = run_lengths(rows.episode), group_sums(np.ones(len(rows)), rows.group)
    # For a typical row: the others of its episode, and of its group in the sample and the stream.
    own, seen = lengths @ lengths / len(rows), sampled @ sampled / len(rows)
    whole = stream.total / stream.effective
    apart = np.square(group_sums(terms - terms.mean(axis=0), rows.episode)).sum(axis=0)
    scale = max(whole - own, seen - own) / (seen - own) if seen > own else 1.0
    return np.asarray(variance + (scale - 1) * np.maximum(variance - apart, 0))
