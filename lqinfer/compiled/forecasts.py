"""Running a plant along logged inputs."""

from __future__ import annotations

from lqinfer.compiled.intrinsics import keep_loops_rolled
from lqinfer.compiled.jit import inlined, kernel
from lqinfer.support.types import Array


@inlined
def _advance(table: Array, inputs: Array, x: Array, spare: Array) -> None:
    """x = table [x, inputs]."""
    n = len(x)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += table[i, j] * x[j]
        for j in range(len(inputs)):
            total += table[i, n + j] * inputs[j]
        spare[i] = total
    for i in range(n):
        x[i] = spare[i]


@kernel
def forecast_readings(
    tables: Array,
    stage: Array,
    inputs: Array,
    readings: Array,
    segment: Array,
    starts: Array,
    gains: Array,
    gain_index: Array,
    ahead: int,
    out: Array,
    work: Array,
) -> None:
    """out[row + ahead] is the reading predicted from those before `row`, within its segment.

    Each row's reading corrects the state through `gains[gain_index[row]]`.
    """
    keep_loops_rolled()
    x, far, spare, surprise = work[0], work[1], work[2], work[3]
    n, d = len(x), readings.shape[1]
    for row in range(len(inputs)):
        if row == 0 or segment[row] != segment[row - 1]:
            for i in range(n):
                x[i] = starts[segment[row], i]
        if row + ahead < len(inputs) and segment[row + ahead] == segment[row]:
            for i in range(n):
                far[i] = x[i]
            for later in range(row, row + ahead):
                _advance(tables[stage[later]], inputs[later], far, spare)
            for i in range(d):
                out[row + ahead, i] = far[i]
        for j in range(d):
            surprise[j] = readings[row, j] - x[j]
        _advance(tables[stage[row]], inputs[row], x, spare)
        gain = gains[gain_index[row]]
        for i in range(n):
            for j in range(d):
                x[i] += gain[i, j] * surprise[j]
