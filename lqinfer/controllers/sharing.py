"""Which actions can take over from one at its limit, and how."""

from __future__ import annotations

from itertools import chain, combinations, islice

import numpy as np
from scipy import linalg

from lqinfer.control.linalg import STABLE_BELOW, lyapunov, spectral_radius
from lqinfer.control.stages import StageCosts
from lqinfer.controllers.feedback import Tracking
from lqinfer.laws.linear import Sharing
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array

_REPLICAS = 50
# An action takes over only if its lasting effect is this many standard errors from none.
_KNOWN_EFFECT = 3.0
# What it costs to share a load otherwise than R would, beside the cost of not holding it.
_TIE = 1e-6
# The shares of the feedback that may be passed on. Each is tried with the one before, its double.
_SHARES = (2.0, 1.0, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64, 0.0)
_MOST_CASES = 16
# The logarithm of the cost that stands for an unstable loop's.
_LOST = 1e4


def load_sharing(
    fit: PoliciesOnPlants, gain: Array, holding: Array, asked: Array
) -> Sharing | None:
    """None unless there are more actions than the weighted readings need.

    `holding` gives the actions that would hold the target, and `asked` those with the feedback too.
    A steady load is passed on whole. Of the feedback, which may be too fast for the others, the
    share is that which costs least while actions are at their limits, with a gain margin of 2.
    """
    if len(gain) == 1:
        return None
    A, B = (np.array(matrix[: 1 + _REPLICAS, 0]) for matrix in fit.plants[:2])
    n, drift = A.shape[-1], fit.drift_states
    A[:, drift, drift] = 0
    tracking, gain = Tracking(A[0], B[0], fit.cost, fit.n_logged_states), gain[:, :n]
    if not tracking.n_spare or not (spare := _spare_directions(tracking, A, B)).size:
        return None
    actions, answers, root = spare[n:], gain @ spare[:n], linalg.cholesky(tracking.effort)

    def metric_and_push(share: float) -> tuple[Array, Array]:
        # The states move with the load's share, and the feedback must not answer that.
        directions = actions + share * answers
        amounts = np.linalg.pinv(root @ directions) @ root
        metric = tracking.effort @ ((1 + _TIE) * np.eye(len(root)) - directions @ amounts)
        return (metric + metric.T) / 2, (actions + answers) @ amounts

    options = [metric_and_push(share) for share in _SHARES]
    sizes = range(1, spare.shape[1] + 1)
    cases = [*islice(chain(*(combinations(range(len(gain)), k) for k in sizes)), _MOST_CASES)]
    gains = [
        [_gains_at_limits(gain, share, *option, list(held)) for held in cases]
        for share, option in zip(_SHARES, options, strict=True)
    ]
    costs = _log_costs(A[0], B[0], fit.cost, np.array(gains), tracking.effort)
    # Passing on no feedback adds no gain that would need a margin.
    lost = (costs[1:] == _LOST).sum(axis=(1, 2)) + (costs[:-1] == _LOST).sum(axis=(1, 2))
    lost[-1] = 2 * (costs[-1] == _LOST).sum()
    best = 1 + np.lexsort([costs[1:].sum(axis=(1, 2)), lost])[0]
    demand = holding + _SHARES[best] * (asked - holding)
    metric, push = options[best]
    return Sharing(demand, metric, push, steady_metric=options[-1][0])


def _spare_directions(tracking: Tracking, A: Array, B: Array) -> Array:
    """Steady [state, action] of the first plant that leave the weighted readings alone."""
    (n, p), root = B.shape[1:], linalg.cholesky(tracking.effort)
    spare = tracking.solution(A, B, np.eye(n + p)[:, -tracking.n_spare :])
    free = np.linalg.qr(root @ spare[:, n:]).Q
    effects = (np.eye(p) - free @ free.mT) @ root
    sizes, errors = (effects[0] ** 2).sum(axis=0), ((effects - effects[0]) ** 2).sum(axis=1)
    doubtful = ~(sizes > _KNOWN_EFFECT**2 * errors.mean(axis=0))
    return spare[0] @ linalg.null_space(spare[0, n:][doubtful]) if doubtful.any() else spare[0]


def _gains_at_limits(
    gain: Array, share: float, metric: Array, push: Array, held: list[int]
) -> list[Array]:
    """While the demand on these actions passes their limits: with them just inside, and at them."""
    equations = metric.copy()
    equations[held] = np.eye(len(gain))[held]
    inside = gain - share * push @ np.linalg.inv(equations)[:, held] @ gain[held]
    clipped = inside.copy()
    clipped[held] = 0
    return [inside, clipped]


def _log_costs(A: Array, B: Array, cost: StageCosts, gains: Array, effort: Array) -> Array:
    """Of each state feedback, under noise on the actions."""
    closed, cross = A - B @ gains, cost.N[0] @ gains
    stable = spectral_radius(closed) < STABLE_BELOW
    spread = lyapunov(closed * stable[..., None, None], B @ np.linalg.solve(effort, B.T))
    weight = cost.Q[0] + gains.mT @ cost.R[0] @ gains - cross - cross.mT
    return np.where(stable, np.log(np.abs((weight * spread).sum(axis=(-2, -1))) + 1e-300), _LOST)
