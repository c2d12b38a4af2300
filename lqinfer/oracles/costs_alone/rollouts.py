"""A simulator on a budget: every rollout is counted, checked, and given a reproducible seed."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from joblib import Parallel, delayed

from lqinfer.compiled.tiles import LANES
from lqinfer.data.rows import Names
from lqinfer.exceptions import SimulatorError
from lqinfer.oracles.costs_alone.findings import raised
from lqinfer.simulators.base import Simulator
from lqinfer.support.execution import Result, current, in_threads
from lqinfer.support.types import Array

_COSTS_IN_CACHE = 2**19
CHECK_ROLLOUTS = 12
# Errors in single-precision costs, relative to the cost.
COST_ROUNDING = 2e-7


class Rollouts:
    def __init__(
        self, simulator: Simulator, seed: int, spent: int, parallel: Parallel, n_jobs: int
    ) -> None:
        self.simulator, self.seed, self.spent = simulator, seed, spent
        self.parallel, self.n_jobs = parallel, n_jobs
        self.seeded = simulator.seeded
        # Pairs of seeds that met the same policies, and those among them that gave the same costs.
        self.n_pairs = self.n_identical = 0

    def generator(self) -> np.random.Generator:
        """Keyed to the rollouts spent so far, so that resuming does not change the draws."""
        return np.random.default_rng([self.seed, self.spent])

    def fresh_seeds(self, count: int) -> Array:
        return self.generator().integers(2**31, size=count)

    def costs(
        self, gains: Array, stages: Array, changes: Array, seeds: Array, strict: bool = True
    ) -> Array:
        """Costs (policies, draws, probes), with changes[draw, probe] added at stages[probe].

        A draw's probes share its seed if the simulator honors seeds, and otherwise must not, in
        case it honors them in part.
        """
        table = np.broadcast_to(seeds[:, None], changes.shape[:2])
        if not self.seeded:
            table = np.random.default_rng(seeds).integers(2**31, size=table.shape)
        self.spent += len(gains) * table.size
        worthwhile = self.simulator.slow or len(gains) * table.size > 100_000
        parts = np.array_split(
            np.arange(len(seeds)), min(self.n_jobs if worthwhile else 1, len(seeds))
        )
        tasks = [(gains, stages, changes[part], table[part]) for part in parts]
        run = self.simulator._perturbed_costs
        with np.errstate(over="ignore", invalid="ignore"):
            if len(parts) > 1 and self.simulator.slow:
                results = self.parallel(delayed(run)(*task) for task in tasks)
            else:
                results = list(in_threads(lambda task: run(*task), tasks, len(parts)))
        costs = np.concatenate(results, axis=1) if len(results) > 1 else results[0]
        return require_finite(costs) if strict else costs

    def in_groups(
        self, work: Callable[[Rollouts, Array], Result], gains: Array, rollouts_each: int
    ) -> list[Result]:
        """`work` on groups of policies whose costs fit in cache, each with a counter of its own."""
        size = LANES * max(1, _COSTS_IN_CACHE // (LANES * rollouts_each))
        if self.simulator.slow or len(gains) < 2 * size:
            return [work(self, gains)]

        def task(first: int) -> tuple[Result, int]:
            own = copy.copy(self)
            own.n_jobs = 1
            return work(own, gains[first : first + size]), own.spent - self.spent

        done = list(in_threads(task, range(0, len(gains), size), self.n_jobs))
        self.spent += sum(spent for _, spent in done)
        return [result for result, _ in done]

    def plain(self, gain: Array, seeds: Array, strict: bool = True) -> Array:
        """The cost of one policy under each seed."""
        unchanged = np.zeros((len(seeds), 1, *gain.shape[1:]))
        return self.costs(gain[None], np.zeros(1, int), unchanged, seeds, strict)[0, :, 0]

    def under_each(self, gain: Array, stages: Array, probes: Array, seeds: Array) -> Array:
        """Costs (seeds, probes) of the same probes under every seed."""
        changes = np.broadcast_to(probes, (len(seeds), *probes.shape))
        costs = self.costs(gain[None], stages, changes, seeds)[0]
        self.count_identical(costs)
        return costs

    def count_identical(self, costs: Array) -> None:
        """Each row holds one seed's costs under the same policies."""
        # Where no probe has an effect, equal costs say nothing of the noise.
        telling = np.ascontiguousarray(costs[np.ptp(costs, axis=1) > 0])
        counts = np.array(list(Counter(map(bytes, telling)).values()), dtype=int)
        self.n_pairs += len(telling) * (len(telling) - 1) // 2
        self.n_identical += int(counts @ (counts - 1)) // 2

    @staticmethod
    def repeats(n_pairs: int, n_identical: int, n_seeds: int) -> bool:
        """Whether the scenarios, about n_pairs / n_identical, are too few for so many seeds."""
        return n_identical >= 2 and n_seeds * n_identical > 0.1 * n_pairs

    def check_seeds(self, gain: Array) -> tuple[bool, tuple[str, ...]]:
        """Whether equal seeds can be relied on, within and across calls; and any flags."""
        seeds = self.generator().choice(2**31, size=CHECK_ROLLOUTS // 3, replace=False)
        calls = [np.concatenate([seeds, seeds]), seeds[::-1].copy()]
        self.spent += CHECK_ROLLOUTS
        first, again = (
            require_finite(self.simulator(np.tile(gain, (len(s), 1, 1, 1)), s)) for s in calls
        )
        costs = np.vstack([first.reshape(2, -1), again[::-1]])
        spread, size = np.ptp(costs), np.abs(costs).max()
        repeatable = np.ptp(costs, axis=0).max() <= 1e-4 * spread + 1e-12 * size
        seen = {"seeds": self.seeded and not repeatable, "no noise": spread <= 1e-12 * size}
        return bool(self.seeded and repeatable), raised(seen)


@contextmanager
def rollouts_of(simulator: Simulator, seed: int, spent: int) -> Iterator[Rollouts]:
    # Memory-mapped arrays would reach a worker's environment read-only.
    with Parallel(current().n_jobs if simulator.slow else 1, max_nbytes=None) as parallel:
        yield Rollouts(simulator, seed, spent, parallel, current().n_jobs)


def require_simulator(data: object, like: tuple[Names, int] | None = None) -> Simulator:
    """`like` holds the names and horizon of the simulator that a fit began with."""
    if not isinstance(data, Simulator):
        raise ValueError(
            f"ZerothOrderOracle needs a simulator, not {type(data).__name__}. Wrap a function in "
            "CallableSimulator or an environment in GymSimulator; for logs, use ExactOracle"
        )
    if like and like != (data._names, data.horizon):
        raise ValueError("the simulator's horizon, states and actions must be the earlier ones")
    return data


def require_budget(budget: int, least: int, what: str, hint: str = "") -> None:
    if budget < least:
        raise ValueError(
            f"budget={budget} is too small: the least budget for {what} is {least}.{hint}"
        )


def warm_up_limit(budget: int, last: int, left: int, warming: int, iterating: int) -> int:
    """The count at which a warm-up must stop, if the call ends at `last` and has `left` to go.

    It gets half the budget, as far as the least that it and the steps after it need allow.
    """
    return last - max(iterating, min(budget // 2, left - warming))


def require_finite(costs: Array) -> Array:
    if not (finite := np.isfinite(costs)).all():
        kind = "NaN" if np.isnan(costs).any() else "an infinite cost"
        raise SimulatorError(
            f"the simulator returned {kind} for {np.count_nonzero(~finite)} of {costs.size} "
            "rollouts. If its states overflow, start from a stabilizing initial_gain"
        )
    return costs
