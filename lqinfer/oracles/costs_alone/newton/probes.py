"""Each seed's own gradient and curvature, from as few rollouts as will give them.

A gain acts only through u = -K x. So under one seed, a change xi at one stage adds
2 a'(xi x) + (xi x)' M (xi x) to the cost, for that seed's state x and slope a. One row of xi and
one column tell both, in d + p rollouts where forward differences in every entry take p d.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lqinfer.oracles.costs_alone import warm_up
from lqinfer.oracles.costs_alone.perturbations import PerturbationBasis
from lqinfer.oracles.costs_alone.rollouts import Rollouts
from lqinfer.support.types import Array

# Forward steps as shares of the basis's unit: the first suits double precision, the second single.
_FORWARD_STEPS = (1e-3, 2e-2)
_TRIAL_SEEDS = 5


class Quadratics(NamedTuple):
    """Under seed i, xi adds <gradients[i, t], xi> + tr(xi' M[t] xi S[i, t]) to costs[i]."""

    costs: Array
    gradients: Array
    S: Array
    M: Array


def forward_steps(gain: Array, basis: PerturbationBasis, rollouts: Rollouts) -> Array:
    """For each stage, a step at which few rollouts predict others; 0 if it needs a full survey.

    They fail to where a rollout averages several episodes, or where no noise follows the action.
    """
    steps = np.zeros(len(gain))
    for step in _FORWARD_STEPS:
        if not len(stages := np.flatnonzero(steps == 0)):
            break
        rng = rollouts.generator()
        seeds = rng.integers(2**31, size=_TRIAL_SEEDS)
        probe = _Prober(gain, basis, stages, rollouts)
        found = _sketch(probe, np.full(len(stages), step), seeds, _TRIAL_SEEDS)
        xi = basis.draw(rng, _TRIAL_SEEDS, shaped=True)[:, stages]
        up, down = np.moveaxis(probe(np.stack([xi, -xi], 2), seeds, found.costs), 2, 0)
        slope = (found.gradients * xi).sum(axis=(2, 3))
        bend = (found.M @ xi @ found.S * xi).sum(axis=(2, 3))
        odd, even = (up - down) / 2, (up + down) / 2
        predicts = [
            np.sort(np.abs(seen - expected), axis=0)[-2] <= 0.05 * np.abs(seen).mean(axis=0)
            for seen, expected in ((odd, slope), (even, bend))
        ]
        noisy = np.abs(odd).mean(axis=0) >= 30 * step * np.abs(even).mean(axis=0)
        steps[stages[predicts[0] & predicts[1] & noisy]] = step
    return steps


def trial_cost(horizon: int, p: int, d: int) -> int:
    """The most rollouts that `forward_steps` takes."""
    return len(_FORWARD_STEPS) * _TRIAL_SEEDS * (1 + horizon * (d + p + _n_weights(p) + 2))


def batch_cost(steps: Array, p: int, d: int, n_seeds: int) -> int:
    """The rollouts that `measure` takes."""
    brief = int(np.count_nonzero(steps))
    each = (brief > 0) + brief * d + (len(steps) - brief) * warm_up.n_probes(p, d)
    further = _n_sketched(n_seeds, p, d) * p + _n_weighed(n_seeds) * _n_weights(p)
    return n_seeds * each + brief * further


def measure(
    gain: Array,
    basis: PerturbationBasis,
    steps: Array,
    n_seeds: int,
    rollouts: Rollouts,
    dithered: bool = False,
) -> Quadratics:
    """The quadratics of fresh seeds, with M[t, 0, 0] = 1."""
    horizon, p, d = gain.shape
    costs, gradients = np.empty((n_seeds, horizon)), np.empty((n_seeds, horizon, p, d))
    S, M = np.empty((n_seeds, horizon, d, d)), np.empty((horizon, p, p))
    if len(brief := np.flatnonzero(steps)):
        seeds = rollouts.fresh_seeds(n_seeds)
        probe = _Prober(gain, basis, brief, rollouts)
        found = _sketch(probe, steps[brief], seeds, _n_weighed(n_seeds))
        costs[:, brief], gradients[:, brief] = found.costs[:, None], found.gradients
        S[:, brief], M[brief] = found.S, found.M
    for t in np.flatnonzero(steps == 0).tolist():
        state = basis.state[t] * basis.visible[t]
        full = warm_up.measure_stage(gain, t, basis.action[t], state, n_seeds, rollouts, dithered)
        costs[:, t], gradients[:, t], S[:, t] = full.costs, full.gradients, full.S_each
        M[t] = full.M / full.M[0, 0] if full.M[0, 0] > 0 else np.eye(p)
    if dithered:
        costs = rollouts.plain(gain, rollouts.fresh_seeds(n_seeds))[:, None]
    return Quadratics(costs.mean(axis=1), gradients, S, M)


class _Prober(NamedTuple):
    gain: Array
    basis: PerturbationBasis
    stages: Array
    rollouts: Rollouts

    def __call__(self, xi: Array, seeds: Array, base: Array) -> Array:
        """What each of xi (seeds, stages, probes, p, d) adds to the cost."""
        where, changes = self._changes(xi)
        costs = self.rollouts.costs(self.gain[None], where, changes, seeds)[0]
        return (costs - base[:, None]).reshape(xi.shape[:3])

    def first(self, xi: Array, seeds: Array) -> tuple[Array, Array]:
        """Each seed's cost, and what each of xi (stages, probes, p, d) adds to it."""
        where, changes = self._changes(xi[None])
        probes = np.concatenate([0 * changes[0, :1], changes[0]])
        costs = self.rollouts.under_each(self.gain, np.append(0, where), probes, seeds)
        return costs[:, 0], (costs[:, 1:] - costs[:, :1]).reshape(-1, *xi.shape[:2])

    def _changes(self, xi: Array) -> tuple[Array, Array]:
        basis, t = self.basis, self.stages
        state = (basis.state * basis.visible[:, None])[t, None]
        changes = basis.action[t, None] @ xi @ state.mT
        return t.repeat(xi.shape[2]), changes.reshape(len(xi), -1, *xi.shape[3:])


def _sketch(probe: _Prober, steps: Array, seeds: Array, n_weighed: int) -> Quadratics:
    """The first `n_weighed` seeds measure M too."""
    p, d = probe.gain.shape[1:]
    step, first_row = steps[:, None], np.eye(p * d).reshape(-1, p, d)[:d]
    costs, forward = probe.first(step[..., None, None] * first_row, seeds)
    forward /= step
    count = _n_sketched(len(seeds), p, d)
    found = _completed(probe, step, seeds[:count], costs[:count], forward[:count], n_weighed)
    if count == len(seeds):
        return found
    S = np.broadcast_to(found.S.mean(axis=0), (len(seeds) - count, *found.S.shape[1:]))
    rows = forward[count:] - step * np.einsum("tii->ti", S[0])
    gradients = np.concatenate([found.gradients, rows[:, :, None]])
    return Quadratics(costs, gradients, np.concatenate([found.S, S]), found.M)


def _completed(
    probe: _Prober, step: Array, seeds: Array, costs: Array, forward: Array, n_weighed: int
) -> Quadratics:
    """The quadratics, given the forward differences in the first row."""
    p, d = probe.gain.shape[1:]
    # The rest goes along the state's largest coordinate: back by a whole unit in the first action,
    # for the curvature, and a step forward in each of the others.
    column = np.eye(d)[np.abs(forward).argmax(axis=-1)]
    sizes = np.where(np.arange(p) == 0, -1.0, step)
    along = column[:, :, None, None, :]
    added = probe((sizes[..., None] * np.eye(p))[..., None] * along, seeds, costs)
    lead = (forward * column).sum(axis=-1, keepdims=True)
    square = (lead + added[..., :1]) / (1 + step)
    row = forward - step * square * _ratio(forward, lead) ** 2
    state = np.clip(_ratio(row, lead - step * square), -2, 2)
    slopes = added / sizes - sizes * square

    M = np.tile(np.eye(p), (len(step), 1, 1))
    if p > 1:
        few, (i, j) = slice(n_weighed), np.triu_indices(p, 1)
        actions = np.vstack([np.eye(p)[1:], np.eye(p)[i] + np.eye(p)[j]])
        bends = probe(actions[..., None] * along[few], seeds[few], costs[few])
        bends = (bends - slopes[few] @ actions.T).sum(axis=0)
        total = square[few].sum(axis=0)
        usual = (actions**2).sum(axis=1) * np.ones_like(bends)
        bends = np.divide(bends, total, out=usual, where=total > 0)
        M[:, range(1, p), range(1, p)] = bends[:, : p - 1]
        M[:, i, j] = M[:, j, i] = (bends[:, p - 1 :] - M[:, i, i] - M[:, j, j]) / 2
        slopes = added / sizes - sizes * square * np.einsum("tii->ti", M)
    gradients = slopes[..., None] * state[..., None, :]
    gradients[..., 0, :] = row
    S = square[..., None] * state[..., None] * state[..., None, :]
    return Quadratics(costs, gradients, S, M)


def _ratio(values: Array, divisor: Array) -> Array:
    return np.divide(values, divisor, out=np.zeros_like(values), where=divisor != 0)


def _n_weights(p: int) -> int:
    return p * (p + 1) // 2 - 1


def _n_sketched(n_seeds: int, p: int, d: int) -> int:
    """With one action the first row is the whole gradient, and some seeds do for the curvature."""
    return n_seeds if p > 1 else min(n_seeds, max(20 * d, n_seeds // 4))


def _n_weighed(n_seeds: int) -> int:
    return min(n_seeds, max(3, n_seeds // 8))
