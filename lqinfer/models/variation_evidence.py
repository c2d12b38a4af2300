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
from lqinfer.compiled.gram import row_products
from lqinfer.compiled.variation import column_sums
from lqinfer.control.linalg import unit_diagonal
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import Names, Transitions
from lqinfer.models.gram import solve
from lqinfer.models.shifts import shift_p_value
from lqinfer.support.storable import storable
from lqinfer.support.tall import any_in_row
from lqinfer.support.types import Array

# A p-value that chance does not explain, even over the many looks at a stream.
DECISIVE = 1e-4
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
    any column does. With `in_no_order`, the sign is `DECISIVE` and neighboring episodes are no more
    alike than others, so the plant did not just change. `noisy` projects the readings on their
    combinations that have errors. `obstacle` says why the variation could not be fitted.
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
    # The p-value of the episodes not differing by a constant.
    p_of_intercept: float = 1.0

    def varying(self, effects: Array) -> Array:
        """The part of effects (..., n, k) that the shares are of: exact equations cannot vary."""
        d = len(self.noisy)
        return np.concatenate([self.noisy @ effects[..., :d, :], effects[..., d:, :]], axis=-2)


class _Scores(NamedTuple):
    """For each test and column: a p-value, and the variance's estimate and standard error."""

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
    both = np.empty((2 * (d + p) + 1, len(head)))
    both[: d + p], both[-1] = columns, 1
    np.subtract(columns, means[:, None], out=both[d + p : -1])
    scale = np.sqrt(np.vecdot(both, both) / len(head)) + 1e-60
    both *= 1 / scale[:, None]
    both.clip(-_WILDEST, _WILDEST, out=both)
    directions = np.vstack([effects / sizes[:, None], np.eye(1, d)])
    along = [*range(d + p), *range(d + p + 1)]
    step, episode, unevenness = _scores(both, errors, directions, along, head)
    n_tests = len(step.p_value)
    shares = np.array(([(1 - _OF_ACTIONS) / d] * d + [_OF_ACTIONS / p] * p) * 2)
    p_values = np.minimum(step.p_value, episode.p_value)[:, :-1] * 2 * n_tests / shares
    # Where several are beyond all doubt, the largest variance decides.
    order = np.lexsort((-step.variance[:, :-1].ravel(), p_values.ravel().clip(1e-30)))
    best = np.unravel_index(order[0], p_values.shape)
    lasting = episode.p_value[best] < 1 and 2 * episode.lasting[best] > step.variance[best]

    def relative(variances: Array) -> Array:
        return (variances[..., :-1] / scale[:-1] ** 2).reshape(-1, d + p).clip(0) / sizes**2

    # A square that hardly moves cannot tell variation from noise, and gives it any size at all.
    telling = np.minimum(unevenness / _TWO_LEVELS, 1)
    about = telling[:-1].reshape(2, -1)
    best_told = np.tile(lasting | (about == about.max(axis=0)), (n_tests, 1))
    shown = (p_values.reshape(-1, d + p) < 0.05) & best_told
    spreads = np.sqrt((relative((episode if lasting else step).variance) * shown).max(axis=0))
    # Under feedback, an action's variation passes for that of the states which it answers.
    spreads[:d] *= (column := best[1] % (d + p)) < d
    in_no_order = (
        lasting
        and p_values[best] <= DECISIVE
        and _in_no_order(both[best[1]], directions[along[best[1]]], errors, head)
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
        p_of_intercept=float(episode.p_value[-1, -1]),
    )


