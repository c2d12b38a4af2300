"""Score tests of coefficients that vary, from the errors of least squares.

A coefficient that varies in either way makes the errors grow with its column. One that varies per
episode also makes that column's products with the errors alike within an episode.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lqinfer.bootstrap.groups import grouped_variance
from lqinfer.control.linalg import unit_diagonal
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import Names, Transitions
from lqinfer.models.gram import least_squares
from lqinfer.models.shifts import shift_p_value
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# The share of a test's level that goes to the actions. The states have the rest.
_OF_ACTIONS = 0.7
# In standard deviations, so that a few wild values prove nothing.
_WILDEST = 5.0
_FEWEST_EPISODES, _ORDER_SHOWS = 4, 16
_LEVEL_OF_SHIFT = 0.01
# With more errors than this, a column is tested along its own effect alone.
_MOST_ERRORS = 8
# The relative variance of a column's square below which it has about two levels, as a PRBS has.
# Three equal levels give 0.5, and a normal column 2.
_TWO_LEVELS = 0.2


@storable("random_coefficients.evidence")
@dataclass(frozen=True)
class Evidence:
    """The clearest sign of variation. `p_value` allows for all the columns that were tried.

    `spreads` is the standard deviation of each state's and action's effect, as a share of that
    effect, or 0 where none shows. `hinted` is the square of such a share that each action may well
    have, about `origins`. With `in_intercept`, episodes that differ by a constant explain more than
    any column does. With `in_no_order`, neighboring episodes are no more alike than others, so the
    plant did not just change. `noisy` projects the readings on their combinations that have errors.
    `obstacle` says why the variation could not be fitted.
    """

    per: str
    p_value: float
    column: str
    spreads: Array
    hinted: Array
    origins: Array
    n_rows: int
    in_intercept: bool
    in_no_order: bool
    noisy: Array
    obstacle: str = ""

    def varying(self, effects: Array) -> Array:
        """The part of effects (..., n, k) that the shares are of: exact equations cannot vary."""
        d = len(self.noisy)
        return np.concatenate([self.noisy @ effects[..., :d, :], effects[..., d:, :]], axis=-2)


class _Scores(NamedTuple):
    """For each column: a p-value, and an estimate of the variance with its standard error."""

    p_value: Array
    variance: Array
    std_err: Array
    # The part of that estimate which lasts from one step to the next.
    lasting: Array


def earlier(transitions: Transitions, values: Array, lag: int) -> tuple[Array, Array]:
    """Each transition's `values` of so many steps before, or 0; and whether it has them."""
    episode, stage = transitions.episode, transitions.stage
    known, past = np.zeros(len(values), dtype=bool), np.zeros(values.shape)
    known[lag:] = (episode[lag:] == episode[:-lag]) & (stage[lag:] - stage[:-lag] == lag)
    past[lag:] = values[:-lag] * known[lag:, None]
    return past, known


