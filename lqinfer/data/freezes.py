"""Where a noisy sensor repeats one value, told from the readings alone."""

from __future__ import annotations

import numpy as np
from scipy import special

from lqinfer.support.types import Array

# A run of equal readings that is less likely than this is no accident.
TIE_CHANCE = 1e-8
_NEIGHBORS = 12
# The mean size of `_zigzags` in white noise of unit variance.
_UNIT_ZIGZAG = 0.56


def sensor_step(values: Array) -> float:
    """Nearly the least gap between the values: one count of a coarse sensor."""
    gaps = np.diff(np.unique(values[~np.isnan(values)]))
    return float(np.quantile(gaps, 0.05)) if len(gaps) else 0.0


def freezes(values: Array, follows: Array) -> list[slice]:
    """Runs of repeats that the noise on both sides of them cannot have left standing.

    A row `follows` the one before in the same record. A coarse sensor at rest stands still too,
    but its noise is under one count, and a plant that settles does not zigzag.
    """
    moves = np.where(follows, np.diff(values, prepend=np.nan), np.nan)
    edges = np.flatnonzero(np.diff(moves == 0, prepend=False, append=False)).reshape(-1, 2)
    step, zigzags, found = sensor_step(values), _zigzags(moves), []
    for start, stop in edges[np.diff(edges)[:, 0] > 2].tolist():
        sides = zigzags[max(start - _NEIGHBORS, 0) : start], zigzags[stop + 2 :][:_NEIGHBORS]
        sizes = [np.nanmean(side) for side in sides if np.isfinite(side).sum() > _NEIGHBORS / 2]
        noise = min(sizes, default=0.0) / _UNIT_ZIGZAG
        # A reading repeats most often where the truth is in the middle of a count.
        if noise > step and special.erf(step / noise / 8**0.5) ** (stop - start) < TIE_CHANCE:
            found.append(slice(start, stop))
    return found


def held_values(values: Array, frozen: Array) -> list[float]:
    """The few values of the `frozen` rows, if leaving those out costs fewer good rows than bad."""
    held = np.unique(values[frozen])
    rare = len(held) <= 3 and np.isin(values, held).sum() <= 2 * frozen.sum() + len(held)
    return held.tolist() if rare else []


def _zigzags(moves: Array) -> Array:
    """How much of the move before it each move takes back."""
    before = np.append(np.nan, moves[:-1])
    return np.minimum(np.abs(moves), np.abs(before)) * (np.sign(moves) != np.sign(before))
