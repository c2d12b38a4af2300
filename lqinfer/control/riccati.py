"""Optimal policies by the Riccati recursion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lqinfer.compiled.riccati import LEAST_PIVOT, Workspace, sweep
from lqinfer.compiled.tiles import LANES, from_tiles, tiles, to_tiles
from lqinfer.control.cost import QuadraticCost
from lqinfer.control.dynamics import Dynamics, Plants
from lqinfer.control.linalg import unit_diagonal
from lqinfer.control.moves import problem_of
from lqinfer.control.stages import StageCosts
from lqinfer.control.stationary import stationary_values
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array

_NUMBERS_PER_PASS = 2**22


@dataclass(frozen=True)
class RiccatiSolution:
    """The optimal policy u = -gain[t] x + feedforward[t].

    Attributes
    ----------
    gain : array (T, p, d)
    feedforward : array (T, p)
        Zero unless there is a target or an intercept.
    cost_to_go : array (T + 1, d, d)
        The quadratic part of the cost from stage t on, in current value.

    See Also
    --------
    solve_riccati : Makes one.

    Examples
    --------
    >>> lq.solve_riccati(system.dynamics, system.cost).cost_to_go.shape
    (11, 4, 4)
    """

    gain: Array
    feedforward: Array
    cost_to_go: Array


def solve_riccati(dynamics: Dynamics, cost: QuadraticCost) -> RiccatiSolution:
    """The optimal policy for known dynamics.

    Parameters
    ----------
    dynamics : LinearDynamics or discrete python-control system
    cost : QuadraticCost
        With `horizon=None` the answer is the stabilizing stationary gain, and T is 1. For a
        fitted model with past values or hidden states, Q may cover just the logged ones. With
        `R_move`, the state ends in the last action.

    Returns
    -------
    RiccatiSolution
        With `gain`, `feedforward` and `cost_to_go`.

    See Also
    --------
    policy_cost : The cost of any policy.
    BootstrapPGEstimator : For dynamics that have to be learned.

    References
    ----------
    Anderson and Moore (1990). Optimal Control: Linear Quadratic Methods.

    Examples
    --------
    >>> cost = lq.QuadraticCost(Q=0, R=1, horizon=None)
    >>> lq.solve_riccati(lq.LinearDynamics(2, 1), cost).gain.round(6)
    array([[[1.5]]])
    """
    plant, stages = problem_of(dynamics, cost)
    policy, values = optimal_policies(plant, stages)
    d = len(stages.terminal)
    return RiccatiSolution(policy[0, ..., :d].copy(), 0.0 - policy[0, ..., d], values.copy())


def optimal_policies(plants: Plants, cost: StageCosts) -> tuple[Array, Array]:
    """Gains on [x, e] for every plant, and P for the first, which must have an optimum."""
    d, e = plants.drift.shape[-2:]
    policies, values = _solved(plants, cost.homogeneous(e))
    _check_optimum(plants, cost, values[:, :d, :d], policies[0])
    return policies, values[:, :d, :d]


def policies_for_weights(plants: Plants, weights: Array, horizon: int | None) -> Array:
    """The optimal gains on [x, e] where each plant has its own stage cost [x, e, u]'W [x, e, u].

    W need not be semidefinite, and the last state costs nothing. Gains are NaN up to the last
    stage at which the cost is not convex in the action.
    """
    cost = StageCosts.for_each_plant(weights, sum(plants.drift.shape[-2:]), horizon)
    return _solved(plants, cost)[0]


def policy_values(A: Array, B: Array, cost: StageCosts, gain: Array) -> Array:
    """P (T + 1, d, d) under a given gain, for one plant and a cost without targets."""
    return _sweep(A[None], B[None], cost, cost.terminal[None], to_tiles(gain[None]), optimize=False)


def action_curvatures(B: Array, cost: StageCosts, values: Array) -> Array:
    """M[t] = R + discount B'P[t+1]B, in current value."""
    return cost.R + cost.discount * B.mT @ values[1:] @ B


def _solved(plants: Plants, cost: StageCosts) -> tuple[Array, Array]:
    """`cost` is homogeneous. Its Q, R and N may have a first axis that runs over the plants."""
    n, (width, p), horizon = len(plants.A), cost.N.shape[-2:], cost.horizon or 1
    per_plant = horizon * p * width
    require_memory(
        (n + 2 * LANES) * per_plant + 4 * horizon * width**2,
        f"A horizon of {horizon:,}",
        "Shorten it, or use horizon=None for the stationary gain.",
    )
    policies = np.empty((n, horizon, p, width))
    group = LANES * max(1, _NUMBERS_PER_PASS // (LANES * per_plant))
    for start in range(0, n, group):
        part = slice(start, start + group)
        some, own = plants.take(part), cost.take(part)
        terminal = cost.terminal[None] if cost.horizon else stationary_values(some, own)
        gains = tiles(-(-len(some.A) // LANES), horizon, p, width)
        swept = _sweep(*some.homogeneous(), own, terminal, gains, optimize=True)
        policies[part] = from_tiles(gains, len(some.A))
        if start == 0:
            values = swept
    return policies, values


def _sweep(
    A: Array, B: Array, cost: StageCosts, terminal: Array, gains: Array, optimize: bool
) -> Array:
    _, horizon, p, d, _ = gains.shape
    values = np.empty((horizon + 1, d, d))
    values[-1] = terminal[0]
    weights = [to_tiles(m) if m.ndim == 4 else m[None] for m in (cost.Q, cost.R, cost.N)]
    settings = (cost.discount, optimize, bool(cost.indefinite))
    work = Workspace.sized(d, p)
    sweep(to_tiles(A), to_tiles(B), *weights, to_tiles(terminal), *settings, gains, values, work)
    return values


def _check_optimum(plants: Plants, cost: StageCosts, values: Array, policy: Array) -> None:
    with np.errstate(all="ignore"):
        curvature = action_curvatures(plants.B[0], cost, values)
    finite = np.isfinite(curvature).all(axis=(1, 2))
    lowest = np.linalg.eigvalsh(unit_diagonal(curvature[finite])[0])[:, 0]
    if cost.indefinite and (lowest <= LEAST_PIVOT).any():
        t = np.flatnonzero(finite)[lowest <= LEAST_PIVOT][-1]
        raise ValueError(
            f"R + B'PB is not positive at stage {t}, so the cost has no minimum: ever larger "
            "actions would pay. Raise R, or the weight on what the actions move"
        )
    if (lowest < 1e-14).any():
        t = np.flatnonzero(finite)[lowest < 1e-14][-1]
        raise ValueError(
            f"R + B'PB is singular at stage {t}, so the best action is not unique. "
            "Give every action some weight in R, or the states it moves some weight in Q_terminal"
        )
    if finite.all() and np.isfinite(policy).all():
        return
    if cost.horizon is None:
        flaw = "the cost has no minimum" if cost.indefinite else "R + B'PB is singular"
        raise ValueError(
            f"there is no stationary gain: the actions cannot stabilize the plant, or {flaw}. "
            "Use a finite horizon, a discount, or a larger R"
        )
    raise ValueError(
        "the cost-to-go overflows: the actions cannot reach an unstable mode. Shorten the horizon"
    )
