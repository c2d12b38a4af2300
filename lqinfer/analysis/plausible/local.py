"""The plant as it was in each part of the log: by time, by episode, by a reading's level.

In each part the model's errors are regressed on each action's share of the prediction, which gives
its gain over the model's, and on each reading's, which gives a change in its pole. The parts'
slopes are shrunk by empirical Bayes, to nothing unless they differ beyond doubt.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqinfer.analysis.plausible.family import PlantFamily, Predictor, Source
from lqinfer.control.linalg import square_root
from lqinfer.data.rows import Names
from lqinfer.diagnostics.innovations import Innovations
from lqinfer.support.types import Array
from lqinfer.support.validation import to_within

_PARTS, _MOST_EPISODES, _FEWEST_ROWS = 5, 40, 20
# The standard deviations over the parts that are tried, as shares of the actions' whole effect.
_SPREADS = np.append(1e-6, 0.025 * 2.0 ** np.arange(8))
# In log-likelihood. A linear, steady plant passes it in about one split of 500.
_BEYOND_DOUBT = 5.0
# A gain that fades, as against a stop, is not taken to reverse unless the log shows that it does.
FAINTEST = 0.1


class Posterior(NamedTuple):
    """For each part. `evidence` is the log-likelihood that was gained over no difference."""

    mean: Array
    cov: Array
    evidence: float


def local_plants(
    errors: Innovations, predictor: Predictor, names: Names, count: int
) -> Iterator[PlantFamily]:
    """`count` draws for each part of each split over which the plant differs."""
    d, p = predictor.N.shape[1:]
    into = np.hstack([errors.effects[:, :p], np.eye(len(errors.A), d) * errors.scale[:d]])
    readings = np.where(np.isnan(errors.rows.values[:, :d]), errors.foreseen, errors.z[:, :d])
    features = errors.driving(np.hstack([errors.z[:, d : d + p], readings]), into)
    sizes = np.sqrt(np.square(features).sum(axis=(0, 1))) + 1e-150
    units = np.append(np.ones(p), sizes[:p].max() / sizes[p:])
    features, generator = features * units, np.random.default_rng(1)
    for parts in _splits(errors, names):
        sums = [
            regression(features[rows], errors.white[rows], errors.used[rows]) for _, rows in parts
        ]
        information, score = (np.array([own[k] for own in sums]) for k in range(2))
        if len(sums) < 2 or not (posterior := shrunk(information, score, p)):
            continue
        for (where, rows), mean, cov in zip(parts, *posterior[:2], strict=True):
            half = generator.standard_normal((count // 2, p + d)) @ square_root(cov).T
            draws = (mean + np.stack([half, -half], axis=1)).reshape(count, 1, 1, -1) * units
            reverses = 1 + mean[:p] + 3 * np.sqrt(np.diag(cov)[:p]) < -FAINTEST
            least = np.where(reverses, -np.inf, FAINTEST - 1)
            pushes = predictor.pushes * _faster_than(predictor.z, _stay(rows, errors.opens))
            of_M, of_N = -pushes * draws[..., p:], np.maximum(draws[..., :p], least)
            family = predictor.changed(Source.LOCAL, of_M, predictor.N * of_N)
            yield replace(family, where=where, gains=1 + np.maximum(mean[:p], least))


def between(name: str, ends: Array, k: int) -> str:
    low, high = (to_within(end, np.ptp(ends) / 20) for end in ends[k : k + 2])
    return f"with {name!r} between {low} and {high}"


def _stay(rows: Array, opens: Array) -> float:
    """The length of the unbroken stretch in which a row of a part typically lies."""
    stretch = np.cumsum((np.diff(rows, prepend=-2) > 1) | opens[rows - 1])
    return max(float(np.median(np.bincount(stretch)[stretch])), _FEWEST_ROWS)


def _faster_than(z: Array, stay: float) -> Array:
    """A high-pass filter, since a part says nothing of what takes longer than the plant stays."""
    return ((z - 1) / (z - 1 + 1 / stay))[:, None, None]


def _splits(errors: Innovations, names: Names) -> Iterator[list[tuple[str, Array]]]:
    """Each is a list of parts: words for one, and its rows."""
    rows = np.flatnonzero(errors.used.any(axis=1) & ~errors.opens)
    d = errors.d
    p = len(names.actions)
    if len(rows) < _PARTS * _FEWEST_ROWS:
        return
    place, episode = errors.rows.position, errors.rows.episode[rows]
    yield [
        (f"in rows {place[part[0]]:,} to {place[part[-1]]:,}", part)
        for part in np.array_split(rows, _PARTS)
    ]
    if 1 < len(episodes := np.unique(episode)) <= _MOST_EPISODES:
        parts = ((f"in episode {k:,}", rows[episode == k]) for k in episodes)
        yield [part for part in parts if len(part[1]) >= _FEWEST_ROWS]
    # Levels are known before the errors are, so that a part is not chosen by its own noise.
    moved = np.abs(errors.impulses[:, :p] / errors.scale[:d, None]).argmax(axis=0)
    for k in np.unique(moved):
        levels = errors.center[k] + errors.scale[k] * errors.foreseen[rows, k]
        yield _by_level(names.columns[k], levels, rows)


def _by_level(name: str, values: Array, rows: Array) -> list[tuple[str, Array]]:
    """Between equal counts and equal widths, since a plant passes quickly where it is steep."""
    ends = np.quantile(values, np.linspace(0.005, 0.995, _PARTS + 1))
    ends = (ends + np.linspace(ends[0], ends[-1], _PARTS + 1)) / 2
    labels = np.searchsorted(ends[1:-1], values)
    parts = ((between(name, ends, k), rows[labels == k]) for k in range(_PARTS))
    return [part for part in parts if len(part[1]) >= _FEWEST_ROWS]


def regression(features: Array, white: Array, used: Array, blocks: int = 0) -> tuple[Array, Array]:
    """The information and the score, with a constant for each reading, under uneven noise.

    With `blocks`, the evidence counts for less where so many parts of the log disagree about it.
    """
    both = np.concatenate([features, white[..., None]], axis=-1)
    both = (both - both.sum(axis=0) / np.maximum(used.sum(axis=0), 1)[:, None]) * used[..., None]
    table = both.reshape(-1, both.shape[-1])
    gram = table.T @ table
    information, score = gram[:-1, :-1], gram[:-1, -1]
    left = both[..., -1] - both[..., :-1] @ np.linalg.lstsq(information, score, rcond=1e-10)[0]
    scores = np.einsum("tjk,tj->tk", both[..., :-1], left)
    terms = np.square(scores).sum(axis=0)
    variance = max((terms / (np.diag(information) + 1e-300)).max(), np.mean(left[used] ** 2), 0.25)
    if blocks:
        sums = np.add.reduceat(scores, np.arange(blocks) * len(scores) // blocks)
        ratios, _, rank, _ = np.linalg.lstsq(information, sums.T @ sums, rcond=1e-10)
        variance = max(variance, np.trace(ratios) / max(rank, 1) * blocks / (blocks - 1))
    return information / variance, score / variance


def shrunk(information: Array, score: Array, p: int) -> Posterior | None:
    """Under the likeliest spreads of the `p` gains and of the poles; None if they may be nil."""
    width = score.shape[1]
    spreads = np.stack(np.meshgrid(_SPREADS, _SPREADS), axis=-1).reshape(-1, 1, 2)
    prior = spreads.repeat([p, width - p], axis=-1)
    precision = np.eye(width) + prior[..., None] * information * prior[..., None, :]
    mean = np.linalg.solve(precision, (prior * score)[..., None])[..., 0]
    gain = ((mean * prior * score).sum(axis=-1) - np.linalg.slogdet(precision)[1]).sum(axis=1) / 2
    if not gain[best := gain.argmax()] > _BEYOND_DOUBT:
        return None
    cov = prior[best, :, :, None] * np.linalg.inv(precision[best]) * prior[best]
    return Posterior(prior[best] * mean[best], cov, float(gain[best]))
