"""What the uncertainty in the gains costs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.bootstrap.sample import ReplicaSample
from lqinfer.control.policy import Curvature
from lqinfer.inference.anytime import Look
from lqinfer.inference.critical import quadratic_stretch, quantiles
from lqinfer.inference.mixed_chi_square import MixedChiSquare
from lqinfer.support.types import Array

LOSS_METHODS = ("mixed_chi2", "bootstrap")
_NUMBERS_AT_ONCE = 2**22
_STAGES_AT_ONCE = 64


@dataclass(frozen=True)
class ExcessCost:
    """The eigenvalues of V^1/2 H V^1/2, and each replica's D'HD / 2."""

    eigenvalues: Array
    draws: Array
    df: float

    @property
    def law(self) -> MixedChiSquare:
        return MixedChiSquare(self.eigenvalues / 2)

    def expected(self, method: str) -> float:
        return float(self.draws.mean()) if method == "bootstrap" else self.law.mean()

    def upper(self, alpha: float, method: str, look: Look | None = None) -> float:
        """With a `look`, a bound that holds over the whole stream."""
        if look is not None:
            # A sum of squares wanders faster than one square, so it gets one tail and not two.
            if not (tail := look.tail(alpha, self.df)) > 1e-12:
                return np.inf
            usual = self.upper(alpha, LOSS_METHODS[0])
            return usual and self.upper(tail, LOSS_METHODS[0]) * self.upper(alpha, method) / usual
        bound = (
            quantiles(self.draws, 1 - alpha) if method == "bootstrap" else self.law.ppf(1 - alpha)
        )
        shares = self.eigenvalues / (self.eigenvalues.sum() or 1.0)
        rank = 1 / (float(shares @ shares) or 1.0)
        return float(bound * quadratic_stretch(alpha, self.df, rank, resampled=False))


def excess_cost(sample: ReplicaSample, curvature: Curvature, n_merged: int = 1) -> ExcessCost:
    """`sample` holds gains on x, or on [x, 1]. V itself is never formed.

    Its first stage stands for the first `n_merged` of the curvature's.
    """
    curvature = curvature.merged(n_merged) if n_merged > 1 else curvature
    replicas, horizon, p, width = sample.deviations.shape
    n_entries = horizon * p * width
    at_once = int(np.clip(_NUMBERS_AT_ONCE // (replicas * p * width), 1, _STAGES_AT_ONCE))
    draws, gram, rows = np.zeros(replicas), np.zeros(()), np.empty((0, replicas))
    for start in range(0, horizon, at_once):
        stages = slice(start, start + at_once)
        errors = np.ascontiguousarray(np.moveaxis(sample.deviations[:, stages], 0, -1))
        errors = curvature.state[stages, None, :width].mT @ errors
        errors = curvature.action[stages].mT @ errors.reshape(len(errors), p, -1)
        errors = errors.reshape(len(errors), -1, replicas)
        draws += np.einsum("tib,tib->b", errors, errors)
        errors -= errors.mean(axis=-1, keepdims=True)
        rows = np.vstack([rows, _fewer_stages(errors).reshape(-1, replicas)])
        if len(rows) > replicas:
            gram, rows = gram + rows.T @ rows, rows[:0]
    # Either product has the eigenvalues wanted, so take the smaller.
    gram = gram + rows.T @ rows if gram.ndim else rows @ rows.T
    found = np.linalg.eigvalsh(gram)[::-1][:n_entries] * 2 / (replicas - 1)
    eigenvalues = np.zeros(n_entries + (n_merged - 1) * p * width)
    eigenvalues[: len(found)] = np.where(found > 1e-14 * found[0], found, 0.0)
    return ExcessCost(eigenvalues, draws, sample.df)


def _fewer_stages(errors: Array) -> Array:
    """Mixtures of the stages with the same sums of products. Smooth gains need only a few."""
    by_stage = errors.reshape(len(errors), -1)
    sizes, mixtures = np.linalg.eigh(by_stage @ by_stage.T)
    return np.asarray(mixtures[:, sizes >= 1e-15 * sizes[-1]].T @ by_stage)
