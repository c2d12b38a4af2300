"""The stability of closed loops under the variation that the logs show."""

from __future__ import annotations

import numpy as np

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.control.variation import Variation
from lqinfer.control.varied_stability import VariedRadii, radii_under


def varied_radii(loops: ClosedLoops) -> tuple[str, VariedRadii] | None:
    """What the variation is per, and each loop's radius under it; None if there is none.

    Where it was seen and not fitted, each action's effect varies by the share that was seen.
    """
    variation = loops.sensed.variation or _of_actions(loops)
    if variation is None:
        return None
    closed, drift, s = loops.closed.copy(), list(loops.sensed.drifting), loops.n_plant
    closed[:, drift, drift] = 0
    states = np.broadcast_to(np.eye(s, closed.shape[-1]), (len(loops), s, closed.shape[-1]))
    inputs = np.concatenate([states, loops.action(0)[..., :-1]], axis=1)
    return variation.per, radii_under(variation, closed, inputs)


def _of_actions(loops: ClosedLoops) -> Variation | None:
    if not (seen := loops.sensed.unfitted) or not seen.spreads.any():
        return None
    B, moved = loops.sensed.plants.B[:, 0], np.flatnonzero(seen.spreads)
    size, s, p = B.shape
    factors, ones = np.zeros((size, len(moved), s, s + p + 1)), np.ones((size, len(moved)))
    for k, j in enumerate(moved):
        factors[:, k, :, s + j] = seen.spreads[j] * B[..., j]
    return Variation(seen.per, factors, ones, 0 * ones, 3 * ones)
