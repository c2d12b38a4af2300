"""Whether the estimate's gain stabilizes the plants that the logs allow."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lqinfer.control.filtered_loop import filtered_loop
from lqinfer.control.linalg import STABLE_BELOW, spectral_radius
from lqinfer.control.stages import StageCosts
from lqinfer.control.varied_stability import radii_under
from lqinfer.exceptions import Finding
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.models.weak_gains import PLAN_ONE
from lqinfer.support.finding_kinds import FEW_STABILIZED
from lqinfer.support.types import Array

_ENOUGH_STABILIZED = 0.9
_SCREENED = 150


def loop_radii(plants: PlantEnsemble, gain: Array, stride: int = 1) -> Array:
    """The spectral radius of each plant under the estimate's filter and this gain.

    Each replica has its own structure, less the poles of its drift. With a `stride`, all but one
    plant in so many are NaN. Where the coefficients vary, the radius is that of `radii_under`.
    """

    def radii(own: PlantEnsemble) -> Array:
        some = slice(None, None, stride)
        theirs, feedback = own.without_drift.take(some), gain
        if plants.filter:
            model = plants.batch.take([0]), plants.filter.take([0])
            loop = filtered_loop(theirs, own.observer.take(some), *model)
            theirs, feedback = loop.plants, gain @ loop.estimate
        loops, found = theirs.A[:, 0] - theirs.B[:, 0] @ feedback, np.full(len(own.A), np.nan)
        loops = own.resampling.widened(loops)
        if own.variation:
            inputs = np.vstack([np.eye(own.n_states), -gain])[None].repeat(len(loops), axis=0)
            found[some] = radii_under(own.variation.take(some), loops, inputs).radii
        else:
            found[some] = spectral_radius(loops)
        return found

    return plants.over_structures(radii)


def share_stabilized(radii: Array) -> float:
    """Of the replicas, whose radii follow the estimate's."""
    return float(np.mean(radii[1:] < STABLE_BELOW, where=~np.isnan(radii[1:])))


def few_stabilized(plants: PlantEnsemble, cost: StageCosts, policies: Array) -> Iterator[Finding]:
    """A stationary gain that fails on many of the plants that the logs allow."""
    if cost.horizon is not None:
        return
    # A discounted cost asks for no more than growth that the discount outweighs.
    gain, allowance = policies[0, 0, :, : plants.n_states], np.sqrt(cost.discount)
    # Eigenvalues are slow, so a few settle the usual case.
    radii = loop_radii(plants, gain, stride := max(len(policies) // _SCREENED, 1))
    if share_stabilized(allowance * radii) > 0.97:
        return
    radii = loop_radii(plants, gain) if stride > 1 else radii
    if share_stabilized(allowance * radii) < _ENOUGH_STABILIZED:
        yield FEW_STABILIZED(
            f"The gain stabilizes only {share_stabilized(radii):.1%} of the replica plants, so it "
            "may well destabilize the true one. The gains are weakly identified.",
            "Judge a gentler tuning with assess(), as from controller(cautious=True) or pid(). Or "
            f"log larger moves of the action; {PLAN_ONE}",
        )
