"""An estimate with its replicas: all that inference needs to know."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lqinfer.support.types import Array, Index
from lqinfer.support.validation import frozen

# Relative size below which a spread is rounding error.
ROUNDING = 1e-11


@dataclass(frozen=True)
class ReplicaSample:
    """What an interval method receives.

    Attributes
    ----------
    estimate : array
    deviations : array (replicas, *estimate.shape)
        Each replica minus the estimate, after the weight and small-sample corrections.
    df : float
        Degrees of freedom for critical values; infinite when the correction is off.
    unknown : bool or array of bool
        Entries on which the data are silent.
    resolution : float or array
        The rounding error of each entry.

    See Also
    --------
    Results.statistic : Makes one for any function of the plant and the policy.

    Examples
    --------
    >>> deviations = np.random.default_rng(0).normal(size=(999, 2))
    >>> sample = ReplicaSample(np.ones(2), deviations, df=30)
    >>> sample.std_err.round().tolist()
    [1.0, 1.0]
    """

    estimate: Array
    deviations: Array
    df: float
    unknown: Any = False
    resolution: Any = 0.0

    def __post_init__(self) -> None:
        shape = np.shape(self.estimate)
        floor = np.maximum(self.resolution, 1e-3 * ROUNDING * np.abs(self.estimate))
        object.__setattr__(self, "unknown", np.broadcast_to(self.unknown, shape))
        object.__setattr__(self, "resolution", np.maximum(floor, 1e-150))

    @cached_property
    def std_err(self) -> Array:
        """The standard deviation of the replicas, leaving aside which entries are unknown."""
        n, mean = len(self.deviations), self.deviations.mean(axis=0)
        squares = np.einsum("b...,b...->...", self.deviations, self.deviations)
        return frozen(np.sqrt(np.maximum(squares - n * mean**2, 0) / (n - 1)))

    @property
    def exact(self) -> Array:
        """Entries that noise-free equations fix."""
        return (self.std_err <= self.resolution) & ~self.unknown

    @property
    def uncertain(self) -> Array:
        """Entries with a standard error that is neither zero nor infinite."""
        return ~(self.exact | self.unknown)

    @property
    def reported_std_err(self) -> Array:
        return np.where(self.unknown, np.inf, np.where(self.exact, 0.0, self.std_err))

    def __getitem__(self, entries: Index | tuple[Index, ...]) -> ReplicaSample:
        index = entries if isinstance(entries, tuple) else (entries,)
        deviations = self.deviations[(slice(None), *index)]
        masks = (self.unknown[index], self.resolution[index])
        return ReplicaSample(self.estimate[index], deviations, self.df, *masks)

    def flat(self) -> ReplicaSample:
        """As a vector. Matrices go column by column, so gains run by t, then state, then action.

        Returns
        -------
        ReplicaSample

        Examples
        --------
        >>> ReplicaSample(np.eye(2), np.zeros((9, 2, 2)), df=30).flat().estimate.shape
        (4,)
        """
        ndim = np.ndim(self.estimate)
        parts = (self.estimate, self.deviations, self.unknown, self.resolution)
        estimate, deviations, unknown, resolution = (flatten(part, ndim) for part in parts)
        return ReplicaSample(estimate, deviations, self.df, unknown, resolution)

    def mapped(self, matrix: Array) -> ReplicaSample:
        """The sample of `matrix` times the last axis.

        Parameters
        ----------
        matrix : array

        Returns
        -------
        ReplicaSample

        Examples
        --------
        >>> deviations = np.random.default_rng(0).normal(size=(999, 2))
        >>> sample = ReplicaSample(np.ones(2), deviations, df=30)
        >>> sample.mapped(np.array([[1, -1]])).estimate.tolist()
        [0.0]
        """
        size, values = np.abs(matrix.T), (self.estimate @ matrix.T, self.deviations @ matrix.T)
        return ReplicaSample(*values, self.df, self.unknown @ size > 0, self.resolution @ size)


def flatten(array: Array, ndim: int) -> Array:
    """The last `ndim` axes as one, taking matrices column by column."""
    array = np.asarray(array)
    ordered = array.mT if ndim >= 2 else array
    return ordered.reshape((*array.shape[: array.ndim - ndim], -1))
