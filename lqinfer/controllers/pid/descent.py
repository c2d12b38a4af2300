"""The search for a PID's gains: where it starts, and how it descends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from lqinfer.analysis.frequency import on_circle
from lqinfer.control.linalg import definite
from lqinfer.controllers.pid.cost import Evaluation, TuningCost
from lqinfer.laws.pid import pid_terms
from lqinfer.support.types import Array

Objective = Callable[[Array, Array], Evaluation]
# On log |kp|, log ti and log(1 + td). With a ti of one step the law is a pure integral.
_LOWEST = np.array([-np.inf, 0.0, 0.0])
_LONGEST_STEP, _MOST_STARTS = 0.7, 60
# The most steps on one plant, and on all at once.
_MOST_STEPS, _MOST_STEPS_ON_ALL = 80, 40
# A step that promises the log cost a smaller fall than this is the last. A short one is trusted.
_TOLERANCE, _SHORT_STEP = 2e-5, 0.05
# How many times its least cost the fitted plant may pay for the others' sake: if that stabilizes
# them, and if not.
_HIGHEST_PRICE, _HIGHEST_PRICE_IN_VAIN = 30.0, 2.0
# Factors on kp and on ti for a start that is unstable, with the likeliest remedies first.
_RETREATS = np.log(
    [(1, 1), (0.6, 1.3), (1, 3), (0.3, 1.5), (1.6, 2), (0.3, 8), (0.1, 3), (0.03, 9)]
)


class FamilyCost(NamedTuple):
    """Plants, how many may fall short of their floor, and their share in the mean cost."""

    cost: TuningCost
    spared: int
    share: float

    def at(self, point: Array) -> Evaluation:
        return self.cost(np.tile(point, (len(self.cost), 1)), np.arange(len(self.cost)))

    def n_lost(self, point: Array) -> int:
        return int(np.isinf(self.at(point).cost).sum())


def best_on_one(cost: TuningCost, derivative: bool) -> tuple[Array, Array] | None:
    """The best point for a single plant, and the signs of kp. None if no start is stable."""
    actions, rows = cost.loops
    circle, m = on_circle(cost.plants.z), len(actions)
    own = cost.plants.plant[rows, actions, 0, circle]
    starts = _starts(own, np.abs(np.angle(cost.plants.z[circle])), derivative)
    # These suit a loop that is stable or integrates. An unstable pole reverses one.
    likely = np.where(own[:, 0].real > own[:, 0].imag, 1.0, -1.0)
    for flips in [np.ones(m), -np.ones(m), *(1 - 2 * np.eye(m))[: m * (m > 1)]]:
        signed = replace(cost, signs=likely * flips)
        # Margins take most of the time, so only the cheaper starts get theirs.
        some = _cheapest(replace(signed, floor=0 * cost.floor), starts)[:_MOST_STARTS]
        if len(some):
            # The cost may have several valleys, as it does on either side of a resonance.
            points, values = descend(_on_first(signed), _cheapest(signed, some)[:12:4], m)
            return points[values.argmin()], signed.signs
    return None


def best_on_each(cost: TuningCost, start: Array) -> Array:
    """Each plant's own best point, or NaN. `start` is that of the first."""
    m, curvature = len(cost.signs), _curvature(cost, start[None], np.zeros(1, dtype=int))
    points, lost = np.full((len(cost), len(start)), np.nan), np.arange(len(cost))
    for retreat in _retreats(start, m):
        if len(lost):
            ends, values = descend(cost.take(lost), np.tile(retreat, (len(lost), 1)), m, curvature)
            points[lost[values < np.inf]], lost = ends[values < np.inf], lost[values == np.inf]
    return points


