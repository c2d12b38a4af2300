"""A gain for each stage, as the minimum of all the seeds' quadratics together.

A seed's quadratic holds for any gain at its own stage, and depends on the later ones only in the
second order of their error. So seeds run under an early, rough policy stay good to the end.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lqinfer.control.linalg import definite
from lqinfer.oracles.costs_alone import warm_up
from lqinfer.oracles.costs_alone.findings import raised
from lqinfer.oracles.costs_alone.newton import probes
from lqinfer.oracles.costs_alone.newton.descent import NewtonSolution, early_weight
from lqinfer.oracles.costs_alone.newton.offsets import depends_on_size, size_scores
from lqinfer.oracles.costs_alone.perturbations import PerturbationBasis
from lqinfer.oracles.costs_alone.rollouts import Rollouts
from lqinfer.oracles.costs_alone.warm_up import WarmUp
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

_NUMBERS_PER_BATCH = 2**22
# What a probe adds to the cost, as shares of its scale: the second if the first meets a bend.
_PROBE_SIZES = (3e-3, 1e-4)
# A direction that holds less than this share of the variance seen in the warm-up is lost.
_FAINT = 1e-6


@storable(
    "descent.stagewise_sums",
    "gain",
    "anchor",
    "basis",
    "steps",
    "dithered",
    "M",
    "gram",
    "cross",
    "costs",
    "path",
    "idle",
    "doubts=flags",
    "n_seeds",
    "leaning=size_scores",
)
@dataclass(frozen=True)
class StagewiseSums:
    """In the coordinates of `basis` about `anchor`, each replica's best xi is cross / gram.

    `costs` holds each replica's weighted count and sum of costs, and `path` the moments of
    [1, xi] over the iterates that they were run under. `idle` counts, by stage, the seeds on which
    the gain had no effect. `dithered` marks a simulator with next to no noise past the first state.
    `size_scores` adds up those of each batch.
    """

    gain: Array
    anchor: Array
    basis: PerturbationBasis
    steps: Array
    dithered: bool
    M: Array
    gram: Array
    cross: Array
    costs: Array
    path: Array
    idle: Array
    flags: tuple[str, ...]
    n_seeds: int = 0
    size_scores: Array | float = 0.0


class Stagewise:
    description = "forward differences, Newton steps on all seeds so far"

    def __init__(self, horizon: int, p: int, d: int) -> None:
        self.shape, self.sweep_seeds = (horizon, p, d), 2 * d + 2
        most = _NUMBERS_PER_BATCH // max(horizon * d * d * p, 2000)
        self.batches = (self.sweep_seeds, 4 * d + 14, max(self.sweep_seeds, most))

    def start(self, gain: Array) -> WarmUp:
        return WarmUp(gain, PerturbationBasis.plain(self.shape, 0.1), self.sweep_seeds)

    def least_rollouts(self) -> tuple[int, int]:
        horizon, p, d = self.shape
        sweeps = 2 * horizon * self.sweep_seeds * (warm_up.n_probes(p, d) + 2)
        checks = len(_PROBE_SIZES) * warm_up.shape_cost(horizon) + probes.trial_cost(*self.shape)
        return (
            sweeps + warm_up.update_cost(p, d, self.sweep_seeds, True),
            checks + probes.batch_cost(np.zeros(horizon), p, d, self.batches[1]),
        )

    def warm_up(
        self, progress: WarmUp, rollouts: Rollouts, limit: int, budget: int
    ) -> Iterator[WarmUp]:
        horizon, p, d = self.shape
        wanted = min(0.02 * budget / (horizon * warm_up.n_probes(p, d)), 10 * d)
        progress = replace(progress, n_seeds=max(self.sweep_seeds, int(wanted)))
        if not progress.n_updates and progress.gain.any():
            # A start so poor that actions saturate shows no slope. Doing nothing never saturates.
            seeds = rollouts.fresh_seeds(self.sweep_seeds)
            idle = rollouts.plain(0 * progress.gain, seeds, strict=False).mean()
            if idle < rollouts.plain(progress.gain, seeds).mean():
                progress = replace(progress, gain=0 * progress.gain)
        dithered = True
        while progress.sweeps < warm_up.MOST_SWEEPS:
            if progress.n_updates and progress.n_updates % horizon == 0:
                # Without noise the states' spread hangs on the gains, so it takes good ones.
                again = _noise_free(progress) and progress.exact_sweeps < 2 and progress.sweeps < 4
                if _finished(progress) and not again:
                    return
                dithered = _noise_free(progress) or not progress.exact
            if rollouts.spent + warm_up.update_cost(p, d, progress.n_seeds, True) > limit:
                return
            progress = warm_up.update_stage(progress, rollouts, True, _PROBE_SIZES[0] / 3, dithered)
            yield progress

    def open(self, progress: WarmUp, rollouts: Rollouts, ensemble_size: int) -> StagewiseSums:
        (horizon, p, d), gain = self.shape, progress.gain
        seen = {
            "shape": progress.flat_actions,
            "warm-up": not _finished(progress),
            "near bend": False,
        }
        # Dither now and then takes a state far beyond those that the probes were sized on.
        dithered = _noise_free(progress)
        for size in _PROBE_SIZES[dithered:]:
            entries = p * np.maximum(progress.basis.visible.sum(axis=1), 1)
            draws = progress.basis.costing(size * progress.cost_scale / 4)
            # A unit probe is to add `size`, where a draw holds all entries with variance 1 / 3.
            basis = draws.scaled(np.sqrt(4 * entries / 3))
            if warm_up.is_quadratic(gain, draws, rollouts, shaped=True):
                break
            seen["near bend"] = True
        else:
            seen["shape"] = True
        return StagewiseSums(
            gain=gain,
            anchor=gain,
            basis=basis,
            steps=np.zeros(horizon) if dithered else probes.forward_steps(gain, basis, rollouts),
            dithered=dithered,
            M=np.tile(np.eye(p), (horizon, 1, 1)),
            gram=np.zeros((ensemble_size, horizon, d, d)),
            cross=np.zeros((ensemble_size, horizon, p, d)),
            costs=np.zeros((ensemble_size, 2)),
            path=np.zeros((horizon, 1 + p * d, 1 + p * d)),
            idle=np.zeros(horizon),
            flags=raised(seen),
        )

    def batch_cost(self, progress: StagewiseSums, n_seeds: int) -> int:
        return (
            probes.batch_cost(progress.steps, *self.shape[1:], n_seeds)
            + progress.dithered * n_seeds
        )

    def step(self, progress: StagewiseSums, weights: Array, rollouts: Rollouts) -> StagewiseSums:
        sums, basis, n = progress, progress.basis, len(weights)
        found = probes.measure(sums.gain, basis, sums.steps, n, rollouts, sums.dithered)
        # M falls as the later gains improve, so the latest batches count the most.
        M = _definite(sums.M + min(1, 3 * n / (n + sums.n_seeds)) * (found.M - sums.M))
        xi = basis.coordinates(sums.gain - sums.anchor)
        cross = xi @ found.S - np.linalg.inv(2 * M) @ found.gradients
        weights = weights * early_weight(sums.n_seeds, self.sweep_seeds)
        point = np.insert(xi.reshape(len(xi), -1), 0, 1.0, axis=1)
        sums = replace(
            sums,
            M=M,
            gram=sums.gram + np.tensordot(weights, found.S, (0, 0)),
            cross=sums.cross + np.tensordot(weights, cross, (0, 0)),
            costs=sums.costs + weights.T @ np.column_stack([np.ones(n), found.costs]),
            path=sums.path + weights[:, 0].sum() * point[:, :, None] * point[:, None],
            idle=sums.idle + (~found.gradients.any(axis=(2, 3)) & ~found.S.any(axis=(2, 3))).sum(0),
            n_seeds=sums.n_seeds + n,
            size_scores=sums.size_scores + size_scores(cross, found.S),
        )
        # While seeds are few, the warm-up's gain steadies the policy that they are run under.
        trust = sums.n_seeds / (sums.n_seeds + self.sweep_seeds / 4)
        return replace(sums, gain=sums.anchor + trust * (self.estimate(sums) - sums.anchor))

    def review(self, progress: StagewiseSums, rollouts: Rollouts, spare: int) -> tuple[str, ...]:
        sums, gain, before = progress, self.estimate(progress), rollouts.spent
        if "shape" in sums.flags:
            return ()
        if "near bend" in sums.flags and spare >= warm_up.shape_cost(len(gain)):
            # A bend matters only if it lies among the gains that the data leave open.
            basis, xi = self._curved(sums), self._replicas(sums)
            errors = xi[1:] - xi[0]
            open_to = (basis.M @ errors @ basis.S * errors).sum(axis=(2, 3)).mean(axis=0)
            reach = np.sqrt(open_to / sums.basis.mean_added_cost())
            if not warm_up.is_quadratic(gain, sums.basis.scaled(reach), rollouts, shaped=True):
                return ("shape",)
        spare -= rollouts.spent - before
        return ("coupled",) * warm_up.stages_interact(gain, sums.basis, rollouts, spare)

    def estimate(self, progress: StagewiseSums) -> Array:
        xi = progress.cross[:1] @ _inverse(progress)[0]
        return progress.anchor + progress.basis.change(xi)[0]

    def solve(self, progress: StagewiseSums) -> NewtonSolution:
        sums, basis, xi = progress, self._curved(progress), self._replicas(progress)
        horizon, p, d = self.shape
        # What the iterates' distance from the estimate, and the estimate's own error, added.
        errors = xi[1:] - xi[0]
        offset = np.concatenate(
            [-xi[0].reshape(horizon, -1, 1), np.tile(np.eye(p * d), (horizon, 1, 1))], axis=2
        )
        spread = (offset @ sums.path @ offset.mT).reshape(horizon, p, d, p, d) / sums.costs[0, 0]
        excess = np.einsum("tij,tkl,tikjl->", basis.M, basis.S, spread)
        excess += (basis.M @ errors @ basis.S * errors).sum() / len(errors)
        mean_costs = sums.costs[:, 1] / sums.costs[:, 0]
        unvisited, seen = basis.unvisited(_inverse(sums)[1]), basis.visible.any(axis=1)
        flags = {
            "negative": bool(unvisited) and mean_costs[0] < 0,
            "shape": bool((sums.idle[seen] > 2 + 0.02 * sums.n_seeds).any()),
            "coupled": not sums.dithered and depends_on_size(sums.size_scores, sums.n_seeds),
        }
        gains = sums.anchor + basis.change(xi)
        return NewtonSolution(
            gains=gains,
            least_costs=mean_costs - excess,
            curvature=basis.curvature(),
            unvisited=unvisited,
            n_fitted=d,
            flags=(*(k for k in sums.flags if k != "near bend"), *raised(flags)),
            noise_free=sums.dithered,
        )

    def _curved(self, sums: StagewiseSums) -> PerturbationBasis:
        """The basis with the curvature that all the seeds show."""
        return replace(sums.basis, M=sums.M, S=sums.gram[0] / sums.costs[0, 0])

    def _replicas(self, sums: StagewiseSums) -> Array:
        """Each is one Newton step from the estimate, under its own weights."""
        inverse = _inverse(sums)[0]
        xi = sums.cross[0] @ inverse
        return xi + (sums.cross - xi @ sums.gram) @ inverse


def _noise_free(progress: WarmUp) -> bool:
    """By a vote of the stages, since a probe that meets a limit passes for noise at its own."""
    return 2 * len(progress.quiet) > len(progress.gain)


def _finished(progress: WarmUp) -> bool:
    """A first sweep measures the states under the policy that it replaces, so it takes two."""
    close = progress.sweeps >= 2 and progress.gained < 3 * progress.cost_scale
    if progress.exact:
        return progress.settled or close
    # Bends met on the way in pass for noise, next to which any progress looks like chance.
    return progress.settled and progress.sweeps >= 2


def _inverse(sums: StagewiseSums) -> tuple[Array, dict[int, Array]]:
    """The gram's inverse where the state varies; and the other directions, if any were lost."""
    values, vectors = np.linalg.eigh(sums.gram[0])
    kept = values > _FAINT * sums.costs[0, 0] * sums.basis.M[:, :1, 0]
    inverse = vectors * np.divide(1, values, out=np.zeros_like(values), where=kept)[:, None]
    lost = np.flatnonzero(kept.sum(axis=1) < sums.basis.visible.sum(axis=1)).tolist()
    return inverse @ vectors.mT, {t: vectors[t][:, ~kept[t]] for t in lost}


def _definite(M: Array) -> Array:
    """The basis makes M near the identity, so an eigenvalue far below 1 is a bend's doing."""
    return definite(M, 0.02)
