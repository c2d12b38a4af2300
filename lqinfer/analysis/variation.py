"""The stability of closed loops under the variation that the logs show."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plants import SensedPlants
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.control.variation import Variation
from lqinfer.control.varied_stability import VariedRadii, radii_under
from lqinfer.laws.linear import LawMatrices

_TRIED = 40


def varied_radii(loops: ClosedLoops) -> VariedRadii | None:
    """Each loop's radius under the variation, fitted or only seen; None if there is none."""
    if not (kinds := [kind for kind in (loops.sensed.variation, _seen(loops.sensed)) if kind]):
        return None
    closed, drift, s = loops.closed.copy(), list(loops.sensed.drifting), loops.n_plant
    closed[:, drift, drift] = 0
    states = np.broadcast_to(np.eye(s, closed.shape[-1]), (len(loops), s, closed.shape[-1]))
    inputs = np.concatenate([states, loops.action(0)[..., :-1]], axis=1)
    found = [radii_under(kind, closed, inputs) for kind in kinds]
    return max(found, key=lambda own: own.radii[0])


def bears_variation(plants: SensedPlants, law: LawMatrices) -> bool:
    """Whether a law keeps the first of these plants stable under any variation, for tuning."""
    if not (plants.variation or plants.unfitted):
        return True
    found = varied_radii(ClosedLoops.as_designed(plants.take(slice(_TRIED)), law))
    return not found or bool((found.radii < STABLE_BELOW).all())


def _seen(plants: SensedPlants) -> Variation | None:
    """Each reading's and action's effect varies on its own, by the share that was seen."""
    if not (seen := plants.unfitted):
        return None
    (A, B), (size, d, s) = (m[:, 0] for m in plants.plants[:2]), plants.sensors.shape
    effects, columns = np.concatenate([A, B], axis=-1), np.r_[:d, s : s + B.shape[-1]]
    moved = np.flatnonzero(seen.spreads)
    factors, ones = np.zeros((size, len(moved), s, columns[-1] + 2)), np.ones((size, len(moved)))
    for k, (spread, j) in enumerate(zip(seen.spreads[moved], columns[moved], strict=True)):
        factors[:, k, :, j] = spread * effects[..., j]
    return Variation(seen.per, factors, ones, 0 * ones, 3 * ones)
