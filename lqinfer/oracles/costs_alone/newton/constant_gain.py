"""One gain for all stages. The cost is smooth in it, but quadratic only near the optimum."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lqinfer.control.linalg import matrix_function, square_root
from lqinfer.control.policy import Curvature
from lqinfer.exceptions import NotIdentifiedError, SimulatorError
from lqinfer.oracles.costs_alone.newton.descent import NewtonSolution, early_weight
from lqinfer.oracles.costs_alone.rollouts import COST_ROUNDING, Rollouts, require_finite
from lqinfer.oracles.costs_alone.warm_up import NEGLIGIBLE_NOISE, cost_scale
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

# What a probe adds to the cost, as a share of its scale.
_PROBE_SIZE = 3e-4
# Without noise, the bias from the cost's third derivative is the largest error, so probes shrink.
_SHRINK = 0.25
_MOST_STEPS = 40
# In probes. A Hessian from a few seeds can ask for a step far out of the quadratic region.
_LONGEST_MOVE = 8
_STEP_LENGTHS = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16])
# Random gains to try at each order of magnitude, and the best of them to try again.
_MAGNITUDES, _TRIES, _FINALISTS = range(-2, 3), 24, 4


@storable("descent.constant_search")
@dataclass(frozen=True)
class ConstantSearch:
    """The warm-up. Each row of `probes` is a change of the flattened gain."""

    gain: Array
    probes: Array
    n_steps: int = 0
    resolved: bool = False
    settled: bool = False
    noise_free: bool = False


@storable("descent.constant_sums")
@dataclass(frozen=True)
class ConstantSums:
    """Weighted sums, in the coordinates of `probes` about `anchor`.

    `totals` holds each replica's sums of [1, cost, iterate, gradient], `path` the estimate's of
    the iterate's outer product, and `hessian` those of the Hessians of `n_curved` seeds.
    """

    gain: Array
    anchor: Array
    probes: Array
    totals: Array
    path: Array
    hessian: Array
    n_curved: float
    settled: bool
    n_seeds: int = 0
    noise_free: bool = False


class ConstantGain:
    description = "one gain for all stages; forward differences, Newton steps on all seeds so far"

    def __init__(self, horizon: int, p: int, d: int) -> None:
        self.shape, self.size, self.search_seeds = (horizon, p, d), p * d, 2 * d + 2
        most = max(self.search_seeds, 2**22 // max(self.size**2, 2000))
        self.batches = (self.search_seeds, 4 * self.size + 20, most)
        axes, (i, j) = np.eye(self.size), np.triu_indices(self.size, 1)
        # The first 1 + size points give a gradient, and the rest the Hessian.
        self.points = np.vstack([0 * axes[:1], axes, -axes, axes[i] + axes[j]])
        self.search_step_cost = self.search_seeds * (len(self.points) + len(_STEP_LENGTHS) + 1)

    def start(self, gain: Array) -> ConstantSearch:
        return ConstantSearch(gain, 0.01 * np.eye(self.size))

    def least_rollouts(self) -> tuple[int, int]:
        scouting = 2 * len(_MAGNITUDES) * _TRIES + (_FINALISTS + 2) * self.search_seeds
        # Small batches give more than their share of seeds to the Hessian.
        return scouting + 6 * self.search_step_cost, self.batches[1] * len(self.points)

    def warm_up(
        self, progress: ConstantSearch, rollouts: Rollouts, limit: int, budget: int
    ) -> Iterator[ConstantSearch]:
        # The same seeds throughout, so that the search has one fixed function to minimize.
        multiple = min(max(budget // (25 * self.search_step_cost), 1), 5)
        rng = np.random.default_rng([rollouts.seed, 0, 2])
        seeds = rng.integers(2**31, size=multiple * self.search_seeds)
        if not progress.n_steps:
            progress = replace(progress, gain=self._scouted(progress.gain, seeds, rollouts))
        while not progress.settled and progress.n_steps < _MOST_STEPS:
            if rollouts.spent + multiple * self.search_step_cost > limit:
                return
            yield (progress := self._search_step(progress, seeds, rollouts))

    def open(
        self, progress: ConstantSearch, rollouts: Rollouts, ensemble_size: int
    ) -> ConstantSums:
        if not progress.resolved:
            raise NotIdentifiedError(
                "the cost does not curve upward in every entry of the gain. Start from a "
                "stabilizing initial_gain or raise the budget; leave out any state that is always "
                "zero or repeats another; and if the simulator returns a reward, negate it"
            )
        square = np.zeros((self.size, self.size))
        totals = np.zeros((ensemble_size, 2 + 2 * self.size))
        gain, quiet = progress.gain, progress.noise_free
        probes = progress.probes * (_SHRINK if quiet else 1)
        return ConstantSums(
            gain, gain, probes, totals, square, square, 0, progress.settled, noise_free=quiet
        )

    def batch_cost(self, progress: ConstantSums, n_seeds: int) -> int:
        first = 1 + self.size
        return n_seeds * first + self._n_curved(n_seeds) * (len(self.points) - first)

    def step(self, progress: ConstantSums, weights: Array, rollouts: Rollouts) -> ConstantSums:
        sums, n, first = progress, len(weights), 1 + self.size
        seeds, few = rollouts.fresh_seeds(n), self._n_curved(n)
        changes = self.points @ sums.probes
        costs = require_finite(self._costs(sums.gain, changes[:first], seeds, rollouts))
        rollouts.count_identical(costs)
        further = require_finite(self._costs(sums.gain, changes[first:], seeds[:few], rollouts))
        hessian = self._quadratic(np.hstack([costs[:few], further]).mean(axis=0))[1]
        weight = early_weight(sums.n_seeds, self.search_seeds)
        sums = replace(
            sums,
            hessian=sums.hessian + weight * few * hessian,
            n_curved=sums.n_curved + weight * few,
        )
        gradients = costs[:, 1:] - costs[:, :1] - np.diag(sums.hessian) / sums.n_curved / 2
        at = np.linalg.solve(sums.probes.T, (sums.gain - sums.anchor).ravel())
        terms = np.column_stack([np.ones(n), costs[:, 0], np.tile(at, (n, 1)), gradients])
        sums = replace(
            sums,
            totals=sums.totals + weight * weights.T @ terms,
            path=sums.path + weight * n * np.outer(at, at),
            n_seeds=sums.n_seeds + n,
        )
        # While seeds are few, the warm-up's gain steadies the policy that they are run under.
        trust = sums.n_seeds / (sums.n_seeds + self.search_seeds)
        move = trust * self._replicas(sums)[0] - at
        move *= _LONGEST_MOVE / max(float(np.linalg.norm(move)), _LONGEST_MOVE)
        return replace(sums, gain=self._gains(sums, at + move)[0])

    def review(self, progress: ConstantSums, rollouts: Rollouts, spare: int) -> tuple[str, ...]:
        """Whether the curvature holds across the gains that the data leave open."""
        points = self._replicas(progress)
        errors = 2 * (points[1:9] - points[0])
        if not (n_seeds := min(20, spare // (4 * len(errors) + 1))):
            return ()
        lengths = np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-300)
        near, reach = errors / lengths, np.maximum(lengths, 1)
        changes = np.vstack([0 * near[:1], near, -near, reach * near, -reach * near])
        seeds = rollouts.fresh_seeds(n_seeds)
        costs = self._costs(self.estimate(progress), changes @ progress.probes, seeds, rollouts)
        added = (costs[:, 1:] - costs[:, :1]).mean(axis=0).reshape(2, 2, -1).sum(axis=1)
        small, large = added[0].sum(), (added[1] / reach[:, 0] ** 2).sum()
        return () if abs(large - small) <= 0.3 * abs(small) else ("uneven",)

    def estimate(self, progress: ConstantSums) -> Array:
        return self._gains(progress, self._replicas(progress)[:1])[0]

    def solve(self, progress: ConstantSums) -> NewtonSolution:
        sums, points, hessian = progress, self._replicas(progress), _hessian(progress)
        count, errors = sums.totals[0, 0], points[1:] - points[0]
        mean = sums.totals[0, 2 : 2 + self.size] / count
        spread = sums.path / count - np.outer(mean, mean)
        spread += np.outer(mean - points[0], mean - points[0]) + errors.T @ errors / len(errors)
        costs = sums.totals[:, 1] / sums.totals[:, 0]
        to_points = np.linalg.inv(sums.probes)
        return NewtonSolution(
            gains=self._gains(sums, points),
            least_costs=costs - (hessian * spread).sum() / 2,
            curvature=_factored(to_points @ hessian @ to_points.T / 2, *self.shape[1:]),
            unvisited={},
            n_fitted=self.shape[2],
            flags=() if sums.settled else ("warm-up",),
            noise_free=sums.noise_free,
        )

    def _n_curved(self, n_seeds: int) -> int:
        return min(n_seeds, max(8, n_seeds // (self.size + 1)))

    def _costs(self, gain: Array, changes: Array, seeds: Array, rollouts: Rollouts) -> Array:
        """(seeds, changes), and infinite where a rollout overflowed."""
        policies = (gain + changes.reshape(-1, *gain.shape)).repeat(self.shape[0], axis=1)
        unchanged = np.zeros((len(seeds), 1, *self.shape[1:]))
        costs = rollouts.costs(policies, np.zeros(1, int), unchanged, seeds, strict=False)[..., 0].T
        return np.where(np.abs(costs) < 1e150, costs, np.inf)

    def _quadratic(self, costs: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, from the costs at `points`."""
        up, down, pairs = np.split(costs[1:] - costs[0], [self.size, 2 * self.size])
        hessian, (i, j) = np.diag(up + down), np.triu_indices(self.size, 1)
        hessian[i, j] = hessian[j, i] = pairs - up[i] - up[j]
        return (up - down) / 2, hessian

    def _scouted(self, gain: Array, seeds: Array, rollouts: Rollouts) -> Array:
        """The start, or a random gain that does far better.

        Under a gain that lets the plant run away, the slope may lead nowhere.
        """
        rng, zero = rollouts.generator(), np.zeros((1, self.size))
        tried, costs = [-gain.reshape(1, -1)], [np.array([-np.inf])]
        own = self._costs(gain, zero, seeds, rollouts).mean()
        # A simulator may refuse gains far larger than any that it was meant for.
        with suppress(SimulatorError):
            for magnitude in _MAGNITUDES:
                sizes = 10 ** (magnitude + rng.uniform(-0.5, 0.5, (_TRIES, 1)))
                changes = sizes * rng.standard_normal((_TRIES, self.size))
                costs.append(self._costs(gain, changes, seeds[:2], rollouts).mean(axis=0))
                tried.append(changes)
        finalists = np.vstack(tried)[np.argsort(np.concatenate(costs))[: _FINALISTS + 1]]
        means = self._costs(gain, finalists, seeds, rollouts).mean(axis=0)
        require_finite(np.array([min(own, means.min())]))
        better = 0 < means.min() < own / 2
        return gain + finalists[means.argmin()].reshape(gain.shape) if better else gain

    def _search_step(
        self, progress: ConstantSearch, seeds: Array, rollouts: Rollouts
    ) -> ConstantSearch:
        """A Newton step with a line search, and probes reshaped to the curvature just seen."""
        gain, probes, count = progress.gain, progress.probes, progress.n_steps + 1
        costs = self._costs(gain, self.points @ probes, seeds, rollouts)
        if not np.isfinite(costs).all():
            return ConstantSearch(gain, probes / 10, count)
        gradient, hessian = self._quadratic(costs.mean(axis=0))
        cost, scale = costs[:, 0].mean(), cost_scale(costs[:, 0], seeded=True)
        values, vectors = np.linalg.eigh(hessian)
        floor = COST_ROUNDING * abs(cost) + 1e-6 * np.abs(values).max() + 1e-200
        resolved, values = bool(values[0] > floor), np.maximum(np.abs(values), floor)
        step = -vectors @ (gradient @ vectors / values)
        changes = np.vstack([np.outer(_STEP_LENGTHS, step @ probes), -gain.reshape(1, -1) / 2])
        reached = self._costs(gain, changes, seeds, rollouts).mean(axis=0)
        if reached.min() < cost:
            gain = gain + changes[reached.argmin()].reshape(gain.shape)
        stretch = np.sqrt(2 * _PROBE_SIZE * scale / values)
        shaped = resolved and 0.1 < stretch.min() <= stretch.max() < 10
        settled = shaped and cost - reached.min() < 1e-3 * scale
        # What each seed would save by a gain of its own, once the common step is taken.
        slopes = np.array([own + bend @ step for own, bend in map(self._quadratic, costs)])
        noise = ((slopes @ vectors) ** 2 / values).sum(axis=1).mean() / 2
        probes = np.clip(stretch, 1e-3, 100)[:, None] * vectors.T @ probes
        quiet = settled and noise < NEGLIGIBLE_NOISE * scale
        return ConstantSearch(gain, probes, count, resolved, bool(settled), bool(quiet))

    def _replicas(self, sums: ConstantSums) -> Array:
        at, gradients = np.hsplit(sums.totals[:, 2:] / sums.totals[:, :1], 2)
        return at - np.linalg.solve(_hessian(sums), gradients.T).T

    def _gains(self, sums: ConstantSums, points: Array) -> Array:
        return sums.anchor + (points @ sums.probes).reshape(-1, *sums.anchor.shape)


def _hessian(sums: ConstantSums) -> Array:
    """The probes make it near a multiple of the identity, so a far smaller eigenvalue is noise."""
    mean = sums.hessian / sums.n_curved
    return matrix_function(mean, lambda v: np.maximum(np.abs(v), 0.01 * np.abs(v).mean()))


def _factored(form: Array, p: int, d: int) -> Curvature:
    """The product M (x) S nearest to a quadratic form in the gain; with one action, equal to it."""
    blocks, M = form.reshape(p, d, p, d), np.eye(p)
    for _ in range(5):
        S = np.einsum("ikjl,ij->kl", blocks, np.linalg.inv(M)) / p
        M = np.einsum("ikjl,kl->ij", blocks, np.linalg.inv(S)) / d
    return Curvature(square_root(M[None]), np.pad(square_root(S[None]), [(0, 0), (0, 1), (0, 1)]))