def evidence_in(head: Transitions, names: Names, lags: int = 1, delay: int = 0) -> Evidence | None:
    """On the errors that a regression on so many rows leaves. None if there are hardly any."""
    d, p = len(names.states), len(names.actions)
    errors, columns, effects, noisy, head = _errors(head, d, p, lags, delay)
    if len(head) < 20 or not errors.any():
        return None
    sizes = np.linalg.norm(effects, axis=1) + 1e-60
    # An effect varies about the column's zero, or about the point where the plant was run.
    means = columns.mean(axis=1)
    both = np.ascontiguousarray(np.vstack([columns, columns - means[:, None], np.ones(len(head))]))
    scale = np.sqrt((both**2).mean(axis=1)) + 1e-60
    both = np.clip(both / scale[:, None], -_WILDEST, _WILDEST)
    directions = np.vstack([*[effects / sizes[:, None]] * 2, np.eye(1, d)])
    tested = _Columns(both, head)
    tests = [_scores(tested, (directions @ errors)[None], 1)]
    if 1 < d <= _MOST_ERRORS:
        tests.append(_scores(tested, errors[:, None], round((errors**2).sum() / len(head))))
    step, episode = (_Scores(*np.stack(kind, axis=1)) for kind in zip(*tests, strict=True))
    shares = np.tile(np.repeat([(1 - _OF_ACTIONS) / d, _OF_ACTIONS / p], [d, p]), 2)
    p_values = np.minimum(step.p_value, episode.p_value)[:, :-1] * 2 * len(tests) / shares
    # Where several are beyond all doubt, the largest variance decides.
    order = np.lexsort((-step.variance[:, :-1].ravel(), p_values.ravel().clip(1e-30)))
    best = np.unravel_index(order[0], p_values.shape)
    lasting = episode.p_value[best] < 1 and 2 * episode.lasting[best] > step.variance[best]

    def relative(variances: Array) -> Array:
        return (variances[..., :-1] / scale[:-1] ** 2).reshape(-1, d + p).clip(0) / sizes**2

    # A square that hardly moves cannot tell variation from noise, and gives it any size at all.
    telling = np.minimum(tested.far2.mean(axis=1) / _TWO_LEVELS, 1)
    about = telling[:-1].reshape(2, -1)
    best_told = np.tile(lasting | (about == about.max(axis=0)), (len(tests), 1))
    shown = (p_values.reshape(-1, d + p) < 0.05) & best_told
    spreads = np.sqrt((relative((episode if lasting else step).variance) * shown).max(axis=0))
    # Under feedback, an action's variation passes for that of the states which it answers.
    spreads[:d] *= (column := best[1] % (d + p)) < d
    own = np.add.reduceat(both[best[1]] * (directions[best[1]] @ errors), run_starts(head.episode))
    alike = own[1:] * own[:-1]
    in_no_order = (
        lasting
        and len(own) >= _ORDER_SHOWS
        and alike.sum() < 2 * np.linalg.norm(alike)
        and shift_p_value(both[best[1], :, None], errors.T, head) > _LEVEL_OF_SHIFT
    )
    # About the most that the variance may be, and nothing where the estimate is low.
    hints = [(2 * s.variance - s.std_err / 2).clip(0, 3 * s.std_err) for s in (step, episode)]
    off_zero = np.abs(means) > 2 * scale[d + p : -1]
    return Evidence(
        "episode" if lasting else "step",
        min(float(p_values[best]), 1.0),
        names.columns[column],
        spreads,
        np.choose(off_zero, relative(np.maximum(hints[0] * telling, hints[1])[0]))[d:],
        (means * off_zero)[d:],
        len(head),
        bool(lasting and episode.p_value[-1, -1] <= episode.p_value[:, :-1].min()),
        bool(in_no_order),
        noisy,
    )


def _errors(
    head: Transitions, d: int, p: int, lags: int, delay: int
) -> tuple[Array, Array, Array, Array, Transitions]:
    """White errors (d, rows), the columns (d + p, rows), their effects on those, and `noisy`.

    Rows near an episode's start, with less of a past, get regressions of their own. An action is
    taken at the lag where it does most.
    """
    values = head.values - head.values[0] if len(head) else head.values
    now, depth = values[:, :-d], np.zeros(len(head), dtype=int)
    blocks, actions = [np.ones((len(head), 1)), now], [head.values[:, d : d + p]]
    for lag in range(1, min(lags + delay, len(head))):
        past, known = earlier(head, now, lag)
        blocks.append(np.roll(past, -d, axis=1) if lag < lags else past[:, d : d + p])
        actions.append(past[:, d : d + p] + head.values[0, d : d + p] * known[:, None])
        depth += known
    table, ends = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks])
    errors, used = np.zeros((d, len(head))), np.zeros(len(head), dtype=bool)
    # A plant at rest has no errors at all, which is no sign that they grow with its columns.
    moving = (head.values[:, :d] != head.values[:, -d:]).any(axis=1)
    effects, noisy = np.zeros((table.shape[1], d)), np.eye(d)
    for k in np.unique(depth).tolist() if lags + delay > 1 else [0]:
        rows, width = (depth == k) & moving, ends[k + 1]
        if (count := np.count_nonzero(rows)) < 3 * (width + d):
            continue
        regressors, targets = table[rows, :width], values[rows, -d:]
        slopes = least_squares(regressors, targets)
        left = targets - regressors @ slopes
        left *= (left**2).sum(axis=0) > 1e-13 * (targets**2).sum(axis=0)
        scaled, scale = unit_diagonal(left.T @ left / count)
        sizes, axes = np.linalg.eigh(scaled)
        whitening = (axes * (sizes > 1e-9) / np.sqrt(sizes.clip(1e-9)) @ axes.T) / scale[:, None]
        errors[:, rows], used[rows] = (left @ whitening).T, True
        effects[:width] = slopes @ whitening
        noisy = scale[:, None] * (axes * (sizes > 1e-9) @ axes.T) / scale
    by_lag = effects[np.append(1 + d, ends[1:-1])[:, None] + np.arange(p)]
    strongest = np.linalg.norm(by_lag, axis=-1).argmax(axis=0)
    columns = np.vstack(
        [head.values[:, :d].T, *(actions[k][:, j] for j, k in enumerate(strongest))]
    )
    effects = np.vstack([effects[1 : 1 + d], by_lag[strongest, np.arange(p)]])
    if used.all():
        return errors, columns, effects, noisy, head
    return errors[:, used], columns[:, used], effects, noisy, head[used]


