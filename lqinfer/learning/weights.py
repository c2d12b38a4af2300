"""Laws of the bootstrap multipliers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.base import BaseEstimator

from lqinfer._checks import Array, flag, one_of
from lqinfer._random import keyed_uniforms
from lqinfer.exceptions import CoverageWarning, Finding


class Exponential(BaseEstimator):
    """Exp(1) weights, which have mean 1 and variance 1 as the theory asks."""

    def ppf(self, q: Any) -> Array:
        return -np.log1p(-np.asarray(q))

    def mean(self) -> float:
        return 1.0

    def std(self) -> float:
        return 1.0

    def _from_uniform(self, uniforms: Array) -> Array:
        return np.negative(np.log(uniforms, out=uniforms), out=uniforms)


class FoldedNormal(BaseEstimator):
    """|N(1, 1)| weights.

    Parameters
    ----------
    standardize : bool
        Divide weights by their mean, and deviations by the weights' sd / mean. Without that,
        95% intervals cover about 82% of the time.
    """

    def __init__(self, standardize: bool = True) -> None:
        self.standardize = standardize

    def ppf(self, q: Any) -> Array:
        return stats.foldnorm.ppf(q, 1.0)

    def mean(self) -> float:
        return math.sqrt(2 / math.pi) * math.exp(-0.5) + math.erf(math.sqrt(0.5))

    def std(self) -> float:
        return math.sqrt(2 - self.mean() ** 2)

    def _from_uniform(self, uniforms: Array) -> Array:
        return np.abs(1 + special.ndtri(uniforms))


_NAMED = {"exponential": Exponential, "folded_normal": FoldedNormal}


class Multipliers:
    """Weights keyed to a unit and a replica. Member 0 is the estimate, whose weights are 1."""

    def __init__(self, law: Any, n_replicas: int, seed: int) -> None:
        if isinstance(law, str):
            law = _NAMED[one_of(law, "weights", _NAMED)]()
        if isinstance(law, type) or not all(hasattr(law, name) for name in ("ppf", "mean", "std")):
            raise ValueError(
                "weights must be 'exponential', 'folded_normal' or a law with ppf, mean and std, "
                f"such as a frozen SciPy one; got {law!r}"
            )
        mean, std = float(law.mean()), float(law.std())
        if not (0 < mean < math.inf and 0 < std < math.inf):
            raise ValueError(f"weights need a positive, finite mean and std; got {mean} and {std}")
        self.law, self.n_members, self.seed = law, n_replicas + 1, seed
        self._built_in = type(law) in _NAMED.values()
        if not self._built_in and not np.min(law.ppf(np.array([1e-12, 0.5]))) > 0:
            raise ValueError("weights must be positive, but this law can be zero or negative")
        self.standardized = flag(getattr(law, "standardize", True), "standardize")
        self._mean = mean if self.standardized else 1.0
        self.widening = mean / std if self.standardized else 1.0

    def draw(self, keys: Array) -> Array:
        """Weights (units, members)."""
        uniforms = keyed_uniforms(self.seed, keys, self.n_members)
        if self._built_in:
            weights = self.law._from_uniform(uniforms)
        else:
            weights = np.array(self.law.ppf(uniforms), dtype=float)
            if weights.shape != uniforms.shape or not (np.isfinite(weights) & (weights >= 0)).all():
                raise ValueError("weights.ppf must give a positive number for each probability")
        if self._mean != 1:
            weights /= self._mean
        weights[:, 0] = 1
        return weights

    def findings(self) -> list[Finding]:
        if self.standardized:
            return []
        problem = "The weights are not standardized, so the intervals do not hold their level."
        return [Finding("raw weights", CoverageWarning, problem, "Use standardize=True.")]

    def __str__(self) -> str:
        name = getattr(getattr(self.law, "dist", None), "name", type(self.law).__name__)
        return name if self.standardized else f"{name}, not standardized"
