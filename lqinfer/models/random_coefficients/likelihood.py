"""The linear mixed model's scores and information, from each episode's sums of products.

The likelihood holds with lagged states and under feedback, since given its coefficients an
episode's errors are its innovations. Here the errors have been whitened, so the noise is the
identity. The parameters are the mean, the covariance of the random coefficients, the noise, and the
third and fourth cumulants of some factors, whose scores are those of a Gram-Charlier series.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np

from lqinfer.control.linalg import packed, packed_places, upper_triangle
from lqinfer.support.types import Array


class MixedLikelihood:
    """`grams` are the sums of products of [q regressors, r errors about the mean], by episode.

    The first m regressors have random coefficients, which are `root` (r m, factors) times standard
    normal draws. Coefficients run by error, then by regressor.
    """

    def __init__(self, grams: Array, q: int, m: int, root: Array) -> None:
        n, r = len(grams), grams.shape[-1] - q
        self.n, self.r, self.q, self.m, self.grams = n, r, q, m, grams
        self.random = (q * np.arange(r)[:, None] + np.arange(m)).ravel()
        self.gram = grams[:, :m, :m]
        # What the regressors' products make of each factor, and the factors' posterior covariance.
        seen = (grams[:, None, :q, :m] @ root.reshape(r, m, -1)).reshape(n, r * q, -1)
        inner = np.linalg.inv(np.eye(root.shape[1]) + root.T @ seen[:, self.random])
        cross = grams[:, q:, :q].reshape(n, r * q, 1)
        draws = inner @ (root.T @ cross[:, self.random])
        self.effects = (root @ draws).reshape(n, r, m)
        self.of_mean = (cross - seen @ draws)[..., 0]
        self.pull = self.of_mean[:, self.random]
        self.shrinking = seen @ inner
        self.root, self.inner, self.seen = root, inner, seen
        # The information on an episode's mean coefficients; here only the random ones' columns.
        self.tall = -self.shrinking @ seen[:, self.random].mT
        for a in range(r):
            self.tall[:, a * q : a * q + q, a * m : a * m + m] += grams[:, :q, :m]
        self.weight = self.tall[:, self.random]

    def scores(self, shaped: Array) -> Array:
        """(episodes, parameters). `shaped` (r m, count) are the factors that get a shape."""
        cov = packed(self._squares - self.weight) * _halves(self.r * self.m)
        noise = self._left + self._unsure - self.grams[:, :1, :1] * np.eye(self.r)
        t, share = self.along(shaped)
        third, fourth = t**3 - 3 * t * share, t**4 - 6 * t**2 * share + 3 * share**2
        return np.hstack(
            [self.of_mean, cov, packed(noise) * _halves(self.r), third / 6, fourth / 24]
        )

    def expected(self, shaped: Array) -> Array:
        """The information as if the regressors were fixed, which is always semidefinite."""
        own = packed(self.weight)
        cov = _paired(own.T @ own, self.r * self.m)
        both = packed(self._noise_on_weight) * _halves(self.r * self.m)
        share = self.along(shaped)[1]
        shape = np.append((share**3).sum(axis=0) / 6, (share**4).sum(axis=0) / 24)
        a, b, c, size = np.cumsum([self.r * self.q, len(cov), len(both), len(shape)])
        whole = np.zeros((size, size))
        whole[:a, :a], whole[a:b, a:b], whole[b:c, b:c] = self.on_mean, cov, self._on_noise
        whole[b:c, a:b], whole[a:b, b:c], whole[c:, c:] = both, both.T, np.diag(shape)
        return whole

    def observed(self, expected: Array) -> Array:
        """The scores' slope. States depend on the coefficients, so it stays unlike `expected`.

        The shape is left apart: the rest is estimated without bias whatever the shape is.
        """
        n, r, k, pull = self.n, self.r, self.r * self.m, self.pull
        halves, moves = _halves(k), _symmetric_units(r)
        a, b, c = np.cumsum([r * self.q, len(halves), len(moves)])
        whole = expected.copy()
        cross = packed(self.weight).T @ packed(self._squares)
        whole[a:b, a:b] = _paired(cross + cross.T, k) - expected[a:b, a:b]
        on_mean = (self.tall.reshape(n, -1).T @ pull).reshape(a, k, k)
        whole[:a, a:b] = packed(on_mean + on_mean.mT) * halves
        # How each entry of the noise moves the scores of the mean, with a minus sign.
        pushed = (moves @ self.of_mean.reshape(n, 1, r, -1)).reshape(n, len(moves), -1)
        drawn = pushed[..., self.random] @ self.root
        moved = pushed - drawn @ self.shrinking.mT
        whole[:a, b:c] = moved.sum(axis=0).T
        on_cov = np.tensordot(moved[..., self.random], pull, (0, 0))
        whole[a:b, b:c] = (packed(on_cov + on_cov.mT) * halves).T - expected[a:b, b:c]
        squares = np.einsum("aij,bjk,ki->ab", moves, moves, self._left.sum(axis=0))
        squares -= np.tensordot(drawn @ self.inner, drawn, ([0, 2], [0, 2]))
        whole[b:c, b:c] = squares - expected[b:c, b:c]
        return np.triu(whole) + np.triu(whole, 1).T

    @cached_property
    def on_mean(self) -> Array:
        whole = np.kron(np.eye(self.r), self.grams[:, : self.q, : self.q].sum(axis=0))
        return whole - np.tensordot(self.shrinking, self.seen, ([0, 2], [0, 2]))

    def overdispersion(self, regressors: slice) -> Array:
        """(episodes, errors, these regressors): the score of a variance in each coefficient."""
        own = np.einsum("nii->ni", self.grams)[:, None, : self.q]
        known = own - (self.shrinking * self.seen).sum(axis=-1).reshape(self.n, self.r, -1)
        return np.asarray(self.of_mean.reshape(known.shape) ** 2 - known)[..., regressors]

    def along(self, shaped: Array) -> tuple[Array, Array]:
        """Each factor's posterior mean, and the share of its variance that the episode reveals."""
        return self.pull @ shaped, (self.weight @ shaped * shaped).sum(axis=1)

    @cached_property
    def _squares(self) -> Array:
        return self.pull[:, :, None] * self.pull[:, None]

    @cached_property
    def _left(self) -> Array:
        """The products of the errors that the episode's own coefficients leave."""
        q, m = self.q, self.m
        explained = self.effects @ (self.grams[:, :m, q:] - self.gram @ self.effects.mT / 2)
        return np.asarray(self.grams[:, q:, q:] - explained - explained.mT)

    @cached_property
    def _hidden(self) -> Array:
        """The posterior covariance of the coefficients, times the regressors' products."""
        return np.asarray(self.root @ self.shrinking[:, self.random].mT)

    @cached_property
    def _kept(self) -> Array:
        return np.eye(self.r * self.m) - self._hidden

    @cached_property
    def _unsure(self) -> Array:
        return np.einsum("naibi->nab", self._hidden.reshape(self.n, *(self.r, self.m) * 2))

    @cached_property
    def _noise_on_weight(self) -> Array:
        """(noise entry, r m, r m): how much less `weight` is in all for more noise."""
        r, m = self.r, self.m
        kept = self._kept.reshape(self.n, r, m, r * m)
        both = np.tensordot(kept, self.gram[:, None] @ kept, ([0, 2], [0, 2]))
        return np.tensordot(_symmetric_units(r), both, ([1, 2], [0, 2]))

    @cached_property
    def _on_noise(self) -> Array:
        moves = _symmetric_units(self.r)
        hidden = self._hidden.reshape(self.n, *(self.r, self.m) * 2)
        left = self.grams[:, 0, 0].sum() * np.eye(self.r) - 2 * self._unsure.sum(axis=0)
        twice = np.tensordot(hidden, hidden, ([0, 2, 4], [0, 4, 2]))
        found = np.einsum("aij,bjk,ki->ab", moves, moves, left)
        return np.asarray(found + np.einsum("ijkl,ajk,bli->ab", twice, moves, moves)) / 2


@cache
def _halves(n: int) -> Array:
    return packed(np.where(np.eye(n), 0.5, 1.0))


@cache
def _symmetric_units(n: int) -> Array:
    """The change in a symmetric matrix for a unit of each of its `packed` entries."""
    return np.eye(n * (n + 1) // 2)[:, packed_places(n)]


def _paired(products: Array, n: int) -> Array:
    """From packed sums of W[a, b] V[c, d], those of W[a, c] V[b, d] + W[a, d] V[b, c]."""
    first, second, halves = _pairings(n)
    return np.asarray((products.take(first) + products.take(second)) * halves)


@cache
def _pairings(n: int) -> tuple[Array, Array, Array]:
    (c, d), place, size = upper_triangle(n), packed_places(n), n * (n + 1) // 2
    a, b, halves = c[:, None], d[:, None], _halves(n)
    return (
        place[a, c] * size + place[b, d],
        place[a, d] * size + place[b, c],
        np.outer(halves, halves),
    )
