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
from lqinfer.data.rows import Transitions
from lqinfer.diagnostics.excerpt import Excerpt
from lqinfer.diagnostics.sharing import shared_variance
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.gram import ROUNDING
from lqinfer.support.types import Array

# A stretch may start from any state that would move the readings by this many of their spreads.
_VAGUENESS = 10.0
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
        known, p = ~np.isnan(rows.values), B.shape[1]
        counts = np.maximum(known.sum(axis=0), 1)
        self.center = np.where(known, rows.values, 0).sum(axis=0) / counts
        away = np.where(known, rows.values - self.center, 0)
        spread = np.sqrt(np.square(away).sum(axis=0) / counts)
        self.scale = np.where(spread > 0, spread, 1)
        follows = (np.diff(rows.episode) == 0) & (np.diff(rows.stage) == 1)
        self.opens = np.append(True, ~(follows & known[:-1, d:].all(axis=1)))
        read = known[:, :d].copy()
        if plants.feedthrough is not None:
            moves = np.diff(away[:, d : d + p], axis=0, prepend=0)
            away[:, :d] -= moves @ plants.feedthrough[0].T
            read &= (known[:, d : d + p].all(axis=1) & ~self.opens)[:, None]
        self.z = away / self.scale
        inputs = np.hstack([B, drift[:, 1:]])
        self.effects = inputs * self.scale[d:]
        noise = plants.observer.innovation_cov[0]
        noise = noise + np.diag(ROUNDING * np.diag(noise) + (1e-7 * self.scale[:d]) ** 2)
        self.root = np.linalg.cholesky(noise)
        self._settle(noise, read, _fitted_start(plants, d))
        level = self.center[d:] - np.append(np.zeros(p), plants.disturbance_mean)
        self._run(plants, drift[:, 0] + inputs @ level)

    def _settle(self, noise: Array, read: Array, first_cov: Array | None) -> None:
        """The filter's gains, which depend only on which readings there are."""
        (count, d), n, least = read.shape, len(self.A), np.diag(self.root) ** 2
        views = [np.eye(d, n) / self.scale[:d, None]]
        for _ in range(n):
            views.append(views[-1] @ self.A)
        seen = np.square(views).sum(axis=1).max(axis=0)
        vague = np.diag(_VAGUENESS**2 / np.where(seen > 0, seen, np.inf))
        first = np.array([vague, vague if first_cov is None else first_cov])
        from_fit = self.opens & (self.rows.stage == 0) & (first_cov is not None)
        opens = self.opens + from_fit.astype(np.int64)
        table, index = np.hstack([self.A, self.L]), np.empty(count, np.int64)
        gains, weights = np.empty((count, d, n + d)), np.empty((count, d))
        work = np.zeros((2, n + d, n + d))
        filter_gains(table, noise, least, first, opens, read, index, gains, weights, work)
        self._filter = table, opens, index, gains, weights
        # The first readings of a stretch tell where it starts, and nothing of the model.
        self.used = (weights[index] ** 2 * least > 0.1) & ~from_fit[:, None]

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
        self.white, self.foreseen = errors.sum(axis=-1), foreseen / self.scale[:d]
        # Errors far below the model's own noise are those of a simulation, lost in its rounding.
        self.used &= np.square(self.white).sum(axis=0) > 0.1 * self.used.sum(axis=0)
        self.white *= self.used

    def _filtered(
        self, signals: Array, into: Array, onto: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        (count, width), d = signals.shape, self.d
        start = np.zeros((2, *into.shape)) if start is None else start
        out, foreseen = np.empty((count, d, width)), np.empty((count, d))
        parts = (np.ascontiguousarray(part, dtype=float) for part in (signals, into, onto, start))
        filter_errors(*self._filter, *parts, out, foreseen, np.zeros((2, len(into) + d, width)))
        out[~self.used] = 0
        return out, foreseen

    def driving(self, signals: Array, into: Array) -> Array:
        """Features (rows, readings, k): signal k moves the next state along `into[:, k]`."""
        return self._filtered(signals, -into, np.zeros((self.d, into.shape[1])))[0]

    def misreading(self, signals: Array, onto: Array) -> Array:
        """The same, where signal k is added to its own row's readings along `onto[:, k]`."""
        return self._filtered(signals, np.zeros((len(self.A), onto.shape[1])), onto)[0]

    def earlier(self, back: int, values: Array) -> Array:
        """The values so many rows before, or 0 if that is before the start of the stretch."""
        index, moved = np.arange(len(values)), np.roll(values, back, axis=0)
        moved[index - back < np.maximum.accumulate(index * self.opens)] = 0
        return moved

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
        return self.driving(signals[:, signal], into)

    @cached_property
    def basis(self) -> Array:
        """(rows, readings, k): orthonormal features that span what the parameters can absorb.

        The last two errors stand for the filter's gain: passed through a slow filter they would be
        a random walk, and a fit to that skews every score. Their powers allow for noise that is
        not normal, of which a linear filter leaves some trace in the errors that follow.
        """
        traces = np.stack([self.white, *np.hsplit(powers(self.white), 2)], axis=-1)
        past = [self.earlier(back, traces) * self.used[..., None] for back in (1, 2)]
        table = np.concatenate([self.slopes, *past], axis=-1).reshape(self.white.size, -1)
        gram = table.T @ table
        sizes = np.sqrt(np.diag(gram)) + 1e-150
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        kept = values > 1e-12 * values[-1]
        whitening = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
        return (table @ whitening).reshape(*self.white.shape, -1)

    def left(self, features: Array) -> Array:
        """What the parameters cannot absorb of these features."""
        basis, flat = (part.reshape(self.white.size, -1) for part in (self.basis, features))
        return np.reshape(flat - basis @ (basis.T @ flat), features.shape)

    @cached_property
    def errors(self) -> Array:
        """`left` of `white`, at unit variance."""
        left, df = self.left(self.white), max(self.used.sum() - self.basis.shape[-1], 1)
        return np.asarray(left / np.sqrt(np.square(left).sum() / df + 1e-300))

    def scores(self, features: Array) -> Array:
        """Normal scores, by the larger of the textbook variance and that of their own terms."""
        left = self.left(features)
        terms, size = np.einsum("tjk,tj->tk", left, self.errors), np.square(left).sum(axis=(0, 1))
        new = size > ROUNDING * np.square(features).sum(axis=(0, 1))
        variance = np.maximum(np.square(terms).sum(axis=0), size)
        if self.rows.group is not None:
            sizes = np.square(left).sum(axis=1)
            variance = np.maximum(variance, shared_variance(terms, sizes, self.rows))
        return np.asarray(terms.sum(axis=0) / np.sqrt(np.where(new, variance, np.inf)))

    def explained(self, features: Array) -> float:
        """How much they explain together, as a chi-square less twice its expectation."""
        left = self.left(features).reshape(self.white.size, -1)
        fitted = left @ np.linalg.lstsq(left, self.errors.ravel())[0]
        return float(fitted @ fitted - 2 * left.shape[1])

    @cached_property
    def residuals(self) -> Transitions:
        """The errors in the log's units, at the rows where all that have any are known."""
        whole = self.used[:, self.used.any(axis=0)].all(axis=1) & self.used.any(axis=1)
        values = self.white[whole] @ self.root.T * self.used.any(axis=0)
        rows = self.rows[np.flatnonzero(whole)]
        return Transitions(values, rows.episode, rows.stage, rows.group)


def _fitted_start(plants: PlantEnsemble, d: int) -> Array | None:
    """The covariance of the first state, if the model fitted it and has hidden states.

    From a vague start, a short episode's errors depend on its earlier ones, and so on any function
    of its readings. Actions in transit are left vague, as the fit knows nothing of their law.
    """
    hidden = plants.filter and plants.n_states > d and plants.vague_start is None
    if not hidden or plants.delay or plants.feedthrough is not None:
        return None
    return cov if (cov := plants.randomness.cov[0]).any() else None


def powers(values: Array) -> Array:
    """The squares of standardized columns and then their cubes, with heavy tails tamed."""
    tame = values.clip(-POWER_LIMIT, POWER_LIMIT)
    return np.hstack([tame * tame, tame * tame * tame])
