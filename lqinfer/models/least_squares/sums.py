"""Each replica's weighted sums of products. Sums over consecutive stretches of a stream add."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from lqinfer.bootstrap.scheme import Bootstrap
from lqinfer.bootstrap.units import Sizes, added, unit_keys, unit_sizes
from lqinfer.compiled.products import unit_products
from lqinfer.control.linalg import upper_triangle
from lqinfer.data.clock import run_starts
from lqinfer.data.rows import Transitions
from lqinfer.models.forgetting import Forgetting
from lqinfer.models.least_squares.basis import Basis
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_PRODUCTS_AT_ONCE, _FEWEST_AT_ONCE = 2**17, 256


@storable("least_squares.layout", "bases", "lengths", "n_states", "half_life")
@dataclass(frozen=True)
class SumLayout:
    """How transitions become sums: a basis for each stage fitted, and the unit lengths in use."""

    bases: tuple[Basis, ...]
    lengths: tuple[int, ...]
    n_states: int
    half_life: float | None = None

    @property
    def width(self) -> int:
        return len(self.bases[0].shift) + 1

    def stages(self, transitions: Transitions) -> list[Transitions]:
        return by_stage(transitions, len(self.bases))


@storable("least_squares.sums", "totals", "unit_sizes", "half_life")
@dataclass(frozen=True)
class ProductSums:
    """`totals[length, stage, :, replica]`: packed products of all rows, then of first states.

    With a `half_life`, the last transition has a weight of 1 and earlier ones less.
    """

    totals: Array
    unit_sizes: tuple[Sizes, ...]
    half_life: float | None = None

    def __add__(self, later: ProductSums) -> ProductSums:
        earlier, sizes = self.totals, tuple(map(added, self.unit_sizes, later.unit_sizes))
        if self.half_life:
            earlier = earlier * Forgetting(self.half_life).weight(later.unit_sizes[0].total)
        return ProductSums(earlier + later.totals, sizes, self.half_life)


def by_stage(transitions: Transitions, n_stages: int) -> list[Transitions]:
    if n_stages == 1:
        return [transitions]
    return [transitions[transitions.stage == t] for t in range(n_stages)]


def total(*parts: ProductSums | None) -> ProductSums | None:
    present = [part for part in parts if part is not None]
    return reduce(add, present) if present else None


def unpack(totals: Array, layout: SumLayout) -> tuple[Array, Array]:
    """From one stage's totals: sums of products (w, w, replica), of all rows and first states."""
    matrices, offset = [], 0
    for size in (layout.width, layout.n_states + 1):
        rows, columns = upper_triangle(size)
        position = np.empty((size, size), dtype=np.intp)
        position[rows, columns] = position[columns, rows] = offset + np.arange(len(rows))
        matrices.append(totals[position])
        offset += len(rows)
    return matrices[0], matrices[1]


def n_products(width: int, n_states: int) -> int:
    return (width * (width + 1) + (n_states + 1) * (n_states + 2)) // 2


def reduce_transitions(
    transitions: Transitions, layout: SumLayout, bootstrap: Bootstrap
) -> ProductSums | None:
    if not len(transitions):
        return None
    features = n_products(layout.width, layout.n_states)
    totals = np.zeros((len(layout.lengths), len(layout.bases), features, bootstrap.n_replicas + 1))
    at_once = max(_PRODUCTS_AT_ONCE // features, _FEWEST_AT_ONCE)
    whole = [_units(transitions, length) for length in layout.lengths]
    for t, part in enumerate(layout.stages(transitions)):
        rows = layout.bases[t].apply(part.values)
        if layout.half_life:
            ages = np.arange(len(rows))[::-1, None]
            # The floor keeps products clear of subnormal numbers, which are slow.
            rows *= np.sqrt(np.maximum(Forgetting(layout.half_life).weight(ages), 1e-200))
        for k, length in enumerate(layout.lengths):
            keys, bounds = whole[k] if part is transitions else _units(part, length)
            for first in range(0, len(keys), at_once):
                units = keys[first : first + at_once]
                products = np.zeros((len(units), features))
                unit_products(rows.T, part.stage, bounds[first:], layout.n_states + 1, products)
                bootstrap._multipliers.add_weighted(units, products, totals[k, t])
    sizes = tuple(unit_sizes(transitions, length) for length in layout.lengths)
    return ProductSums(totals, sizes, layout.half_life)


def _units(transitions: Transitions, length: int) -> tuple[Array, Array]:
    """Keys and bounds. A group is taken an episode at a time, as each has a first state."""
    keys = unit_keys(transitions, length)
    starts = run_starts(keys if transitions.group is None else transitions.episode)
    return keys[starts], np.concatenate([starts, [len(keys)]])
