"""The passes over a log's rows that the checks of a fit need.

`values` holds rows of [state, action, disturbance], with `d` states. A transition is known by the
row at which it ends, and its `depth` is the number of whole, consecutive rows before that one.
"""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import kernel
from lqinfer.support.types import Array

# How many earlier transitions are summed to show a slow drift.
RECENT = 64
# Powers are taken of values held within this many standard deviations, to tame heavy tails.
POWER_LIMIT = 4.0
_ODD = np.uint64(0x9E3779B97F4A7C15)
# Numba tests a signed index for being negative, which is half of the cost of reading with it.
_index = np.uint64


@kernel
def depths(values: Array, episode: Array, stage: Array, d: int, out: Array) -> None:
    keep_loops_rolled()
    whole = 0
    for i in range(len(values)):
        if i and (episode[i] != episode[i - 1] or stage[i] != stage[i - 1] + 1):
            whole = 0
        states = inputs = 0.0
        for j in range(d):
            states += values[i, j]
        for j in range(d, values.shape[1]):
            inputs += values[i, j]
        out[i] = 0 if np.isnan(states) else whole
        whole = 0 if np.isnan(states + inputs) else whole + 1


@kernel
def design(
    z: Array,
    depth: Array,
    stage: Array,
    span: float,
    ends: Array,
    back: Array,
    column: Array,
    last: Array,
    bent: Array,
    forecast: Array,
    out: Array,
) -> None:
    """Rows of `out`: 1; `z[column, end - back]`; squares; cubes; stage terms; recent sums.

    A value from before the start of the record is replaced by the first one. The rows `last` hold
    what a transition starts from. Powers are of those, of the states that `forecast` makes of the
    first rows, and of the rows `bent`. Each loop runs along a row, so that it is vectorized.
    """
    c, d, n = len(z), len(forecast), len(ends)
    squares, n_powers = 1 + len(back), c + d + len(bent)
    staged = squares + 2 * n_powers
    sums = staged + 1 + c
    for r in range(n):
        out[0, r], out[staged, r] = 1.0, min(stage[ends[r]] / span, 1.0)
        out[sums, r] = min(depth[ends[r]] - 1, RECENT)
    for k in range(len(back)):
        values, row, steps = z[column[k]], out[1 + k], back[k]
        for r in range(n):
            end = _index(ends[r])
            row[r] = values[end - _index(min(steps, depth[end]))]
    for k in range(n_powers):
        square, cube = out[squares + k], out[squares + n_powers + k]
        source = out[last[k]] if k < c else square if k < c + d else out[bent[k - c - d]]
        for i in range(forecast.shape[1] if c <= k < c + d else 0):
            slope, row = forecast[k - c, i], out[i]
            for r in range(n):
                square[r] = slope * row[r] + (square[r] if i else 0.0)
        for r in range(n):
            cube[r] = min(max(source[r], -POWER_LIMIT), POWER_LIMIT)
        for r in range(n):
            square[r] = cube[r] * cube[r]
            cube[r] *= square[r]
    for j in range(c):
        values, total = z[j], 0.0
        for r in range(n):
            i, count = ends[r], np.int64(out[sums, r])
            if count and r and ends[r - 1] == i - 1:
                gone = values[i - 2 - RECENT] if out[sums, r - 1] == RECENT else 0.0
                total += values[_index(i - 2)] - gone
            else:
                total = 0.0
                for s in range(count):
                    total += values[i - 2 - s]
            start = values[_index(i - 1)]
            out[staged + 1 + j, r], out[sums + 1 + j, r] = out[staged, r] * start, total
            if j < d:
                out[sums + 1 + c + j, r] = total + start - values[_index(i - 1 - count)]


@kernel
def ties(values: Array, depth: Array, runs: Array, copied: Array) -> None:
    """For how many steps each state has not moved, and whether a row copies the one before."""
    keep_loops_rolled()
    d = runs.shape[1]
    for i in range(len(values)):
        same = depth[i] > 0
        for j in range(d):
            tied = depth[i] > 0 and values[i, j] == values[i - 1, j]
            runs[i, j] = runs[i - 1, j] + 1 if tied else 0
            same = same and tied
        copied[i] = same


@kernel
def stretch_hashes(bits: Array, depth: Array, d: int, length: int, rows: Array, out: Array) -> None:
    """A 52-bit hash of the `length` transitions up to each row; -1 unless they all move."""
    keep_loops_rolled()
    rolling, oldest, moving = np.uint64(0), np.uint64(1), 0
    for _ in range(length):
        oldest *= _ODD
    for i in range(len(bits)):
        mixed, moved = np.uint64(0), False
        if depth[i]:
            for j in range(bits.shape[1]):
                mixed = (mixed ^ (mixed >> np.uint64(31)) ^ bits[i - 1, j]) * _ODD
            for j in range(d):
                mixed = (mixed ^ (mixed >> np.uint64(31)) ^ bits[i, j]) * _ODD
                moved = moved or bits[i, j] != bits[i - 1, j]
        rows[i] = mixed ^ (mixed >> np.uint64(29))
        moving = moving + 1 if moved else 0
        rolling = rolling * _ODD + rows[i] if moved else np.uint64(0)
        if moving > length:
            rolling -= oldest * rows[i - length]
        out[i] = np.int64(rolling >> np.uint64(12)) if moving >= length else -1
