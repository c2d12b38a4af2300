"""The gains that do best on average over the plants that the data allow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy import stats

from lqinfer.analysis.loops import ClosedLoops
from lqinfer.analysis.plants import replica_plants
from lqinfer.control.linalg import STABLE_BELOW, lyapunov, spectral_radius, unit_diagonal
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.stages import StageCosts, at
from lqinfer.controllers.feedback import Feedback, compose
from lqinfer.controllers.observers import Observer, corrected_state
from lqinfer.oracles.on_plants import PoliciesOnPlants
from lqinfer.support.types import Array

_MOST_STEPS = 60
_TOLERANCE = 1e-4
_RIDGE = 0.05


class MeanCost:
    """The cost of u = the loops' own action - change[t] regressors[t] v, as `change` varies.

    Both methods are policy gradient with Gauss-Newton steps. The filter stays that of the estimate.
    """

    def __init__(self, loops: ClosedLoops, regressors: Array, cost: StageCosts) -> None:
        self.loops, self.regressors = loops, regressors
        self.cost, self.randomness = cost.padded(loops.width - 1).homogeneous(1), loops.randomness()

    def finite(self) -> Array:
        """By backward sweeps, each of which minimizes over one stage's gain at a time."""
        T, loops, discount = len(self.regressors), self.loops, self.cost.discount
        change = np.zeros((T, loops.matrices.n_actions, self.regressors.shape[1]))
        mean, cov, noise = self.randomness
        # The start is taken to vary as noise makes the state vary. If it were fixed, early gains
        # would be free to fit the accidents of these few plants.
        spread = 0 * cov[0]
        for t in range(T):
            closed = self._stage(t, change[t])[0][0]
            spread = closed @ spread @ closed.T + at(noise[0], t)
        first, best = cov + spread + mean[:, :, None] * mean[:, None], np.inf
        for _ in range(_MOST_STEPS):
            moments = [first]
            for t in range(T - 1):
                closed = self._stage(t, change[t])[0]
                moments.append(closed @ moments[t] @ closed.mT + at(noise.swapaxes(0, 1), t))
            # In a direction that a stage hardly visits, this holds the gain to the plain one.
            floor = _RIDGE * np.mean([self._spread(t, moments[t]) for t in range(T)], axis=0)
            P = self.cost.terminal
            for t in reversed(range(T)):
                change[t] += self._step(t, change[t], P, moments[t], floor)
                closed, weight = self._stage(t, change[t])
                P = weight + discount * closed.mT @ P @ closed
            previous, best = best, self._total(change, first)
            if not previous - best > _TOLERANCE * abs(best):
                break
        return change

    def stationary(self, starts: Iterable[Array]) -> Array:
        """From the start that stabilizes most plants. Those that it does not are left out.

        The mean is geometric. A long-run cost is unbounded near instability, so a plain mean would
        answer to the one or two worst plants alone.
        """
        scored = [(self._long_run(change)[0], change) for change in starts]
        costs, change = min(scored, key=lambda pair: _rank(pair[0]))
        for _ in range(_MOST_STEPS):
            costs, moments, closed, weight = self._long_run(change)
            if not (kept := np.isfinite(costs)).any():
                break
            relative = bool((costs[kept] > 0).all())
            sizes = np.where(kept & relative, costs, 1.0)[:, None, None]
            step = self._step(0, change, lyapunov(closed.mT, weight), moments / sizes, 0.0)
            before = after = _mean(costs[kept], relative)
            for length in 0.5 ** np.arange(20):
                if (
                    after := _mean(self._long_run(change + length * step)[0][kept], relative)
                ) < before:
                    change = change + length * step
                    break
            if not before - after > _TOLERANCE * abs(before):
                break
        return change[None]

    def _action(self, t: int, change: Array) -> Array:
        return self.loops.action(t) - change @ self.regressors[t] @ self.loops.inputs

    def _stage(self, t: int, change: Array) -> tuple[Array, Array]:
        """The closed loop, and the stage's cost as a weight on its state."""
        (F, G), H = self.loops.opened(t), self._action(t, change)
        cross = at(self.cost.N, t) @ H
        return F + G @ H, at(self.cost.Q, t) + cross + cross.mT + H.mT @ at(self.cost.R, t) @ H

    def _spread(self, t: int, moments: Array) -> Array:
        seen = self.regressors[t] @ self.loops.inputs
        return np.einsum("bij,bij->i", seen @ moments, seen) / len(seen)

    def _step(self, t: int, change: Array, P: Array, moments: Array, floor: Array | float) -> Array:
        (F, G), seen = self.loops.opened(t), self.regressors[t] @ self.loops.inputs
        ahead = self.cost.discount * G.mT @ P
        M = at(self.cost.R, t) + ahead @ G
        slope = (M @ self._action(t, change) + ahead @ F + at(self.cost.N, t).T) @ moments @ seen.mT
        slope = slope - M @ change * floor
        spread = seen @ moments @ seen.mT + floor * np.eye(seen.shape[1])
        curvature = np.einsum("bij,bkl->ikjl", M, spread, optimize=True).reshape(change.size, -1)
        scaled, scale = unit_diagonal(curvature)
        step = np.zeros(change.size)
        if np.isfinite(scaled).all():
            with suppress(np.linalg.LinAlgError):
                step = np.linalg.lstsq(scaled, slope.sum(axis=0).ravel() / scale, rcond=1e-11)[0]
        return (step / scale).reshape(change.shape)

    def _total(self, change: Array, first: Array) -> float:
        total, state = 0.0, first
        for t in range(len(change)):
            closed, weight = self._stage(t, change[t])
            total += self.cost.discount**t * (weight * state).sum()
            state = closed @ state @ closed.mT + at(self.randomness.noise.swapaxes(0, 1), t)
        return total + self.cost.discount ** len(change) * (self.cost.terminal * state).sum()

    def _long_run(self, change: Array) -> tuple[Array, Array, Array, Array]:
        """Of deviations from the steady state: costs, moments, the loop and its weight."""
        discount, (closed, weight) = self.cost.discount, self._stage(0, change)
        closed[:, -1] = closed[:, :, -1] = weight[:, -1] = weight[:, :, -1] = 0
        stable = spectral_radius(closed) < STABLE_BELOW
        closed = np.sqrt(discount) * np.where(stable[:, None, None], closed, 0)
        source = discount * self.randomness.noise[:, 0] + (1 - discount) * self.randomness.cov
        moments = lyapunov(closed, source) * stable[:, None, None]
        costs = np.where(stable, (weight * moments).sum(axis=(1, 2)), np.inf)
        return costs, moments, closed, weight


