"""Tests of whether a log obeys least squares' model: exact readings of the whole state."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import grouped_p_value
from lqinfer.compiled.gram import lagged_products
from lqinfer.data.rows import Names, Rows, Transitions
from lqinfer.models.auto.grouped import older_inputs, slow_errors
from lqinfer.models.auto.moments import LagMoments
from lqinfer.models.auto.sensor_noise import SensorNoise
from lqinfer.models.feedthrough import feedthrough_in
from lqinfer.models.gram import ROUNDING, slow_part, solve
from lqinfer.models.lag_search import LONGEST_DELAY
from lqinfer.support.types import Array


class Departure(Enum):
    """A way in which a log may break the model, in the summary's words."""

    SENSOR_NOISE = "sensor noise"
    MEMORY = "memory beyond one row"
    DEAD_TIME = "dead time"
    DRIFT = "drift"
    FEEDTHROUGH = "feedthrough"
    BASELINES = "a baseline for each episode"


# Or 1 / rows if that is less, since the search that follows would accept nothing weaker.
_LEVEL = 0.001
# Sensor noise biases the gains before it shows, so less evidence will do. This is divided by the
# number of sensors, since a needless search of hidden state takes longer the more there are.
_LEVEL_OF_SENSOR_NOISE = 0.02


def departures(
    rows: Rows, head: Transitions, moments: LagMoments, noise: SensorNoise | None, names: Names
) -> dict[Departure, float]:
    """Those that the rows show, each with its p-value. `head`, `moments` and `noise` are theirs."""
    d, p, q = len(names.states), len(names.actions), moments.n_regressors
    if not moments.whitening.size:
        return {}
    to_white = moments.to_residuals @ moments.whitening
    table, origin = np.empty((q + d, len(head))), np.append(moments.origin, moments.origin[:d])
    table[0] = 1
    np.subtract(head.values.T, origin[:, None], out=table[1:])
    white = to_white.T @ table
    inputs, reach = table[1 + d : q], min(int(rows.stage.max()) - 1, LONGEST_DELAY)
    if rows.group is None:
        late = _older_inputs(moments.every[:q, :q], table[:q], white, inputs, reach)
        slow = slow_part(white.T)[0]
    else:
        errors = replace(head, values=white.T)
        late, slow = older_inputs(errors, table[:q].T, inputs.T, reach), slow_errors(errors)
    p_values = {
        Departure.SENSOR_NOISE: noise.p_value if noise else 1.0,
        Departure.MEMORY: _older_row(moments, to_white),
        Departure.DEAD_TIME: late,
        Departure.DRIFT: slow,
        Departure.FEEDTHROUGH: 1.0 - _own_row(moments, d, p),
    }
    levels = dict.fromkeys(Departure, min(_LEVEL, 1 / white.shape[1])) | {
        Departure.SENSOR_NOISE: _LEVEL_OF_SENSOR_NOISE / d
    }
    return {departure: value for departure, value in p_values.items() if value < levels[departure]}


def _whitened(cross: Array, left: Array, whole: Array) -> tuple[Array, Array]:
    """Normal scores of further regressors, from their products with the white errors; and how
    many of the regressors are new.

    `left` is what the present regressors leave of their sums of squares, `whole`.
    """
    sizes = np.sqrt(whole) + 1e-150
    values, vectors = np.linalg.eigh(left / np.outer(sizes, sizes))
    new = values > 100 * ROUNDING
    spread = np.sqrt(np.where(new, values, np.inf))[..., None]
    return vectors.mT @ (cross / sizes[:, None]) / spread, new.sum(axis=-1)


def _p_value(cross: Array, left: Array, whole: Array) -> Array:
    scores, count = _whitened(cross, left, whole)
    statistic = np.square(scores).sum(axis=(-2, -1))
    return np.asarray(special.chdtrc(np.maximum(count, 1) * cross.shape[-1], statistic))


def _older_row(moments: LagMoments, to_white: Array) -> float:
    q, size, products = moments.n_regressors, len(to_white), moments.later
    if products[0, 0] < 2 * len(products):
        return 1.0
    slopes, whole = solve(products[:q, :q], products[:q, size:]).T, np.diag(products)[size:]
    left = products[size:] - slopes @ products[:q]
    p_value = float(_p_value(left[:, :size] @ to_white, left[:, size:], whole))
    if (grouped := moments.grouped) is None:
        return p_value
    cross = (grouped[:, size:, :size] - slopes @ grouped[:, :q, :size]) @ to_white
    scores = _whitened(cross, left[:, size:], whole)[0].reshape(len(cross), -1)
    return max(p_value, grouped_p_value(scores, grouped[:, 0, 0]))


def _older_inputs(gram: Array, regressors: Array, white: Array, inputs: Array, reach: int) -> float:
    """An error is unrelated to every earlier input, so an episode's start needs no care."""
    lags = np.arange(2, min(reach, inputs.shape[1] // 4) + 1)
    if not len(lags):
        return 1.0
    centered, q = inputs - inputs.mean(axis=1, keepdims=True), len(gram)
    cross = lagged_products(centered, lags, np.vstack([regressors, white]))
    whole = centered @ centered.T
    left = whole - cross[..., :q] @ solve(gram, cross[..., :q].mT)
    return float(len(lags) * _p_value(cross[..., q:], left, np.diag(whole)).min())


def _own_row(moments: LagMoments, d: int, p: int) -> bool:
    q, count = moments.n_regressors, moments.later[0, 0]
    columns = np.r_[1:q, q + d : len(moments.later)]
    mean = moments.later[0, columns] / max(count, 1)
    cov = moments.later[np.ix_(columns, columns)] / max(count, 1) - np.outer(mean, mean)
    return feedthrough_in(cov, int(count), d, p, q - 1) is not None
