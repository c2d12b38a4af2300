"""Compiled rollouts of a linear-quadratic system, a tile of policies at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lqinfer.compiled.intrinsics import fill, get, put, scratch, sized
from lqinfer.compiled.jit import Size, inlined, kernel
from lqinfer.compiled.riccati import copy, stage
from lqinfer.compiled.tiles import LANES, tiles
from lqinfer.support.types import Array


class RolloutSpace(NamedTuple):
    """Scratch tiles for one thread. `z` stacks the state and the action."""

    K: Array
    change: Array
    shocks: Array
    path: Array
    spent: Array
    z: Array
    spare: Array

    @classmethod
    def sized(cls, horizon: int, p: int, d: int) -> RolloutSpace:
        paths = (tiles(horizon + 1, d), tiles(horizon + 1, d), tiles(horizon + 1, 1))
        return cls(tiles(horizon, p, d), tiles(p, d), *paths, tiles(1, d + p), tiles(1, d + p))


@inlined
def _quadratic(weight: Array, targets: Array, t: int, z: Array, spare: Array) -> Any:
    """(z - target)' weight (z - target), for an upper triangular weight."""
    n = len(weight)
    for i in range(n):
        put(spare, 0, i, get(z, 0, i) - get(targets, t, i))
    total = fill(0.0)
    for i in range(n):
        row = get(weight, i, i) * get(spare, 0, i)
        for j in range(n):
            if j > i:
                row += get(weight, i, j) * get(spare, 0, j)
        total += row * get(spare, 0, i)
    return total


@kernel
def _roll(
    perturbed: int,
    step: Array,
    weights: Array,
    targets: Array,
    work: RolloutSpace,
    xs: Size,
    us: Size,
    zs: Size,
) -> Any:
    """The total cost with the change added at stage `perturbed`, or nowhere if that is negative.

    The unperturbed rollout records its path, so the others need not repeat its first stages.
    """
    z, spare = scratch(work.z, (0,), zs), scratch(work.spare, (0,), zs)
    change, start, horizon = sized(work.change, us, xs), max(perturbed, 0), len(work.K)
    p, d = change.shape[0], change.shape[1]
    total = get(work.spent, start, 0)
    for i in range(d):
        put(z, 0, i, get(work.path, start, i))
    for t in range(start, horizon):
        K, AB = sized(work.K[t], us, xs), sized(step[stage(step, t)], xs, zs)
        for i in range(p):
            action = fill(0.0)
            for j in range(d):
                action -= get(K, i, j) * get(z, 0, j)
            if t == perturbed:
                for j in range(d):
                    action -= get(change, i, j) * get(z, 0, j)
            put(z, 0, d + i, action)
        total += _quadratic(sized(weights[t], zs, zs), targets, t, z, spare)
        for i in range(d):
            state = get(work.shocks, t + 1, i)
            for j in range(d + p):
                state += get(AB, i, j) * get(z, 0, j)
            put(spare, 0, i, state)
        for i in range(d):
            put(z, 0, i, get(spare, 0, i))
        if perturbed < 0:
            put(work.spent, t + 1, 0, total)
            for i in range(d):
                put(work.path, t + 1, i, get(z, 0, i))
    return total + _quadratic(sized(weights[horizon], zs, zs), targets, horizon, z, spare)


@inlined
def _gather(source: Array, replicas: Array, target: Array) -> None:
    """Fill each lane of `target` from its replica of `source`."""
    differences = 0
    for lane in range(LANES):
        differences |= replicas[lane] ^ replicas[0]
    if differences == 0:
        copy(source[replicas[0]], target)
        return
    for lane in range(LANES):
        matrix = source[replicas[lane]]
        for i in range(target.shape[0]):
            for j in range(target.shape[1]):
                target[i, j, lane] = matrix[i, j]


@kernel
def rollouts(
    step: Array,
    weights: Array,
    targets: Array,
    gains: Array,
    policies: Array,
    shocks: Array,
    draws: Array,
    stages: Array,
    changes: Array,
    costs: Array,
    work: RolloutSpace,
    xs: Size,
    us: Size,
    zs: Size,
) -> None:
    """Set costs[a, b, j, lane], where policy `policies[a, lane]` meets draw `draws[a, b, lane]`.

    A draw has its shocks, whose row 0 is the first state, and a change for each of `stages`.
    """
    for a in range(len(policies)):
        for t in range(len(gains)):
            _gather(gains[t], policies[a], work.K[t])
        for b in range(draws.shape[1]):
            _gather(shocks, draws[a, b], work.shocks)
            for i in range(work.path.shape[1]):
                put(work.path, 0, i, get(work.shocks, 0, i))
            plain = _roll(np.int64(-1), step, weights, targets, work, xs, us, zs)
            for j in range(len(stages)):
                cost = plain
                if stages[j] >= 0:
                    _gather(changes[j], draws[a, b], work.change)
                    cost = _roll(stages[j], step, weights, targets, work, xs, us, zs)
                put(costs[a], b, j, cost)
