"""The exact Kalman filter of a model in innovations form, with its derivatives.

    x[t+1] = A x[t] + B u[t] + L e[t],    y[t] = [I 0] x[t] + e[t],    cov(e) = S

P is the covariance of x given the past. It is nonzero after a start, a missed reading or a guessed
input, and dies away, after which the gain is L. Each lane of a tile carries the derivative along
one parameter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lqinfer.compiled.intrinsics import fill, get, keep_loops_rolled, put
from lqinfer.compiled.jit import inlined, kernel
from lqinfer.compiled.tiles import tiles
from lqinfer.support.types import Array

# What a row is: the next of its record, or a first row with a vague or a fitted law for its state.
CONTINUES, VAGUE_START, FITTED_START = 0, 1, 2
# Both are for readings scaled to unit variance. The floor keeps noise-free logs' likelihood finite.
VAGUE_VARIANCE, NOISE_FLOOR = 100.0, 1e-10
_SETTLED = 1e-6

# Gains live in slots. Episodes with nothing missing share those of their first stages.
_STEADY, _LIVE, _VAGUE, _FITTED, FIRST_STAGE = range(5)


class System(NamedTuple):
    """A model, or a tile of its derivatives. `mean` (n, 1) and `cov` are the first state's."""

    A: Array
    B: Array
    L: Array
    S: Array
    mean: Array
    cov: Array


class Signals(NamedTuple):
    """Row by row: readings (NaN if missed), inputs, the variance of guessed inputs, and kind."""

    y: Array
    u: Array
    doubt: Array
    kind: Array


class Memory(NamedTuple):
    """What the filter, or a tile of its derivatives, carries from row to row."""

    x: Array
    P: Array


class Gains(NamedTuple):
    """By slot: K, F = A - K C, W with W'W = V^-1, the next P, and the terms free of the data."""

    K: Array
    F: Array
    W: Array
    P: Array
    offset: Array
    deviance: Array
    settled: Array
    scratch: Array

    @classmethod
    def sized(cls, n: int, d: int, n_slots: int) -> Gains:
        shapes = [(n, d), (n, n), (d, d), (n, n), (d, d), (), ()]
        return cls._make([*(np.zeros((n_slots, *shape)) for shape in shapes), np.zeros((6, n, n))])


class Slopes(NamedTuple):
    """By slot: tiles of the derivatives of K, of P, and of V in whitened coordinates."""

    K: Array
    P: Array
    V: Array
    scratch: Array

    @classmethod
    def sized(cls, n: int, d: int, n_slots: int) -> Slopes:
        return cls(tiles(n_slots, n, d), tiles(n_slots, n, n), tiles(n_slots, d, d), tiles(4, n, n))


class Output(NamedTuple):
    """Scores are summed by `group`, which is -1 for rows that only inform the filter.

    The information is the sum over rows t of the squares of `means[t]` and `spreads[spread_of[t]]`.
    """

    x: Array
    error: Array
    white: Array
    deviance: Array
    group: Array
    spread_of: Array
    means: Array
    spreads: Array
    score: Array


@inlined
def _whiten(S: Array, P: Array, y: Array, C: Array, W: Array) -> float:
    """Set W to the inverse Cholesky factor of V for the readings seen, and return log det V."""
    d, total = len(S), 0.0
    for i in range(d):
        for j in range(i + 1):
            value = 0.0
            if not (math.isnan(y[i]) or math.isnan(y[j])):
                value = S[i, j] + P[i, j]
                for k in range(j):
                    value -= C[i, k] * C[j, k]
                value = math.sqrt(value) if i == j else value * W[j, j]
            C[i, j] = value
        W[i, i] = 0.0
        if not math.isnan(y[i]):
            W[i, i] = 1 / C[i, i]
            total += 2 * math.log(C[i, i])
        for j in range(i):
            value = 0.0
            for k in range(j, i):
                value -= C[i, k] * W[k, j]
            W[i, j] = value * W[i, i]
    return total


