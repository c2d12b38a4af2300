"""Newton sweeps from costs alone, which bring the gain near the optimum and measure the curvature.

The cost is exactly quadratic in one stage's gain. So a fixed set of probes, all under the same
seeds, gives that sample's gradient and Hessian without error, however badly they are scaled.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lqinfer.oracles.costs_alone.perturbations import PerturbationBasis
from lqinfer.oracles.costs_alone.rollouts import COST_ROUNDING, Rollouts
from lqinfer.support.storable import storable
from lqinfer.support.types import Array

MOST_SWEEPS = 12
# Below this share of the cost's scale, what one seed's own best gains would save it is no noise.
NEGLIGIBLE_NOISE = 1e-3
_STEP_TRIALS = 3
_SHAPE_DRAWS = 12


@storable(
    "descent.warm_up",
    "gain",
    "basis",
    "n_seeds",
    "visits=n_updates",
    "gained",
    "chance",
    "cost_scale",
    "flat_actions",
    "settled",
    "exact",
    "quiet",
    "exact_sweeps",
)
@dataclass(frozen=True)
class WarmUp:
    """Progress, kept after every stage.

    `gained` and `chance` add up over the current sweep, which is `exact` while every step saves
    what its quadratic promised; `exact_sweeps` counts such sweeps in a row. At the `quiet` stages
    the seeds all but agreed on the best gain.
    """

    gain: Array
    basis: PerturbationBasis
    n_seeds: int
    n_updates: int = 0
    gained: float = 0.0
    chance: float = 0.0
    cost_scale: float = 1.0
    flat_actions: bool = False
    settled: bool = False
    exact: bool = False
    quiet: tuple[int, ...] = ()
    exact_sweeps: int = 0

    @property
    def sweeps(self) -> int:
        return self.n_updates // len(self.gain)

    @property
    def rough(self) -> bool:
        """Whether the sweep's own noise leaves the gain far enough off to distort the curvature."""
        return self.chance > 0.05 * self.cost_scale


class StageQuadratic(NamedTuple):
    """One stage's quadratic, in the basis's coordinates. The first axes run over the seeds.

    `runs` pairs each policy that was probed with its seeds.
    """

    runs: list[tuple[Array, Array]]
    costs: Array
    gradients: Array
    S_each: Array
    M: Array
    S_error: Array
    M_error: Array


def n_probes(p: int, d: int) -> int:
    return 1 + 2 * p * d + d * (d - 1) // 2 + p * (p - 1) // 2 + p * (p > 1)


def most_rounds(seeded: bool) -> int:
    return 4 if seeded else 5


def update_cost(p: int, d: int, n_seeds: int, seeded: bool) -> int:
    """The most rollouts that one stage can take."""
    return n_seeds * (most_rounds(seeded) * n_probes(p, d) + _STEP_TRIALS)


def shape_cost(horizon: int) -> int:
    """The rollouts that `is_quadratic` takes."""
    return 5 * horizon * _SHAPE_DRAWS


def cost_scale(costs: Array, seeded: bool) -> float:
    """What a perturbation has to stand out against: rounding, or without seeds the noise."""
    return float(max(costs.std(), (0.1 if seeded else 1e-3) * abs(costs.mean()))) or 1.0


