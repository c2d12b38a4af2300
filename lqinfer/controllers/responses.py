"""Runs of the closed loops, with the limits applied."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from lqinfer.control.cost import StageCosts, at
from lqinfer.control.linalg import lyapunov, spectral_radius
from lqinfer.controllers.loops import STABLE_BELOW, Loops, symmetric_root
from lqinfer.support.types import Array

SETTLING_BAND = 0.02
LONGEST_RUN = 4096
_BLOCK = 64
# The estimate is run on this many sets of random numbers, and each replica on one of them.
_SETS = 128
# A run has got away when its last step costs this many times what its early ones did.
_RUNAWAY = 30


class Noise:
    """Seeded draws in opposite pairs. Loops with the same entry in `sets` get the same ones."""

    def __init__(self, sets: Array, paths: int) -> None:
        self.sets, self.paths, self.generator = sets, paths, np.random.default_rng(0)

    def __call__(self, root: Array) -> Array:
        shape = (self.sets.max() + 1, root.shape[-1], -(-self.paths // 2))
        draws = root @ self.generator.standard_normal(shape)[self.sets]
        return np.concatenate([draws, -draws], axis=-1)[..., : self.paths]


def first_states(loops: Loops, noise: Noise | None = None) -> Array:
    mean, cov, _ = loops.candidates.randomness
    state = np.zeros((len(loops), loops.width, noise.paths if noise else 1))
    state[:, : loops.n_plant], state[:, -1] = mean[..., None], 1
    if noise:
        state[:, : loops.n_plant] += noise(symmetric_root(cov))
    return loops.started(state, limited=True)


def run(loops: Loops, state: Array, noise: Noise | None = None) -> Iterator[tuple[Array, Array]]:
    """The loops' states and actions at each step, with one column for each path."""
    roots = symmetric_root(loops.candidates.randomness.noise).swapaxes(0, 1) if noise else None
    (low, high), width = loops.law.limits[..., None], loops.width
    both = np.concatenate([state, np.empty((len(state), len(low), state.shape[-1]))], axis=1)
    for t in count():
        if t == 0 or loops.n_stages > 1:
            transition = np.concatenate(loops.opened(t), axis=-1)
        if t == 0 or len(loops.law.act) > 1:
            law = loops.action(t)
        action = law @ state
        both[:, :width], both[:, width:] = state, np.clip(action, low, high, out=action)
        yield state, action
        state = transition @ both
        if noise and roots is not None:
            state[:, : loops.n_plant] += noise(at(roots, t))


def paths(loops: Loops, steps: int, noise: Noise | None = None) -> Array:
    """(loops, t, readings and actions, paths). Noisy readings have the sensors' noise too."""
    sensors = loops.candidates.sensors
    with np.errstate(all="ignore"):
        rows = [
            np.concatenate([sensors @ state[:, : loops.n_plant], action], axis=1)
            for state, action in islice(run(loops, first_states(loops, noise), noise), steps)
        ]
    return np.stack(rows, axis=1)


class Transient(NamedTuple):
    """The readings (loops, t, d) and actions without noise, until they stop moving."""

    readings: Array
    actions: Array
    settled: Array
    last_state: Array

    def measures(self, target: Array, weight: Array) -> dict[str, Array]:
        """In the units of the readings that the cost weighs, and in steps."""
        counted = np.diag(weight) > 0
        with np.errstate(all="ignore"):
            miss = (self.readings - target)[..., counted]
            rest = self.readings - self.readings[:, -1:]
            distance = np.sqrt(np.abs(np.einsum("bti,bti->bt", rest @ weight, rest)))
            rounding = 1e-9 * np.sqrt(np.abs(np.diag(weight))) @ np.abs(self.readings[:, 0]).T
            band = np.maximum(SETTLING_BAND * distance.max(axis=1), rounding)
            outside, rows = distance > band[:, None], np.arange(len(band))
            last = (outside * np.arange(outside.shape[1])).max(axis=1)
            before, after = distance[rows, last], distance[rows, (last + 1) % outside.shape[1]]
            found = {
                "overshoot": (-np.sign(miss[:, :1]) * miss).max(axis=(1, 2), initial=0) + 0.0,
                "offset": np.abs(miss[:, -1]).max(axis=1, initial=0),
                "settling_time": np.where(
                    outside.any(axis=1), last + (before - band) / (before - after), 0.0
                ),
            }
        found["settling_time"][~self.settled] = np.inf
        return {name: np.where(np.isnan(value), np.inf, value) for name, value in found.items()}


