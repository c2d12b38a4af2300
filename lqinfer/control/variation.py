"""How the coefficients of a batch of plants vary, from step to step or from episode to episode."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from lqinfer.control.linalg import unit_diagonal
from lqinfer.support.types import Array, Index

# The nodes of this many leading factors form a grid, so that their joint effects count.
N_CROSSED = 3
# A negative variance is no spread of plants, so its nodes stay near enough to give a derivative.
_NEAR = 0.1


@dataclass(frozen=True, eq=False)
class Variation:
    """[A, B, intercept] is its mean plus a sum of `factors`, each times a standardized draw.

    `factors` is (plant, factor, n, n + p + 1), the largest first. The others are (plant, factor).
    The draws are independent, and made anew `per` "step" or "episode". A factor whose sign is -1
    takes its variance away: an estimate that could not fall below zero would be biased upward.
    """

    per: str
    factors: Array
    signs: Array
    skewness: Array
    kurtosis: Array
    # (plant, member, n, n + p + 1): deviations of equal weight, where the population is known.
    members: Array | None = None

    @classmethod
    def normal(cls, per: str, cov: Array) -> Variation:
        """From the covariance (plant, n, n + p + 1, n, n + p + 1) of the coefficients."""
        size, n, m = cov.shape[:3]
        scaled, scale = unit_diagonal(cov.reshape(size, n * m, n * m))
        factors, signs = signed_factors(scaled)
        factors = (factors * scale[:, None]).reshape(size, -1, n, m)
        return cls(per, factors, signs, np.zeros(signs.shape), np.full(signs.shape, 3.0))

    @classmethod
    def among(cls, per: str, members: Array) -> Variation:
        """For one plant, from equally likely deviations (member, n, n + p + 1) of mean zero."""
        cov = np.tensordot(members, members, (0, 0)) / len(members)
        return replace(cls.normal(per, cov[None]), members=members[None])

    def __len__(self) -> int:
        return len(self.factors)

    def take(self, which: Index) -> Variation:
        """That of some of the plants."""
        parts = (self.factors, self.signs, self.skewness, self.kurtosis, self.members)
        return Variation(self.per, *(None if m is None else m[which] for m in parts))  # type: ignore[arg-type]

    def positive(self, share: float = 0.0) -> Variation:
        """With each negative variance replaced by this share of its size."""
        factors = self.factors * np.where(self.signs < 0, np.sqrt(share), 1)[..., None, None]
        return replace(self, factors=factors, signs=np.abs(self.signs))

    def padded(self, n_states: int) -> Variation:
        """On a longer state, whose added entries neither vary nor have a varying effect."""
        n = self.factors.shape[2]

        def grown(tables: Array) -> Array:
            tall = np.pad(tables, [(0, 0), (0, 0), (0, n_states - n), (0, 0)])
            return np.insert(tall, [n] * (n_states - n), 0, axis=-1)

        members = None if self.members is None else grown(self.members)
        return replace(self, factors=grown(self.factors), members=members)

    @property
    def cov(self) -> Array:
        """(plant, n, n + p + 1, n, n + p + 1)."""
        size, k, n, m = self.factors.shape
        flat = self.factors.reshape(size, k, n * m)
        return np.asarray(flat.mT * self.signs[:, None] @ flat).reshape(size, n, m, n, m)

    def nodes(self) -> tuple[Array, Array]:
        """A quadrature rule: deviations (plant, node, n, n + p + 1), and weights that sum to 1.

        Each factor has a node at zero and two more, which give its first four moments.
        """
        if self.members is not None:
            return self.members, np.full(self.members.shape[:2], 1 / self.members.shape[1])
        size, k, n, m = self.factors.shape
        middle, fourth = self.skewness / 2, np.where(self.signs < 0, _NEAR, self.kurtosis)
        reach = np.sqrt(fourth - 3 * middle**2)
        ends = np.stack([middle - reach, middle + reach], axis=-1)
        shares = self.signs[..., None] / (2 * reach[..., None] * np.abs(ends))
        crossed = min(k, N_CROSSED) if self.per == "episode" else 0
        grid = np.array(list(product(range(3), repeat=crossed)), dtype=int)
        places = np.zeros((size, len(grid) + 2 * (k - crossed), k))
        weights = np.ones(places.shape[:2])
        for j in range(crossed):
            places[:, : len(grid), j] = np.c_[np.zeros(size), ends[:, j]][:, grid[:, j]]
            own = np.c_[1 - shares[:, j].sum(axis=1), shares[:, j]]
            weights[:, : len(grid)] *= own[:, grid[:, j]]
        alone = np.arange(len(grid), places.shape[1]), np.arange(crossed, k).repeat(2)
        places[:, *alone] = ends[:, crossed:].reshape(size, -1)
        weights[:, len(grid) :] = shares[:, crossed:].reshape(size, -1)
        weights[:, 0] += 1 - weights.sum(axis=1)
        return (places @ self.factors.reshape(size, k, n * m)).reshape(size, -1, n, m), weights

    def drawn(self, normal: Array) -> Array:
        """Deviations (plant, draw, n, n + p + 1), from standard normal (plant or 1, draw, factor).

        A Cornish-Fisher expansion gives each draw about its skewness and kurtosis.
        """
        size, k, n, m = self.factors.shape
        second, third = self.skewness[:, None] / 6, (self.kurtosis[:, None] - 3) / 24
        third = np.minimum(third - 2 * second**2, 0.1).clip(min=-0.06)
        shaped = normal + second * (normal**2 - 1) + third * normal * (normal**2 - 3)
        shaped *= (self.signs[:, None] > 0) / np.sqrt(1 + 2 * second**2 + 6 * third**2)
        return np.asarray(shaped @ self.factors.reshape(size, k, n * m)).reshape(size, -1, n, m)


def signed_factors(cov: Array) -> tuple[Array, Array]:
    """Rows f and signs s with cov = sum s f f', the largest first, and none that is always zero."""
    values, vectors = np.linalg.eigh(cov)
    order = np.argsort(-np.abs(values), axis=-1)
    values = np.take_along_axis(values, order, -1)
    factors = np.take_along_axis(vectors.mT, order[..., None], -2)
    count = max(np.count_nonzero((np.abs(values) > 1e-13 * np.abs(values[:, :1])).any(axis=0)), 1)
    values = values[:, :count]
    return factors[:, :count] * np.sqrt(np.abs(values))[..., None], np.where(values < 0, -1.0, 1.0)
