"""The best policy for plants whose coefficients vary, and the expected cost of any policy."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lqinfer.compiled.population import (
    Objective,
    Population,
    Scratch,
    descend_finite,
    descend_stationary,
)
from lqinfer.compiled.riccati import Workspace
from lqinfer.compiled.tiles import LANES
from lqinfer.control.dynamics import Plants
from lqinfer.control.mean_square import policy_iteration
from lqinfer.control.moments import Randomness
from lqinfer.control.riccati import optimal_policies
from lqinfer.control.stages import StageCosts
from lqinfer.control.variation import Variation
from lqinfer.support.resources import require_memory
from lqinfer.support.types import Array, Index

_MOST_SWEEPS = 200
# As a share of the fall in cost. A replica's gains err by its root times their own deviation.
_TOLERANCE, _TOLERANCE_OF_REPLICAS = 1e-14, 1e-4
# Where no gain at hand stabilizes the plants, their spread grows to its full size in these steps.
_SPREADS = (0.3, 0.5, 0.65, 0.75, 0.83, 0.9, 0.94, 0.97, 0.99, 1.0)
# The variance, as a share of a state's own, that settles the gain in directions never visited.
_FLOOR = 1e-8
_NUDGE = 0.25
_NUMBERS_AT_ONCE = 2**19


def varied_policies(
    plants: Plants,
    variation: Variation,
    cost: StageCosts,
    randomness: Randomness,
    weights: Array | None = None,
) -> Array:
    """Gains on [x, e] for every plant, NaN for any without an optimum. The first must have one.

    With `weights`, as in `policies_for_weights`, `cost` only gives the horizon and a start.
    """
    problem = VariedProblem.of(plants, variation, _homogeneous(plants, cost, weights), randomness)
    start = optimal_policies(plants.take([0]), cost)[0]
    if cost.horizon or variation.per == "step" or (variation.signs > 0).all():
        return problem.optimal(start)
    # In the long run a negative variance would reward a loop for being nearly unstable. So it
    # moves the gains the other way from where a positive one does.
    gains = replace(problem, variation=variation.positive()).optimal(start)
    with suppress(ValueError):
        nudged = replace(problem, variation=variation.positive(_NUDGE)).optimal(start)
        gains -= np.nan_to_num(nudged - gains) / _NUDGE
    return gains


def varied_costs(
    plants: Plants,
    variation: Variation,
    cost: StageCosts,
    policies: Array,
    randomness: Randomness,
    weights: Array | None = None,
) -> Array:
    """As `expected_costs`, or with `weights` as `costs_for_weights`, over the variation too."""
    n = plants.A.shape[-1]
    plants = plants._replace(drift=plants.drift[..., :1])
    problem = VariedProblem.of(plants, variation, _homogeneous(plants, cost, weights), randomness)
    gains = policies[:, : cost.horizon or 1, :, : n + 1] @ problem.frame
    return problem.descended(np.broadcast_to(gains, (len(variation), *gains.shape[1:])), 0)[1]


def _homogeneous(plants: Plants, cost: StageCosts, weights: Array | None) -> StageCosts:
    (n, e), p = plants.drift.shape[-2:], plants.B.shape[-1]
    if weights is None:
        return cost.homogeneous(e)
    used = np.r_[: n + e, -p:0]
    return StageCosts.for_each_plant(weights[:, used[:, None], used], n + e, cost.horizon)


@dataclass(frozen=True)
class VariedProblem:
    """On [x - center, e], which `frame` takes to [x, e], so that offsets cost no digits."""

    mean: Array
    first: Array
    noise: Array
    variation: Variation
    cost: StageCosts
    frame: Array
    n_states: int

    @classmethod
    def of(
        cls, plants: Plants, variation: Variation, cost: StageCosts, randomness: Randomness
    ) -> VariedProblem:
        """`cost` is homogeneous."""
        size, _, n, e = plants.drift.shape
        frame = np.eye(n + e)
        frame[:n, n] = randomness.mean[0]
        A, B = plants.homogeneous()
        mean = np.concatenate([(2 * np.eye(n + e) - frame) @ A @ frame, B], axis=-1)
        start = np.zeros((size, n + e, 1))
        start[:, :n, 0], start[:, n] = randomness.mean - randomness.mean[0], 1
        first, noise = start @ start.mT, np.zeros((size, n + e, n + e))
        first[:, :n, :n] += randomness.cov
        noise[:, :n, :n] = randomness.noise[:, 0]
        Q, terminal = (frame.T @ weight @ frame for weight in (cost.Q, cost.terminal))
        cost = cost._replace(Q=Q, N=frame.T @ cost.N, terminal=terminal)
        return cls(mean, first, noise, variation, cost, frame, n)

    def take(self, which: Index) -> VariedProblem:
        mean, first, noise = self.mean[which], self.first[which], self.noise[which]
        variation, cost = self.variation.take(which), self.cost.take(which)
        return replace(self, mean=mean, first=first, noise=noise, variation=variation, cost=cost)

    def optimal(self, start: Array) -> Array:
        """`start` is one policy that suits the first plant's mean."""
        start, problem = start @ self.frame, self._visiting_everywhere()
        best = problem.take([0])._minimized(start, start, _TOLERANCE)
        if not np.isfinite(best).all():
            raise ValueError(_no_optimum(self.variation.per, self.cost))
        others = problem.take(slice(1, None))._minimized(best, start, _TOLERANCE_OF_REPLICAS)
        return np.asarray(
            np.concatenate([best, others]) @ (2 * np.eye(len(self.frame)) - self.frame)
        )

    def descended(
        self, gains: Array, most: int, tolerance: float = 0.0, spread: float = 1.0
    ) -> tuple[Array, Array]:
        """Gains after at most so many steps of policy gradient, and their costs."""
        gains, costs = np.array(gains, order="C"), np.empty(len(gains))
        count = self.variation.take([0]).nodes()[1].size if len(gains) else 1
        at_once = max(_NUMBERS_AT_ONCE // (count * self.frame.size), 1)
        # The solvers take one cost.
        at_once = 1 if self.cost.differs_by_plant else at_once
        with np.errstate(all="ignore"):
            for start in range(0, len(gains), at_once):
                part = slice(start, start + at_once)
                self.take(part)._descend(gains[part], costs[part], most, tolerance, spread)
        if self.cost.horizon is None:
            costs /= 1 - self.cost.discount or 1
        return gains, np.where(np.isfinite(costs), costs, np.inf)

    def _minimized(self, near: Array, for_mean: Array, tolerance: float) -> Array:
        gains, costs = self.descended(near.repeat(len(self.mean), axis=0), _MOST_SWEEPS, tolerance)
        if self.cost.horizon is None and len(lost := np.flatnonzero(np.isinf(costs))):
            again, hard = for_mean.repeat(len(lost), axis=0), self.take(lost)
            for spread in _SPREADS:
                again, costs[lost] = hard.descended(again, _MOST_SWEEPS, tolerance, spread)
            gains[lost] = again
        if len(lost := np.flatnonzero(np.isinf(costs) & (self.variation.signs < 0).any(axis=1))):
            # Too large a negative variance leaves no minimum, and zero is nearer the truth.
            hard = self.take(lost)
            hard = replace(hard, variation=hard.variation.positive())
            gains[lost], costs[lost] = hard._minimized(near, for_mean, tolerance), 0
        gains[np.isinf(costs)] = np.nan
        return gains

    def _visiting_everywhere(self) -> VariedProblem:
        """With a trace of variance in each state, and in each disturbance's level."""
        n, own = self.n_states, np.diag(self.first[0] + self.noise[0])
        fallback = np.maximum(self.frame[:n, n] ** 2, own[:n].max()) + (not own[:n].any())
        states, levels = np.zeros((2, len(own)))
        states[:n], levels[n + 1 :] = _FLOOR * np.where(own[:n] > 0, own[:n], fallback), 1e-60
        first, noise = self.first + np.diag(states + levels), self.noise + np.diag(states)
        return replace(self, first=first, noise=noise)

    def _descend(
        self, gains: Array, costs: Array, most: int, tolerance: float, spread: float
    ) -> None:
        (size, horizon, p, w), n, cost = gains.shape, self.n_states, self.cost.take(0)
        nodes, weights = self.variation.nodes()
        placing = np.zeros((n + p + 1, w + p))
        placing[np.r_[:n, -1], :w], placing[n:-1, w:] = self.frame[: n + 1], np.eye(p)
        nodes = (nodes.reshape(-1, n + p + 1) @ (spread * placing)).reshape(size, -1, n, w + p)
        mixed = self.variation.per == "step"
        if mixed and cost.horizon is None:
            tables = self.mean + np.pad(nodes, [(0, 0), (0, 0), (0, w - n), (0, 0)])
            moments = self.first, self.noise
            gains[:, 0], costs[:] = policy_iteration(
                tables, weights, moments, n, cost, gains[:, 0], most
            )
            return
        deviations, weights = _in_lanes(nodes, w), _in_lanes(weights[..., None, None], 1)
        arrays = (self.mean, deviations, weights, self.first, self.noise)
        plants = Population(*(np.array(m, order="C", copy=None) for m in arrays))
        stages = (np.array(m, order="C") for m in (cost.Q, cost.R, cost.N, cost.terminal))
        objective = Objective(*stages, float(cost.discount), mixed)  # type: ignore[call-arg,arg-type]
        # Per step the gains do not depend on the state's moments, and one sweep is exact.
        kept, most = (1, min(most, 1)) if mixed or not most else (horizon, most)
        require_memory(kept * deviations[0].size, f"A horizon of {horizon:,}", "Shorten it.")
        scratch = Scratch.sized(w, p, deviations.shape[1], kept), Workspace.sized(w, p)
        if cost.horizon is None:
            descend_stationary(plants, n, objective, most, tolerance, gains, costs, *scratch)
        else:
            descend_finite(plants, objective, most, tolerance, gains, costs, *scratch)


def _in_lanes(nodes: Array, n_rows: int) -> Array:
    """(plant, node, rows, columns) as (plant, tile, n_rows, columns, lane), filled with zeros."""
    size, count, rows, columns = nodes.shape
    tiled = np.zeros((size, -(-count // LANES), n_rows, columns, LANES))
    for tile, start in enumerate(range(0, count, LANES)):
        part = nodes[:, start : start + LANES]
        tiled[:, tile, :rows, :, : part.shape[1]] = part.transpose(0, 2, 3, 1)
    return tiled


def _no_optimum(per: str, cost: StageCosts) -> str:
    if cost.horizon is not None:
        return (
            f"the cost has no minimum under the variation per {per}, or overflows. Raise R, "
            "shorten the horizon, or log more, which measures the variation better"
        )
    which = "the plant in mean square" if per == "step" else "the bulk of the population"
    return (
        f"the coefficients vary so much per {per} that no one gain stabilizes {which}, so there is "
        "no stationary gain. Use a finite horizon or a discount"
    )
