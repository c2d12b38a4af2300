"""Variation from step to step that is left once each episode has its own plant."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import grouped_variance
from lqinfer.bootstrap.units import WHOLE_EPISODE, unit_keys
from lqinfer.control.linalg import pair_products
from lqinfer.models.gram import least_squares
from lqinfer.models.random_coefficients.episodes import EpisodeFit
from lqinfer.models.random_coefficients.stream import VariationStream
from lqinfer.models.variation_evidence import Evidence, evidence_in
from lqinfer.support.types import Array

_LEVEL = 0.001


def within_episodes(stream: VariationStream, B: Array) -> Evidence | None:
    """The score test of a variance per step in each action's effect, beside a fit per episode."""
    fit, head, (d, p, _) = stream.completed.fit, stream.first, map(len, stream.names)
    if not (isinstance(fit, EpisodeFit) and head):
        return None
    effects = np.linalg.lstsq(fit.frame.loading, B)[0]
    sizes = np.linalg.norm(effects, axis=0) + 1e-60
    directions = effects / sizes
    left = 1 - fit.leverages(head, directions)
    odd = (fit.pulls(head) @ directions) ** 2 - left
    columns = head.values[:, : d + p] - head.values[:, : d + p].mean(axis=0)
    scale = columns.std(axis=0)
    columns = columns / scale
    # Under feedback, a noisy episode has larger actions too. So only the part of their squares
    # that the state does not foretell is used.
    known = np.column_stack([np.ones(len(head)), columns, pair_products(columns[:, :d])])
    squares = columns[:, d:] ** 2
    fresh = squares - known @ least_squares(known, squares)
    terms, held = fresh * odd, (fresh * left) ** 2
    total = terms.sum(axis=0)
    variance = grouped_variance(terms, held, unit_keys(head, WHOLE_EPISODE))
    p_values = p * special.ndtr(-total / np.sqrt(variance + 1e-9))
    if not (shown := p_values < _LEVEL).any() or not (seen := evidence_in(head, stream.names)):
        return None
    spreads = np.sqrt(total * shown / (held.sum(axis=0) + 1e-9)) / (scale[d:] * sizes)
    return replace(
        seen,
        per="step",
        p_value=float(p_values.min()),
        column=stream.names.actions[p_values.argmin()],
        spreads=np.append(np.zeros(d), spreads),
        hinted=np.zeros(p),
        in_intercept=False,
        in_no_order=False,
    )
