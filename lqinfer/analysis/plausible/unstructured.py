"""What a long regression on the model's errors leaves open: Ljung's model of the model's error.

It contains the fitted model, so a slow plant or a long dead time does not bias it, as it would a
regression on the readings alone. Where the actions did not excite the plant it is free to be
anything, whatever the model makes of those frequencies.
"""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.plausible.family import PlantFamily, Predictor, Source
from lqinfer.control.linalg import square_root, unit_diagonal
from lqinfer.data.clock import ages
from lqinfer.diagnostics.innovations import Innovations
from lqinfer.support.types import Array

MOST_LAGS, _FEWEST_LAGS = 20, 3
_ROWS_PER_COEFFICIENT = 12
# Each lag adds as much variance as the first, so a weak signal is given few: one for each so many
# units of its squared t statistic.
_SIGNAL_PER_LAG = 16
# Where nothing was excited, an effect of this many noise deviations a unit stands for infinity.
_VAGUE = 1e4


def unstructured(
    errors: Innovations, predictor: Predictor, delay: int, count: int
) -> PlantFamily | None:
    """`count` draws from the regression's posterior, or None if the rows are too few for it."""
    (d, p), depth = predictor.N.shape[1:], ages(errors.opens)
    usable = errors.used[:, errors.used.any(axis=0)].all(axis=1) & (depth > 0)
    lags = _lags(errors, p, depth[usable], delay)
    if not (rows := np.flatnonzero(usable & (depth >= lags.max(initial=1)))).size or not lags.size:
        return None
    z = errors.z.copy()
    z[:, :d] = np.where(np.isnan(errors.rows.values[:, :d]), errors.foreseen, z[:, :d])
    table = z[rows[:, None] - lags].reshape(len(rows), -1)
    table, white = table - table.mean(axis=0), errors.white[rows] - errors.white[rows].mean(axis=0)
    # As if the readings had a trace of noise, without which their lags may be dependent.
    trace = 1e-4 * len(rows) * np.square(errors.root).sum(axis=1) / errors.scale[:d] ** 2
    vague = (np.square(errors.root).sum(axis=1) / errors.scale[:d] ** 2).min() / _VAGUE**2
    ridge = np.tile(np.r_[trace, np.zeros(z.shape[1] - d)], len(lags)) + vague
    scaled, scale = unit_diagonal(table.T @ table + np.diag(ridge))
    values, vectors = np.linalg.eigh(scaled)
    root = vectors / np.sqrt(np.maximum(values, 1e-14)) / scale[:, None]
    slopes = root @ (root.T @ (table.T @ white))
    left = white - table @ slopes
    spread = square_root(left.T @ left / max(len(rows) - len(slopes) - 1, 1))
    half = root @ np.random.default_rng(0).standard_normal((count // 2, *slopes.shape)) @ spread.T
    draws = (slopes + np.stack([half, -half], axis=1)).reshape(count, len(lags), -1, d)
    taps = (draws @ errors.root.T / errors.scale[:, None])[:, :, : d + p].swapaxes(-1, -2)
    change = predictor.z[:, None] ** -lags @ taps.reshape(count, len(lags), -1)
    change = change.reshape(count, -1, d, d + p)
    return predictor.changed(Source.UNSTRUCTURED, -change[..., :d], change[..., d:])


def _lags(errors: Innovations, p: int, depth: Array, delay: int) -> Array:
    """As many as the rows, the episodes and the weakest action's signal can bear."""
    d, width = errors.d, errors.z.shape[1]
    shares = errors.driving(errors.z[:, d : d + p], errors.effects[:, :p])
    by_signal = max(np.square(shares).sum(axis=(0, 1)).max() / _SIGNAL_PER_LAG, _FEWEST_LAGS)
    by_rows = len(depth) / (_ROWS_PER_COEFFICIENT * width)
    longest = np.quantile(depth, 0.3) if len(depth) else 0
    count = int(min(MOST_LAGS, by_signal, by_rows, longest))
    # A dead time may be a few steps out either way.
    around = np.arange(delay - 2, delay + 5) if delay and count else np.arange(0)
    lags = np.union1d(np.arange(1, count + 1), around).astype(int)
    return lags[(lags > 0) & (lags <= longest)]
