"""Operations on tables of many rows and few columns, which NumPy does a row at a time."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from lqinfer.support.types import Array


def any_in_row(mask: Array) -> Array:
    return np.asarray(mask.T.copy().any(axis=0))


def all_in_row(mask: Array) -> Array:
    return np.asarray(mask.T.copy().all(axis=0))


def column_means(table: Array) -> Array:
    return np.asarray(np.ones(len(table)) @ table / len(table))


def centered(table: Array) -> tuple[Array, Array]:
    """A copy of the table less its column means, and those."""
    table = table.copy()
    table -= (means := column_means(table) if len(table) else np.zeros(table.shape[1]))
    return table, means


def with_past(table: Array, rows: Array, lags: int) -> Array:
    """Each of these rising rows, followed by the `lags` rows before it, which must exist."""
    width, backward = table.shape[1], table[::-1].copy()
    shape = max(len(table) - lags, 0), (lags + 1) * width
    windows = np.ndarray(shape, table.dtype, backward, strides=backward.strides)
    windows.flags.writeable = False
    unbroken = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    taken = slice(rows[0] - lags, rows[-1] + 1 - lags) if unbroken else rows - lags
    return np.asarray(windows[::-1][taken])


def lagged_covariance(table: Array, rows: Array, lags: int) -> tuple[Array, Array]:
    """The covariance and the mean of `with_past`, for finite columns of about unit variance."""
    (count, width), left_out = table.shape, len(table) + lags - len(rows)
    if len(rows) < 3 * left_out + 100:
        windows, means = centered(with_past(table, rows, lags))
        return windows.T @ windows / max(len(rows), 1), means
    # Over all windows of the table between zeros, a product depends only on the lags' difference.
    padded, unwanted = np.zeros((count + 2 * lags, width)), np.ones(count + lags, dtype=bool)
    origin = column_means(table)
    padded[lags : lags + count], unwanted[rows] = table - origin, False
    shifted = as_strided(
        padded[lags:], (lags + 1, count, width), (padded.strides[0], *padded.strides)
    )
    ahead = shifted.mT @ shifted[0]
    by_difference = np.concatenate([ahead[:0:-1].mT, ahead])
    steps = np.arange(lags + 1)
    products = by_difference[lags + steps - steps[:, None]].swapaxes(1, 2)
    rest = with_past(padded, lags + unwanted.nonzero()[0], lags).copy()
    means = -rest.sum(axis=0) / len(rows)
    products = products.reshape(len(means), -1) - rest.T @ rest
    return products / len(rows) - np.outer(means, means), means + np.tile(origin, lags + 1)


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
