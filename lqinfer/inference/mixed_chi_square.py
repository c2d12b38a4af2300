"""The law of a weighted sum of chi-square variables."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from lqinfer.support.types import Array, Seed
from lqinfer.support.validation import real_array

_SPACING = 0.05
_PATH = np.arange(0, 12, _SPACING)


class MixedChiSquare:
    """The law of sum_j weights[j] Z_j^2, for independent standard normal Z_j.

    It has the methods of a frozen SciPy law. Probabilities come from inverting the Laplace
    transform, as in Imhof's formula, but along a path through the saddle point that bends into
    the half plane where the integrand decays. That keeps their relative accuracy in both tails.

    Parameters
    ----------
    weights : array of numbers, none negative

    See Also
    --------
    Results.excess_cost

    References
    ----------
    Imhof (1961). Computing the distribution of quadratic forms in normal variables. Biometrika 48.

    Examples
    --------
    >>> round(MixedChiSquare([2.0, 2.0]).ppf(0.95), 4)
    11.9829
    """

    def __init__(self, weights: ArrayLike) -> None:
        values = np.atleast_1d(real_array(weights, "weights"))
        if values.ndim != 1 or not values.size or values.min() < -1e-10 * np.abs(values).max():
            raise ValueError("weights must be a vector of one or more numbers, none negative")
        self.weights = np.maximum(values, 0)
        self._scale = float(self.weights.max())
        relative = self.weights[self.weights > 0] / (self._scale or 1.0)
        self._relative, self._counts = np.unique(relative, return_counts=True)

    def cdf(self, x: ArrayLike) -> float | Array:
        """P(X <= x)."""
        return _each(lambda value: self._tails(value)[0], x)

    def sf(self, x: ArrayLike) -> float | Array:
        """P(X > x)."""
        return _each(lambda value: self._tails(value)[1], x)

    def ppf(self, q: ArrayLike) -> float | Array:
        """The quantiles at the probabilities q."""
        return _each(self._quantile, q)

    def mean(self) -> float:
        """The mean."""
        return float(self.weights.sum())

    def var(self) -> float:
        """The variance."""
        return float(2 * self.weights @ self.weights)

    def std(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self.var()))

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> float | Array:
        """Random draws."""
        legacy = isinstance(random_state, np.random.RandomState)
        rng = (
            cast(np.random.Generator, random_state)
            if legacy
            else np.random.default_rng(random_state)
        )
        total = np.zeros(() if size is None else size)
        for weight, count in zip(self._relative, self._counts, strict=True):
            total += weight * rng.chisquare(count, size)
        return (self._scale * total)[()]

    def __repr__(self) -> str:
        return f"MixedChiSquare({len(self.weights)} weights, mean={self.mean():.4g})"

    def _tails(self, x: float) -> tuple[float, float]:
        """P(X <= x) and P(X > x); the smaller is computed, so that it keeps its precision."""
        if np.isnan(x):
            return x, x
        if self._scale == 0 or x <= 1e-150 * self._scale or x > 1e6 * self.mean():
            below = float(x >= 0 if self._scale == 0 else x > self._scale)
            return below, 1 - below
        x, weights, counts = x / self._scale, self._relative, self._counts

        def slope(s: float) -> float:
            return x - counts @ (weights / (1 + 2 * weights * s)) - 1 / s

        # Passing left of the pole at zero leaves out its residue of 1, and gives -P(X > x).
        upper = x > counts @ weights
        ends = (-0.5 + min(0.1, 0.1 / x), -1e-12) if upper else (0.5 / x, (counts.sum() + 2) / x)
        saddle = optimize.brentq(slope, *ends, xtol=1e-300, rtol=1e-12)
        tilted = weights / (1 + 2 * weights * saddle)
        width = 1 / np.sqrt(2 * counts @ tilted**2 + 1 / saddle**2)
        s = saddle + width * (1j * np.sinh(_PATH) - 0.5 * (np.cosh(_PATH) - 1))
        ds = width * (1j * np.cosh(_PATH) - 0.5 * np.sinh(_PATH))
        heights = (np.exp(s * x - np.log1p(2 * np.outer(s, weights)) @ counts / 2) * ds / s).imag
        tail = float(abs(_SPACING * (heights.sum() - heights[0] / 2) / np.pi))
        return (1 - tail, tail) if upper else (tail, 1 - tail)

    def _quantile(self, q: float) -> float:
        if not 0 < q < 1:
            return {0.0: 0.0, 1.0: np.inf if self._scale else 0.0}.get(q, np.nan)
        if self._scale == 0:
            return 0.0

        def excess(log_x: float) -> float:
            below, above = self._tails(self._scale * np.exp(log_x))
            return below - q if q < 0.5 else (1 - q) - above

        # The largest weight alone gives less, and that weight on every term gives more.
        low, high = np.log(np.maximum(stats.chi2.ppf(q, [1, self._counts.sum()]), 1e-300))
        return float(
            self._scale * np.exp(optimize.brentq(excess, low - 0.01, high + 0.01, xtol=1e-13))
        )


def _each(function: Callable[[float], float], values: ArrayLike) -> float | Array:
    array = np.asarray(values, dtype=float)
    results = np.reshape([function(float(value)) for value in array.ravel()], array.shape)
    return results if array.ndim else float(results)
