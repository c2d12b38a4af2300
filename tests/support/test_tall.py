"""The quick operations on narrow tables, against the plain ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lqinfer.support.tall import lagged_covariance, products_by_group, with_past


@pytest.mark.parametrize("rows", [range(3, 20), range(5, 9), [3, 4, 9, 19], [7], []])
@pytest.mark.parametrize("lags", [0, 3])
def test_rows_with_their_past(rows, lags):
    table, rows = np.arange(60.0).reshape(20, 3)[:, 1:], np.array(rows, dtype=int)
    expected = np.hstack([table[rows - back] for back in range(lags + 1)])
    assert_array_equal(with_past(table, rows, lags), expected)


@pytest.mark.parametrize("kept", [1, 0.9, 0.3])
@pytest.mark.parametrize("lags", [0, 1, 12])
def test_lagged_covariance(kept, lags):
    rng = np.random.default_rng(0)
    table = 1 + rng.normal(size=(500, 3)).cumsum(axis=0) / 10
    rows = lags + np.flatnonzero(rng.random(500 - lags) < kept)
    windows = np.hstack([table[rows - back] for back in range(lags + 1)])
    cov, mean = lagged_covariance(table, rows, lags)
    assert_allclose(cov, np.cov(windows.T, bias=True), atol=1e-14)
    assert_allclose(mean, windows.mean(axis=0), atol=1e-14)


@pytest.mark.parametrize("shares", [[1] * 6, [1, 50, 1, 0, 2, 1], [1, 0, 0, 0, 0, 0]])
def test_products_by_group(shares):
    rng = np.random.default_rng(0)
    table, group = rng.normal(size=(200, 2, 3)), rng.choice(6, 200, p=shares / np.sum(shares)) - 1
    expected = [np.einsum("tij,tik->jk", *[table[group == k]] * 2) for k in range(5)]
    assert_allclose(products_by_group(table, group, 5), expected, atol=1e-12)
