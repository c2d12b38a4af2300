"""A set of plants as frequency responses, which need not share a model's structure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from lqinfer.analysis.frequency import FrequencyResponse, inverse_and_determinant
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.support.types import Array


class Source(Enum):
    REPLICAS = "the fit's replicas"
    LOCAL = "the plant as it was in one part of the log"
    UNSTRUCTURED = "a second fit, which leaves the order and dead time open"


@dataclass(frozen=True)
class PlantFamily:
    """Plants y = response u + noise e, for white e of unit variance, at the points `z`.

    The first is the fitted plant, and the rest are equally likely. Arrays are (plant, point, ...).
    `poles` is each plant's characteristic polynomial over the first one's.
    """

    source: Source
    z: Array
    response: Array
    noise: Array
    poles: Array
    # For a part of the log: when or where it was, and each action's gain over the model's.
    where: str = ""
    gains: Array | None = None
    # The share that must be stable, whatever the margins of the rest.
    stabilized: float = 0.0

    def __len__(self) -> int:
        return len(self.response)

    def take(self, which: slice) -> PlantFamily:
        """The fitted plant, and these of the rest."""
        kept = np.r_[0, np.arange(1, len(self))[which]]
        parts = self.response[kept], self.noise[kept], self.poles[kept]
        return replace(self, response=parts[0], noise=parts[1], poles=parts[2])


class Predictor:
    """The fitted plant as M y = N u + e, whose factors are stable even if the plant is not.

    A regression on the errors e gives a change in M and N, and so another plant.
    """

    def __init__(self, plants: PlantEnsemble, z: Array) -> None:
        A, B, L = plants.batch.A[0, 0], plants.batch.B[0, 0], plants.observer.predictor_gain[0]
        n, d = L.shape
        sensors, self.z = np.eye(d, n), z
        inputs = np.hstack([L, sensors.T, B])
        found = FrequencyResponse((A - L @ sensors)[None], inputs[None], sensors[None]).at(z)[0]
        # `pushes` is what a push on each reading's own state adds to the prediction.
        self.M, self.pushes, self.N = np.eye(d) - found[..., :d], *np.split(found[..., d:], [d], -1)
        values, vectors = np.linalg.eigh(plants.observer.innovation_cov[0])
        self.root = vectors * np.sqrt(np.maximum(values, 0))

    def changed(self, source: Source, of_M: Array, of_N: Array) -> PlantFamily:
        """The plants with each of these changes (plants, points, d, d or p)."""
        M = np.concatenate([self.M[None], self.M + of_M])
        N = np.concatenate([self.N[None], self.N + of_N])
        with np.errstate(all="ignore"):
            inverse, determinant = inverse_and_determinant(M)
            poles = determinant / determinant[0]
            return PlantFamily(source, self.z, inverse @ N, inverse @ self.root, poles)
