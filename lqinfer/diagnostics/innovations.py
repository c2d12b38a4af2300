"""A model's own one-step errors on the kept rows, and score tests on them.

The score for a further effect is the product of the white errors with that effect as the model's
filter passes it on. If the effect is known before the error is, the score is a martingale whatever
controller ran. What a change in the fitted parameters could do as well is taken out of both.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lqinfer.compiled.innovations import filter_errors, filter_gains
from lqinfer.compiled.screening import POWER_LIMIT
from lqinfer.control.linalg import symmetric_root
from lqinfer.data.clock import ages
from lqinfer.data.rows import Transitions
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.sharing import shared_variance
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.gram import ROUNDING
from lqinfer.support.tall import column_means
from lqinfer.support.types import Array

# A stretch may start from any state that would move the readings by this many of their spreads.
_VAGUENESS = 10.0
# Of the noise's variance: first readings may all be alike, whatever the noise that follows.
_LEAST_AT_START = 1e-6
# Parameters past these limits are not taken out, which can only make a test more cautious.
_MOST_ENTRIES, _READINGS_PER_PARAMETER = 2_000_000, 10


class Innovations:
    """`white` holds the errors (rows, readings), and 0 where a reading is not `used`.

    `z` holds the rows less `center` and over `scale`, with 0 where missing, and `foreseen` the
    readings that the model expects, likewise. `effects` are those of a unit of each input's `z`.
    """

    def __init__(self, plants: PlantEnsemble, rows: Excerpt, d: int) -> None:
        self.rows, self.d = rows, d
        A, B, drift = (matrix[0, 0] for matrix in plants.batch)
        self.A, self.L = A, plants.observer.predictor_gain[0]
        # Each column is contiguous, since NumPy is slow along a short last axis.
        away, p = rows.values.T.copy(), B.shape[1]
        known = ~np.isnan(away)
        away[~known], counts = 0, np.maximum(known.sum(axis=1), 1)
        self.center = away.sum(axis=1) / counts
        away = (away - self.center[:, None]) * known
        spread = np.sqrt(np.square(away).sum(axis=1) / counts)
        self.scale = np.where(spread > 0, spread, 1)
        follows = (rows.episode[1:] == rows.episode[:-1]) & (rows.stage[1:] == rows.stage[:-1] + 1)
        self.opens = np.append(True, ~(follows & known[d:, :-1].all(axis=0)))
        read = known[:d]
        if plants.feedthrough is not None:
            away[:d] -= plants.feedthrough[0] @ np.diff(away[d : d + p], prepend=0)
            read = read & known[d : d + p].all(axis=0) & ~self.opens
        self.z, read = (away / self.scale[:, None]).T.copy(), read.T.copy()
        inputs = np.hstack([B, drift[:, 1:]])
        self.effects = inputs * self.scale[d:]
        noise = plants.observer.innovation_cov[0]
        noise = noise + np.diag(ROUNDING * np.diag(noise) + (1e-7 * self.scale[:d]) ** 2)
        self.root = np.linalg.cholesky(noise)
        self._settle(read, _fitted_start(plants, d))
        level = self.center[d:] - np.append(np.zeros(p), plants.disturbance_mean)
        self._run(plants, drift[:, 0] + inputs @ level)

    def _settle(self, read: Array, first_cov: Array | None) -> None:
        """The filter's gains, which depend only on which readings there are."""
        (count, d), n, least = read.shape, len(self.A), np.diag(self.root) ** 2
        views = [np.eye(d, n) / self.scale[:d, None]]
        for _ in range(n):
            views.append(views[-1] @ self.A)
        seen = np.square(views).sum(axis=1).max(axis=0)
        vague = _VAGUENESS / np.sqrt(np.where(seen > 0, seen, np.inf))
        from_state = np.vstack([np.eye(d, n), self.A])
        shocks = np.vstack([self.root, self.L @ self.root])
        first = np.array([np.hstack([from_state * vague, shocks])] * 2)
        if first_cov is not None:
            joint = from_state @ first_cov @ from_state.T + shocks @ shocks.T
            joint[range(d), range(d)] += _LEAST_AT_START * least
            first[1] = symmetric_root(joint[None])[0]
        from_fit = self.opens & (self.rows.stage == 0) & (first_cov is not None)
        opens = self.opens + from_fit.astype(np.int64)
        A, index = np.array(self.A, order="C"), np.empty(count, np.int64)
        gains, weights = np.empty((count, d, n + d)), np.empty((count, d))
        work = np.zeros((2, n + d, n + d))
        filter_gains(A, shocks, first, opens, read, index, gains, weights, work)
        self._filter = A, opens, index, gains, weights
        # The first readings of a stretch tell where it starts, and nothing of the model.
        self.used = (weights.take(index, axis=0) ** 2 * least > 0.1) & ~from_fit[:, None]

    def _run(self, plants: PlantEnsemble, push: Array) -> None:
        """About the state that is most nearly at rest, when the inputs' means give it a `push`."""
        d, n, change = self.d, len(self.A), self.A - np.eye(len(self.A))
        push = push + change[:, :d] @ self.center[:d]
        rest = np.append(self.center[:d], -np.linalg.lstsq(change[:, d:], push)[0])
        push += change[:, d:] @ rest[d:]
        signals, into = [self.z, np.ones(len(self.z))], [np.zeros((n, d)), self.effects, push]
        if plants.E_past is not None:
            given = len(self.scale) - len(plants.disturbance_mean)
            for back, effect in enumerate(plants.E_past[0, 0], 1):
                signals.append((self.earlier(back, self.z) - self.z)[:, given:])
                into.append(effect * self.scale[given:])
        table = np.column_stack(signals)
        onto = np.eye(d, table.shape[1]) * self.scale[:d, None]
        start = np.zeros((2, n, table.shape[1]))
        start[1, :, self.z.shape[1]] = plants.randomness.mean[0] - rest
        errors, foreseen = self._filtered(table, np.column_stack(into), onto, start)
        self.white, self.foreseen = np.einsum("tjk->tj", errors), foreseen / self.scale[:d]
        # Errors far below the model's own noise are those of a simulation, lost in its rounding.
        self.used &= column_means(np.square(self.white) - 0.1 * self.used) > 0
        self.white *= self.used

    def _filtered(
        self, signals: Array, into: Array, onto: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        (count, width), d = signals.shape, self.d
        start = np.zeros((2, *into.shape)) if start is None else start
        out, foreseen = np.empty((count, d, width)), np.empty((count, d))
        parts = (np.ascontiguousarray(part, dtype=float) for part in (signals, into, onto, start))
        filter_errors(*self._filter, *parts, out, foreseen, np.zeros((2, len(into) + d, width)))
        out.reshape(-1, width)[(~self.used.ravel()).nonzero()[0]] = 0
        return out, foreseen

    def driving(self, signals: Array, into: Array) -> Array:
        """Features (rows, readings, k): signal k moves the next state along `into[:, k]`."""
        return self._filtered(signals, -into, np.zeros((self.d, into.shape[1])))[0]

    def misreading(self, signals: Array, onto: Array) -> Array:
        """The same, where signal k is added to its own row's readings along `onto[:, k]`."""
        return self._filtered(signals, np.zeros((len(self.A), onto.shape[1])), onto)[0]

    def earlier(self, back: int, values: Array) -> Array:
        """The values so many rows before, or 0 if that is before the start of the stretch."""
        moved = values.take(np.arange(-back, len(values) - back), axis=0, mode="clip")
        moved[(self._ages < back).nonzero()[0]] = 0
        return moved

    @cached_property
    def _ages(self) -> Array:
        return ages(self.opens)

    @cached_property
    def impulses(self) -> Array:
        """(readings, inputs): each pair's largest response to a pulse, in the log's units."""
        states = [self.effects / self.scale[self.d :]]
        for _ in range(len(self.A)):
            states.append(self.A @ states[-1])
        seen = np.array(states)[:, : self.d]
        return np.take_along_axis(seen, np.abs(seen).argmax(axis=0)[None], axis=0)[0]

    @cached_property
    def parameters(self) -> Array:
        """Rows of (state, signal): each input's whole effect, as state -1, and then single entries.

        The signals are the readings as foreseen, the inputs, and 1. Entries in the readings' own
        states come first, and of those the constant and the reading's own memory.
        """
        c, d = len(self.scale), self.d
        entries = [(i, k) for i in range(len(self.A)) for k in range(c + (i < d))]
        entries.sort(key=lambda e: (e[0] >= d, e[1] not in (c, e[0]), e[1] < d))
        most = min(_MOST_ENTRIES // self.white.size, self.used.sum() // _READINGS_PER_PARAMETER)
        return np.array([(-1, k) for k in range(d, c)] + entries[: max(most, 2 * d)])

    @cached_property
    def slopes(self) -> Array:
        """The `parameters` as features."""
        (state, signal), n = self.parameters.T, len(self.A)
        into = np.eye(n)[:, state]
        into[:, state < 0] = self.effects
        signals = np.column_stack([self.foreseen, self.z[:, self.d :], np.ones(len(self.z))])
        return self.driving(signals.take(signal, axis=1), into)

    @cached_property
    def basis(self) -> Array:
        """(rows, readings, k): orthonormal features that span what the parameters can absorb.

        The last two errors stand for the filter's gain: passed through a slow filter they would be
        a random walk, and a fit to that skews every score. Their powers allow for noise that is
        not normal, of which a linear filter leaves some trace in the errors that follow.
        """
        traces = self.white, *powers(self.white.ravel()).reshape(2, *self.white.shape)
        past = [self.earlier(back, trace) * self.used for back in (1, 2) for trace in traces]
        table = np.empty((self.slopes.shape[-1] + len(past), self.white.size))
        table[: -len(past)] = self.slopes.reshape(self.white.size, -1).T
        table[-len(past) :] = np.reshape(past, (len(past), -1))
        gram = table @ table.T
        sizes = np.sqrt(np.diag(gram)) + 1e-150
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        kept = values > 1e-12 * values[-1]
        whitening = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
        return (table.T @ whitening).reshape(*self.white.shape, -1)

    def left(self, features: Array) -> Array:
        """What the parameters cannot absorb of these features."""
        basis, flat = (part.reshape(self.white.size, -1) for part in (self.basis, features))
        return np.reshape(flat - basis @ (basis.T @ flat), features.shape)

    @cached_property
    def errors(self) -> Array:
        """`left` of `white`, at unit variance."""
        left, df = self.left(self.white), max(self.used.sum() - self.basis.shape[-1], 1)
        return np.asarray(left / np.sqrt(np.square(left).sum() / df + 1e-300))

    def terms(self, features: Array) -> Array:
        """(rows, k): each row's products of the features with its errors."""
        return np.einsum("tjk,tj->tk", features, self.errors)

    def scores(self, features: Array) -> Array:
        """Normal scores, by the larger of the textbook variance and that of their own terms."""
        left = self.left(features)
        terms, size = self.terms(left), _sums_of_squares(left)
        new = size > ROUNDING * _sums_of_squares(features)
        variance = np.maximum(_sums_of_squares(terms), size)
        if self.rows.group is not None:
            sizes = np.square(left).sum(axis=1)
            variance = np.maximum(variance, shared_variance(terms, sizes, self.rows))
        return np.asarray(np.ones(len(terms)) @ terms / np.sqrt(np.where(new, variance, np.inf)))

    def explained(self, features: Array) -> float:
        """How much they explain together, as a chi-square less twice its expectation."""
        left = self.left(features).reshape(self.white.size, -1)
        fitted = left @ np.linalg.lstsq(left, self.errors.ravel())[0]
        return float(fitted @ fitted - 2 * left.shape[1])

    @cached_property
    def residuals(self) -> Transitions:
        """The errors in the log's units, at the rows where all that have any are known."""
        used = self.used.T.copy()
        ever = used.any(axis=1)
        whole, rows = (used[ever].all(axis=0) & ever.any()).nonzero()[0], self.rows
        values = self.white.take(whole, axis=0) @ (self.root.T * ever)
        group = None if rows.group is None else rows.group[whole]
        return Transitions(values, rows.episode[whole], rows.stage[whole], group)


def _fitted_start(plants: PlantEnsemble, d: int) -> Array | None:
    """The covariance of the first state, if the model fitted it and has hidden states.

    From a vague start, a short episode's errors depend on its earlier ones, and so on any function
    of its readings. Actions in transit are left vague, as the fit knows nothing of their law.
    """
    hidden = plants.filter and plants.n_states > d and plants.vague_start is None
    if not hidden or plants.delay or plants.feedthrough is not None:
        return None
    return cov if (cov := plants.randomness.cov[0]).any() else None


def _sums_of_squares(features: Array) -> Array:
    flat = features.reshape(-1, features.shape[-1])
    return np.asarray(np.ones(len(flat)) @ np.square(flat))


def powers(values: Array) -> Array:
    """The squares of standardized columns and then their cubes, with heavy tails tamed."""
    tame = values.clip(-POWER_LIMIT, POWER_LIMIT)
    return np.hstack([tame * tame, tame * tame * tame])
