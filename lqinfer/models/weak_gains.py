"""Doubts that the replicas raise about the gains, whatever model fitted the plants."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lqinfer.control.cost import StageCosts
from lqinfer.control.dynamics import Plants
from lqinfer.control.linalg import spectral_radius
from lqinfer.exceptions import Finding
from lqinfer.support.finding_kinds import FEW_STABILIZED, UNCLEAR_DIRECTION
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

PLAN_ONE = "next_experiment(steps, limits=(low, high)) plans the moves that help most."
_ENOUGH_STABILIZED = 0.9
_SCREENED = 150
_FEW_OPPOSED = 0.025


def few_stabilized(
    plants: Plants, cost: StageCosts, policies: Array, widening: float
) -> Iterator[Finding]:
    """A stationary gain that fails on many of the plants that the logs allow."""
    if cost.horizon is not None:
        return
    n = plants.A.shape[-1]
    loops = plants.A[:, 0] - plants.B[:, 0] @ policies[0, 0, :, :n]
    loops = np.sqrt(cost.discount) * (loops[0] + widening * (loops[1:] - loops[0]))

    def stabilized(some: Array) -> float:
        return float(np.mean(spectral_radius(some) < 1 + 1e-9))

    # Eigenvalues are slow, so a first few settle the usual case.
    if stabilized(loops[:_SCREENED]) > 0.97 or (share := stabilized(loops)) >= _ENOUGH_STABILIZED:
        return
    yield FEW_STABILIZED(
        f"The gain stabilizes only {share:.0%} of the replica plants, so it may well destabilize "
        "the true one. The gains are weakly identified.",
        f"Collect more data, with larger moves of the action, before closing the loop; {PLAN_ONE}",
    )


def unclear_direction(
    policies: Array, state_cov: Array, exploration: Array, actions: Sequence[str]
) -> Iterator[Finding]:
    """Replicas that would push an action the other way, at states like the logged ones.

    That is harmless where the gains are simply near zero, so it counts only if the two sides
    differ by more than the `exploration`, the spread of each action that the state leaves free.
    """
    gains = policies[:, 0, :, : len(state_cov)]
    gains = np.ascontiguousarray(gains.transpose(1, 2, 0))
    gains = gains.compress(np.isfinite(gains).all(axis=(0, 1)), axis=-1)
    gaps = gains[..., 1:] - gains[..., :1]
    opposed = (gains[..., 1:] * (state_cov @ gains[..., :1])).sum(axis=1) < 0
    opposed &= (gaps * (state_cov @ gaps)).sum(axis=1) > exploration[:, None] ** 2
    shares = opposed.sum(axis=1) / max(gaps.shape[-1], 1)
    if unclear := [actions[j] for j in np.flatnonzero(shares > _FEW_OPPOSED).tolist()]:
        yield UNCLEAR_DIRECTION(
            f"{shares.max():.0%} of the replicas would move the action {listing(unclear)} the "
            "opposite way, so the gains are weakly identified: even their sign may be wrong, and "
            "intervals may not hold their level.",
            "Give the effects that you know, as in LeastSquares(known_B=), or log again with "
            f"larger random moves added to the action; {PLAN_ONE}",
        )