def update_stage(
    progress: WarmUp, rollouts: Rollouts, move: bool, size: float = 0.01, dithered: bool = False
) -> WarmUp:
    """Measure the next stage, backwards in time, and take its Newton step if `move`.

    With shared seeds, later probes will add `size` times the cost's scale.
    """
    horizon, p, d = progress.gain.shape
    t, seeded = horizon - 1 - progress.n_updates % horizon, rollouts.seeded
    action, state = progress.basis.action[t], progress.basis.state[t]
    if not progress.basis.visible[t].all():
        action, state = 0.1 * np.eye(p), np.eye(d)
    rounds = most_rounds(seeded) - seeded * (progress.sweeps == 0)
    for _ in range(rounds):
        found = measure_stage(progress.gain, t, action, state, progress.n_seeds, rollouts, dithered)
        scale = cost_scale(found.costs, seeded)
        added = (size if seeded else 1.5) * scale
        to_state, visible = _whitener(found.S_each.mean(axis=0), found.S_error)
        to_action, felt = _whitener(found.M, found.M_error)
        if not visible.any():
            to_action = np.eye(p)
        to_state = to_state * np.sqrt(added)
        action, state = action @ to_action, state @ to_state
        # Without seeds, a survey is precise only in a basis that was about right already.
        stretch = np.prod(
            [np.linalg.svd(m, compute_uv=False)[[0, -1]] for m in (to_action, to_state)], 0
        )
        resolved = visible.all() and felt.all()
        if resolved if seeded else 1 / 3 < stretch[1] <= stretch[0] < 3:
            break
    if not seeded:
        # Noise hides weak directions for now; the many draws of the averaged steps will judge them.
        visible, felt = np.ones(d, dtype=bool), np.ones(p, dtype=bool)
    gradients = to_action.T @ found.gradients @ to_state * visible * felt[:, None]
    step = -gradients.mean(axis=0) / (2 * added)
    if seeded:
        # Most of the seeds' disagreement is about the error that this step removes.
        gradients = gradients + 2 * step @ (to_state.T @ found.S_each @ to_state) * visible
    gained = added * (step**2).sum()
    chance = gradients.var(axis=0, ddof=1).sum() / len(gradients) / (4 * added)
    share = max(0.0, 1 - chance / gained) if gained > 0 else 0.0
    change, promised = action @ (step * share) @ state.T, gained * share * (2 - share)
    gain, saved = (
        _descend(progress.gain, t, change, found, rollouts) if move else (progress.gain, 0)
    )
    kept = abs(saved - promised) <= 0.01 * promised + 1e-5 * scale
    basis = progress.basis.with_stage(
        t, action=action, state=state, M=added * np.eye(p), visible=visible
    )
    fresh = t == horizon - 1
    quiet = bool(chance * progress.n_seeds * horizon < NEGLIGIBLE_NOISE * scale)
    progress = replace(
        progress,
        gain=gain,
        basis=basis,
        n_updates=progress.n_updates + 1,
        gained=gained + (0.0 if fresh else progress.gained),
        chance=chance + (0.0 if fresh else progress.chance),
        cost_scale=scale,
        exact=bool(kept and (fresh or progress.exact)),
        quiet=tuple(stage for stage in progress.quiet if stage != t) + (t,) * quiet,
        flat_actions=bool(seeded and visible.any() and not felt.all())
        or (progress.flat_actions and not fresh),
    )
    done = not move or progress.gained <= (5 if seeded else 2) * progress.chance + 1e-8 * scale
    exact_sweeps = (progress.exact_sweeps + 1) * progress.exact
    return progress if t else replace(progress, settled=bool(done), exact_sweeps=exact_sweeps)


def is_quadratic(gain: Array, basis: PerturbationBasis, rollouts: Rollouts, shaped: bool) -> bool:
    """Whether costs at five points on a line, within each stage, lie on a parabola."""
    rng, horizon = rollouts.generator(), len(gain)
    line = basis.change(basis.draw(rng, _SHAPE_DRAWS, shaped))
    changes = (line[:, :, None] * np.arange(-4.0, 5.0, 2.0)[:, None, None]).reshape(
        _SHAPE_DRAWS, -1, *gain.shape[1:]
    )
    seeds = rng.integers(2**31, size=_SHAPE_DRAWS)
    costs = rollouts.costs(gain[None], np.arange(horizon).repeat(5), changes, seeds).reshape(-1, 5)
    outer, inner = costs @ [1, 0, -2, 0, 1], costs @ [0, 1, -2, 1, 0]
    if not rollouts.seeded:
        excess = outer - 4 * inner
        return bool(
            abs(excess.mean())
            <= 4.5 * excess.std(ddof=1) / np.sqrt(len(excess)) + 0.1 * abs(outer.mean())
        )
    misfit = np.abs(costs @ np.array([[1, -4, 6, -4, 1], [-1, 2, 0, -2, 1]]).T).max(axis=1)
    return bool(
        (misfit <= 0.01 * np.abs(outer) + 50 * COST_ROUNDING * np.abs(costs).max(axis=1)).all()
    )


