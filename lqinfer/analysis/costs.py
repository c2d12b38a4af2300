"""The expected cost of each closed loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.analysis.loops import ClosedLoops, CommonNoise
from lqinfer.analysis.responses import LONGEST_RUN, Transient
from lqinfer.control.dynamics import Plants
from lqinfer.control.filtered_loop import unseen_cost
from lqinfer.control.linalg import STABLE_BELOW, lyapunov, spectral_radius
from lqinfer.control.policy import Randomness, expected_costs
from lqinfer.control.stages import StageCosts, at
from lqinfer.control.varied import varied_costs
from lqinfer.exceptions import NotAvailableError
from lqinfer.support.types import Array
from lqinfer.support.validation import whole_number

MOST_STEPS = 10**6
# The estimate is run on this many sets of random numbers, and each replica on one of them.
_SETS = 128
# A run has got away when its last step costs this many times what its early ones did.
_RUNAWAY = 30


class LoopCosts(NamedTuple):
    cost: Array
    time_at_limit: Array


def over_steps(cost: StageCosts, plants: Plants, steps: int | None) -> StageCosts:
    """The cost of a run of this many steps."""
    if steps is None or (steps := whole_number(steps, "steps")) == cost.horizon:
        return cost
    if steps > MOST_STEPS:
        raise ValueError(
            f"steps is {steps:,}, and at most {MOST_STEPS:,} can be run. For the cost per step in "
            "the long run, assess a fit with horizon=None and leave steps out"
        )
    staged = (cost.Q, cost.R, cost.N, cost.x_target, cost.u_target, plants.A[0])
    if cost.horizon and steps > cost.horizon and any(len(part) > 1 for part in staged):
        raise NotAvailableError(
            f"steps is {steps}, but the cost or the dynamics change with the stage, and are known "
            f"for only {cost.horizon}"
        )
    Q, R, N, u_target = (part[:steps] for part in (cost.Q, cost.R, cost.N, cost.u_target))
    # Only a run that goes the whole way is charged for its last state.
    terminal = cost.terminal * bool(cost.horizon and steps > cost.horizon)
    return cost._replace(
        Q=Q,
        R=R,
        N=N,
        terminal=terminal,
        x_target=cost.x_target[: steps + 1],
        u_target=u_target,
        horizon=steps,
    )


def loop_costs(loops: ClosedLoops, cost: StageCosts, response: Transient) -> LoopCosts:
    """Exact for the linearized loops, plus what the law and its limits add, by simulation.

    A replica differs from the estimate by what it does on the same random numbers, and by one draw
    of the simulation's own error. Long runs begin where the `response` ends.
    """
    linear, long_run = linear_costs(loops, cost), cost.horizon is None and cost.discount == 1
    resting = response.last_states if long_run else None
    if loops.is_linear and (not loops.limited or _clear_of_limits(loops, resting)):
        return LoopCosts(linear, np.zeros(len(loops)))
    weights, replicas = _stage_weights(loops, cost), np.arange(1, len(loops))
    which = np.concatenate([np.zeros(_SETS, dtype=int), replicas])
    sets = np.concatenate([np.arange(_SETS), replicas % _SETS])
    n_paths = 2 * int(np.clip(1500 // len(weights), 4, 32))
    if long_run and resting is None:
        # Only a linear law's memory can be set, so another has to get there again.
        weights = np.pad(weights, (response.actions.shape[1], 0))
    batch, start = loops.take(which), None if resting is None else resting[which]
    costs, shares = _simulated(batch, cost, weights, CommonNoise(sets, n_paths), start)
    # Where the limits seldom bind, nearly all of the simulation's error is in the linear cost too.
    with np.errstate(all="ignore"):
        if np.isfinite(linear[0]) and (not long_run or shares[:_SETS].mean() < 0.2):
            noise = CommonNoise(sets, n_paths)
            added = costs - _simulated(batch.linearized(), cost, weights, noise, start)[0]
            if added[:_SETS].std() <= costs[:_SETS].std() and np.isfinite(added).all():
                costs = added + linear[which]
        costs, shares = (_paired(values, sets) for values in (costs, shares))
    diverges = ~np.isfinite(costs) | ((cost.horizon is None) & np.isinf(linear))
    costs = costs if cost.indefinite else np.maximum(costs, 0)
    return LoopCosts(np.where(diverges, np.inf, costs), np.clip(np.nan_to_num(shares, nan=1), 0, 1))


def linear_costs(loops: ClosedLoops, cost: StageCosts) -> Array:
    """Exact, for the linearized loops."""
    width, stages, seen = loops.width, cost.horizon or 1, []
    for part in loops.in_parts(
        width * (loops.n_stages * width + stages * loops.matrices.n_actions)
    ):
        (F, G), (mean, cov, noise) = part.opened_stages(), part.randomness()
        policies = -part.matrices.act @ part.inputs[:, None]
        policies = np.broadcast_to(policies, (len(part), stages, *policies.shape[2:]))
        randomness = Randomness(mean[:, :-1], cov[:, :-1, :-1], noise[..., :-1, :-1])
        plants = Plants(F[..., :-1], G, F[..., -1:])
        problem = cost.padded(width - 1), policies, randomness
        if variation := part.sensed.variation:
            seen.append(varied_costs(plants, variation.padded(width - 1), *problem))
        else:
            seen.append(expected_costs(plants, *problem))
    total = np.concatenate(seen) + unseen_cost(cost, loops.sensed.error_cov)
    # A skewed population's quadrature has some negative weights.
    return np.asarray(total if cost.indefinite else np.maximum(total, 0))


def can_run_away(loops: ClosedLoops) -> bool:
    """Whether a loop with stable poles may be lost: by a nonlinear law, or by limits on the actions
    of a plant that is unstable by itself."""
    if not loops.is_linear:
        return True
    return loops.limited and bool((spectral_radius(loops.sensed.plants.A[:, 0]) > 1).any())


def _clear_of_limits(loops: ClosedLoops, resting: Array | None) -> bool:
    """Whether every loop's actions settle over five standard deviations from their limits."""
    if resting is None or loops.sensed.variation or not (loops.radii < STABLE_BELOW).all():
        return False
    law, (low, high) = loops.action(0), loops.limits
    cov = lyapunov(loops.closed, loops.randomness().noise[:, 0, :-1, :-1])
    reach = 5 * np.sqrt(np.abs(np.einsum("bij,bij->bi", law[..., :-1] @ cov, law[..., :-1])))
    action = (law @ resting[..., None])[..., 0]
    return bool(((low < action - reach) & (action + reach < high)).all())


