"""The cost of one policy over a weighted population of plants, and its descent.

Here a tile's lanes are members of one population. Each is a `mean` table [A, B] on [x, e], plus its
own deviation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from lqinfer.compiled.intrinsics import fill, get, keep_loops_rolled, put
from lqinfer.compiled.jit import inlined, kernel
from lqinfer.compiled.riccati import (
    Workspace,
    action_curvature,
    copy,
    solve_in_place,
    stage,
    step_back,
)
from lqinfer.compiled.tiles import LANES, tiles
from lqinfer.support.types import Array

_MOST_DOUBLINGS = 26
_MOST_HALVINGS = 12


class Population(NamedTuple):
    """Each array's first axis runs over populations. `first` is the second moment of [x, e]."""

    mean: Array
    deviations: Array
    weights: Array
    first: Array
    noise: Array


class Objective(NamedTuple):
    """A cost without targets. With `mixed`, a member is drawn anew at each step."""

    Q: Array
    R: Array
    N: Array
    terminal: Array
    discount: float
    mixed: bool


class Scratch(NamedTuple):
    """Tiles for one thread, and two gains."""

    A: Array
    B: Array
    F: Array
    power: Array
    half: Array
    curvature: Array
    slope: Array
    total: Array
    values: Array
    moments: Array
    step: Array
    trial: Array

    @classmethod
    def sized(cls, w: int, p: int, n_tiles: int, n_stages: int) -> Scratch:
        shapes: list[tuple[int, ...]]
        shapes = [(w, w), (w, p), *[(w, w)] * 3, (p * w, p * w), (p * w, 1), (1, 1)]
        shapes += [(n_tiles, w, w), (n_stages, n_tiles, w, w)]
        return cls(*(tiles(*shape) for shape in shapes), *tiles(2, p, w)[..., 0].copy())


@kernel
def _load(mean: Array, deviation: Array, K: Array, own: Scratch) -> None:
    """A tile's A and B, and the loop F under K."""
    keep_loops_rolled()
    w, p = own.B.shape[0], own.B.shape[1]
    for i in range(w):
        for k in range(p):
            put(own.B, i, k, get(mean, i, w + k) + get(deviation, i, w + k))
        for j in range(w):
            total = get(mean, i, j) + get(deviation, i, j)
            put(own.A, i, j, total)
            for k in range(p):
                total -= get(own.B, i, k) * get(K, k, j)
            put(own.F, i, j, total)


@kernel
def _add_congruent(F: Array, S: Array, transposed: bool, out: Array, half: Array) -> None:
    """out += F S F', or F'S F. `out` may be S."""
    keep_loops_rolled()
    w = len(F)
    for i in range(w):
        for j in range(w):
            total = fill(0.0)
            for k in range(w):
                total += get(F, k if transposed else i, i if transposed else k) * get(S, k, j)
            put(half, i, j, total)
    for i in range(w):
        for j in range(i, w):
            total = get(out, i, j)
            for k in range(w):
                total += get(half, i, k) * get(F, k if transposed else j, j if transposed else k)
            put(out, i, j, total)
            put(out, j, i, total)


@inlined
def _lane_sum(tile: Array, i: int, j: int) -> float:
    a = b = c = d = 0.0
    for lane in range(0, LANES, 4):
        a, b = a + tile[i, j, lane], b + tile[i, j, lane + 1]
        c, d = c + tile[i, j, lane + 2], d + tile[i, j, lane + 3]
    return a + b + c + d


@inlined
def _add_trace(left: Array, right: Array, weight: Array, factor: float, out: Array) -> None:
    total = fill(0.0)
    for i in range(len(left)):
        for j in range(len(left)):
            total += get(left, i, j) * get(right, i, j)
    put(out, 0, 0, get(out, 0, 0) + fill(factor) * get(weight, 0, 0) * total)


@inlined
def _clear(tile: Array) -> None:
    for i in range(tile.shape[0]):
        for j in range(tile.shape[1]):
            put(tile, i, j, fill(0.0))


