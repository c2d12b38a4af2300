"""The variance of forecasts on logged inputs, where the plant's coefficients vary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lqinfer.control.variation import Variation
from lqinfer.support.types import Array


def varied_variance(
    variation: Variation,
    table: Array,
    noise: Array,
    readings: Array,
    inputs: Array,
    origins: Array,
    lengths: Array,
    last_only: bool,
) -> Array:
    """(row, reading): the mean square error of the mean plant's runs, or NaN where none passes.

    A run starts from the readings of each row in `origins`, and takes `lengths` steps. `table` is
    on [state, `inputs`], and those begin with the actions and a one.
    """
    d, found = readings.shape[1], np.full(readings.shape, np.nan)
    # Any further states are past actions that the cost weighs, and move no reading.
    further, variation = slice(d, len(table)), variation.take(slice(1))
    table, factors = (np.delete(m[..., :d, :], further, -1) for m in (table, variation.factors))
    variation = replace(variation, factors=factors)
    if variation.per == "step":
        deviations, weights = np.zeros((1, *variation.factors.shape[2:])), np.ones(1)
        cov = variation.cov[0]
    else:
        deviations, weights = (own[0] for own in variation.positive().nodes())
    m = deviations.shape[-1]
    A = table[:, :d] + deviations[..., :d]
    # Each member of the population has its own offset from the mean plant's run, and its own noise.
    x, offsets = readings[origins], np.zeros((len(origins), len(A), d))
    spreads = np.zeros((*offsets.shape, d))
    for step in range(lengths.max(initial=0)):
        if not (going := lengths > step).all():
            origins, lengths, x, offsets, spreads = (
                own[going] for own in (origins, lengths, x, offsets, spreads)
            )
        z, added = np.hstack([x, inputs[origins + step]]), noise
        if variation.per == "step":
            moments = z[:, :m, None] * z[:, None, :m]
            moments[:, :d, :d] += spreads[:, 0]
            added = noise + np.einsum("iajb,rab->rij", cov, moments)[:, None]
        offsets = (A @ offsets[..., None] + deviations @ z[:, None, :m, None])[..., 0]
        x, spreads = z @ table.T, A @ spreads @ A.mT + added
        if not last_only or step == lengths[0] - 1:
            found[origins + step + 1] = weights @ (offsets**2 + spreads.diagonal(0, -2, -1))
    return found.clip(0)