def _paired(values: Array, sets: Array) -> Array:
    own, replicas = values[:_SETS], values[_SETS:]
    errors = own - own.mean()
    shifted = replicas - errors[sets[_SETS:]] + np.roll(errors, 1)[sets[_SETS:]] / np.sqrt(_SETS)
    return np.concatenate([[own.mean()], shifted])


def _stage_weights(loops: ClosedLoops, cost: StageCosts) -> Array:
    if cost.horizon:
        return cost.discount ** np.arange(cost.horizon)
    # At a limit the plant moves at its own pace.
    slowest = max(loops.radii[0], float(spectral_radius(loops.sensed.plants.A[0, 0])))
    settling = int(np.clip(3 / (1 - min(slowest, 0.999)), 20, 100))
    if cost.discount == 1:
        return np.repeat([0, 1 / (2 * settling)], [settling, 2 * settling])
    steps = int(min(np.log(1e-4) / np.log(cost.discount), LONGEST_RUN / 4)) + 2
    weights = cost.discount ** np.arange(steps)
    # The steps that are not run are taken to be like the last half.
    weights[steps // 2 :] += cost.discount**steps / (1 - cost.discount) / (steps - steps // 2)
    return weights


def _simulated(
    loops: ClosedLoops, cost: StageCosts, weights: Array, noise: CommonNoise, start: Array | None
) -> tuple[Array, Array]:
    n, d, (low, high) = len(cost.terminal), loops.matrices.n_readings, loops.limits[..., None, None]
    total, at_limit, error = np.zeros(len(loops)), np.zeros(len(loops)), loops.sensed.error_cov
    run, stages = loops.run(noise, start), []
    with np.errstate(all="ignore"):
        for t, (weight, (state, _, action, _)) in enumerate(zip(weights, run, strict=False)):
            if weight:
                Q, R, N = at(cost.Q, t), at(cost.R, t), at(cost.N, t)
                x = state[:n] - at(cost.x_target, t)[:, None, None]
                u = action - at(cost.u_target, t)[:, None, None]
                stage = _mean_form(x, Q, x) + _mean_form(u, R, u)
                stages.append(stage + 2 * _mean_form(x, N, u) if N.any() else stage)
                total += weight * (stages[-1] + np.einsum("ij,bij->b", Q[:d, :d], error))
                at_limit += weight * ((action <= low) | (action >= high)).any(axis=0).mean(axis=1)
        if not cost.horizon and can_run_away(loops):
            early = np.abs(stages[: len(stages) // 4 + 1]).mean(axis=0)
            total[~(np.abs(stages[-1]) <= _RUNAWAY * early)] = np.inf
        if cost.horizon:
            x = next(run).state[:n] - cost.x_target[-1][:, None, None]
            last = _mean_form(x, cost.terminal, x)
            last += np.einsum("ij,bij->b", cost.terminal[:d, :d], error)
            total += cost.discount**cost.horizon * last
    return total, at_limit / weights.sum()


def _mean_form(a: Array, weight: Array, b: Array) -> Array:
    """Each loop's mean of a' weight b over its paths."""
    weighted = weight.dot(b.reshape(len(b), -1)).reshape(a.shape)
    return np.einsum("ibk,ibk->b", a, weighted) / a.shape[-1]
