"""Weights that are drawn inside the product are those that are drawn outside it."""

import numpy as np
import pytest

import lqinfer as lq
from lqinfer.compiled.weighted import add_weighted


@pytest.mark.parametrize("n_units, n_terms, n_replicas", [(1, 1, 2), (128, 6, 31), (300, 83, 100)])
def test_weighted_sums_use_the_seeded_weights(n_units, n_terms, n_replicas):
    rng = np.random.default_rng(0)
    keys, terms = rng.integers(2**62, size=n_units), rng.normal(size=(n_units, n_terms))
    sums = np.ones((n_terms, 1 + n_replicas))
    add_weighted(7, keys, terms, sums)
    weights = lq.Bootstrap(n_replicas=n_replicas, seed=7).weights(keys)
    np.testing.assert_allclose(sums, 1 + terms.T @ weights, atol=1e-12)
