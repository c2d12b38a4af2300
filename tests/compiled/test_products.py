"""The compiled sums of products, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqinfer.compiled.gram import gathered_products, lagged_products, row_products
from lqinfer.compiled.products import add_squares, unit_products
from lqinfer.compiled.tiles import LANES


@pytest.fixture
def normal():
    return np.random.default_rng(0).standard_normal


@pytest.mark.parametrize("shape", [(1, 5), (7, 0), (13, 101), (70, 90)])
@pytest.mark.parametrize("order", "CF")
def test_row_products(normal, shape, order):
    table = np.asarray(normal(shape), order=order)
    assert_allclose(row_products(table), table @ table.T, atol=1e-12)


@pytest.mark.parametrize(("n_offsets", "n_places"), [(3, 0), (1, 7), (30, 5000), (150, 1100)])
def test_gathered_products(normal, n_offsets, n_places):
    flat, offsets, places = normal(12_000), 5 - np.arange(n_offsets), 200 + 2 * np.arange(n_places)
    table = np.vstack([np.ones(n_places), flat[offsets[:, None] + places]])
    assert_allclose(gathered_products(flat, offsets, places), table @ table.T, atol=1e-10)


@pytest.mark.parametrize(("n_signals", "n_rows"), [(1, 1), (2, 9), (3, 4)])
def test_lagged_products(normal, n_signals, n_rows):
    signals, table, lags = normal((n_signals, 61)), normal((n_rows, 61)), np.arange(2, 7)
    expected = [signals[:, :-lag] @ table[:, lag:].T for lag in lags]
    assert_allclose(lagged_products(signals, lags, table), expected, atol=1e-12)


@pytest.mark.parametrize("width", [2, 4, 11])
def test_unit_products(normal, width):
    columns, bounds, stage = normal((width, 90)), np.array([0, 1, 10, 90]), np.arange(90) % 10
    out = np.zeros((3, width * (width + 1) // 2 + 3))
    unit_products(columns, stage, bounds, 2, out)
    for found, own, opens in zip(out, np.split(columns, [1, 10], axis=1), (1, 0, 1), strict=True):
        first = opens * np.outer(own[:2, 0], own[:2, 0])
        expected = np.append((own @ own.T)[np.triu_indices(width)], first[np.triu_indices(2)])
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("size", [1, 13, LANES])
def test_squares_by_group_ignore_spare_lanes_and_rows_left_out(normal, size):
    group = np.repeat([-1, 2, 0, -1, 2], [3, 150, 1, 2, 20])
    rows, out = normal((len(group), 2, LANES)), np.ones((3, size, size))
    rows[..., size:] = rows[group < 0] = np.nan
    add_squares(rows.reshape(-1, 1, LANES), group, out)
    parts = (rows[group == g, :, :size].reshape(-1, size) for g in range(3))
    assert_allclose(out, [1 + own.T @ own for own in parts], atol=1e-11)
