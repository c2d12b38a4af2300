"""The stability of closed loops under the variation that the logs show."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plants import SensedPlants
from lqinfer.control.linalg import STABLE_BELOW
from lqinfer.control.mean_square import radii_of_channels
from lqinfer.control.variation import Variation
from lqinfer.control.varied_stability import VariedRadii, radii_under
from lqinfer.laws.linear import LawMatrices
from lqinfer.support.types import Array

_TRIED = 40
# In cubes of the size of an eigenproblem: about a quarter of a second.
_MOST_WORK = 3e7


def varied_radii(loops: ClosedLoops) -> VariedRadii | None:
    """Each loop's radius under the variation, fitted or only seen; None if there is none."""
    plants, found = loops.sensed, []
    if not (plants.variation or plants.unfitted):
        return None
    closed, s = loops.closed_without_drift(), loops.n_plant
    states = np.broadcast_to(np.eye(s, closed.shape[-1]), (len(loops), s, closed.shape[-1]))
    inputs = np.concatenate([states, loops.action(0)[..., :-1]], axis=1)
    if plants.variation:
        found.append(_from_some(plants.variation, closed, inputs, loops.radii))
    if seen := plants.unfitted:
        # Each reading's and action's effect varies on its own, by the share that was seen.
        moved = np.flatnonzero(seen.spreads)
        columns = np.r_[: plants.sensors.shape[1], s : inputs.shape[1]][moved]
        effects = np.concatenate([m[:, 0] for m in plants.plants[:2]], axis=-1)[..., columns]
        effects = seen.varying(effects) * seen.spreads[moved]
        if seen.per == "step":
            radii = radii_of_channels(closed, effects, inputs[:, columns], loops.radii)
            found.append(VariedRadii("step", radii, None))
        else:
            factors = effects.mT[..., None] * np.eye(inputs.shape[1] + 1)[columns, None]
            ones = np.ones(factors.shape[:2])
            variation = Variation(seen.per, factors, ones, 0 * ones, 3 * ones)
            found.append(_from_some(variation, closed, inputs, loops.radii))
    return max(found, key=lambda own: own.radii[0])


def bears_variation(plants: SensedPlants, law: LawMatrices) -> bool:
    """Whether the variation upsets none of the first of these plants' loops, for tuning."""
    return not ((plants.variation or plants.unfitted) and failures(plants, law)[1].any())


def failures(plants: SensedPlants, law: LawMatrices) -> tuple[Array, Array]:
    """Of the first loops: those unstable on the mean plant, and those only under its variation."""
    loops = ClosedLoops.as_designed(plants.take(slice(_TRIED)), law)
    unstable, varied = loops.radii >= STABLE_BELOW, varied_radii(loops)
    return unstable, ~unstable & ((varied or loops).radii >= STABLE_BELOW)


def _from_some(variation: Variation, closed: Array, inputs: Array, plain: Array) -> VariedRadii:
    """Of wide loops, only the first are worked out. The rest borrow what it adds to their radii."""
    (size, w, _), per = closed.shape, variation.per
    work = (w * w / 2) ** 3 if per == "step" else 18 * w**3
    if (count := max(int(_MOST_WORK / work), 10)) >= size:
        return radii_under(variation, closed, inputs)
    _, radii, shares = radii_under(variation.take(slice(count)), closed[:count], inputs[:count])
    lender = np.append(0, 1 + np.arange(size - 1) % (count - 1))
    radii = plain + (radii - plain[:count])[lender]
    return VariedRadii(per, radii, None if shares is None else shares[lender])