@inlined
def _update_gain(
    model: System, y: Array, doubt: Array, floor: Array, gains: Gains, source: int, slot: int
) -> None:
    """Fill `slot`, and leave the P that it came from, V^-1 and L - K in the scratch."""
    A, B, L, S = model.A, model.B, model.L, model.S
    (n, d), work = L.shape, gains.scratch
    P, inverse, D, cross, FP, DS = work[0], work[1], work[2], work[3], work[4], work[5]
    K, F, W, following = gains.K[slot], gains.F[slot], gains.W[slot], gains.P[slot]
    for i in range(n):
        for j in range(n):
            P[i, j] = gains.P[source, i, j]
    deviance, sharpest = _whiten(S, P, y, cross, W), 0.0
    for i in range(d):
        for j in range(d):
            value, offset = 0.0, -1.0 * (i == j)
            for k in range(d):
                value += W[k, i] * W[k, j]
                offset += W[i, k] * (floor[k] + NOISE_FLOOR) * W[j, k]
            inverse[i, j], gains.offset[slot, i, j] = value, offset
        deviance += gains.offset[slot, i, i] + 1
        sharpest = max(sharpest, inverse[i, i], 1 / S[i, i])
    for i in range(n):
        for j in range(d):
            value = 0.0
            for k in range(n):
                value += A[i, k] * P[k, j]
            for k in range(d):
                value += L[i, k] * S[k, j]
            cross[i, j] = value
        for j in range(n):
            F[i, j] = A[i, j]
        for j in range(d):
            value = 0.0
            for k in range(d):
                value += cross[i, k] * inverse[k, j]
            K[i, j], D[i, j] = value, L[i, j] - value
            F[i, j] -= value
        for j in range(n):
            value = 0.0
            for k in range(n):
                value += F[i, k] * P[k, j]
            FP[i, j] = value
        for j in range(d):
            value = 0.0
            for k in range(d):
                value += D[i, k] * S[k, j]
            DS[i, j] = value
    # Joseph's form, which cannot lose definiteness to cancellation.
    size = 0.0
    for i in range(n):
        for j in range(i + 1):
            value = 0.0
            for k in range(n):
                value += FP[i, k] * F[j, k]
            for k in range(d):
                value += DS[i, k] * D[j, k]
            for k in range(len(doubt)):
                value += B[i, k] * doubt[k] * B[j, k]
            following[i, j] = following[j, i] = 0.0 if slot == _STEADY else value
            size += abs(value) + abs(P[i, j])
    gains.deviance[slot], gains.settled[slot] = deviance, size * sharpest < _SETTLED


