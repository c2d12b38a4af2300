"""A cost on changes of the action, for which the last action has to be part of the state."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lqinfer.control.cost import QuadraticCost, level_costs, require_cost
from lqinfer.control.dynamics import Dynamics, Plants, as_dynamics, as_plant
from lqinfer.control.stages import StageCosts
from lqinfer.support.labels import require_same_order


def last_action_places(
    states: Sequence[str], actions: Sequence[str], d: int
) -> tuple[list[int], dict[int, str]]:
    """Where each last action is, once those that are not past the d logged states have joined.

    With that go those actions' numbers, and the names of their new states.
    """
    wanted, kept = [f"{name}[t-1]" for name in actions], list(states[d:])
    lacking = {j: name for j, name in enumerate(wanted) if name not in kept}
    return [d + [*kept, *lacking.values()].index(name) for name in wanted], lacking


def with_last_action(plants: Plants, actions: Sequence[int]) -> Plants:
    p, batch = len(actions), [(0, 0), (0, 0)]
    B, drift = (np.pad(matrix, [*batch, (0, p), (0, 0)]) for matrix in plants[1:])
    B[..., -p:, :] = np.eye(B.shape[-1])[list(actions)]
    return Plants(np.pad(plants.A, [*batch, (0, p), (0, p)]), B, drift)


def with_moves(cost: QuadraticCost, n_states: int, places: Sequence[int]) -> StageCosts:
    """The whole cost on `n_states`, of which those at `places` are the last action."""
    stages = level_costs(cost).padded(n_states)
    if cost.R_move is None:
        return stages
    if stages.Q[:, places].any() or stages.N[:, places].any() or stages.terminal[places].any():
        raise ValueError("with R_move, Q and N must put no weight on the last action")
    weight = cost.R_move.reshape(-1, cost.n_actions, cost.n_actions)
    last = np.eye(n_states)[places]
    # Both actions are measured from the present one's target, which then cancels.
    rows = max(len(stages.x_target), len(stages.u_target) + (len(stages.u_target) > 1))
    x_target = np.resize(stages.x_target, (rows, n_states))
    x_target[:, places] = np.resize(stages.u_target, (rows, cost.n_actions))
    return stages._replace(
        Q=stages.Q + last.T @ weight @ last,
        R=stages.R + weight,
        N=stages.N - last.T @ weight,
        x_target=x_target,
    )


def problem_of(dynamics: Dynamics, cost: QuadraticCost) -> tuple[Plants, StageCosts]:
    """One plant and the cost on all of its states. For a fitted one, Q may cover those logged."""
    known = as_dynamics(dynamics)
    require_cost(cost)
    n, d = known.n_states, getattr(known, "n_logged_states", known.n_states)
    states, actions = (getattr(known, f"{role}_names", ()) for role in ("state", "action"))
    cost = cost._for_columns(states[:d], actions) if states else cost._sized(d, known.n_actions)
    stages = level_costs(cost)
    require_same_order(known, cost)
    plant = as_plant(known, stages.padded(n) if cost.n_states == d else stages)
    states, actions = states or [""] * n, actions or [str(j) for j in range(cost.n_actions)]
    places, lacking = last_action_places(states, actions, d)
    if cost.R_move is not None and lacking:
        plant = with_last_action(plant, list(lacking))
    return plant, with_moves(cost, plant.A.shape[-1], places)
