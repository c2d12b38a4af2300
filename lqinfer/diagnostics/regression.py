"""The checks' own regression, from the sums of products that are all they keep of most rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lqinfer.models.gram import ROUNDING, ridged, solve
from lqinfer.support.types import Array, Index


class AuxiliaryRegression:
    """Every column of `products` (stages, w, w) regressed on some, stage by stage."""

    def __init__(self, products: Array, regressors: Array, targets: Array) -> None:
        self.regressors, self.targets = regressors, targets
        cross = products[:, regressors]
        self.gram = cross[:, :, regressors]
        self.coefficients = solve(self.gram, cross)
        # Sums of products of what is left of each column.
        self.left = (products - cross.mT @ self.coefficients).sum(axis=0)
        self.size = products.diagonal(0, 1, 2).sum(axis=0)
        self.counts = counts = products[:, 0, 0]
        self.n = float(counts.sum())
        self.df = float(np.maximum(counts - len(regressors), 0).sum())
        self.free = self.left.diagonal() > ROUNDING * self.size
        self.noisy = self.free[targets]
        noise = self.left[targets[:, None], targets] / max(self.df, 1)
        self.noise = noise * (self.noisy[:, None] & self.noisy)

    @cached_property
    def slopes(self) -> Array:
        """(regressors, targets), averaged over the stages."""
        share = self.counts / self.n
        return (share[:, None, None] * self.coefficients[:, :, self.targets]).sum(axis=0)

    @cached_property
    def inverses(self) -> Array:
        """The inverse of the regressors' sums of products, at each stage."""
        return solve(self.gram, np.eye(len(self.regressors)))

    @cached_property
    def inverse(self) -> Array:
        """The same for the typical stage."""
        if len(self.gram) == 1:
            return self.inverses[0]
        return solve(self.gram.mean(axis=0), np.eye(len(self.regressors)))

    @cached_property
    def errors(self) -> Array:
        """The slopes' standard errors; infinite for a target without noise."""
        variance = np.abs(self.inverse.diagonal())[:, None] * self.noise.diagonal()
        return np.where(self.noisy, np.sqrt(variance), np.inf)

    @cached_property
    def precision(self) -> Array:
        padded = self.noise + np.diag(~self.noisy * 1.0)
        return np.linalg.solve(ridged(padded, ROUNDING), np.diag(self.noisy * 1.0))

    def scores(self, features: Array, outputs: Array) -> Array:
        """Normal scores for adding each feature to the equation of each output.

        Features are combinations of the columns (w, k), and outputs of the targets (d, l).
        """
        reach = self.left @ features
        spread = (features * reach).sum(axis=0)
        spread = np.where(spread > ROUNDING * (self.size @ features**2), spread, np.inf)
        return reach[self.targets].T @ outputs / (np.sqrt(spread)[:, None] * self.spread(outputs))

    def spread(self, outputs: Array) -> Array:
        variance = (outputs * (self.noise @ outputs)).sum(axis=0)
        return np.sqrt(np.where(variance > 0, variance, np.inf))

    def added(self, columns: Index) -> tuple[Array, Array]:
        """Of these columns, those that bring anything new, and their slopes once added."""
        new = np.arange(len(self.left))[columns]
        new = new[self.free[new]]
        return new, solve(self.left[new[:, None], new], self.left[new[:, None], self.targets])

    def explained(self, columns: Index) -> float:
        """How much adding the columns explains, as a chi-square less twice its expectation."""
        new, slopes = self.added(columns)
        gain = np.sum(self.left[new[:, None], self.targets] * (slopes @ self.precision))
        return float(gain - 2 * len(new) * self.noisy.sum())
