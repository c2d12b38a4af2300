"""Doubts that the replicas raise about the gains, whatever model fitted the plants."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lqinfer.exceptions import Finding
from lqinfer.support.finding_kinds import UNCLEAR_DIRECTION
from lqinfer.support.types import Array
from lqinfer.support.validation import listing

PLAN_ONE = "next_experiment(steps, limits=(low, high)) plans the moves that help most."
_FEW_OPPOSED = 0.025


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
