"""Fitted plants made ready for a cost, which may need them to remember the last action."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lqinfer.control.cost import QuadraticCost, level_costs
from lqinfer.control.filter import KalmanFilter
from lqinfer.control.moves import last_action_places, with_last_action, with_moves
from lqinfer.control.stages import StageCosts
from lqinfer.data.rows import Names, Rows
from lqinfer.models.ensemble import PlantEnsemble
from lqinfer.support.types import Array


def for_cost(
    plants: PlantEnsemble, cost: QuadraticCost, names: Names, first_rows: Rows | None
) -> tuple[PlantEnsemble, StageCosts]:
    """`names` are those of the logs."""
    states, n = (*names.states, *plants.extra_states), plants.n_states
    places, lacking = last_action_places(states, names.actions, len(names.states))
    if cost.R_move is not None and lacking:
        levels = level_costs(cost).padded(n)
        plants = _remembering(plants, lacking, levels, _before(levels, first_rows, names))
    return plants, with_moves(cost, plants.n_states, places)


def _before(cost: StageCosts, rows: Rows | None, names: Names) -> Array:
    """The action before the first step: its target or, in a long run without one, as logged."""
    target, d = cost.u_target[0], len(names.states)
    if cost.horizon or cost.discount < 1 or not rows:
        return target
    first = np.ma.masked_invalid(rows.values[rows.stage == 0, d : d + len(target)])
    logged = np.ma.filled(first.mean(axis=0), 0.0)
    return np.where((np.diag(cost.R[0]) == 0) & (target == 0), logged, target)


def _remembering(
    plants: PlantEnsemble, lacking: dict[int, str], cost: StageCosts, before: Array
) -> PlantEnsemble:
    n, p, actions = plants.n_states, len(lacking), list(lacking)

    def grown(array: Array, *axes: int) -> Array:
        return np.pad(array, [(0, p * (k - array.ndim in axes)) for k in range(array.ndim)])

    stages = slice(None) if np.ndim(plants.A) == 4 else 0
    A, B, drift = (matrix[:, stages] for matrix in with_last_action(plants.batch, actions))
    (mean, cov, noise), noisy, past = plants.randomness, plants.filter, plants.E_past
    vague, review = plants.vague_start, plants.review
    resolution = np.broadcast_to(plants.resolution, (B.shape[-1], n + 1))
    return replace(
        plants,
        A=A,
        B=B,
        intercept=drift[..., 0],
        E=drift[..., 1:],
        noise_cov=grown(noise[:, stages], -2, -1),
        initial_mean=np.hstack([mean, np.tile(before[actions], (len(mean), 1))]),
        initial_cov=grown(cov, -2, -1),
        extra_states=(*plants.extra_states, *lacking.values()),
        filter=noisy and KalmanFilter(grown(noisy[0], -2), grown(noisy[1], -2), *noisy[2:]),
        E_past=None if past is None else grown(past, -2),
        vague_start=None if vague is None else grown(vague, -1),
        unvisited={t: np.insert(v, [n] * p, 0, axis=0) for t, v in plants.unvisited.items()},
        resolution=np.insert(resolution, [n] * p, 0, axis=1),
        variation=plants.variation and plants.variation.padded(n + p),
        review=review and (lambda _, gains: review(cost, np.delete(gains, range(n, n + p), -1))),
    )
