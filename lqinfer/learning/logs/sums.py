"""Each replica's weighted sums of products. Sums over consecutive stretches of a stream add."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from lqinfer._checks import Array
from lqinfer._lanes import kernel
from lqinfer.control.linalg import upper_triangle
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import Transitions
from lqinfer.learning.logs.basis import Basis
from lqinfer.learning.logs.units import Tally, unit_keys
from lqinfer.learning.weights import Multipliers

# Weights are drawn and used in blocks that stay in cache.
_WEIGHTS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Plan:
    """How transitions become sums: a basis for each stage fitted, and the unit lengths in use."""

    bases: tuple[Basis, ...]
    lengths: tuple[int, ...]
    n_states: int

    @property
    def width(self) -> int:
        return len(self.bases[0].shift) + 1

    def stages(self, transitions: Transitions) -> list[Transitions]:
        return by_stage(transitions, len(self.bases))


@dataclass(frozen=True)
class Sums:
    """`totals[length, stage, :, member]`: packed products over all rows, then over first states."""

    totals: Array
    tallies: tuple[Tally, ...]

    def __add__(self, later: Sums) -> Sums:
        return Sums(self.totals + later.totals, tuple(map(add, self.tallies, later.tallies)))


def by_stage(transitions: Transitions, n_stages: int) -> list[Transitions]:
    if n_stages == 1:
        return [transitions]
    return [transitions[transitions.stage == t] for t in range(n_stages)]


def total(*parts: Sums | None) -> Sums | None:
    present = [part for part in parts if part is not None]
    return reduce(add, present) if present else None


def unpack(totals: Array, plan: Plan) -> tuple[Array, Array]:
    """From one stage's totals: every member's sums of products, of all rows and of first states."""
    matrices, offset = [], 0
    for size in (plan.width, plan.n_states + 1):
        rows, columns = upper_triangle(size)
        position = np.empty((size, size), dtype=np.intp)
        position[rows, columns] = position[columns, rows] = offset + np.arange(len(rows))
        matrices.append(np.moveaxis(totals[position], -1, 0))
        offset += len(rows)
    return matrices[0], matrices[1]


def n_products(width: int, n_states: int) -> int:
    return (width * (width + 1) + (n_states + 1) * (n_states + 2)) // 2


def reduce_transitions(
    transitions: Transitions, plan: Plan, multipliers: Multipliers
) -> Sums | None:
    if not len(transitions):
        return None
    features = n_products(plan.width, plan.n_states)
    totals = np.empty((len(plan.lengths), len(plan.bases), features, multipliers.n_members))
    at_once = max(64, _WEIGHTS_AT_ONCE // multipliers.n_members)
    for t, part in enumerate(plan.stages(transitions)):
        rows = plan.bases[t].apply(part.values)
        for k, length in enumerate(plan.lengths):
            keys, bounds = _units(part, length)
            for first in range(0, max(len(keys), 1), at_once):
                units = keys[first : first + at_once]
                products = np.zeros((len(units), features))
                _unit_products(rows, part.stage, bounds[first:], plan.n_states + 1, products)
                if first:
                    totals[k, t] += products.T @ multipliers.draw(units)
                else:
                    np.dot(products.T, multipliers.draw(units), out=totals[k, t])
    units_by_length = (_units(transitions, length) for length in plan.lengths)
    return Sums(totals, tuple(Tally.of(keys, np.diff(bounds)) for keys, bounds in units_by_length))


def _units(transitions: Transitions, length: int) -> tuple[Array, Array]:
    keys = unit_keys(transitions, length)
    starts = run_starts(keys)
    return keys[starts], np.concatenate([starts, [len(keys)]])


@kernel
def _unit_products(rows: Array, stage: Array, bounds: Array, n_start: int, out: Array) -> None:
    width = rows.shape[1]
    for unit in range(len(out)):
        products, stop = out[unit], bounds[unit + 1]
        for low in range(bounds[unit], stop, 32):
            segment, k = rows[low : min(low + 32, stop)], 0
            for i in range(width):
                for j in range(i, width):
                    dot = 0.0
                    for row in range(len(segment)):
                        dot += segment[row, i] * segment[row, j]
                    products[k] += dot
                    k += 1
        if stage[bounds[unit]] == 0:
            start, k = rows[bounds[unit]], width * (width + 1) // 2
            for i in range(n_start):
                for j in range(i, n_start):
                    products[k] = start[i] * start[j]
                    k += 1