def stages_interact(gain: Array, basis: PerturbationBasis, rollouts: Rollouts, spare: int) -> bool:
    """Whether scaling all gains at once bends the cost otherwise than scaling each in turn.

    At the optimum of a linear-quadratic problem it does not. This spends at most `spare` rollouts.
    """
    horizon = len(gain)
    n_seeds = min(150, spare // (2 * horizon + 3))
    xi = basis.coordinates(gain) * basis.visible[:, None]
    length = np.linalg.norm(xi, axis=(1, 2), keepdims=True) * np.sqrt(horizon)
    if n_seeds < 10 or np.count_nonzero(length) < 2:
        return False
    # By a twentieth at most, since the cost is quadratic only in one stage at a time.
    change = basis.change((xi / np.maximum(length, 20))[None])[0]
    seeds = rollouts.fresh_seeds(n_seeds)
    probes = np.broadcast_to(np.vstack([change, -change]), (n_seeds, 2 * horizon, *gain.shape[1:]))
    apart = rollouts.costs(gain[None], np.tile(np.arange(horizon), 2), probes, seeds)[0]
    base, up, down = (rollouts.plain(gain + sign * change, seeds) for sign in (0, 1, -1))
    in_turn = (apart - base[:, None]).sum(axis=1)
    mixed = up + down - 2 * base - in_turn
    chance = 3 * mixed.std(ddof=1) / np.sqrt(n_seeds)
    return bool(abs(mixed.mean()) > 0.25 * abs(in_turn.mean()) + chance)


def measure_stage(
    gain: Array,
    t: int,
    action: Array,
    state: Array,
    n_seeds: int,
    rollouts: Rollouts,
    dithered: bool,
) -> StageQuadratic:
    p, d = gain.shape[1:]
    (j, k), (i, m) = np.triu_indices(d, 1), np.triu_indices(p, 1)
    single = np.eye(p * d).reshape(p, d, p, d)
    # Unequal weights, so that no natural state is at right angles to this row.
    mixed = np.eye(p)[:, :, None] * np.sqrt(np.arange(2, d + 2) / (d * (d + 3) / 2))
    groups = [
        0 * mixed[:1],
        single,
        -single,
        single[0, j] + single[0, k],
        mixed[: p * (p > 1)],
        mixed[i] + mixed[m],
    ]
    groups = [group.reshape(-1, p, d) for group in groups]
    probes = action @ np.concatenate(groups) @ state.T
    rng = rollouts.generator()
    seeds, stages = rng.integers(2**31, size=n_seeds), np.full(len(probes), t)
    runs = _dithered(gain, t, seeds, rng) if dithered else [(gain, seeds)]
    costs = np.vstack([rollouts.under_each(policy, stages, probes, own) for policy, own in runs])
    base, up, down, pairs, rows, row_pairs = np.split(
        costs, np.cumsum([len(g) for g in groups[:-1]]), 1
    )
    up, down = (side.reshape(-1, p, d) - base[..., None] for side in (up, down))
    added = (up + down) / 2

    S, M = np.zeros((n_seeds, d, d)), np.ones((n_seeds, p, p))
    S[:, range(d), range(d)] = added[:, 0]
    S[:, j, k] = S[:, k, j] = (pairs - base - up[:, 0, j] - up[:, 0, k]) / 2
    gradients = (up - down) / 2
    size = np.abs(costs).mean(axis=0)
    level = np.abs(base).mean() + np.abs(added[:, 0]).mean(axis=0)
    S_error = _error(S, np.maximum.outer(level, level), rollouts.seeded)
    M_error = np.zeros((1, 1))
    if p > 1:
        M[:, range(p), range(p)] = rows - base - (gradients * mixed.sum(axis=0)).sum(axis=2)
        M[:, i, m] = M[:, m, i] = (row_pairs - rows[:, i] - rows[:, m] + base) / 2
        level = size[len(size) - len(i) - p :][:p] + size[0]
        M_error = _error(M, np.maximum.outer(level, level), rollouts.seeded)
    # M gets the scale at which M (x) S matches the probes along the axes.
    M, spread = M.mean(axis=0), np.trace(S.mean(axis=0))
    along_axes = added.mean(axis=0).sum()
    unit = np.maximum(np.diag(M), np.diag(M_error)).sum()
    factor = (along_axes / spread if min(along_axes, spread) > np.trace(S_error) else p) / (
        unit or 1.0
    )
    return StageQuadratic(runs, base[:, 0], gradients, S, factor * M, S_error, factor * M_error)


def _dithered(
    gain: Array, t: int, seeds: Array, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Groups of seeds, each with the gains just before stage t scaled at random.

    Without noise, good gains press the states onto a curve, and the gain that best fits its bends
    is huge. This spreads them out again, and the best gain at t does not depend on their spread.
    """
    (_, p, d), runs = gain.shape, []
    for group in np.array_split(seeds, min(len(seeds), 2 * d + 2)):
        policy, before = gain.copy(), slice(max(t - d, 0), t)
        policy[before] *= rng.uniform(0.5, 1.5, (len(policy[before]), p, 1))
        runs.append((policy, group))
    return runs


def _error(each: Array, level: Array, seeded: bool) -> Array:
    rounding = COST_ROUNDING * level + 1e-100
    return rounding if seeded else rounding + each.std(axis=0, ddof=1) / np.sqrt(len(each))


def _whitener(matrix: Array, error: Array) -> tuple[Array, Array]:
    """W with W' matrix W = I, and which columns of W the matrix was clearly positive along.

    The others are stretched as if it were just at its error there, for the next survey to see.
    """
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), np.diag(error)))
    values, vectors = np.linalg.eigh(np.clip(scale[:, None] * matrix * scale, -1, 1))
    W = scale[:, None] * vectors
    floor = np.sqrt(2 * np.einsum("ik,ij,jk->k", W**2, error**2, W**2)) + 1e-12
    return (W / np.sqrt(np.maximum(values, floor)))[:, ::-1], (values > 1.5 * floor)[::-1]


def _descend(
    gain: Array, t: int, change: Array, found: StageQuadratic, rollouts: Rollouts
) -> tuple[Array, float]:
    """Take the step, or part of it, unless that clearly raises the cost; and say what it saved."""
    for fraction in 4.0 ** -np.arange(_STEP_TRIALS):
        step = np.zeros_like(gain)
        step[t] = fraction * change
        costs = np.concatenate([rollouts.plain(K + step, seeds) for K, seeds in found.runs])
        slack = 0.0 if rollouts.seeded else 3 * found.costs.std() / np.sqrt(len(costs))
        if costs.mean() <= found.costs.mean() + slack:
            return gain + step, float(found.costs.mean() - costs.mean())
    return gain, 0.0
