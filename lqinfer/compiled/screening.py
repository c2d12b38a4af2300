"""The passes over a log's rows that the checks of a fit need.

`values` holds rows of [state, action, disturbance], with `d` states. A transition is known by the
row at which it ends, and its `depth` is the number of whole, consecutive rows before that one.
"""

from __future__ import annotations

import numpy as np

from lqinfer.compiled.jit import inlined, kernel
from lqinfer.support.types import Array

# How many earlier transitions are summed to show a slow drift.
RECENT = 64
# Powers are taken of values held within this many standard deviations, to tame heavy tails.
POWER_LIMIT = 4.0
_ODD = np.uint64(0x9E3779B97F4A7C15)


@kernel
def depths(values: Array, episode: Array, stage: Array, d: int, out: Array) -> None:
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
def limits(values: Array, out: Array) -> None:
    for i in range(len(values)):
        for j in range(values.shape[1]):
            if values[i, j] < out[0, j]:
                out[0, j] = values[i, j]
            if values[i, j] > out[1, j]:
                out[1, j] = values[i, j]


@inlined
def _foreseen(z: Array, i: int, pilot: Array, j: int) -> float:
    value: float = pilot[j, 0]
    for k in range(z.shape[1]):
        value += pilot[j, 1 + k] * z[i - 1, k]
    return value


@kernel
def design(
    z: Array,
    depth: Array,
    ends: Array,
    passed: Array,
    back: Array,
    column: Array,
    pilot: Array,
    out: Array,
) -> None:
    """For each transition: 1; `z[end - back, column]`; squares; cubes; stage terms; recent sums.

    Powers are of the row that it leaves, and then of the states that `pilot` foresees.
    A row from before the start of the record is replaced by the first one.
    """
    c, d, n_linear = z.shape[1], len(pilot), len(back)
    squares = 1 + n_linear
    cubes, staged = squares + c + d, squares + 2 * (c + d)
    sums = staged + 1 + c
    nexts = sums + 1 + c
    for r in range(len(ends)):
        i, row = ends[r], out[r]
        reach = depth[i]
        row[0] = 1.0
        for j in range(n_linear):
            row[1 + j] = z[i - min(back[j], reach), column[j]]
        row[staged] = passed[r]
        for j in range(c):
            row[squares + j], row[staged + 1 + j] = z[i - 1, j], passed[r] * z[i - 1, j]
        for j in range(d):
            row[squares + c + j] = _foreseen(z, i, pilot, j)
        for j in range(c + d):
            held = min(max(row[squares + j], -POWER_LIMIT), POWER_LIMIT)
            row[squares + j], row[cubes + j] = held * held, held * held * held
        count = min(reach - 1, RECENT)
        row[sums] = count
        if count and r and ends[r - 1] == i - 1:
            for j in range(c):
                gone = z[i - 2 - RECENT, j] if reach - 1 > RECENT else 0.0
                row[sums + 1 + j] = out[r - 1, sums + 1 + j] + z[i - 2, j] - gone
        else:
            for j in range(c):
                total = 0.0
                for s in range(count):
                    total += z[i - 2 - s, j]
                row[sums + 1 + j] = total
        for j in range(d):
            row[nexts + j] = row[sums + 1 + j] + z[i - 1, j] - z[i - 1 - count, j]


@kernel
def surprises(z: Array, depth: Array, pilot: Array, noise: Array, out: Array) -> None:
    """How far each transition is from a rough fit, or its inputs from their usual size."""
    d, c = len(noise), z.shape[1]
    for i in range(len(z)):
        worst = 0.0
        if depth[i]:
            for j in range(d):
                worst = max(worst, abs(z[i, j] - _foreseen(z, i, pilot, j)) / noise[j])
            for k in range(d, c):
                worst = max(worst, abs(z[i - 1, k]))
        out[i] = worst


@kernel
def ties(values: Array, depth: Array, runs: Array, copied: Array) -> None:
    """For how many steps each state has not moved, and whether a row copies the one before."""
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
