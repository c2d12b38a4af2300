"""The random part of a known system's A and B."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from lqinfer.compiled.random import keyed_uniforms
from lqinfer.control.variation import Variation
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of, real_array, shaped

_COEFFICIENTS = 3
_POPULATION, _MOST_FACTORS = 2048, 512


class Spread:
    """[A, B] less its mean: `factors` (k, d, d + p), each times a draw of mean 0 and variance 1.

    Episodes are drawn from a finite population, over which the true costs are then exact.
    """

    def __init__(self, factors: Array, per: str, law: Any) -> None:
        self.factors, self.per, self.law = factors, per, law

    @classmethod
    def of(
        cls, A_spread: ArrayLike, B_spread: ArrayLike, per: str, law: Any, d: int, p: int
    ) -> Spread | None:
        """From `LQSimulator`'s arguments. None if nothing varies."""
        one_of(per, "per", ("step", "episode"))
        if not hasattr(law, "ppf"):
            one_of(law, "spread_law, if not a frozen SciPy law,", ("gaussian",))
            law = stats.norm()
        if not 0 < law.std() < np.inf:
            raise ValueError("spread_law needs a finite variance above zero")
        A, B = real_array(A_spread, "A_spread"), real_array(B_spread, "B_spread")
        of_A, of_B = _factors(A, "A_spread", (d, d)), _factors(B, "B_spread", (d, p))
        parts = [np.pad(of_A, [(0, 0), (0, 0), (0, p)]), np.pad(of_B, [(0, 0), (0, 0), (d, 0)])]
        together = A.ndim == B.ndim == 3
        if together and len(A) != len(B):
            raise ValueError(f"A_spread has {len(A)} factors, but B_spread has {len(B)}")
        factors = parts[0] + parts[1] if together else np.concatenate(parts)
        factors = factors[factors.any(axis=(1, 2))]
        if per == "episode" and len(factors) > _MOST_FACTORS:
            raise ValueError(
                f"at most {_MOST_FACTORS} entries can vary per episode; give A_spread and B_spread "
                "as a few factors"
            )
        return cls(factors, per, law) if len(factors) else None

    @cached_property
    def variation(self) -> Variation:
        tables = np.pad(self.factors, [(0, 0), (0, 0), (0, 1)])
        if self.per == "step":
            return Variation.normal(self.per, np.tensordot(tables, tables, (0, 0))[None])
        return Variation.among(self.per, np.tensordot(self._population, tables, 1))

    def draws(self, seeds: Array, steps: int) -> Array:
        """(seeds, steps, factors)."""
        k = len(self.factors)
        if self.per == "step":
            draws = self.law.ppf(keyed_uniforms(_COEFFICIENTS, seeds, steps * k))
            return np.reshape((draws - self.law.mean()) / self.law.std(), (-1, steps, k))
        members = (keyed_uniforms(_COEFFICIENTS, seeds, 1) * _POPULATION).astype(int)
        return np.broadcast_to(self._population[members], (len(seeds), steps, k))

    def follow(self, table: Array, gains: Array, seeds: Array, x: Array, u: Array) -> None:
        """In place: `x` holds the first states and the noise, and `u` what is added to -gains x.

        `table` is the mean [A, B] of each stage or of all, and `gains` are (seeds or 1, T, p, d).
        """
        draws = self.draws(seeds, u.shape[1])
        for t in range(u.shape[1]):
            u[:, t] -= (gains[:, t] @ x[:, t, :, None])[..., 0]
            z = np.hstack([x[:, t], u[:, t]])
            own = np.tensordot(draws[:, t], self.factors, 1) + table[min(t, len(table) - 1)]
            x[:, t + 1] += (own @ z[..., None])[..., 0]

    @cached_property
    def _population(self) -> Array:
        """Evenly spread draws, moved a little to have exactly mean 0 and unit covariance."""
        levels = stats.qmc.Sobol(len(self.factors), seed=0).random(_POPULATION)
        draws = self.law.ppf((np.floor(levels * _POPULATION) + 0.5) / _POPULATION)
        left, _, right = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)
        return np.asarray(np.sqrt(_POPULATION) * left @ right)


def _factors(given: Array, name: str, shape: tuple[int, int]) -> Array:
    """As they are given; or else one for each entry, from its standard deviation."""
    if given.ndim == 3:
        return shaped(given, name, (len(given), *shape))
    if ((sizes := shaped(given, name, shape)) < 0).any():
        raise ValueError(f"{name} holds standard deviations, which cannot be negative")
    rows, columns = np.nonzero(sizes)
    factors = np.zeros((len(rows), *shape))
    factors[np.arange(len(rows)), rows, columns] = sizes[rows, columns]
    return factors
