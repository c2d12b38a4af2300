"""The law of a weighted sum of chi-square variables."""

import numpy as np
import pytest
from scipy import integrate, stats

import lqinfer as lq

LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99, 0.999])


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e7])
@pytest.mark.parametrize("count", [1, 2, 3, 80, 5000])
def test_equal_weights_give_a_chi_square(count, scale):
    law, exact = lq.MixedChiSquare([0, *[scale] * count, 0]), stats.chi2(count, scale=scale)
    np.testing.assert_allclose(law.ppf(LEVELS), exact.ppf(LEVELS), rtol=1e-9)
    np.testing.assert_allclose(law.cdf(exact.ppf(LEVELS)), LEVELS, rtol=1e-9)
    np.testing.assert_allclose(law.sf(exact.isf([0.001, 1e-30])), [0.001, 1e-30], rtol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_paired_weights_give_a_sum_of_exponentials(seed):
    rng = np.random.default_rng(seed)
    weights = 10.0 ** rng.choice(np.arange(-9, 7.1, 0.25), size=rng.integers(2, 7), replace=False)
    shares = [np.prod(w / (w - weights[weights != w])) for w in weights]
    x = lq.MixedChiSquare(np.r_[weights, 0, weights]).ppf(LEVELS)
    np.testing.assert_allclose(np.exp(-x[:, None] / (2 * weights)) @ shares, 1 - LEVELS, rtol=1e-8)


@pytest.mark.parametrize(("small", "count"), [(1e-16, 1), (1e-6, 3), (1e-3, 2000), (0.3, 5)])
def test_one_large_weight_among_small_ones(small, count):
    law, rest = lq.MixedChiSquare(1e7 * np.r_[1, [small] * count]), stats.chi2(count, scale=small)
    for level, x in zip(LEVELS, law.ppf(LEVELS) / 1e7, strict=True):
        convolved = integrate.quad(
            lambda q, x=x: stats.chi2.cdf(x - rest.ppf(q), 1),
            0,
            rest.cdf(x),
            epsabs=1e-11,
            limit=200,
        )
        assert convolved[0] == pytest.approx(level, rel=1e-6)


def test_mixed_chi_square_behaves_as_a_frozen_law():
    law = lq.MixedChiSquare([3, 1, 0.2])
    assert stats.kstest(law.rvs(500, random_state=0), law.cdf).pvalue > 0.01
    assert law.mean() == pytest.approx(4.2) and np.ndim(law.rvs()) == 0
    np.testing.assert_array_equal(law.cdf([[-1, 0, np.inf]]), [[0, 0, 1]])
    np.testing.assert_array_equal(law.ppf([0, 1, 2]), [0, np.inf, np.nan])
    assert lq.MixedChiSquare([0, 0]).ppf(0.9) == 0
    with pytest.raises(ValueError, match="negative"):
        lq.MixedChiSquare([1, -1])
