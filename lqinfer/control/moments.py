"""Where a policy takes a batch of plants on average, and what that costs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.compiled.moments import advance
from lqinfer.compiled.tiles import from_tiles, tiles, to_tiles
from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import lyapunov, solve_each, spectral_radius
from lqinfer.control.stages import StageCosts
from lqinfer.support.types import Array, Index

_STAGES_AT_ONCE = 32
_NUMBERS_AT_ONCE = 2**15
# A change this small, beside an entry's usual size, is rounding error.
_SETTLED = 1e-13


class Randomness(NamedTuple):
    """Per plant: the first state's mean (n, d) and covariance, and the noise's (n, S, d, d)."""

    mean: Array
    cov: Array
    noise: Array

    def take(self, replicas: Index) -> Randomness:
        return Randomness(*(array[replicas] for array in self))


class StateMoments(NamedTuple):
    """Each plant's expected cost; and by stage, its weight and the first plant's [cov, mean]."""

    costs: Array
    weights: Array
    moments: Array


def state_moments(
    plants: Plants, cost: StageCosts, policies: Array, randomness: Randomness
) -> StateMoments:
    """Under policies (n or 1, T, p, d + e), with e = (1, 0, ...)."""
    n, d, horizon = len(plants.A), plants.A.shape[-1], cost.horizon or 1
    table = _side_by_side(plants.A, plants.drift[..., :1], plants.B, randomness.noise)
    start = _side_by_side(randomness.cov, randomness.mean[..., None])
    start, weights = np.broadcast_to(start, (n, d, d + 1)), cost.discount ** np.arange(horizon)
    with np.errstate(all="ignore"):
        if cost.horizon is None:
            start = _long_run(plants, policies, randomness, cost.discount)
            weights = weights / (1 - cost.discount or 1)
        total, seen, last = _followed(
            table, cost, policies[:, :horizon, :, : d + 1], start, weights
        )
        if cost.horizon is not None:
            error = last[..., d:] - cost.x_target[-1, :, None]
            on_last = (cost.terminal * (last[..., :d] + error * error.mT)).sum(axis=(1, 2))
            total += cost.discount**horizon * on_last
    return StateMoments(np.where(np.isnan(total), np.inf, total), weights, seen)


def costs_for_weights(
    plants: Plants, weights: Array, policies: Array, randomness: Randomness, horizon: int | None
) -> Array:
    """The same costs where each plant has a stage cost of its own, as in `policies_for_weights`."""
    n, _, d, p = plants.B.shape
    used = np.r_[: d + 1, -p:0]
    weights = np.ascontiguousarray(weights[:, used[:, None], used])
    steps = _side_by_side(plants.A, plants.drift[..., :1], plants.B)
    noise, total = randomness.noise, np.zeros(n)
    # The second moment of [x, 1], and the map from that to [x, 1, u].
    second, closing = np.ones((n, d + 1, d + 1)), np.tile(np.eye(d + 1 + p, d + 1), (n, 1, 1))
    with np.errstate(all="ignore"):
        cov, mean = randomness.cov, randomness.mean[..., None]
        if horizon is None:
            cov, mean = np.split(_long_run(plants, policies, randomness, 1.0), [d], axis=-1)
        square = cov + mean @ mean.mT
        for t in range(horizon or 1):
            second[:, :d, :d], second[:, :d, d:], second[:, d:, :d] = square, mean, mean.mT
            closing[:, d + 1 :] = -policies[:, t, :, : d + 1]
            total += np.einsum("nij,nij->n", weights @ closing, closing @ second)
            loop = steps[:, t % steps.shape[1]] @ closing
            moved = loop @ second
            square, mean = moved @ loop.mT + noise[:, t % noise.shape[1]], moved[..., d:]
    return np.where(np.isnan(total), np.inf, total)


def steady_stages(values: Array) -> int:
    """For how many of the first stages `values` (n, T, ...) stay as they begin, up to rounding.

    Far from the end of a horizon, optimal gains do.
    """
    step = min(max(_STAGES_AT_ONCE, _NUMBERS_AT_ONCE // values[:, 0].size), values.shape[1])
    first = np.repeat(values[:, :1], step, axis=1)
    for start in range(0, values.shape[1], step):
        part = values[:, start : start + step]
        same = _unchanged(first[:, : part.shape[1]], part).reshape(part.shape[1], -1).all(axis=1)
        if not same.all():
            return max(start + int(same.argmin()), 1)
    return int(values.shape[1])


def _unchanged(before: Array, after: Array) -> Array:
    """For each entry, whether it is so in all the plants, which lie along the first axis."""
    with np.errstate(all="ignore"):
        gaps = after - before
        return np.abs(gaps, out=gaps).max(axis=0) <= _SETTLED * np.abs(before[:8]).mean(axis=0)


def _followed(
    table: Array, cost: StageCosts, policies: Array, moments: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The costs of the stages, the first plant's moments at each, and every plant's last ones."""
    n, (_, horizon, p, width) = len(moments), policies.shape
    W = _side_by_side(
        *(_side_by_side(*pair).mT for pair in ((cost.Q, cost.N), (cost.N.mT, cost.R)))
    )
    targets = _side_by_side(cost.x_target[:horizon], cost.u_target)[..., None]
    fixed = table.shape[1] == len(W) == len(targets) == 1 and horizon > 2 * _STAGES_AT_ONCE
    steady, settled = steady_stages(policies) if fixed else 0, False
    plants, now = to_tiles(table), to_tiles(moments)
    costs, scratch = tiles(len(now), 1), tiles(3, width + p, width)
    total, spent, seen = np.zeros(n), np.zeros(n), np.empty((horizon, *moments.shape[1:]))
    for start in range(0, horizon, _STAGES_AT_ONCE):
        part = slice(start, start + _STAGES_AT_ONCE)
        if settled and part.stop <= steady:
            # A stretch that ended where it began repeats for as long as the gains do.
            seen[part] = seen[start - _STAGES_AT_ONCE : start]
        else:
            own = np.ascontiguousarray(plants[:, part]) if table.shape[1] > 1 else plants
            staged = (np.ascontiguousarray(m[part] if len(m) > 1 else m) for m in (W, targets))
            gains, before = to_tiles(policies[:, part]), (moments, spent)
            advance(own, *staged, gains, cost.discount, now, costs, seen[part], scratch)
            moments, spent = from_tiles(now, n), costs.ravel()[:n].copy()
            pairs = zip(before, (moments, spent), strict=True)
            settled = part.stop < steady and all(_unchanged(*pair).all() for pair in pairs)
        total += weights[start] * spent
    return total, seen, moments


def _side_by_side(*arrays: Array) -> Array:
    """Joined along the last axis, and broadcast along the others."""
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], axis=-1)


def _long_run(plants: Plants, policies: Array, randomness: Randomness, discount: float) -> Array:
    """The state's moments under the discounted occupancy measure, as [cov, mean].

    That is the stationary law of a loop which restarts with probability 1 - discount.
    """
    A, B, drift, noise = (matrix[:, 0] for matrix in (*plants, randomness.noise))
    d, mean, cov = A.shape[-1], randomness.mean[..., None], randomness.cov
    closed = A - B @ policies[:, 0, :, :d]
    push = drift[..., :1] - B @ policies[:, 0, :, d : d + 1]
    stable = (discount * spectral_radius(closed) ** 2 < 1)[:, None, None]
    closed, restart = np.where(stable, closed, 0), 1 - discount
    center = solve_each(np.eye(d) - discount * closed, restart * mean + discount * push)
    fresh, carried = mean - center, closed @ center + push - center
    source = restart * (cov + fresh @ fresh.mT) + discount * (noise + carried @ carried.mT)
    spread = lyapunov(np.sqrt(discount) * closed, source)
    return _side_by_side(spread, np.where(stable, center, np.nan))