class _Columns:
    """The `values` (k, rows) whose effects are tested, and what all tests need of them."""

    def __init__(self, values: Array, head: Transitions) -> None:
        self.values, self.starts, self.group = values, run_starts(head.episode), head.group
        lengths = np.diff(self.starts, append=len(head))
        self._ones = np.ones(lengths[0]) if (lengths == lengths[0]).all() else None
        self.squares = values * values
        self.far = self.squares - self.squares.mean(axis=1, keepdims=True)
        self.far2, fourth = self.far * self.far, self.squares * self.squares
        self.powers = [
            self.by_episode(own) for own in (self.squares, fourth, fourth * self.squares)
        ]

    def by_episode(self, terms: Array) -> Array:
        if self._ones is None:
            return np.add.reduceat(terms, self.starts, axis=-1)
        return (terms.reshape(-1, len(self._ones)) @ self._ones).reshape(len(terms), -1)


def _scores(columns: _Columns, errors: Array, rank: int) -> tuple[_Scores, _Scores]:
    """Per step, then per episode.

    `errors` (count, k or 1, rows) has squares that sum to `rank`.
    """
    (k, n), starts, group = columns.values.shape, columns.starts, columns.group
    squares, far, far2, by_episode = columns.squares, columns.far, columns.far2, columns.by_episode

    def dot(a: Array, b: Array) -> Array:
        return np.asarray(np.vecdot(a, b))

    sizes = (errors * errors).sum(axis=0)
    odd = np.minimum(sizes, _WILDEST**2 + rank)
    odd -= odd.mean(axis=1, keepdims=True)
    terms, odd2 = far * odd, odd * odd
    total, held, unevenness = terms.sum(axis=1), far2.sum(axis=1) + 1e-9, odd2.mean(axis=1) + 1e-150
    variance, third = held * unevenness, dot(far2, far) * dot(odd2, odd) / n
    # A sum that a few rows make is no evidence, however far out they are.
    supported = total > 1.3 * np.sqrt(dot(terms, terms))
    own = variance
    if group is not None:
        own = np.maximum(variance, grouped_variance(terms.T, far2.T, group, 2.5))
    p_step = np.where(supported, _p_value(total, own, third), 1.0)
    step = _Scores(p_step, total / held, np.sqrt(own) / held, 0 * total)
    if len(starts) < _FEWEST_EPISODES or len(starts) == n:
        return step, _Scores(np.ones(k), *np.zeros((3, k)))

    alike = sum(by_episode(columns.values * own) ** 2 for own in errors)
    alike, (p1, p2, p3) = alike - by_episode(squares * sizes), columns.powers
    pairs, weight = p1 * p1 - p2, np.minimum(1, 2 * rank / unevenness)
    joint = alike + weight[:, None] * by_episode(terms)
    variance = 2 * rank * pairs.sum(axis=1) + weight**2 * variance
    shared = p1 * p2 - p3 - squares.mean(axis=1, keepdims=True) * pairs
    cubes = p1 * (p1 * p1 - 3 * p2) + 2 * p3 + 3 * weight[:, None] * shared
    third = 8 * rank * cubes.sum(axis=1) + weight**3 * third
    if group is not None:
        variance = np.maximum(variance, grouped_variance(joint.T, pairs.T, group[starts], 2.5))
    supported = joint.sum(axis=1) > 1.3 * np.sqrt(dot(joint, joint))
    p_episode = np.where(supported, _p_value(joint.sum(axis=1), variance, third), 1.0)
    held, lasting = (
        pairs.sum(axis=1) + weight * held,
        alike.sum(axis=1) / (pairs.sum(axis=1) + 1e-9),
    )
    return step, _Scores(p_episode, joint.sum(axis=1) / held, np.sqrt(variance) / held, lasting)


def _p_value(total: Array, variance: Array, third: Array) -> Array:
    """The upper tail of the chi-square law that has this variance and third cumulant."""
    with np.errstate(all="ignore"):
        df = np.clip(8 * variance**3 / np.maximum(third, 1e-150) ** 2, 1, 1e6)
        found = special.chdtrc(df, np.maximum(df + total * np.sqrt(2 * df / variance), 0))
    return np.nan_to_num(found, nan=1.0)
