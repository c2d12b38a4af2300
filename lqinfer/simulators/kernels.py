"""Compiled rollouts of a linear-quadratic system, a tile of policies at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

from lqinfer._checks import Array
from lqinfer._lanes import LANES, fill, get, kernel, put, tiles


class RolloutSpace(NamedTuple):
    """Scratch tiles for one thread. `z` stacks the state and the action."""

    K: Array
    change: Array
    shocks: Array
    path: Array
    spent: Array
    z: Array
    following: Array

    @classmethod
    def sized(cls, horizon: int, p: int, d: int) -> RolloutSpace:
        paths = (tiles(horizon + 1, d), tiles(horizon + 1, d), tiles(horizon + 2, 1))
        return cls(tiles(horizon * p, d), tiles(p, d), *paths, tiles(1, d + p), tiles(1, d + p))


@kernel
def _quadratic(weight: Array, target: Array, t: int, z: Array, scratch: Array) -> Any:
    """(z - target)' weight (z - target), for an upper triangular weight."""
    n = len(weight)
    for i in range(n):
        put(scratch, 0, i, get(z, 0, i) - get(target, t, i))
    total = fill(0.0)
    for i in range(n):
        row = fill(0.0)
        for j in range(i, n):
            row += get(weight, i, j) * get(scratch, 0, j)
        total += row * get(scratch, 0, i)
    return total


@kernel
def _roll(
    start: int, perturbed: bool, step: Array, weights: Array, targets: Array, work: RolloutSpace
) -> Any:
    """The total cost, running on from stage `start` of the unperturbed path.

    The unperturbed rollout records that path, so the others need not repeat its first stages.
    """
    horizon, p, d = len(work.path) - 1, work.change.shape[0], work.change.shape[1]
    z, total = work.z, get(work.spent, start, 0)
    for i in range(d):
        put(z, 0, i, get(work.path, start, i))
    for t in range(start, horizon):
        for i in range(p):
            action = fill(0.0)
            for j in range(d):
                action -= get(work.K, t * p + i, j) * get(z, 0, j)
            if perturbed and t == start:
                for j in range(d):
                    action -= get(work.change, i, j) * get(z, 0, j)
            put(z, 0, d + i, action)
        total += _quadratic(weights[t], targets, t, z, work.following)
        AB = step[t % len(step)]
        for i in range(d):
            state = get(work.shocks, t + 1, i)
            for j in range(d + p):
                state += get(AB, i, j) * get(z, 0, j)
            put(work.following, 0, i, state)
        for i in range(d):
            put(z, 0, i, get(work.following, 0, i))
        if not perturbed:
            put(work.spent, t + 1, 0, total)
            for i in range(d):
                put(work.path, t + 1, i, get(z, 0, i))
    return total + _quadratic(weights[horizon], targets, horizon, z, work.following)


@kernel
def _gather(source: Array, members: Array, target: Array) -> None:
    """Fill each lane of `target` from its member of `source`."""
    if _equal(members):
        matrix = source[members[0]]
        for i in range(target.shape[0]):
            for j in range(target.shape[1]):
                put(target, i, j, get(matrix, i, j))
        return
    for lane in range(LANES):
        matrix = source[members[lane]]
        for i in range(target.shape[0]):
            for j in range(target.shape[1]):
                target[i, j, lane] = matrix[i, j]


@kernel
def _equal(members: Array) -> bool:
    differences = 0
    for lane in range(LANES):
        differences |= members[lane] ^ members[0]
    return differences == 0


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
) -> None:
    """costs[tile, j, 0, lane]: policy `policies[tile, lane]` meets `shocks[draws[tile, lane]]`,
    with that draw's `changes[j]` added at `stages[j]`. Row 0 of a shock is the first state.
    """
    for tile in range(len(costs)):
        _gather(gains, policies[tile], work.K)
        _gather(shocks, draws[tile], work.shocks)
        for i in range(work.path.shape[1]):
            put(work.path, 0, i, get(work.shocks, 0, i))
        plain = _roll(0, False, step, weights, targets, work)
        for j in range(len(stages)):
            if stages[j] < 0:
                put(costs[tile], j, 0, plain)
            else:
                _gather(changes[j], draws[tile], work.change)
                put(costs[tile], j, 0, _roll(stages[j], True, step, weights, targets, work))
