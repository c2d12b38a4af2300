"""One-step errors, made independent and of unit variance for a plant that is as it was."""

from __future__ import annotations

import numpy as np

from lqinfer.data.clock import run_lengths
from lqinfer.models.forecasts import OneStep
from lqinfer.support.types import Array


class Standardizer:
    """Turns errors (..., row, reading) into those of unit variance that share nothing."""

    def __init__(self, logs: OneStep) -> None:
        cov = logs.plants.observer.innovation_cov[0]
        # Noise-free readings are known to their rounding.
        floor = (1e-6 * np.abs(logs.readings[logs.known]).max(axis=0)) ** 2 + 1e-300
        self.known, self.noisy = logs.known, np.diag(cov) > floor
        per, effects = _effects_of_variation(logs)
        varied = np.sum(effects**2, axis=0) if per == "step" else 0
        self.scale = np.sqrt(np.maximum(logs.variance + varied, floor))
        spread = np.sqrt(np.maximum(np.diag(cov), floor))
        correlation = cov / spread / spread[:, None]
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        values = np.sqrt(np.maximum(values, 1e-6))
        self.inverse_root, self.root = vectors / values @ vectors.T, vectors * values @ vectors.T
        self._own_draws: _EpisodeFilter | None = None
        if per == "episode":
            self._own_draws = _EpisodeFilter(self(effects), logs.rows.episode)

    def __call__(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            scaled = np.where(self.known[:, None], errors / self.scale, 0)
        scaled = np.clip(np.nan_to_num(scaled), -1e12, 1e12) @ self.inverse_root
        return self._own_draws(scaled) if self._own_draws else scaled


def _effects_of_variation(logs: OneStep) -> tuple[str | None, Array]:
    """What the coefficients vary by, and (factor, row, reading) the errors from a unit draw."""
    if (variation := logs.plants.variation) is None:
        return None, np.zeros(0)
    (rows, d), n = logs.readings.shape, variation.factors.shape[2]
    before = np.hstack([logs.readings, np.zeros((rows, n - d)), logs.actions, np.ones((rows, 1))])
    factors = variation.factors[0, variation.signs[0] > 0, :d]
    return variation.per, np.nan_to_num(np.roll(before, 1, axis=0)) @ factors.mT


class _EpisodeFilter:
    """A Kalman filter for each episode's own coefficients, which gives back its innovations.

    Without it, the weak members of a population would count most, since feedback works them most.
    """

    def __init__(self, effects: Array, episode: Array) -> None:
        lengths, (k, _, d) = run_lengths(episode), effects.shape
        starts, cov = np.cumsum(lengths) - lengths, np.tile(np.eye(k), (len(lengths), 1, 1))
        self.shape, self.steps = (len(lengths), k), []
        for t, reading in np.ndindex(lengths.max(), d):
            live = np.flatnonzero(lengths > t)
            z = effects[:, starts[live] + t, reading].T
            gain = np.einsum("eij,ej->ei", cov[live], z)
            spread = np.sqrt(1 + np.maximum(np.sum(gain * z, axis=1), 0))
            gain /= spread[:, None]
            cov[live] -= gain[:, :, None] * gain[:, None]
            self.steps.append((live, starts[live] + t, reading, z, gain, spread))

    def __call__(self, errors: Array) -> Array:
        draws, out = np.zeros(errors.shape[:-2] + self.shape), np.empty(errors.shape)
        for live, rows, reading, z, gain, spread in self.steps:
            expected = np.sum(draws[..., live, :] * z, axis=-1)
            out[..., rows, reading] = new = (errors[..., rows, reading] - expected) / spread
            draws[..., live, :] += gain * new[..., None]
        return out