def best_on_all(own: TuningCost, families: list[FamilyCost], start: Array) -> Array:
    """The point with the least mean cost that keeps the floors. `start` is the best on `own`."""
    families, m = [FamilyCost(own, 0, 1e-3), *families], len(own.signs)
    first, kept, dearest = _first_point(families, _retreats(start, m))
    # The mean is over a fixed set of plants, or it would jump as they came and went.
    counted = [_easiest(f.at(first), n) for f, n in zip(families, kept, strict=True)]
    total = sum(f.share * n / len(f.cost) for f, n in zip(families, kept, strict=True))

    def summed(point: Array) -> list[Array]:
        parts = []
        for family, plants in zip(families, counted, strict=True):
            each, share = family.at(point), family.share / len(family.cost) / total
            held = _easiest(each, len(plants))
            cost = share * each.cost[plants].sum() if share else 0.0
            parts.append(
                [cost if np.isfinite(each.cost[held]).all() else np.inf]
                + [share * each.slope[plants].sum(axis=0) if share else 0 * point]
                + [part[held].sum(axis=0) for part in each[2:]]
            )
            if family is families[0] and each.cost[0] > dearest:
                parts[0][0] = np.inf
        return [np.sum(part, axis=0) for part in zip(*parts, strict=True)]

    def mean(points: Array, _: Array) -> Evaluation:
        return Evaluation(*map(np.array, zip(*map(summed, points), strict=True)))

    curvature = _curvature(own, start[None], np.zeros(1, dtype=int))
    return descend(mean, first[None], m, curvature, _MOST_STEPS_ON_ALL)[0][0]


def _first_point(families: list[FamilyCost], starts: Array) -> tuple[Array, list[int], float]:
    """One of the `starts`; how many of each family to hold; and the most the first may then cost.

    Plants that no start saves, as with a reversed steady gain, are for the verdict to report.
    """
    costs = families[0].cost(starts, np.zeros(len(starts), dtype=int)).cost
    sizes, spared = np.transpose([(len(family.cost), family.spared) for family in families])
    tried = []
    for k in np.flatnonzero(costs <= costs[0] + np.log(_HIGHEST_PRICE)):
        lost = np.array([family.n_lost(starts[k]) for family in families])
        if (lost <= spared).all():
            return starts[k], list(sizes - spared), costs[0] + np.log(_HIGHEST_PRICE)
        if costs[k] <= costs[0] + np.log(_HIGHEST_PRICE_IN_VAIN):
            tried.append((k, lost))
    hopeless = np.min([lost for _, lost in tried], axis=0)
    k, lost = min(tried, key=lambda one: np.maximum(one[1] - hopeless - spared, 0).sum())
    kept = np.maximum(sizes - np.maximum(lost, hopeless + spared), 0)
    return starts[k], list(kept), costs[0] + np.log(_HIGHEST_PRICE_IN_VAIN)


