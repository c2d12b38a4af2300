"""Operations on tables of many rows and few columns, which NumPy does a row at a time."""

from __future__ import annotations

import numpy as np

from lqinfer.support.types import Array


def any_in_row(mask: Array) -> Array:
    return np.asarray(mask.T.copy().any(axis=0))


def all_in_row(mask: Array) -> Array:
    return np.asarray(mask.T.copy().all(axis=0))


def column_means(table: Array) -> Array:
    return np.asarray(np.ones(len(table)) @ table / len(table))


def with_past(table: Array, rows: Array, lags: int) -> Array:
    """Each of these rows, followed by the `lags` rows before it, which must exist."""
    width, backward = table.shape[1], table[::-1].copy()
    shape = max(len(table) - lags, 0), (lags + 1) * width
    windows = np.ndarray(shape, table.dtype, backward, strides=backward.strides)
    return np.asarray(windows[len(table) - 1 - rows])


def products_by_group(table: Array, group: Array, n_groups: int) -> Array:
    """For each group, the sum of `table[t].T @ table[t]` over its rows t. Group -1 is left out."""
    size, order = table.shape[-1], np.argsort(group, kind="stable")
    counts = np.bincount(group + 1, minlength=n_groups + 1)
    order, used = order[counts[0] :], np.flatnonzero(counts[1:])
    counts, products = counts[1:][used], np.zeros((n_groups, size, size))
    if not len(used):
        return products
    # Pieces of one length make one batch. A group takes as many as it needs, padded with zeros.
    length = min(counts.max(), 2 * len(order) // len(used))
    pieces = -(-counts // length)
    first = np.cumsum(pieces) - pieces
    places = np.arange(len(order)) + (first * length - np.cumsum(counts) + counts).repeat(counts)
    padded = np.zeros((pieces.sum() * length, *table.shape[1:]))
    padded[places] = table[order]
    padded = padded.reshape(pieces.sum(), -1, size)
    each = padded.mT @ padded
    products[used] = each if len(each) == len(used) else np.add.reduceat(each, first)
    return products