def _in_no_order(column: Array, direction: Array, errors: Array, head: Transitions) -> bool:
    own = np.add.reduceat(column * (direction @ errors), run_starts(head.episode))
    alike = own[1:] * own[:-1]
    return bool(
        len(own) >= _ORDER_SHOWS
        and alike.sum() < 2 * np.linalg.norm(alike)
        and shift_p_value(column[:, None], errors.T, head) > _LEVEL_OF_SHIFT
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
    # Column by column in memory, since NumPy is slow along short rows.
    ends = np.cumsum([block.shape[1] for block in blocks])
    table = np.empty((d + ends[-1], len(head)))
    np.concatenate([values.T[-d:], *(block.T for block in blocks)], out=table)
    errors, used = np.zeros((d, len(head))), np.zeros(len(head), dtype=bool)
    # A plant at rest has no errors at all, which is no sign that they grow with its columns.
    moving = any_in_row(head.values[:, :d] != head.values[:, -d:])
    effects, noisy = np.zeros((ends[-1], d)), np.eye(d)
    for k, count in enumerate(np.bincount(depth[moving]).tolist()):
        if count < 3 * ((width := ends[k + 1]) + d):
            continue
        rows = ((depth == k) & moving).nonzero()[0]
        at = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < count else rows
        own = table[: d + width, at]
        targets, regressors, gram = own[:d], own[d:], row_products(own)
        slopes = solve(gram[d:, d:], gram[d:, :d])
        left = slopes.T @ regressors
        np.subtract(targets, left, out=left)
        left[np.vecdot(left, left) <= 1e-13 * gram.diagonal()[:d]] = 0
        scaled, scale = unit_diagonal(row_products(left) / count)
        sizes, axes = np.linalg.eigh(scaled)
        whitening = (axes * (sizes > 1e-9) / np.sqrt(sizes.clip(1e-9)) @ axes.T) / scale[:, None]
        errors[:, at], used[at] = whitening.T @ left, True
        effects[:width] = slopes @ whitening
        noisy = scale[:, None] * (axes * (sizes > 1e-9) @ axes.T) / scale
    by_lag = effects[np.append(1 + d, ends[1:-1])[:, None] + np.arange(p)]
    strongest = np.linalg.norm(by_lag, axis=-1).argmax(axis=0)
    columns = np.array([*head.values.T[:d], *(actions[k][:, j] for j, k in enumerate(strongest))])
    effects = np.vstack([effects[1 : 1 + d], by_lag[strongest, np.arange(p)]])
    if used.all():
        return errors, columns, effects, noisy, head
    return errors.compress(used, 1), columns.compress(used, 1), effects, noisy, head[used]


def _scores(
    columns: Array, errors: Array, directions: Array, along: list[int], head: Transitions
) -> tuple[_Scores, _Scores, Array]:
    """Per step; per episode; and the variance of each column's square.

    The first test of column j is on the errors in `directions[along[j]]`. Any second is on all.
    """
    (k, n), d, bounds = columns.shape, len(errors), np.append(run_starts(head.episode), len(head))
    sizes = np.empty((len(directions) + 1, n))
    np.square(np.matmul(directions, errors, out=sizes[:-1]), out=sizes[:-1])
    np.einsum("ir,ir->r", errors, errors, out=sizes[-1])
    ranks = np.array([1] * len(directions) + [round(sizes[-1].mean())])
    odd = np.minimum(sizes, _WILDEST**2 + ranks[:, None])
    odd -= odd.mean(axis=1, keepdims=True)
    means = np.vecdot(columns, columns) / n
    by_episode, totals = np.empty((k, 7, len(bounds) - 1)), np.empty((k, 4))
    for j, way in enumerate(along):
        about = errors, directions[way], sizes, odd, way, bounds
        column_sums(columns[j], means[j], *about, by_episode[j], totals[j])
    n_tests = 1 + (1 < d <= _MOST_ERRORS)
    sums, tested = by_episode.swapaxes(0, 1), np.array([along, [-1] * k][:n_tests])
    (p1, p2, far2), terms, alike = sums[:3], sums[3 : 3 + n_tests], sums[5 : 5 + n_tests]
    (p3, far3), squares = totals.T[:2], totals.T[2 : 2 + n_tests]

    def by_groups(variance: Array, scores: Array, information: Array) -> Array:
        if head.group is None:
            return variance
        group = head.group[bounds[:-1]]
        shared = grouped_variance(scores.transpose(2, 0, 1), information.T[:, None], group, 2.5)
        return np.asarray(np.maximum(variance, shared))

    rank, unevenness = ranks[tested], np.vecdot(odd, odd)[tested] / n + 1e-150
    total, spread = terms.sum(axis=-1), far2.sum(axis=-1)
    held = spread + 1e-9
    variance = held * unevenness
    third = far3 * np.vecdot(np.square(odd, out=sizes), odd)[tested] / n
    own = by_groups(variance, terms, far2)
    # A sum that a few rows make is no evidence, however far out they are.
    p_step = np.where(total > 1.3 * np.sqrt(squares), _p_value(total, own, third), 1.0)
    step = _Scores(p_step, total / held, np.sqrt(own) / held, 0 * total)
    if not _FEWEST_EPISODES <= len(bounds) - 1 < n:
        return step, _Scores(np.ones(total.shape), *np.zeros((3, *total.shape))), spread / n

    pairs, weight = p1 * p1 - p2, np.minimum(1, 2 * rank / unevenness)
    joint, paired, mixed = alike + weight[..., None] * terms, pairs.sum(axis=1), np.vecdot(p1, p2)
    cubes = np.vecdot(p1, pairs) - 2 * mixed + 2 * p3 + 3 * weight * (mixed - p3 - means * paired)
    third = 8 * rank * cubes + weight**3 * third
    variance = by_groups(2 * rank * paired + weight**2 * variance, joint, pairs)
    total, held = joint.sum(axis=-1), paired + weight * held
    supported = total > 1.3 * np.sqrt(np.vecdot(joint, joint))
    p_episode = np.where(supported, _p_value(total, variance, third), 1.0)
    lasting = alike.sum(axis=-1) / (paired + 1e-9)
    return step, _Scores(p_episode, total / held, np.sqrt(variance) / held, lasting), spread / n


def _p_value(total: Array, variance: Array, third: Array) -> Array:
    """The upper tail of the chi-square law that has this variance and third cumulant."""
    with np.errstate(all="ignore"):
        df = np.clip(8 * variance**3 / np.maximum(third, 1e-150) ** 2, 1, 1e6)
        found = special.chdtrc(df, np.maximum(df + total * np.sqrt(2 * df / variance), 0))
    return np.asarray(np.fmin(found, 1.0))