def transient(loops: Loops) -> Transient:
    d, state = loops.law.n_readings, first_states(loops)
    with np.errstate(all="ignore"):
        if not loops.law.endless:
            path, state = _stepped(loops, state, len(loops.law.act))
            readings = np.concatenate([path[..., :d], state[:, None, :d, 0]], axis=1)
            return Transient(readings, path[..., d:], np.ones(len(loops), dtype=bool), state)
        stable, low, high, blocks = loops.radii < STABLE_BELOW, np.inf, -np.inf, []
        for block, last in islice(_blocks(loops, state), LONGEST_RUN // _BLOCK):
            blocks.append(block)
            least, most, state = block.min(axis=1), block.max(axis=1), last
            low, high = np.minimum(low, least), np.maximum(high, most)
            moving = ((most - least) / (high - low + 1e-9 * np.abs(most) + 1e-300)).max(axis=1)
            # A few stragglers are not waited for; they count as never settling.
            slow = stable & ~(moving < 1e-5)
            if len(blocks) > 1 and not slow[0] and slow.mean() < 0.005:
                break
    path = np.concatenate(blocks, axis=1)
    return Transient(path[..., :d], path[..., d:], stable & (moving < 2e-3), state)


def _stepped(loops: Loops, state: Array, steps: int) -> tuple[Array, Array]:
    """(loops, t, true readings and actions) without noise, and the state after them."""
    d, moves = loops.law.n_readings, run(loops, state)
    rows = [np.concatenate([x[:, :d, 0], u[..., 0]], axis=1) for x, u in islice(moves, steps)]
    return np.stack(rows, axis=1), next(moves)[0]


def _blocks(loops: Loops, state: Array) -> Iterator[tuple[Array, Array]]:
    """As `_stepped`, block after block. A loop that meets no limit crosses one in a single leap."""
    (F, G), law, d = loops.opened(0), loops.action(0), loops.law.n_readings
    seen = np.concatenate([np.tile(np.eye(d, loops.width), (len(loops), 1, 1)), law], axis=1)
    leap, (low, high) = F + G @ law, loops.law.limits
    for _ in range(_BLOCK.bit_length() - 1):
        seen, leap = np.concatenate([seen, seen @ leap], axis=1), leap @ leap
    while True:
        block, after = (seen @ state).reshape(len(loops), _BLOCK, -1), leap @ state
        if loops.law.limited:
            inside = ((low <= block[..., d:]) & (block[..., d:] <= high)).all(axis=(1, 2))
            if len(meets := np.flatnonzero(~inside)):
                block[meets], after[meets] = _stepped(loops.take(meets), state[meets], _BLOCK)
        yield block, (state := after)


class Outcome(NamedTuple):
    cost: Array
    time_at_limit: Array


def outcome(loops: Loops, cost: StageCosts, resting: Array) -> Outcome:
    """Each loop's expected cost: exact without limits, and what they add to it by simulation.

    A replica differs from the estimate by what it does on the same random numbers, and by one draw
    of the simulation's own error. Long runs begin at the states `resting`.
    """
    linear = loops.linear_costs(cost)
    long_run = cost.horizon is None and cost.discount == 1
    if not loops.law.limited or (long_run and _clear_of_limits(loops, resting)):
        return Outcome(linear, np.zeros(len(loops)))
    weights, replicas = _stage_weights(loops, cost), np.arange(1, len(loops))
    which = np.concatenate([np.zeros(_SETS, dtype=int), replicas])
    sets = np.concatenate([np.arange(_SETS), replicas % _SETS])
    n_paths = 2 * int(np.clip(1500 // len(weights), 4, 32))
    start = resting[which] if long_run else None
    batch = loops.take(which)
    costs, shares = _simulated(batch, cost, weights, Noise(sets, n_paths), start)
    # Where the limits seldom bind, nearly all of the simulation's error is in the linear cost too.
    unlimited = loops.law._replace(limits=np.full_like(loops.law.limits, np.inf) * [[-1], [1]])
    free = Loops(batch.candidates, unlimited, loops.settings)
    with np.errstate(all="ignore"):
        if np.isfinite(linear[0]) and (start is None or shares[:_SETS].mean() < 0.2):
            added = costs - _simulated(free, cost, weights, Noise(sets, n_paths), start)[0]
            if added[:_SETS].std() <= costs[:_SETS].std() and np.isfinite(added).all():
                costs = added + linear[which]
        costs, shares = (_paired(values, sets) for values in (costs, shares))
    diverges = ~np.isfinite(costs) | ((cost.horizon is None) & np.isinf(linear))
    costs = costs if cost.indefinite else np.maximum(costs, 0)
    return Outcome(np.where(diverges, np.inf, costs), np.clip(np.nan_to_num(shares, nan=1), 0, 1))


def can_run_away(loops: Loops) -> bool:
    """Whether the plant may be unstable by itself, so that a limit can lose it."""
    return loops.law.limited and bool((spectral_radius(loops.candidates.plants.A[:, 0]) > 1).any())


def _clear_of_limits(loops: Loops, resting: Array) -> bool:
    """Whether every loop's actions settle over five standard deviations from their limits."""
    if not (loops.radii < STABLE_BELOW).all():
        return False
    law, (low, high) = loops.action(0), loops.law.limits
    cov = lyapunov(loops.closed, loops.randomness().noise[:, 0, :-1, :-1])
    reach = 5 * np.sqrt(np.abs(np.einsum("bij,bij->bi", law[..., :-1] @ cov, law[..., :-1])))
    action = (law @ resting)[..., 0]
    return bool(((low < action - reach) & (action + reach < high)).all())


def _paired(values: Array, sets: Array) -> Array:
    own, replicas = values[:_SETS], values[_SETS:]
    errors = own - own.mean()
    shifted = replicas - errors[sets[_SETS:]] + np.roll(errors, 1)[sets[_SETS:]] / np.sqrt(_SETS)
    return np.concatenate([[own.mean()], shifted])


def _stage_weights(loops: Loops, cost: StageCosts) -> Array:
    if cost.horizon:
        return cost.discount ** np.arange(cost.horizon)
    # At a limit the plant moves at its own pace.
    slowest = max(loops.radii[0], float(spectral_radius(loops.candidates.plants.A[0, 0])))
    settling = int(np.clip(3 / (1 - min(slowest, 0.999)), 20, 100))
    if cost.discount == 1:
        return np.repeat([0, 1 / (2 * settling)], [settling, 2 * settling])
    steps = int(min(np.log(1e-4) / np.log(cost.discount), LONGEST_RUN / 4)) + 2
    weights = cost.discount ** np.arange(steps)
    # The steps that are not run are taken to be like the last half.
    weights[steps // 2 :] += cost.discount**steps / (1 - cost.discount) / (steps - steps // 2)
    return weights


def _simulated(
    loops: Loops, cost: StageCosts, weights: Array, noise: Noise, start: Array | None
) -> tuple[Array, Array]:
    n, d, (low, high) = len(cost.terminal), loops.law.n_readings, loops.law.limits[..., None]
    state = first_states(loops, noise) if start is None else start.repeat(noise.paths, axis=-1)
    total, at_limit, error = np.zeros(len(loops)), np.zeros(len(loops)), loops.candidates.error_cov
    steps, stages = run(loops, state, noise), []
    with np.errstate(all="ignore"):
        for t, (weight, (state, action)) in enumerate(zip(weights, steps, strict=False)):
            if weight:
                Q, N = at(cost.Q, t), at(cost.N, t)
                x = state[:, :n] - at(cost.x_target, t)[:, None]
                u = action - at(cost.u_target, t)[:, None]
                stage = _mean_product(x, Q @ x) + _mean_product(u, at(cost.R, t) @ u + 2 * N.T @ x)
                stages.append(stage)
                total += weight * (stage + np.einsum("ij,bij->b", Q[:d, :d], error))
                at_limit += weight * ((action <= low) | (action >= high)).any(axis=1).mean(axis=1)
        if not cost.horizon and can_run_away(loops):
            early = np.abs(stages[: len(stages) // 4 + 1]).mean(axis=0)
            total[~(np.abs(stages[-1]) <= _RUNAWAY * early)] = np.inf
        if cost.horizon:
            x = next(steps)[0][:, :n] - cost.x_target[-1][:, None]
            last = _mean_product(x, cost.terminal @ x)
            last += np.einsum("ij,bij->b", cost.terminal[:d, :d], error)
            total += cost.discount**cost.horizon * last
    return total, at_limit / weights.sum()


def _mean_product(a: Array, b: Array) -> Array:
    return np.einsum("bik,bik->b", a, b) / a.shape[-1]
