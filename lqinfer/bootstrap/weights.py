"""Laws of the bootstrap multipliers."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Protocol, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from sklearn.base import BaseEstimator

from lqinfer.compiled.random import keyed_exponentials, keyed_uniforms
from lqinfer.compiled.weighted import add_weighted, beats_blas
from lqinfer.exceptions import CoverageWarning, Finding
from lqinfer.support.storable import storable
from lqinfer.support.types import Array
from lqinfer.support.validation import flag, one_of


class WeightLaw(Protocol):
    def ppf(self, q: Array) -> Array: ...
    def mean(self) -> float: ...
    def std(self) -> float: ...


@storable("exponential")
class Exponential(BaseEstimator):
    """Exp(1) weights, which have mean 1 and variance 1 as the theory asks.

    See Also
    --------
    FoldedNormal

    Examples
    --------
    >>> Exponential().ppf(0.5).round(4).item()
    0.6931
    """

    def ppf(self, q: ArrayLike) -> Array:
        """The quantiles at the probabilities q."""
        return -np.log1p(-np.asarray(q))

    def mean(self) -> float:
        """The mean."""
        return 1.0

    def std(self) -> float:
        """The standard deviation."""
        return 1.0

    def _draw(self, seed: int, keys: Array, count: int) -> Array:
        return keyed_exponentials(seed, keys, count)


@storable("folded_normal", "standardize")
class FoldedNormal(BaseEstimator):
    """|N(1, 1)| weights.

    Parameters
    ----------
    standardize : bool
        Divide weights by their mean, and deviations by the weights' sd / mean. Without that,
        95% intervals cover about 82% of the time.

    See Also
    --------
    Exponential

    Examples
    --------
    >>> round(FoldedNormal().mean(), 3)
    1.167
    """

    def __init__(self, standardize: bool = True) -> None:
        self.standardize = standardize

    def ppf(self, q: ArrayLike) -> Array:
        """The quantiles at the probabilities q."""
        return stats.foldnorm.ppf(q, 1.0)

    def mean(self) -> float:
        """The mean."""
        return math.sqrt(2 / math.pi) * math.exp(-0.5) + math.erf(math.sqrt(0.5))

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(2 - self.mean() ** 2)

    def _draw(self, seed: int, keys: Array, count: int) -> Array:
        return np.abs(1 + special.ndtri(keyed_uniforms(seed, keys, count)))


_NAMED = {"exponential": Exponential, "folded_normal": FoldedNormal}
_TRIAL_DRAWS = 100_000
# Weights are drawn and used in blocks that stay in cache.
_WEIGHTS_AT_ONCE = 2**18
# The kernel is not worth compiling for fewer units, and BLAS is as quick for more terms.
_FEWEST_UNITS, _MOST_TERMS = 512, 256


def weight_law(weights: str | WeightLaw) -> WeightLaw:
    return _NAMED[one_of(weights, "weights", _NAMED)]() if isinstance(weights, str) else weights


class Multipliers:
    """Weights keyed to a unit and a replica. Replica 0 is the estimate, whose weights are 1."""

    def __init__(self, law: WeightLaw, n_replicas: int, seed: int) -> None:
        self._built_in = type(law) in _NAMED.values()
        try:
            mean, std = float(law.mean()), float(law.std())
            lowest = np.ones(2) if self._built_in else law.ppf(np.array([1e-12, 1e-3]))
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                "weights must be 'exponential', 'folded_normal' or a law with the methods mean(), "
                f"std() and ppf(array), such as a frozen SciPy one; got {law!r} ({error})"
            ) from None
        if not (0 < mean < math.inf and 0 < std < math.inf):
            raise ValueError(f"weights need a positive, finite mean and std; got {mean} and {std}")
        self.law, self.ensemble_size, self.seed = law, n_replicas + 1, seed
        # The far tail of a positive law may round to zero.
        if not (np.min(lowest) >= 0 and np.max(lowest) > 0):
            raise ValueError("weights must be positive, but this law can be zero or negative")
        self.standardized = flag(getattr(law, "standardize", True), "standardize")
        self._mean = mean if self.standardized else 1.0
        self._variation = std / mean
        self.widening = mean / std if self.standardized else 1.0

    def draw(self, keys: Array) -> Array:
        """Weights (units, replicas)."""
        if self._built_in:
            weights = cast(Exponential, self.law)._draw(self.seed, keys, self.ensemble_size)
        else:
            uniforms = keyed_uniforms(self.seed, keys, self.ensemble_size)
            weights = np.array(self.law.ppf(uniforms), dtype=float)
            if weights.shape != uniforms.shape or not (np.isfinite(weights) & (weights >= 0)).all():
                raise ValueError("weights.ppf must give a positive number for each probability")
        if self._mean != 1:
            weights /= self._mean
        weights[:, 0] = 1
        return weights

    def add_weighted(self, keys: Array, terms: Array, out: Array) -> None:
        """Add `terms.T @ draw(keys)` to `out`."""
        suited = len(keys) >= _FEWEST_UNITS and len(out) <= _MOST_TERMS
        if suited and type(self.law) is Exponential and beats_blas():
            add_weighted(self.seed, keys, terms, out)
            return
        at_once = max(64, _WEIGHTS_AT_ONCE // self.ensemble_size)
        for first in range(0, len(keys), at_once):
            out += terms[first : first + at_once].T @ self.draw(keys[first : first + at_once])

    def findings(self, n_units: int) -> list[Finding]:
        if not self.standardized:
            problem = "The weights are not standardized, so the intervals do not hold their level."
            return [Finding("raw weights", CoverageWarning, problem, "Use standardize=True.")]
        if self._built_in or (spread := self._spread_reached(n_units)) > 0.95:
            return []
        problem = (
            f"The weights have too heavy a tail for {n_units:,} units, which makes the intervals "
            f"about {1 - spread:.0%} too narrow."
        )
        advice = "Use 'exponential', or another law with a light tail."
        return [Finding("heavy weights", CoverageWarning, problem, advice)]

    def _spread_reached(self, n_units: int) -> float:
        """The replicas' spread as a share of what Exp(1) weights would give.

        Only the shares of the weights matter to a fit, and a share cannot be above 1, so the rare
        huge weights that make up a heavy-tailed law's variance count for little.
        """
        draws, n = self._trial_draws, min(max(n_units, 2), 5000)
        weights = draws[: len(draws) // n * n].reshape(-1, n)
        shares = weights / np.maximum(weights.mean(axis=1, keepdims=True), 1e-300)
        return float(np.sqrt(shares.var() * (n + 1) / (n - 1))) / self._variation

    @cached_property
    def _trial_draws(self) -> Array:
        # Evenly spaced quantiles, shuffled: random ones would leave the tail to luck.
        levels = (np.random.default_rng(0).permutation(_TRIAL_DRAWS) + 0.5) / _TRIAL_DRAWS
        return np.asarray(self.law.ppf(levels), dtype=float)

    def __str__(self) -> str:
        name = getattr(getattr(self.law, "dist", None), "name", type(self.law).__name__)
        return name if self.standardized else f"{name}, not standardized"
