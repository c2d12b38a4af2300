"""The norm ball."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lqinfer.bootstrap.sample import ReplicaSample, flatten
from lqinfer.inference.critical import far_quantiles, quadratic_stretch
from lqinfer.support.types import Array
from lqinfer.support.validation import one_of, real_array

_REPLICAS_FOR_RANK = 500


@dataclass(frozen=True)
class ConfidenceRegion:
    """All K with |D vec(K - center)| <= radius.

    Attributes
    ----------
    center : array
    radius : float
    D : array
        A matrix, or the diagonal of one. It gives no weight to unknown entries.

    See Also
    --------
    Results.conf_region : Makes one.

    Examples
    --------
    >>> region = ConfidenceRegion(np.zeros((1, 2)), radius=6.0, D=np.ones(2))
    >>> region.contains([[3, 4]])
    True
    """

    center: Array = field(repr=False)
    radius: float
    D: Array = field(repr=False)
    # Puts a user's labeled gains in the order of `center`.
    _in_order: Callable[[Any], Any] = field(default=np.asarray, repr=False)

    def distance(self, K: ArrayLike) -> float:
        """The norm of D vec(K - center), for gains shaped like `center`.

        Parameters
        ----------
        K : array

        Returns
        -------
        float

        Examples
        --------
        >>> region = ConfidenceRegion(np.zeros((1, 2)), radius=6.0, D=np.ones(2))
        >>> region.distance([[3, 4]])
        5.0
        """
        gain = real_array(self._in_order(K), "K")
        if gain.shape != self.center.shape:
            raise ValueError(f"K must have shape {self.center.shape}, not {gain.shape}")
        return float(_norms(flatten(gain - self.center, gain.ndim)[None], self.D)[0])

    def contains(self, K: ArrayLike) -> bool:
        """Whether the gains are in the region.

        Parameters
        ----------
        K : array

        Returns
        -------
        bool

        Examples
        --------
        >>> region = ConfidenceRegion(np.zeros((1, 2)), radius=6.0, D=np.ones(2))
        >>> region.contains([[6, 4]])
        False
        """
        return self.distance(K) <= self.radius

    def half_widths(self) -> Array:
        """How far each entry can move within the region.

        Returns
        -------
        array
            Shaped like `center`.

        Examples
        --------
        >>> region = ConfidenceRegion(np.zeros((1, 2)), radius=6.0, D=np.ones(2))
        >>> region.half_widths().tolist()
        [[6.0, 6.0]]
        """
        if self.D.ndim == 1:
            reach = np.divide(
                1, np.abs(self.D), out=np.full(len(self.D), np.inf), where=self.D != 0
            )
        else:
            scale = np.linalg.norm(self.D, axis=0)
            scale[scale == 0] = 1
            inverse = np.linalg.pinv(self.D / scale)
            bounded = np.einsum("ij,ji->i", inverse, self.D / scale) > 1 - 1e-8
            reach = np.where(bounded, np.linalg.norm(inverse, axis=1) / scale, np.inf)
        position = flatten(np.arange(self.center.size).reshape(self.center.shape), self.center.ndim)
        return (self.radius * reach)[np.argsort(position)].reshape(self.center.shape)


def norm_ball(sample: ReplicaSample, alpha: float, D: ArrayLike | str | None) -> ConfidenceRegion:
    flat = sample.flat()
    weights = _weights(flat, D)
    rounding = _norms(flat.resolution[None], np.abs(weights))[0]
    spreads = (weights * flat.std_err)[flat.uncertain] if weights.ndim == 1 else np.empty(0)
    studentized = len(spreads) > 1 and bool(np.ptp(spreads) <= 1e-6 * np.abs(spreads).max())
    factor = quadratic_stretch(alpha, sample.df, _rank(flat.deviations, weights), studentized)
    reach = far_quantiles(_norms(flat.deviations, weights), [-special.ndtri(alpha)])[0]
    radius = float(reach * np.sqrt(factor))
    return ConfidenceRegion(np.asarray(sample.estimate), max(radius, rounding), weights)


def _weights(flat: ReplicaSample, D: ArrayLike | str | None) -> Array:
    n = len(flat.estimate)
    if isinstance(D, str):
        one_of(D, "D", ("studentize",))
        return np.where(flat.uncertain, 1 / np.maximum(flat.std_err, flat.resolution), 0.0)
    weights = np.ones(n) if D is None else real_array(D, "D")
    if weights.ndim not in (1, 2) or weights.shape[-1] != n or not weights.any():
        raise ValueError(
            f"D must be a nonzero matrix with {n} columns, or its diagonal; "
            f"its shape is {weights.shape}"
        )
    if weights.ndim == 1:
        return weights * ~flat.unknown
    return weights * ~weights[:, flat.unknown].any(axis=1, keepdims=True)


def _rank(deviations: Array, D: Array) -> float:
    """trace(V)^2 / trace(V^2) for the covariance V of D times the deviations."""
    some = deviations[:_REPLICAS_FOR_RANK]
    some = some * D if D.ndim == 1 else some @ D.T
    some -= some.mean(axis=0)
    products = some @ some.T
    products /= max(np.trace(products), 1e-300) / len(some)
    # Products of distinct replicas, since their own squares would add the replicas' noise.
    np.fill_diagonal(products, 0)
    return float(len(some) * (len(some) - 1) / max((products**2).sum(), 1e-100))


def _norms(vectors: Array, D: Array) -> Array:
    if D.ndim == 1:
        return np.sqrt(np.einsum("bi,bi,i->b", vectors, vectors, D**2))
    return np.linalg.norm(vectors @ D.T, axis=1)
