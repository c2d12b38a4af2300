"""A fit's plants, in the form that a PID is tuned on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lqinfer.analysis.frequency import nyquist_contour
from lqinfer.analysis.plants import replica_plants
from lqinfer.analysis.plausible.family import PlantFamily, Source
from lqinfer.analysis.plausible.plants import plausible_plants, replica_family
from lqinfer.analysis.robustness import DEMAND, DISK_MARGIN, ROOM, SPARED
from lqinfer.controllers.pid.cost import Responses, TuningCost
from lqinfer.controllers.pid.descent import FamilyCost
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.oracles.logs.policies import FittedPolicies
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array

# In radians a step, for a plant that is known and so has no log to set the slowest frequency.
_SLOWEST = 1e-5


def fitted_poles(fit: PoliciesOnPlants) -> Array:
    return np.linalg.eigvals(fit.plants.A[0, 0])


def replicas_of(fit: PoliciesOnPlants) -> PlantFamily:
    """The fitted plant, then every replica with the structure that it takes."""
    if isinstance(fit, FittedPolicies):
        return replica_family(fit.ensemble, replica_plants(fit), plausible_plants(fit).z)
    known = PlantEnsemble(A=fit.plants.A, B=fit.plants.B, noise_cov=0, resampling=fit.resampling)
    return replica_family(known, replica_plants(fit), nyquist_contour(_SLOWEST, fitted_poles(fit)))


def responses_of(fit: PoliciesOnPlants, family: PlantFamily) -> Responses:
    parts, z = (family.response, family.noise), family.z
    plant, noise = (np.ascontiguousarray(part.transpose(2, 3, 0, 1)) for part in parts)
    return Responses(z, plant, noise, family.poles * (1 - fitted_poles(fit)[:, None] / z).prod(0))


def plausible_families(fit: FittedPolicies, own: TuningCost, limits: Array) -> list[FamilyCost]:
    """The halves that are for tuning, each with room above the margin that a yes needs."""

    def family(plants: PlantFamily) -> FamilyCost:
        size = len(plants) - 1
        cost = replace(
            own,
            plants=responses_of(fit, plants).take(slice(1, None)),
            floor=np.full(size, ROOM * DISK_MARGIN * DEMAND[plants.source]),
        )
        # A long regression lacks the low frequencies, and so has no cost.
        share = float(plants.source is not Source.UNSTRUCTURED)
        return FamilyCost(cost, int(SPARED[plants.source] * size), share)

    return [family(plants) for plants in plausible_plants(fit, limits).tuning if len(plants) > 1]
