"""The compiled sums of the tests for variation, against their definitions."""

import numpy as np

from lqinfer.compiled.variation import column_sums


def test_column_sums_match_their_definitions_in_episodes_of_any_length():
    rng, bounds = np.random.default_rng(0), np.array([0, 1, 4, 41, 50])
    x, errors, direction = rng.normal(size=50), rng.normal(size=(3, 50)), rng.normal(size=3)
    along, odd = direction @ errors, rng.normal(size=(3, 50))
    sizes = np.array([np.zeros(50), along**2, (errors**2).sum(axis=0)])
    by_episode, totals = np.empty((7, 4)), np.empty(4)
    column_sums(x, 0.9, errors, direction, sizes, odd, 1, bounds, by_episode, totals)

    far, member = x**2 - 0.9, np.repeat(np.eye(4), np.diff(bounds), axis=0)
    pairs = np.outer(x, x) * (member @ member.T - np.eye(50))
    alike = [(pairs * products).sum(1) for products in (np.outer(along, along), errors.T @ errors)]
    np.testing.assert_allclose(
        by_episode, np.array([x**2, x**4, far**2, *far * odd[1:], *alike]) @ member, atol=1e-12
    )
    np.testing.assert_allclose(totals, np.sum([x**6, far**3, *(far * odd[1:]) ** 2], axis=1))