@inlined
def _update_slopes(
    model: System,
    seeds: System,
    moves: Array,
    doubt: Array,
    gains: Gains,
    slopes: Slopes,
    source: int,
    slot: int,
) -> None:
    """The derivatives of the last `_update_gain`. K minimizes the next P, so dK drops out of dP."""
    n, d = model.L.shape
    P, inverse, D = gains.scratch[0], gains.scratch[1], gains.scratch[2]
    F, W, dP, half = gains.F[slot], gains.W[slot], slopes.P[source], fill(0.5)
    X, Y, cross, dV = slopes.scratch[0], slopes.scratch[1], slopes.scratch[2], slopes.scratch[3]
    for i in range(n):
        for j in range(n):
            direct, carried = fill(0.0), fill(0.0)
            for k in range(n):
                if moves[i, k]:
                    direct += get(seeds.A, i, k) * get(P, k, j)
                if F[i, k] != 0:
                    carried += get(F, i, k) * get(dP, k, j)
            put(X, i, j, direct + half * carried)
            put(cross, i, j, direct + carried)
        for j in range(d):
            direct, carried = fill(0.0), fill(0.0)
            for k in range(d):
                direct += get(seeds.L, i, k) * get(model.S, k, j)
                carried += get(D, i, k) * get(seeds.S, k, j)
            put(Y, i, j, direct + half * carried)
            put(cross, i, j, get(cross, i, j) + direct + carried)
        for j in range(d):
            value = fill(0.0)
            for k in range(d):
                value += get(cross, i, k) * get(inverse, k, j)
            put(slopes.K[slot], i, j, value)
    for i in range(d):
        for j in range(d):
            value = fill(0.0)
            for k in range(i + 1):
                value += get(W, i, k) * (get(dP, k, j) + get(seeds.S, k, j))
            put(dV, i, j, value)
        for j in range(i + 1):
            value = fill(0.0)
            for k in range(j + 1):
                value += get(dV, i, k) * get(W, j, k)
            put(slopes.V[slot], i, j, value)
    if slot == _STEADY:
        return
    for i in range(n):
        for j in range(i + 1):
            value = fill(0.0)
            for k in range(n):
                if F[j, k] != 0:
                    value += get(X, i, k) * get(F, j, k)
                if F[i, k] != 0:
                    value += get(X, j, k) * get(F, i, k)
            for k in range(d):
                value += get(Y, i, k) * get(D, j, k)
                value += get(Y, j, k) * get(D, i, k)
            for k in range(len(doubt)):
                if doubt[k] > 0:
                    value += get(seeds.B, i, k) * fill(doubt[k] * model.B[j, k])
                    value += get(seeds.B, j, k) * fill(doubt[k] * model.B[i, k])
            put(slopes.P[slot], i, j, value)
            put(slopes.P[slot], j, i, value)


@inlined
def _copy(source: Array, target: Array, scale: float) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = scale * source[i, j] if scale else 0.0


@inlined
def _copy_tile(source: Array, target: Array, scale: float) -> None:
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            put(target, i, j, get(source, i, j) if scale else fill(0.0))