def descend(
    objective: Objective,
    starts: Array,
    n_loops: int,
    curvature: Array | None = None,
    most_steps: int = _MOST_STEPS,
) -> tuple[Array, Array]:
    """Policy gradient from each start at once, and the values reached.

    The steps are BFGS's on the cost, and Gauss and Newton's on the margin's penalty.
    """
    (size, k), points, everyone = starts.shape, starts.copy(), np.arange(len(starts))
    lowest, now = np.tile(_LOWEST[: k // n_loops], n_loops), objective(points, everyone)
    curvature = _curvature(objective, points, everyone) if curvature is None else curvature
    curvature = np.broadcast_to(curvature, (size, k, k)).copy()
    live, length = np.flatnonzero(np.isfinite(now.cost)), np.ones(size)
    for _ in range(most_steps):
        slope = (now.slope + now.penalty_slope)[live]
        free = (points[live] > lowest) | (slope < 0)
        model = (curvature + now.penalty_curvature)[live] * free[:, None] * free[..., None]
        # Far along a valley the cost may be flat.
        model += np.eye(k) * (~free + 1e-9 * np.einsum("bii->b", model)[:, None] + 1e-12)[:, None]
        step = -np.linalg.solve(model, (slope * free)[..., None])[..., 0]
        step *= (
            length[live, None] / np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1)[:, None]
        )
        going = -(step * slope).sum(axis=1) > _TOLERANCE
        last = ~going & (np.abs(step).max(axis=1) < _SHORT_STEP)
        points[live[last]] = np.maximum(points[live[last]] + step[last], lowest)
        if not len(live := live[going]):
            break
        trial = np.maximum(points[live] + step[going], lowest)
        new = objective(trial, live)
        stable, better = np.isfinite(new.cost), _total(new) < _total(now)[live]
        moved, turned = (trial - points[live])[stable], (new.slope - now.slope[live])[stable]
        curvature[live[stable]] = _learned(curvature[live[stable]], moved, turned)
        length[live] = np.where(better, np.minimum(2 * length[live], 1), 0.4 * length[live])
        points[live[better]] = trial[better]
        for old, part in zip(now, new, strict=True):
            old[live[better]] = part[better]
    return points, _total(now)


def _total(found: Evaluation) -> Array:
    return np.nan_to_num(found.cost + found.penalty, nan=np.inf, posinf=np.inf)


def _cheapest(cost: TuningCost, points: Array) -> Array:
    """The stable ones, in order."""
    values = _total(cost(points, np.zeros(len(points), dtype=int)))
    return points[np.argsort(values)[: np.isfinite(values).sum()]]


def _easiest(each: Evaluation, count: int) -> Array:
    return np.argsort(np.where(np.isinf(each.cost), np.inf, each.penalty), kind="stable")[:count]


def _on_first(cost: TuningCost) -> Objective:
    return lambda points, which: cost(points, 0 * which)


@np.errstate(all="ignore")
def _learned(curvature: Array, moved: Array, turned: Array) -> Array:
    """BFGS's update, damped as Powell did so that it stays positive."""
    expected = (curvature @ moved[..., None])[..., 0]
    before, seen = (
        (moved * part).sum(axis=1, keepdims=True) + 1e-300 for part in (expected, turned)
    )
    trust = np.where(seen < 0.2 * before, 0.8 * before / np.maximum(before - seen, 1e-300), 1)
    turned, seen = trust * turned + (1 - trust) * expected, trust * seen + (1 - trust) * before
    gained, dropped = turned / np.sqrt(seen), expected / np.sqrt(before)
    new = curvature + gained[..., None] * gained[:, None] - dropped[..., None] * dropped[:, None]
    return np.where(np.isfinite(new).all(axis=(1, 2), keepdims=True), new, curvature)


def _curvature(objective: Objective, points: Array, which: Array) -> Array:
    """The cost's, by differences of its slope, made positive."""
    (size, k), step = points.shape, 1e-4
    nearby = (points[:, None] + step * np.eye(k + 1, k)).reshape(-1, k)
    slopes = objective(nearby, which.repeat(k + 1)).slope.reshape(size, k + 1, k)
    change = np.nan_to_num(slopes[:, :k] - slopes[:, k:]) / step
    return definite((change + change.mT) / 2, 1e-3)


def _starts(own: Array, angles: Array, derivative: bool) -> Array:
    """Points that put every loop's crossover at one frequency, for many frequencies and shapes."""
    places = np.unique(np.searchsorted(angles, np.geomspace(3 * angles[0], 2.5, 48)))
    starts, z = [], np.exp(1j * angles[places])
    # With no lag the law is a pure integral, which is all that a sharp resonance may bear.
    for lag, lead in product([0.0, 0.2, 1.5, 5.0, 25.0], [0.1, 1.0] if derivative else [0.0]):
        ti, td = np.maximum(lag / angles[places], 1), lead / angles[places]
        shape = np.abs(np.diag(sum(pid_terms(np.c_[1 + 0 * ti, ti, td], z))))
        kp = 1 / np.maximum(shape * np.abs(own[:, places]), 1e-300)
        logs = np.stack(np.broadcast_arrays(np.log(kp), np.log(ti), np.log1p(td))).T
        starts.append(logs[..., : 2 + derivative].reshape(len(places), -1))
    return np.concatenate(starts)


def _retreats(start: Array, n_loops: int) -> Array:
    moves = np.pad(_RETREATS, [(0, 0), (0, len(start) // n_loops - 2)])
    return start + np.tile(moves, n_loops)
