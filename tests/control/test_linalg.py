"""The batched shortcuts, against LAPACK on each matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lqinfer.control.linalg import inverse_definite, is_definite, is_stable, product


@pytest.mark.parametrize("n", [1, 2, 4, 7])
def test_batches_in_either_layout(n):
    roots = np.random.default_rng(n).normal(size=(n, n + 2, 150)).transpose(2, 0, 1)
    for root in (roots, roots.copy()):
        square = product(root, root.mT)
        assert_allclose(square, [m @ m.T for m in root], atol=1e-12)
        assert_allclose(inverse_definite(square), np.linalg.inv(square), rtol=1e-8, atol=1e-12)
        least = np.linalg.eigvalsh(square)[:, 0]
        shifted = square - np.median(least) * np.eye(n)
        assert_array_equal(is_definite(shifted), least > np.median(least))


@pytest.mark.parametrize("n", [1, 3, 8])
def test_stability_near_the_circle_and_far_from_it(n):
    matrices = np.random.default_rng(n).normal(size=(70, n, n))
    radii = np.resize([0.1, 0.9, 0.9999, 1.0001, 1.1, 1e30, np.nan], 70)
    matrices *= (radii / np.abs(np.linalg.eigvals(matrices)).max(axis=1))[:, None, None]
    assert_array_equal(is_stable(matrices), radii < 1)