@inlined
def _emit_spreads(dV: Array, spreads: Array, index: int, tile: int) -> None:
    row = index * (len(dV) * (len(dV) + 1) // 2)
    for i in range(len(dV)):
        for j in range(i + 1):
            put(spreads, row, tile, get(dV, i, j) * fill(math.sqrt(0.5) if i == j else 1.0))
            row += 1


@inlined
def _advance_slopes(
    seeds: System,
    moves: Array,
    u: Array,
    t: int,
    gains: Gains,
    slopes: Slopes,
    slot: int,
    dx: Array,
    out: Output,
    tile: int,
) -> None:
    """Row t's score and information, then the derivatives of the next state."""
    n, d = dx.shape[0], out.error.shape[1]
    F, W, dK, dV = gains.F[slot], gains.W[slot], slopes.K[slot], slopes.V[slot]
    white, following, score, group = out.white, slopes.scratch[0], fill(0.0), out.group[t]
    for i in range(d):
        value = fill(0.0)
        for j in range(i + 1 if group >= 0 else 0):
            value += get(W, i, j) * get(dx, j, 0)
            excess = white[t, i] * white[t, j] + gains.offset[slot, i, j]
            score += get(dV, i, j) * fill(0.5 * excess if i == j else excess)
        put(out.means, t * d + i, tile, value)
        score += value * fill(white[t, i])
    if group >= 0:
        put(out.score, group, tile, get(out.score, group, tile) + score)
    for i in range(n):
        value = fill(0.0)
        for j in range(n):
            if F[i, j] != 0:
                value += get(F, i, j) * get(dx, j, 0)
            if moves[i, j]:
                value += get(seeds.A, i, j) * get(out.x, t, j)
        for j in range(u.shape[1]):
            if moves[i, n + j]:
                value += get(seeds.B, i, j) * get(u, t, j)
        for j in range(d):
            value += get(dK, i, j) * get(out.error, t, j)
        put(following, 0, i, value)
    for i in range(n):
        put(dx, i, 0, get(following, 0, i))


@kernel
def run_filter(
    model: System,
    signals: Signals,
    floors: Array,
    memory: Memory,
    gains: Gains,
    out: Output,
    tile: int,
    seeds: System,
    moves: Array,
    tangent: Memory,
    slopes: Slopes,
) -> None:
    """Filter the rows, updating `memory`; and, unless `tile` is -1, that tile of derivatives.

    `floors` has a row of zeros, then the variance added to each fitted start's squared error.
    `moves` marks the entries of [A B] with a derivative.
    """
    keep_loops_rolled()
    y, u, doubt, kind = signals
    (n, d), x, dx, white = model.L.shape, memory.x, tangent.x, out.white
    derive, n_slots = tile >= 0, len(gains.K)
    _copy(memory.P, gains.P[_LIVE], 1.0)
    _copy(model.cov, gains.P[_FITTED], 1.0)
    for i in range(n):
        gains.P[_VAGUE, i, i] = VAGUE_VARIANCE
    if derive:
        _copy_tile(tangent.P, slopes.P[_LIVE], 1.0)
        _copy_tile(seeds.cov, slopes.P[_FITTED], 1.0)
    source, stage, known, shared, n_spreads = _LIVE, n_slots, FIRST_STAGE, CONTINUES, n_slots
    steady_known = False
    for t in range(len(y)):
        if kind[t] != CONTINUES:
            fitted = 1.0 * (kind[t] == FITTED_START)
            source, shared = _FITTED if fitted else _VAGUE, shared or kind[t]
            stage = FIRST_STAGE if kind[t] == shared else n_slots
            _copy(model.mean, x, fitted)
            if derive:
                _copy_tile(seeds.mean, dx, fitted)
        regular = True
        for i in range(d):
            missed = math.isnan(y[t, i])
            regular &= not missed
            out.error[t, i] = 0.0 if missed else y[t, i] - x[i, 0]
        for j in range(doubt.shape[1]):
            regular &= doubt[t, j] == 0
        slot = _STEADY
        if not (regular and source == _STEADY):
            slot = stage if regular and stage < n_slots else _LIVE
        # The only call of each update, since every further one would be compiled again.
        if slot in (_LIVE, known) or (slot == _STEADY and not steady_known):
            floor = floors[1 if kind[t] == FITTED_START else 0]
            _update_gain(model, y[t], doubt[t], floor, gains, source, slot)
            steady_known |= slot == _STEADY
            known += slot == known
            n_spreads += slot == _LIVE
            if derive:
                _update_slopes(model, seeds, moves, doubt[t], gains, slopes, source, slot)
                index = n_spreads - 1 if slot == _LIVE else slot
                _emit_spreads(slopes.V[slot], out.spreads, index, tile)
        source = _STEADY if gains.settled[slot] else slot
        stage = slot + 1 if slot >= FIRST_STAGE else n_slots
        out.spread_of[t] = n_spreads - 1 if slot == _LIVE else slot
        deviance = gains.deviance[slot]
        for i in range(d):
            value = 0.0
            for j in range(i + 1):
                value += gains.W[slot, i, j] * out.error[t, j]
            white[t, i] = value
            deviance += value * value
        out.deviance[t] = deviance if out.group[t] >= 0 else 0.0
        for i in range(n):
            out.x[t, i] = x[i, 0]
        for i in range(n):
            value = 0.0
            for j in range(n):
                value += model.A[i, j] * out.x[t, j]
            for j in range(u.shape[1]):
                value += model.B[i, j] * u[t, j]
            for j in range(d):
                value += gains.K[slot, i, j] * out.error[t, j]
            x[i, 0] = value
        if derive:
            _advance_slopes(seeds, moves, u, t, gains, slopes, slot, dx, out, tile)
    _copy(gains.P[source], memory.P, 1.0)
    if derive:
        _copy_tile(slopes.P[source], tangent.P, 1.0)