def with_least_mean_cost(
    fit: PoliciesOnPlants, observer: Observer, feedback: Feedback, count: int
) -> Feedback:
    n, T = fit.n_states, len(feedback.gain)
    law = compose(observer, feedback, fit.stationary)
    loops = ClosedLoops.as_designed(replica_plants(fit).take(slice(count + 1)), law)
    state = np.tile(corrected_state(observer)[:n], (T, 1, 1))
    regressors = np.concatenate([state, -feedback.reference[:, :n]], axis=-1)
    if fit.stationary:
        starts = (gain - feedback.gain[0, :, :n] for gain in _starting_gains(fit))
        change = MeanCost(loops, regressors, fit.cost).stationary(starts)
        return feedback.with_gain(feedback.gain[..., :n] + change)
    one = np.zeros((T, 1, regressors.shape[-1]))
    one[..., -len(loops.settings)] = 1
    change = MeanCost(loops, np.concatenate([regressors, one], axis=1), fit.cost).finite()
    tuned = feedback.with_gain(feedback.gain[..., :n] + change[..., :n])
    tuned.feedforward[..., 0] -= change[..., n]
    return tuned


def _starting_gains(fit: PoliciesOnPlants) -> Iterator[Array]:
    """The plain gain, and those for ever more weight on the states or on the actions."""
    n, plant = fit.n_states, fit.plants.take([0])
    yield fit.policies[0, 0, :, :n]
    cost: StageCosts = fit.cost._replace(discount=1.0)
    for factor in 4.0 ** np.arange(1, 8):
        for heavier in (cost._replace(Q=factor * cost.Q), cost._replace(R=factor * cost.R)):
            with suppress(ValueError):
                yield optimal_policies(plant, heavier)[0][0, 0, :, :n]


def _mean(costs: Array, geometric: bool) -> float:
    return float(stats.gmean(costs) if geometric else costs.mean())


def _rank(costs: Array) -> tuple[int, float]:
    finite = np.isfinite(costs)
    return -int(finite.sum()), float(costs[finite].sum())