@kernel
def _add_slopes(
    R: Array,
    N: Array,
    discount: float,
    K: Array,
    S: Array,
    weight: Array,
    own: Scratch,
    work: Workspace,
) -> None:
    """Add the loaded tile's M (x) S to the curvature, and its -E S to the slope."""
    keep_loops_rolled()
    p, w = K.shape
    action_curvature(own.B, R, discount, work)
    for i in range(p):
        for j in range(w):
            total = get(N, j, i)
            for k in range(p):
                total -= get(R, i, k) * get(K, k, j)
            for k in range(w):
                total += get(work.BP, i, k) * get(own.F, k, j)
            put(work.E, i, j, get(weight, 0, 0) * total)
        for j in range(w):
            total = get(own.slope, i * w + j, 0)
            for k in range(w):
                total += get(work.E, i, k) * get(S, k, j)
            put(own.slope, i * w + j, 0, total)
        for k in range(i, p):
            M = get(weight, 0, 0) * get(work.M, i, k)
            for a in range(w):
                for b in range(a if k == i else 0, w):
                    row, column = i * w + a, k * w + b
                    put(
                        own.curvature,
                        row,
                        column,
                        get(own.curvature, row, column) + M * get(S, a, b),
                    )


@kernel
def _gauss_newton(own: Scratch) -> float:
    """Set the step and return what it gains, or NaN where there is no minimum. Clears the sums."""
    keep_loops_rolled()
    (p, w), H, gained = own.step.shape, own.curvature, 0.0
    for i in range(p * w):
        own.step[i // w, i % w] = _lane_sum(own.slope, i, 0)
        put(own.slope, i, 0, fill(own.step[i // w, i % w]))
        for j in range(i, p * w):
            put(H, i, j, fill(_lane_sum(H, i, j)))
    solve_in_place(H, own.slope)
    for i in range(p * w):
        move = own.slope[i, 0, 0] if H[i, i, 0] > 0 else math.nan
        gained += move * own.step[i // w, i % w]
        own.step[i // w, i % w] = move
    _clear(H)
    _clear(own.slope)
    return gained


@kernel
def _step_back(
    Q: Array, R: Array, N: Array, discount: float, K: Array, own: Scratch, work: Workspace
) -> None:
    step_back(own.A, own.B, Q, R, N, discount, K, work)


@kernel
def _mix(values: Array, weights: Array, half: Array) -> None:
    """Give every member the population's mean."""
    keep_loops_rolled()
    for i in range(len(half)):
        for j in range(len(half)):
            total = fill(0.0)
            for tile in range(len(values)):
                total += get(weights[tile], 0, 0) * get(values[tile], i, j)
            put(half, i, j, total)
            put(half, i, j, fill(_lane_sum(half, i, j)))
    for tile in range(len(values)):
        copy(half, values[tile])


@kernel
def descend_finite(
    plants: Population,
    cost: Objective,
    most_sweeps: int,
    tolerance: float,
    gains: Array,
    costs: Array,
    own: Scratch,
    work: Workspace,
) -> None:
    """Sweep backwards, minimizing over one stage's gain at a time; with no sweeps, only evaluate.

    It stops when a sweep gains less than `tolerance` times what all of them have.
    """
    keep_loops_rolled()
    horizon, n_tiles = gains.shape[1], len(own.values)
    for b in range(len(gains)):
        mean, deviations, weights = plants.mean[b], plants.deviations[b], plants.weights[b]
        first, noise, so_far = plants.first[b], plants.noise[b], 0.0
        for _ in range(max(most_sweeps, 1)):
            for tile in range(n_tiles):
                copy(cost.terminal, own.values[tile])
                copy(first, own.moments[0, tile])
                for t in range(len(own.moments) - 1):
                    _load(mean[stage(mean, t)], deviations[tile], gains[b, t], own)
                    before, after = own.moments[t, tile], own.moments[t + 1, tile]
                    copy(noise, after)
                    _add_congruent(own.F, before, False, after, own.half)
            gained = 0.0
            _clear(own.total)
            for t in range(horizon - 1, -1, -1):
                K, table, weight = gains[b, t], mean[stage(mean, t)], cost.discount ** float(t)
                Q, R, N = (
                    cost.Q[stage(cost.Q, t)],
                    cost.R[stage(cost.R, t)],
                    cost.N[stage(cost.N, t)],
                )
                if most_sweeps:
                    for tile in range(n_tiles):
                        _load(table, deviations[tile], K, own)
                        copy(own.values[tile], work.P)
                        S = own.moments[stage(own.moments, t), tile]
                        _add_slopes(R, N, cost.discount, K, S, weights[tile], own, work)
                    gained += weight * _gauss_newton(own)
                    for i in range(K.shape[0]):
                        for j in range(K.shape[1]):
                            K[i, j] += own.step[i, j]
                for tile in range(n_tiles):
                    _load(table, deviations[tile], K, own)
                    copy(own.values[tile], work.P)
                    _add_trace(work.P, noise, weights[tile], weight * cost.discount, own.total)
                    _step_back(Q, R, N, cost.discount, K, own, work)
                    copy(work.P, own.values[tile])
                if cost.mixed:
                    _mix(own.values, weights, own.half)
            for tile in range(n_tiles):
                _add_trace(own.values[tile], first, weights[tile], 1.0, own.total)
            costs[b], so_far = _lane_sum(own.total, 0, 0), so_far + gained
            if not gained > tolerance * so_far:
                break


@kernel
def _settle(n: int, with_values: bool, S: Array, own: Scratch, work: Workspace) -> bool:
    """Sum S, and P, along the powers of the loop. False unless its first n states die out."""
    keep_loops_rolled()
    w, power = len(S), own.power
    for _ in range(_MOST_DOUBLINGS):
        _add_congruent(power, S, False, S, own.half)
        if with_values:
            _add_congruent(power, work.P, True, work.P, own.half)
        copy(power, own.half)
        squares = fill(0.0)
        for i in range(w):
            for j in range(w):
                total = fill(0.0)
                for k in range(w):
                    total += get(own.half, i, k) * get(own.half, k, j)
                put(power, i, j, total)
                if i < n and j < n:
                    squares += total * total
        put(own.half, 0, 0, squares)
        left = _lane_sum(own.half, 0, 0)
        if not 1e-24 < left < 1e100:
            return left < 1
    return False


@kernel
def _long_run(
    plants: Population,
    b: int,
    n: int,
    cost: Objective,
    K: Array,
    slopes: bool,
    own: Scratch,
    work: Workspace,
) -> float:
    """The cost per step of a loop that restarts with probability 1 - discount."""
    keep_loops_rolled()
    w, S, discount = K.shape[1], own.moments[0, 0], cost.discount
    first, noise, weights = plants.first[b], plants.noise[b], plants.weights[b]
    _clear(own.total)
    _clear(own.curvature)
    _clear(own.slope)
    for tile in range(len(weights)):
        _load(plants.mean[b, 0], plants.deviations[b, tile], K, own)
        _clear(work.P)
        _step_back(cost.Q[0], cost.R[0], cost.N[0], discount, K, own, work)
        copy(work.P, own.values[0])
        for i in range(w):
            for j in range(w):
                put(S, i, j, fill((1 - discount) * first[i, j] + discount * noise[i, j]))
                put(own.power, i, j, fill(math.sqrt(discount)) * get(own.F, i, j))
        if not _settle(n, slopes, S, own, work):
            return math.inf
        copy(first, own.A)
        _add_congruent(own.power, own.A, False, S, own.half)
        _add_trace(own.values[0], S, weights[tile], 1.0, own.total)
        if slopes:
            _add_slopes(cost.R[0], cost.N[0], discount, K, S, weights[tile], own, work)
    return _lane_sum(own.total, 0, 0)


@kernel
def descend_stationary(
    plants: Population,
    n: int,
    cost: Objective,
    most_steps: int,
    tolerance: float,
    gains: Array,
    costs: Array,
    own: Scratch,
    work: Workspace,
) -> None:
    """Gauss-Newton steps, halved until the cost does not rise. The start must be stabilizing."""
    keep_loops_rolled()
    for b in range(len(gains)):
        K, so_far = gains[b, 0], 0.0
        costs[b] = _long_run(plants, b, n, cost, K, most_steps > 0, own, work)
        for _ in range(most_steps if costs[b] < math.inf else 0):
            gained, taken = _gauss_newton(own), False
            for halvings in range(_MOST_HALVINGS):
                for i in range(K.shape[0]):
                    for j in range(K.shape[1]):
                        own.trial[i, j] = K[i, j] + own.step[i, j] * 0.5 ** float(halvings)
                found = _long_run(plants, b, n, cost, own.trial, True, own, work)
                if found <= costs[b] - 0.2 * gained * 0.5 ** float(halvings) + 1e-13 * abs(
                    costs[b]
                ):
                    costs[b], so_far, taken = found, so_far + costs[b] - found, True
                    break
            if not taken:
                break
            for i in range(K.shape[0]):
                for j in range(K.shape[1]):
                    K[i, j] = own.trial[i, j]
            if not gained > tolerance * so_far + 1e-22 * abs(costs[b]):
                break
