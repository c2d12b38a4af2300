"""How finely a log was written down, and which of its rows follow one another."""

from __future__ import annotations

import numpy as np

from lqinfer.data.clock import ages, consecutive
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.models.least_squares.basis import grid_steps
from lqinfer.support.types import Array

# With fewer distinct values than this, a grid may not show.
FEWEST_LEVELS = 20
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


def rounding_step(column: Array) -> float:
    """The step that a column was rounded to: in decimals, in counts, or as a float."""
    values = np.unique(column := column[np.isfinite(column)])
    if len(values) < 2:
        return 0.0
    # Counts that went through a calibration curve lie on an uneven grid, but still repeat.
    uneven = np.quantile(np.diff(values), 0.25) * (FEWEST_LEVELS <= len(values) < len(column) / 2)
    scaled = values[:: 1 + len(values) // 50] * 10.0 ** np.arange(7)[:, None]
    whole = (np.abs(scaled - np.rint(scaled)) < 0.01).all(axis=1) & scaled.round().any(axis=1)
    decimal = min(10.0 ** -int(whole.argmax()), np.diff(values).min()) if whole.any() else 0.0
    single = _SINGLE_PRECISION * np.abs(values).max() * (values.astype(np.float32) == values).all()
    return float(max(decimal, single, uneven, grid_steps(values[None])[0]))


def history(rows: Excerpt, good: Array) -> Array:
    """How many `good` rows in a row end with each."""
    follows = consecutive(rows.episode, rows.stage) & good[:-1]
    return good * (1 + ages(np.append(True, ~follows)))
